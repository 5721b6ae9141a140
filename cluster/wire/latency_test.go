package wire

import (
	"testing"
	"time"

	"shoal/cluster/codec"
)

func TestHistogram(t *testing.T) {
	var early Histogram
	early.Observe(time.Hour)
	late := early
	for range 10 {
		late.Observe(time.Millisecond)
	}
	since := late.Sub(early)
	if since.Count() != 10 || since.Sum != 10*time.Millisecond || since.Add(early) != late || early.Sub(late) != early {
		t.Errorf("between %v and %v came %v", early, late, since)
	}
	var received Histogram
	encoded, err := codec.Marshal(late)
	if err == nil {
		err = codec.Unmarshal(encoded, &received)
	}
	if err != nil || received != late {
		t.Errorf("%v arrived as %v (%v)", late, received, err)
	}
}
