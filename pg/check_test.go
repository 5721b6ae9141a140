package pg

import (
	"testing"

	"shoal/cluster/object"
)

func TestMessagesThatCouldDoHarmAreRefused(t *testing.T) {
	ranges := func(offset, length int64) *part {
		return &part{Ranges: []object.Range{{Offset: offset, Length: length}}}
	}
	for _, c := range []struct {
		name             string
		dialect, payload int
		question         question
		sound            bool
	}{
		{"a fetch", dialect, 0, question{Fetch: ranges(0, object.MaxData)}, true},
		{"a rewrite", dialect, 5, question{Rewrite: ranges(7, 5)}, true},
		{"an older release's", 0, 0, question{Withdraw: true}, false},
		{"too long a fetch", dialect, 0, question{Fetch: ranges(0, object.MaxData+1)}, false},
		{"a fetch before the start", dialect, 0, question{Fetch: ranges(-1, 5)}, false},
		{"a rewrite short of data", dialect, 4, question{Rewrite: ranges(7, 5)}, false},
		{"a rewrite past the end", dialect, 5, question{Rewrite: ranges(object.MaxSize, 5)}, false},
	} {
		message := Message{Dialect: c.dialect, Body: &body{Question: &c.question}}
		if err := message.Check(c.payload); (err == nil) != c.sound {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}
