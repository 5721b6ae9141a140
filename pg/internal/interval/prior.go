package interval

import (
	"slices"

	"shoal/cluster/osdmap"
)

// Prior is an interval that may have taken writes which only its members know of, seen from a later map.
type Prior struct {
	Interval
	// Witnesses are its members that are up, and still have the disks that they had then.
	Witnesses []Peer
	// Awaited are its other members, except those that the operator has given up on.
	Awaited []osdmap.OSDID
}

// Priors returns the intervals that peering must account for, given the last epoch in which the PG is
// known to have started. Earlier ones were accounted for then.
func (h *History) Priors(m *osdmap.Map, started osdmap.Epoch) []Prior {
	var priors []Prior
	for _, past := range h.Past {
		if !past.MayHaveWritten || past.Last < started {
			continue
		}
		prior := Prior{Interval: past}
		for _, member := range Peers(past.Acting, past.Erasure) {
			switch osd := m.OSD(member.OSD); {
			case osd.Up && osd.DiskSince <= past.Last:
				prior.Witnesses = append(prior.Witnesses, member)
			case osd.LostAt <= past.Last:
				prior.Awaited = append(prior.Awaited, member.OSD)
			}
		}
		priors = append(priors, prior)
	}
	return priors
}

// BlockedBy returns the OSDs that a PG is down for: those of intervals with fewer witnesses than needed.
func BlockedBy(priors []Prior, needed int) []osdmap.OSDID {
	var blockers []osdmap.OSDID
	for _, prior := range priors {
		if len(prior.Witnesses) < needed {
			blockers = append(blockers, prior.Awaited...)
		}
	}
	slices.Sort(blockers)
	return slices.Compact(blockers)
}

// MayStillRead reports whether the interval's primary could be unaware that the interval is over, and be
// answering reads under its lease. Call it only once every witness has answered, which shows that it knows.
func (p *Prior) MayStillRead(m *osdmap.Map) bool {
	primary := m.OSD(p.Acting[p.Lead])
	if primary.DiskSince > p.Last {
		// The map speaks of the process on the new disk; the old one could be anywhere.
		return true
	}
	return !primary.Up && !primary.Ended && primary.UpFrom <= p.Last
}
