package reserve

import "time"

const (
	// With no clients, this many bytes of objects are under way at once. An object counts as at least
	// leastWeight, which bounds their number too.
	idleWindow  = 16 << 20
	leastWeight = 512 << 10
	// With clients, the window holds one large object or a few small ones.
	busyWindow = 2 << 20
	// quiet is how long after the last client request the OSD counts as idle.
	quiet = 300 * time.Millisecond

	// Beside clients, each transfer is followed by a rest this many times its own length.
	leastRest, firstRest, mostRest = 2.0, 4.0, 8.0
	// tolerated is how far client latency may rise over its usual level before the rests lengthen.
	tolerated = 1.3
	// settled is how long after a transfer client latency counts as usual again.
	settled = 2 * time.Second
)

// Pacer lets recovery run flat out on an idle OSD, and makes it yield as the latency of clients rises.
// Times are readings of one monotonic clock.
type Pacer struct {
	underWay   int64
	clientAt   time.Duration
	transferAt time.Duration
	restUntil  time.Duration
	rest       float64
	// Moving averages of client latency: of late, and with no transfers about.
	recent, usual float64
}

// Weight returns the share of the window that an object of some size takes.
func Weight(size int64) int64 { return min(max(size, leastWeight), idleWindow/4) }

// NoteClient records that client work has arrived.
func (p *Pacer) NoteClient(now time.Duration) { p.clientAt = now }

// NoteLatency records how long a client's request took.
func (p *Pacer) NoteLatency(now, latency time.Duration) {
	p.recent += (float64(latency) - p.recent) / 16
	if p.underWay == 0 && (p.transferAt == 0 || now-p.transferAt > settled) {
		p.usual += (p.recent - p.usual) / 16
	}
}

func (p *Pacer) busy(now time.Duration) bool { return p.clientAt != 0 && now-p.clientAt < quiet }

// Open reports whether another transfer may start.
func (p *Pacer) Open(now time.Duration) bool {
	if p.busy(now) {
		return p.underWay < busyWindow && now >= p.restUntil
	}
	return p.underWay < idleWindow
}

// Start records a transfer of some weight.
func (p *Pacer) Start(weight int64) { p.underWay += weight }

// Finish records the end of a transfer that began at some time.
func (p *Pacer) Finish(weight int64, began, now time.Duration) {
	share := float64(weight) / float64(p.underWay)
	p.underWay -= weight
	p.transferAt = now
	if !p.busy(now) {
		return
	}
	switch {
	case p.rest == 0 || p.usual == 0:
		p.rest = firstRest
	case p.recent > tolerated*p.usual:
		p.rest = min(p.rest*1.25, mostRest)
	default:
		p.rest = max(p.rest*0.9, leastRest)
	}
	// A transfer that a failed peer held up says nothing of its cost, so a rest has a bound.
	p.restUntil = min(max(p.restUntil, now)+time.Duration(p.rest*share*float64(now-began)), now+time.Second)
}
