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
	// answerLife is how long a probe's success counts, and askLife how long a request to boot does.
	answerLife, askLife = 2 * time.Second, 5 * time.Second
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

// recheck is the leader's search for a sign that a process which was marked down can be reached again. Its
// request to boot is none: that comes through a one-way partition too, and each boot would stall I/O anew.
type recheck struct {
	asked, answered time.Time
	probing         bool
}

// flapped returns the record of a down OSD, if the judge has marked this process of it down.
func (j *Judge) flapped(id osdmap.OSDID, instance uint64) *record {
	osd, mapped := j.osds[id], j.current.OSD(id)
	if osd == nil || osd.up || osd.flaps.count == 0 || mapped.Instance != instance || mapped.Ended {
		return nil
	}
	return osd
}

// wait is zero after the first flap, and then doubles with each.
func (f *flaps) wait(now time.Time) time.Duration {
	if f.count < 2 {
		return 0
	}
	return max(0, min(firstDelay<<(f.count-2), maxDelay)-now.Sub(f.last))
}

// BootDelay returns the longest that a process of a down OSD may still have to wait to boot. A new process
// never waits.
func (j *Judge) BootDelay(id osdmap.OSDID, instance uint64, now time.Time) time.Duration {
	osd := j.flapped(id, instance)
	switch {
	case osd == nil:
		return 0
	case now.Sub(osd.recheck.asked) < askLife && now.Sub(osd.recheck.answered) >= answerLife:
		// The wait ends even so, since the leader may be the only one that cannot reach it.
		return max(0, maxDelay-now.Sub(osd.flaps.last))
	}
	return osd.flaps.wait(now)
}

// AskToBoot says whether a process may boot now. If probe is set, the caller tries to reach it and then
// calls Probed.
func (j *Judge) AskToBoot(id osdmap.OSDID, instance uint64, now time.Time) (admit, probe bool) {
	osd := j.flapped(id, instance)
	if osd == nil {
		return true, false
	}
	if osd.flaps.wait(now) > 0 {
		return false, false
	}
	osd.recheck.asked = now
	admit = j.BootDelay(id, instance, now) == 0
	if probe = !admit && !osd.recheck.probing; probe {
		osd.recheck.probing = true
	}
	return admit, probe
}

// Probed takes the result of a probe of the OSD whose last life began in upFrom.
func (j *Judge) Probed(id osdmap.OSDID, upFrom osdmap.Epoch, answered bool, now time.Time) {
	if osd := j.osds[id]; osd != nil && osd.upFrom == upFrom {
		if osd.recheck.probing = false; answered {
			osd.recheck.answered = now
		}
	}
}
