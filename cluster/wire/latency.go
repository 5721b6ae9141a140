package wire

import (
	"slices"
	"time"
)

// LatencyBounds holds the inclusive upper end of each bucket of a Histogram but the last, which has none.
// It is part of the wire format.
var LatencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, 30 * time.Second,
}

// Histogram counts requests by how long they took. It is a plain value, and the zero one is empty.
type Histogram struct {
	// Counts holds each request once, in the first bucket whose bound it does not exceed.
	Counts [len(LatencyBounds) + 1]uint64 `msgpack:"counts" json:"counts"`
	Sum    time.Duration                  `msgpack:"sum" json:"sum_ns"`
}

// Observe counts one request.
func (h *Histogram) Observe(took time.Duration) {
	bucket, _ := slices.BinarySearch(LatencyBounds[:], took)
	h.Counts[bucket]++
	h.Sum += took
}

// Add returns the requests of both histograms.
func (h Histogram) Add(other Histogram) Histogram {
	for bucket, count := range other.Counts {
		h.Counts[bucket] += count
	}
	h.Sum += other.Sum
	return h
}

// Sub returns what was counted since an earlier reading. If a count has fallen then counting began again,
// and that is all of h.
func (h Histogram) Sub(earlier Histogram) Histogram {
	since := Histogram{Sum: h.Sum - earlier.Sum}
	for bucket, count := range earlier.Counts {
		if count > h.Counts[bucket] {
			return h
		}
		since.Counts[bucket] = h.Counts[bucket] - count
	}
	return since
}

// Count returns the number of requests.
func (h Histogram) Count() (total uint64) {
	for _, count := range h.Counts {
		total += count
	}
	return total
}
