package pglog

import "testing"

func TestAMergeDoesNotPassForAScrubThatWasOrdered(t *testing.T) {
	for _, c := range []struct{ target, source, want Stamp }{
		{Stamp{Count: 1, Wanted: 2, Time: 9}, Stamp{Count: 5, Wanted: 5, Time: 7}, Stamp{Count: 1, Wanted: 2, Time: 7}},
		{Stamp{Count: 1, Wanted: 3}, Stamp{Count: 5, Wanted: 6}, Stamp{Count: 1, Wanted: 3}},
		{Stamp{Count: 4}, Stamp{Count: 0, Wanted: 1}, Stamp{Count: 4, Wanted: 5}},
	} {
		got := c.target
		if got.join(c.source); got != c.want {
			t.Errorf("%+v and %+v give %+v", c.target, c.source, got)
		}
	}
}
