package osdmap

import (
	"fmt"
	"slices"
	"time"
)

// Two logs cannot be joined while either may still change, so a merge takes two steps.
//
// First the map freezes the PGs: they begin an interval in which they peer, but serve nothing. Once all have
// reported clean in it, every member holds the same final log, and pg_num falls. Whatever ends that interval
// sooner, for any of them, calls the merge off in the same epoch. So a copy that has activated since the freeze
// is final, and an OSD can tell that from its own disk however late it hears of the merge.

const (
	// maxMergeStep bounds the PGs that one step merges away.
	maxMergeStep = 128
	// MergePatience is how long frozen PGs may take to report, while their clients wait.
	MergePatience = 10 * time.Second
	// maxRestDoublings bounds the rest after merges that ran out of patience.
	maxRestDoublings = 6
)

// Merge is the state of a pool's merge handshake. It is zero when no PG is about to merge.
type Merge struct {
	// Pending is the pg_num that the pool is about to have, and Since the epoch that froze the PGs.
	Pending uint32 `msgpack:"pending"`
	Since   Epoch  `msgpack:"since"`
}

// Setback describes a pool's merges that ran out of patience. Trying the same again at once would keep the PGs
// frozen for good, so the next waits, and takes half as many.
type Setback struct {
	Times int
	// PGs is how many the last of them was to merge away, and Ago is how long ago it was called off.
	PGs uint32
	Ago time.Duration
}

// Frozen reports whether a PG is about to merge, with another or into one. Its log must not grow meanwhile.
func (p *Pool) Frozen(seed uint32) bool {
	return p.Merge.Pending != 0 && seed < p.PGNum && !sameRange(seed, p.PGNum, p.Merge.Pending)
}

// reshaped reports whether the change from one record of a pool to the next splits, merges, freezes or thaws a PG.
// Each starts a new interval.
func reshaped(before, after *Pool, seed uint32) bool {
	return before.PGNum != after.PGNum && !sameRange(seed, before.PGNum, after.PGNum) ||
		before.Merge != after.Merge && (before.Frozen(seed) || after.Frozen(seed))
}

// mergeable returns the lowest pg_num that one step can reach now, and what keeps it from the next lower.
func (m *Map) mergeable(pool *Pool, facts PGCountFacts) (count uint32, obstacle string) {
	step := uint32(maxMergeStep)
	if setback := facts.Setbacks[pool.ID]; setback.Times > 0 {
		if setback.Ago < MergePatience<<min(setback.Times, maxRestDoublings) {
			return pool.PGNum, "a rest to end, since its PGs were too slow to get ready to merge"
		}
		step = max(setback.PGs/2, 1)
	}
	least := max(pool.WantedPGNum(), pool.PGPNum, pool.PGNum-min(pool.PGNum, step))
	for count = pool.PGNum; count > least; count-- {
		if obstacle = m.mergeObstacle(PGID{pool.ID, count - 1}, PGID{pool.ID, stableMod(count-1, count-1)}, facts); obstacle != "" {
			break
		}
	}
	return count, obstacle
}

func (m *Map) mergeObstacle(source, target PGID, facts PGCountFacts) string {
	for _, pg := range []PGID{source, target} {
		switch standing := facts.Standing(pg); {
		case !standing.Clean:
			return fmt.Sprintf("pg %s to be clean", pg)
		case standing.Inconsistent:
			return fmt.Sprintf("pg %s to be repaired", pg)
		}
	}
	if !slices.Equal(m.Place(source).Acting, m.Place(target).Acting) {
		return fmt.Sprintf("pg %s and pg %s to be on the same OSDs", source, target)
	}
	return ""
}

func (d *Draft) freeze(pool *Pool, count uint32) {
	pool.Merge = Merge{Pending: count, Since: d.next.Epoch}
	d.note("pool %q prepares to merge from pg_num %d to %d", pool.Name, pool.PGNum, count)
}

func (d *Draft) thaw(pool *Pool, cause string) {
	pool.Merge = Merge{}
	d.note("pool %q puts off its merge: %s", pool.Name, cause)
}

// unready returns a frozen PG that has not reported clean since it froze. It is hopeless if it has reported otherwise,
// or lies apart from the PG that it is to join.
func (m *Map) unready(pool *Pool, facts PGCountFacts) (pg PGID, found, hopeless bool) {
	for seed := range pool.PGNum {
		if !pool.Frozen(seed) {
			continue
		}
		id, target := PGID{pool.ID, seed}, PGID{pool.ID, stableMod(seed, pool.Merge.Pending)}
		standing := facts.Standing(id)
		peered := standing.Since >= pool.Merge.Since && standing.Active
		if peered && (!standing.Clean || standing.Inconsistent) || !slices.Equal(m.Place(id).Acting, m.Place(target).Acting) {
			return id, true, true
		}
		if !peered && !found {
			pg, found = id, true
		}
	}
	return pg, found, false
}

func (d *Draft) concludeMerge(pool *Pool, facts PGCountFacts) {
	switch pg, found, hopeless := d.base.unready(pool, facts); {
	case !found:
		d.note("pool %q merges from pg_num %d to %d", pool.Name, pool.PGNum, pool.Merge.Pending)
		pool.PGNum, pool.Merge = pool.Merge.Pending, Merge{}
	case hopeless:
		d.thaw(pool, fmt.Sprintf("pg %s is not ready", pg))
	case facts.FrozenFor(pool.ID) >= MergePatience:
		d.thaw(pool, fmt.Sprintf("pg %s is slow to get ready", pg))
	}
}

// cancelDisturbedMerges needs the draft's placements to be final.
func (d *Draft) cancelDisturbedMerges() {
	for index := range d.next.Pools {
		pool := &d.next.Pools[index]
		for seed := uint32(0); pool.Merge.Pending != 0 && pool.Merge.Since < d.next.Epoch && seed < pool.PGNum; seed++ {
			if pg := (PGID{pool.ID, seed}); pool.Frozen(seed) && !SameInterval(d.base, d.next, pg) {
				d.thaw(pool, fmt.Sprintf("pg %s has to peer again", pg))
			}
		}
	}
}
