package osdmap

import (
	"fmt"
	"slices"
)

// WantTemp grants a primary's request for another acting set; an empty one asks for the up set. The
// request is dropped if the OSD no longer leads the PG. A late request is harmless, since whoever then
// leads the PG peers and asks again.
func (d *Draft) WantTemp(from OSDID, temp Temp) {
	pool := d.next.Pool(temp.PG.Pool)
	if pool == nil || len(temp.OSDs) > pool.Size || d.base.Place(temp.PG).Primary != from {
		return
	}
	for index, id := range temp.OSDs {
		if !d.next.OSD(id).Exists() || slices.Contains(temp.OSDs[:index], id) {
			return
		}
	}
	if slices.Equal(d.next.temps[temp.PG], temp.OSDs) {
		return
	}
	d.next.setTemp(Temp{temp.PG, slices.Clone(temp.OSDs)})
	if len(temp.OSDs) == 0 {
		d.temps = append(d.temps, fmt.Sprintf("pg %s returns to its up set", temp.PG))
	} else {
		d.temps = append(d.temps, fmt.Sprintf("pg %s is served by %d for now", temp.PG, temp.OSDs))
	}
}

// primeTemps keeps a PG that CRUSH has just moved on the OSDs that have its data, which saves a round of
// peering on OSDs that would only ask for that.
func (d *Draft) primeTemps() {
	for _, pool := range d.next.Pools {
		if d.base.Pool(pool.ID) == nil || sameRawSets(d.base, d.next, pool.ID) {
			continue
		}
		for seed := range pool.PGNum {
			pg := PGID{pool.ID, seed}
			if d.next.temps[pg] != nil || d.base.temps[pg] != nil || slices.Equal(d.base.Raw(pg), d.next.Raw(pg)) {
				continue
			}
			if acting := d.next.onlyUp(d.base.Place(pg).Acting); len(acting) >= pool.MinSize {
				d.next.temps[pg] = acting
			}
		}
	}
}

func (d *Draft) dropUselessTemps() {
	for pg, osds := range d.next.temps {
		live := d.next.onlyUp(osds)
		if !d.next.HasPG(pg) || len(live) == 0 || len(osds) > d.next.Pool(pg.Pool).Size || slices.Equal(live, d.next.upSet(pg)) {
			delete(d.next.temps, pg)
		}
	}
}

func (d *Draft) changedTemps() []Temp {
	var changed []Temp
	for pg, osds := range d.next.temps {
		if !slices.Equal(osds, d.base.temps[pg]) {
			changed = append(changed, Temp{pg, osds})
		}
	}
	for pg := range d.base.temps {
		if d.next.temps[pg] == nil {
			changed = append(changed, Temp{PG: pg})
		}
	}
	sortTemps(changed)
	return changed
}
