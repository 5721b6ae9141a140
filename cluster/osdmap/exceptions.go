package osdmap

import (
	"maps"
	"slices"
)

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
