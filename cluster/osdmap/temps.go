package osdmap

import (
	"fmt"
	"slices"
)

// Temp is a pg_temp entry: an acting set that stands in for the up set. In an erasure pool it has a position for
// every shard, and may have holes.
type Temp struct {
	PG   PGID    `msgpack:"pg"`
	OSDs []OSDID `msgpack:"osds"`
	// Lead is primary_temp: the position of the primary, for as long as that OSD is up. Otherwise the first member
	// that is up leads. It is zero in a replicated pool.
	Lead int `msgpack:"lead"`
}

// Equal reports whether two entries say the same.
func (t Temp) Equal(other Temp) bool {
	return t.PG == other.PG && t.Lead == other.Lead && slices.Equal(t.OSDs, other.OSDs)
}

// Temps returns the pg_temp entries in order of PG.
func (m *Map) Temps() []Temp {
	temps := make([]Temp, 0, len(m.temps))
	for _, temp := range m.temps {
		temps = append(temps, temp)
	}
	sortTemps(temps)
	return temps
}

func sortTemps(temps []Temp) {
	slices.SortFunc(temps, func(a, b Temp) int { return a.PG.Compare(b.PG) })
}

func (m *Map) setTemp(temp Temp) {
	if temp.OSDs = slices.Clip(temp.OSDs); len(temp.OSDs) == 0 {
		delete(m.temps, temp.PG)
	} else {
		m.temps[temp.PG] = temp
	}
}

// WantTemp grants a primary's request for another acting set; an empty one asks for the up set. The
// request is dropped if the OSD no longer leads the PG. A late request is harmless, since whoever then
// leads the PG peers and asks again.
func (d *Draft) WantTemp(from OSDID, temp Temp) {
	pool := d.next.Pool(temp.PG.Pool)
	if pool == nil || from == NoOSD || d.base.Place(temp.PG).Primary != from {
		return
	}
	known, exists := d.next.temps[temp.PG]
	switch {
	case len(temp.OSDs) == 0 && exists:
		d.temps = append(d.temps, fmt.Sprintf("pg %s returns to its up set", temp.PG))
	case len(temp.OSDs) == 0 || known.Equal(temp) || !d.next.fits(pool, temp):
		return
	case pool.IsErasure():
		d.temps = append(d.temps, fmt.Sprintf("pg %s is served by %s for now", temp.PG, FormatSet(temp.OSDs)))
	default:
		d.temps = append(d.temps, fmt.Sprintf("pg %s is served by %d for now", temp.PG, temp.OSDs))
	}
	temp.OSDs = slices.Clone(temp.OSDs)
	d.next.setTemp(temp)
}

func (m *Map) fits(pool *Pool, temp Temp) bool {
	if repeats(temp.OSDs) || slices.ContainsFunc(Members(temp.OSDs), func(id OSDID) bool { return !m.OSD(id).Exists() }) {
		return false
	}
	if pool.IsErasure() {
		return len(temp.OSDs) == pool.Size && temp.Lead >= 0 && temp.Lead < pool.Size
	}
	return len(temp.OSDs) <= pool.Size && temp.Lead == 0 && !slices.Contains(temp.OSDs, NoOSD)
}

// repeats reports whether a set names an OSD twice.
func repeats(set []OSDID) bool {
	for position, id := range set {
		if id != NoOSD && slices.Contains(set[:position], id) {
			return true
		}
	}
	return false
}

// primeTemps keeps a PG that has just been moved on the OSDs that have its data, which saves a round of
// peering on OSDs that would only ask for that. A PG that a split has just made starts where its parent is served.
func (d *Draft) primeTemps(excepted []Exception) {
	for index := range d.next.Pools {
		pool := &d.next.Pools[index]
		was := d.base.Pool(pool.ID)
		if was == nil || sameRawSets(d.base, d.next, pool.ID) && !slices.ContainsFunc(excepted, func(e Exception) bool { return e.PG.Pool == pool.ID }) {
			continue
		}
		for seed := range pool.PGNum {
			pg, parent := PGID{pool.ID, seed}, was.PGOf(seed)
			_, has := d.next.temps[pg]
			_, had := d.base.temps[parent]
			if has || had && pg == parent || !had && slices.Equal(d.base.Raw(parent), d.next.Raw(pg)) {
				continue
			}
			place := d.base.Place(parent)
			if acting := d.next.onlyUp(pool, place.Acting); Filled(acting) >= pool.MinSize || pg != parent {
				d.next.setTemp(Temp{pg, acting, place.Lead})
			}
		}
	}
}

func (d *Draft) dropUselessTemps() {
	for pg, temp := range d.next.temps {
		if !d.next.HasPG(pg) || len(temp.OSDs) > d.next.Pool(pg.Pool).Size {
			delete(d.next.temps, pg)
		} else if place := d.next.Place(pg); slices.Equal(place.Acting, place.Up) && place.Primary == place.UpPrimary {
			delete(d.next.temps, pg)
		}
	}
}

func (d *Draft) changedTemps() []Temp {
	var changed []Temp
	for pg, temp := range d.next.temps {
		if !temp.Equal(d.base.temps[pg]) {
			changed = append(changed, temp)
		}
	}
	for pg := range d.base.temps {
		if _, kept := d.next.temps[pg]; !kept {
			changed = append(changed, Temp{PG: pg})
		}
	}
	sortTemps(changed)
	return changed
}
