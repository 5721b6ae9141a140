package failure

import (
	"time"

	"shoal/cluster/osdmap"
)

const (
	firstDelay = 2 * time.Second
	// maxDelay keeps an OSD whose fault was mended from waiting for ever.
	maxDelay = 10 * time.Minute
	// maxFlaps is the first count whose delay is maxDelay.
	maxFlaps = 11
	// forgiveEvery is how long an OSD must stay up to have one flap forgotten.
	forgiveEvery = 2 * time.Minute
)

// flaps counts how often one process of an OSD was marked down. If that process then asks to boot it was
// not dead, but cut off or stalled, and each return costs its PGs two rounds of peering.
type flaps struct {
	count int
	last  time.Time
}

func (f *flaps) add(wasUpFor time.Duration, now time.Time) {
	f.count = min(max(f.count-int(wasUpFor/forgiveEvery), 0)+1, maxFlaps)
	f.last = now
}

// BootDelay returns how much longer a process of a down OSD must wait to boot. There is no wait the first
// time, nor ever for a new process; then it doubles each time.
func (j *Judge) BootDelay(id osdmap.OSDID, instance uint64, now time.Time) time.Duration {
	osd, mapped := j.osds[id], j.current.OSD(id)
	if osd == nil || osd.up || osd.flaps.count < 2 || mapped.Instance != instance || mapped.Ended {
		return 0
	}
	delay := min(firstDelay<<(osd.flaps.count-2), maxDelay)
	return max(0, delay-now.Sub(osd.flaps.last))
}
