// Package interval follows a PG through the maps, and says whom a new primary must hear from.
//
// An interval is a run of epochs in which the PG keeps its members; see osdmap.SameInterval. Everything
// here is a pure function of the maps.
package interval

import (
	"slices"

	"shoal/cluster/osdmap"
)

// Interval is a finished interval.
type Interval struct {
	First  osdmap.Epoch   `msgpack:"f" json:"first"`
	Last   osdmap.Epoch   `msgpack:"l" json:"last"`
	Up     []osdmap.OSDID `msgpack:"u" json:"up"`
	Acting []osdmap.OSDID `msgpack:"a" json:"acting"`
	// MayHaveWritten says that the PG could have served clients: it had min_size members, and its primary
	// got up_thru into the map.
	MayHaveWritten bool `msgpack:"w" json:"maybe_went_rw"`
	// Erasure says that a position in the sets is a shard. Lead is the primary's position in Acting.
	Erasure bool `msgpack:"e" json:"-"`
	Lead    int  `msgpack:"p" json:"-"`
}

// History holds the intervals since the PG was last known to be clean. It has one entry at most for each
// map that the monitors keep.
type History struct {
	// Since is the first epoch of the present interval.
	Since osdmap.Epoch `msgpack:"since"`
	// Cut says that the present interval may have begun before Since, in maps that we never saw.
	Cut  bool       `msgpack:"cut"`
	Past []Interval `msgpack:"past"`
}

// StartAt returns the history of a PG as it looks from one map alone. That map must not be newer than the
// cluster's floor, unless it is the one that created the pool.
func StartAt(m *osdmap.Map, pg osdmap.PGID) History {
	pool := m.Pool(pg.Pool)
	return History{Since: m.Epoch, Cut: pool != nil && pool.Created < m.Epoch}
}

// Advance moves from one map to the next, and reports whether a new interval begins. The pool must be in the first.
//
// Before a PG is split off, its past is that of its parent. The past of those that merged into it is not needed,
// because all were clean in the interval that the merge ended.
func (h *History) Advance(before, after *osdmap.Map, pg osdmap.PGID, lastClean osdmap.Epoch) bool {
	pool := before.Pool(pg.Pool)
	if pg = pool.PGOf(pg.Seed); osdmap.SameInterval(before, after, pg) {
		return false
	}
	if was := before.Place(pg); was.Primary != osdmap.NoOSD {
		served := osdmap.Filled(was.Acting) >= pool.MinSize && (h.Cut || before.OSD(was.Primary).UpThru >= h.Since)
		wasClean := h.Since <= lastClean && lastClean <= before.Epoch
		h.Past = append(h.Past, Interval{h.Since, before.Epoch, was.Up, was.Acting, served || wasClean, pool.IsErasure(), was.Lead})
	}
	h.Since, h.Cut = after.Epoch, false
	h.Forget(max(lastClean, after.Floor))
	return true
}

// Forget drops the intervals that ended before an epoch in or after which the PG was clean.
func (h *History) Forget(clean osdmap.Epoch) {
	h.Past = slices.DeleteFunc(h.Past, func(past Interval) bool { return past.Last < clean })
}

// Peers returns every member of a past interval, since each may hold some of the objects.
func (h *History) Peers() (peers []Peer) {
	for _, past := range h.Past {
		peers = append(append(peers, Peers(past.Up, past.Erasure)...), Peers(past.Acting, past.Erasure)...)
	}
	return Distinct(peers)
}

// Holders returns the OSDs of those members.
func (h *History) Holders() []osdmap.OSDID { return OSDs(h.Peers()) }
