package live

import "time"

// paceWindow is how far back the speed of a repair is measured.
const paceWindow = 15 * time.Second

// Progress describes the repair of degraded and misplaced copies, since the observer first saw it.
type Progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// SecondsLeft is negative while nothing has been repaired lately.
	SecondsLeft float64 `json:"seconds_left"`
}

// gauge turns counts of the copies still to repair into Progress.
type gauge struct {
	total   int64
	samples []sample
}

type sample struct {
	at   time.Time
	left int64
}

// observe returns nil when there is nothing to repair. Counts dip while PGs peer, so one that is not settled
// only repeats the last.
func (g *gauge) observe(now time.Time, left int64, settled bool) *Progress {
	if !settled {
		if len(g.samples) == 0 {
			return nil
		}
		left = g.samples[len(g.samples)-1].left
	}
	if left == 0 {
		*g = gauge{}
		return nil
	}
	// New work adds to the total, and does not undo what is done.
	var before int64
	if len(g.samples) > 0 {
		before = g.samples[len(g.samples)-1].left
	}
	g.total += max(0, left-before)
	g.samples = append(g.samples, sample{now, left})
	if left > before {
		g.samples = g.samples[len(g.samples)-1:]
	}
	// The wait before a repair begins says nothing about its speed.
	for len(g.samples) > 1 && (now.Sub(g.samples[0].at) > paceWindow || g.samples[1].left >= g.samples[0].left) {
		g.samples = g.samples[1:]
	}
	progress := &Progress{Done: g.total - left, Total: g.total, SecondsLeft: -1}
	if first := g.samples[0]; first.left > left {
		progress.SecondsLeft = now.Sub(first.at).Seconds() * float64(left) / float64(first.left-left)
	}
	return progress
}
