package osdmap

import (
	"maps"
	"slices"

	"shoal/crush"
)

// MaxExceptions bounds the exceptions that the balancer makes.
const MaxExceptions = 1 << 15

// Exception puts a PG somewhere other than where CRUSH does. It also holds for the PGs that are placed with that
// one while pgp_num is below pg_num, so that a split moves nothing and a merge finds its PGs together.
type Exception struct {
	PG   PGID    `msgpack:"pg"`
	OSDs []OSDID `msgpack:"osds"`
}

// Exceptions returns the exceptions in order of PG.
func (m *Map) Exceptions() []Exception { return changedExceptions(nil, m.exceptions) }

// changedExceptions gives an empty set for an exception that has gone.
func changedExceptions(before, after map[PGID][]OSDID) (changed []Exception) {
	for pg, osds := range after {
		if !slices.Equal(osds, before[pg]) {
			changed = append(changed, Exception{pg, osds})
		}
	}
	for pg := range before {
		if after[pg] == nil {
			changed = append(changed, Exception{PG: pg})
		}
	}
	slices.SortFunc(changed, func(a, b Exception) int { return a.PG.Compare(b.PG) })
	return changed
}

// changeExceptions leaves alone the table that other maps share.
func (m *Map) changeExceptions(changed []Exception) {
	if len(changed) == 0 {
		return
	}
	table := make(map[PGID][]OSDID, len(m.exceptions))
	maps.Copy(table, m.exceptions)
	for _, exception := range changed {
		if table[exception.PG] = slices.Clip(exception.OSDs); len(exception.OSDs) == 0 {
			delete(table, exception.PG)
		}
	}
	m.exceptions = table
}

// Shares returns, by OSD id, the share of a pool's PGs that each would hold if they followed the weights exactly.
func (m *Map) Shares(pool *Pool) []float64 {
	if m.topsUpHosts(pool) && m.Crush.Placeable(pool.Rule, pool.Size, m.reweights) < pool.Size {
		return m.byDisk.Shares(DefaultRule, pool.Size, m.reweights)
	}
	return m.Crush.Shares(pool.Rule, pool.Size, m.reweights)
}

// Allows reports whether a PG may be put on a set in place of CRUSH's: its OSDs are in, and keep the rule's failure
// domains as well. domains is that of the pool's rule.
func (m *Map) Allows(domains *crush.Domains, pg PGID, set []OSDID) bool {
	var modelRoom, setRoom [MaxShards]int32
	model, devices := modelRoom[:0], setRoom[:0]
	for _, id := range m.Crushed(pg) {
		model = append(model, int32(id))
	}
	for _, id := range set {
		if id < 0 || int(id) >= len(m.reweights) || m.reweights[id] == 0 {
			return false
		}
		devices = append(devices, int32(id))
	}
	return domains != nil && len(set) > 0 && !repeats(set) && domains.Alike(model, devices)
}

// Except makes exceptions, and ends those whose set is empty. Any that the finished map does not allow is dropped.
// The cause may be empty only if the draft has another.
func (d *Draft) Except(cause string, exceptions ...Exception) {
	exceptions = slices.Clone(exceptions)
	for index := range exceptions {
		exceptions[index].OSDs = slices.Clone(exceptions[index].OSDs)
	}
	if slices.ContainsFunc(exceptions, func(e Exception) bool { return !slices.Equal(e.OSDs, d.next.exceptions[e.PG]) }) {
		d.next.changeExceptions(exceptions)
		if cause != "" {
			d.note("%s", cause)
		}
	}
}

// reviewExceptions carries each exception over to what CRUSH now chooses, or drops it.
func (d *Draft) reviewExceptions() {
	var changed []Exception
	domains, unmoved := map[int]*crush.Domains{}, map[PoolID]bool{}
	for _, pool := range d.next.Pools {
		unmoved[pool.ID] = len(d.next.exceptions) > 0 && sameRawSets(d.base, d.next, pool.ID)
	}
	for pg, set := range d.next.exceptions {
		if unmoved[pg.Pool] && slices.Equal(set, d.base.exceptions[pg]) {
			continue
		}
		var kept []OSDID
		if pool := d.next.Pool(pg.Pool); pool != nil && pg.Seed < pool.PGPNum {
			if _, known := domains[pool.Rule]; !known {
				domains[pool.Rule] = d.next.Crush.Domains(pool.Rule)
			}
			kept = d.carryOver(domains[pool.Rule], pg, set)
		}
		if !slices.Equal(kept, set) {
			changed = append(changed, Exception{pg, kept})
		}
	}
	d.next.changeExceptions(changed)
}

// carryOver makes the same substitutions in CRUSH's new choice as a set made in the old. If only an OSD that the PG had
// left is gone, nothing moves.
func (d *Draft) carryOver(domains *crush.Domains, pg PGID, set []OSDID) []OSDID {
	was, is := d.base.Crushed(pg), d.next.Crushed(pg)
	gone := func(id OSDID) bool { return !d.next.OSD(id).In() || domains == nil || !domains.Has(int32(id)) }
	if len(was) == len(set) && (!slices.ContainsFunc(was, gone) || !d.next.Allows(domains, pg, set)) {
		substituted := slices.Clone(is)
		for position, id := range is {
			if earlier := slices.Index(was, id); earlier >= 0 && !gone(set[earlier]) {
				substituted[position] = set[earlier]
			}
		}
		set = substituted
	}
	if slices.Equal(set, is) || !d.next.Allows(domains, pg, set) {
		return nil
	}
	return set
}
