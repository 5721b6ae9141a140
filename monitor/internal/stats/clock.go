package stats

import "time"

// Clock estimates how far another machine's wall clock is from this one's.
type Clock struct {
	samples [3]time.Duration
	count   int
}

// Add takes the other clock, in Unix nanoseconds, from a message that arrived at a time. Zero says nothing.
func (c *Clock) Add(theirs int64, ours time.Time) {
	if theirs != 0 {
		c.samples[c.count%len(c.samples)] = time.Unix(0, theirs).Sub(ours)
		c.count++
	}
}

// Offset is positive if the other clock is ahead. A message that was held up makes it look behind, so the
// highest of the last few samples counts.
func (c *Clock) Offset() (time.Duration, bool) {
	return max(c.samples[0], c.samples[1], c.samples[2]), c.count >= len(c.samples)
}
