package osdmap

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// maxSplitStep bounds the PGs that one step makes. Each costs its OSDs a round of peering.
const maxSplitStep = 256

// PGStanding is what a PG's primary has reported of its present interval. It is zero if there is no such report.
type PGStanding struct {
	// Since is the first epoch of the interval.
	Since Epoch
	// Clean implies Active.
	Active, Clean, Inconsistent bool
	Objects                     int64
}

// PGCountFacts is what the steps of pg_num and pgp_num depend on besides the map.
type PGCountFacts struct {
	Standing func(PGID) PGStanding
	// MaxMisplaced is the share of a pool's copies that one step of pgp_num may move.
	MaxMisplaced float64
	// FrozenFor says how long ago the pool's present Merge began.
	FrozenFor func(PoolID) time.Duration
	Setbacks  map[PoolID]Setback
}

// WantedPGNum returns the pg_num that the pool has, or is on its way to.
func (p *Pool) WantedPGNum() uint32 { return cmp.Or(p.PGNumTarget, p.PGNum) }

// WantedPGPNum returns the pgp_num that the pool has, or is on its way to.
func (p *Pool) WantedPGPNum() uint32 { return cmp.Or(p.PGPNumTarget, p.PGPNum) }

// Resizing reports whether pg_num or pgp_num has steps to come.
func (p *Pool) Resizing() bool { return p.PGNum != p.WantedPGNum() || p.PGPNum != p.WantedPGPNum() }

// SetPGNum starts a pool on its way to a number of PGs, and has pgp_num follow. A split takes its first step at once.
func (d *Draft) SetPGNum(name string, count int) error {
	pool, err := d.pool(name)
	switch {
	case err != nil:
		return err
	case count < 1 || count > MaxPGsPerPool:
		return fmt.Errorf("pg_num cannot be %d: a pool has 1 to %d PGs", count, MaxPGsPerPool)
	case uint32(count) == pool.WantedPGNum():
		return nil
	}
	pool.PGNumTarget, pool.PGPNumTarget = uint32(count), uint32(count)
	d.note("pool %q is to have pg_num %d", name, count)
	if pool.Merge.Pending != 0 && pool.Merge.Pending < pool.PGNumTarget {
		d.thaw(pool, "it is to keep more PGs")
	}
	if pool.PGNum < pool.PGNumTarget {
		d.split(pool)
	}
	return nil
}

// SetPGPNum moves a pool's PGs at once, however many that is, and stops pgp_num from following pg_num. What is
// above the PGs that a split has made so far is reached in steps.
func (d *Draft) SetPGPNum(name string, count int) error {
	pool, err := d.pool(name)
	if err != nil {
		return err
	}
	if count < 1 || count > int(pool.WantedPGNum()) {
		return fmt.Errorf("pgp_num cannot be %d: it lies between 1 and the pool's pg_num, %d", count, pool.WantedPGNum())
	}
	was := *pool
	if pool.PGPNum = min(uint32(count), pool.PGNum, cmp.Or(pool.Merge.Pending, pool.PGNum)); pool.PGNumTarget != 0 {
		pool.PGPNumTarget = uint32(count)
	}
	if *pool != was {
		d.note("pool %q has pgp_num %d", name, count)
	}
	return nil
}

func (d *Draft) split(pool *Pool) {
	count := min(pool.PGNumTarget, pool.PGNum+maxSplitStep)
	d.note("pool %q splits from pg_num %d to %d", pool.Name, pool.PGNum, count)
	pool.PGNum = count
}

// StepPGCounts takes the next step for each pool that is Resizing and ready for it. Frozen PGs serve nothing until it
// has seen their reports, so it should follow reports closely.
func (d *Draft) StepPGCounts(facts PGCountFacts) {
	for index := range d.next.Pools {
		pool := &d.next.Pools[index]
		// The reports say nothing of a step that is still in the draft.
		if was := d.base.Pool(pool.ID); pool.Resizing() && was != nil && was.PGNum == pool.PGNum && was.PGPNum == pool.PGPNum && was.Merge == pool.Merge {
			if step, _ := d.base.nextStep(pool, facts); step != nil {
				step(d)
			}
		}
	}
}

// ResizeWaitsFor says in a few words what keeps a pool from its next step, or nothing.
func (m *Map) ResizeWaitsFor(pool *Pool, facts PGCountFacts) string {
	if !pool.Resizing() {
		return ""
	}
	_, obstacle := m.nextStep(pool, facts)
	return obstacle
}

// nextStep leaves the pool as it is until the step is taken. On the way up PGs split first and then move. On the way
// down they move first, and merge only in batches, since each merge holds clients up for a moment.
func (m *Map) nextStep(pool *Pool, facts PGCountFacts) (step func(*Draft), obstacle string) {
	switch wanted := pool.WantedPGNum(); {
	case pool.Merge.Pending != 0:
		if pg, found, _ := m.unready(pool, facts); found {
			obstacle = fmt.Sprintf("pg %s to be ready to merge", pg)
		}
		return func(d *Draft) { d.concludeMerge(pool, facts) }, obstacle
	case pool.PGNum < wanted:
		if pg, found := firstPG(pool, facts, func(s PGStanding) bool { return !s.Active }); found {
			return nil, fmt.Sprintf("pg %s to be active", pg)
		}
		return func(d *Draft) { d.split(pool) }, ""
	case pool.PGNum > wanted && (pool.PGPNum <= wanted || pool.PGNum-pool.PGPNum >= maxMergeStep):
		count, obstacle := m.mergeable(pool, facts)
		if count == pool.PGNum {
			return nil, obstacle
		}
		return func(d *Draft) { d.freeze(pool, count) }, ""
	}
	if pg, found := firstPG(pool, facts, func(s PGStanding) bool { return !s.Clean }); found {
		return nil, fmt.Sprintf("pg %s to be clean", pg)
	}
	return func(d *Draft) {
		pool.PGPNum = m.nextPGPNum(pool, facts)
		d.note("pool %q has pgp_num %d", pool.Name, pool.PGPNum)
	}, ""
}

func firstPG(pool *Pool, facts PGCountFacts, matches func(PGStanding) bool) (PGID, bool) {
	for seed := range pool.PGNum {
		if pg := (PGID{pool.ID, seed}); matches(facts.Standing(pg)) {
			return pg, true
		}
	}
	return PGID{}, false
}

// nextPGPNum goes towards the target for as long as the copies that would have to move stay within the bound. It
// always goes by one at least.
func (m *Map) nextPGPNum(pool *Pool, facts PGCountFacts) uint32 {
	objects, moved := make([]int64, pool.PGNum), make([]int64, pool.PGNum)
	var copies, misplaced int64
	for seed := range pool.PGNum {
		objects[seed] = facts.Standing(PGID{pool.ID, seed}).Objects
		copies += objects[seed] * int64(pool.Size)
	}
	apart := m.withPGsApart(pool.ID)
	count, wanted := pool.PGPNum, pool.WantedPGPNum()
	for count != wanted {
		next := count + 1
		if wanted < count {
			next = count - 1
		}
		// These are the PGs that are placed with the last of the higher count.
		for _, seed := range pool.Offspring(min(count, next), max(count, next)) {
			from, to := m.Raw(PGID{pool.ID, seed}), apart.Raw(PGID{pool.ID, stableMod(seed, next)})
			misplaced -= moved[seed]
			moved[seed] = objects[seed] * pool.newcomers(from, to)
			misplaced += moved[seed]
		}
		if count != pool.PGPNum && float64(misplaced) > facts.MaxMisplaced*float64(copies) {
			break
		}
		count = next
	}
	return count
}

// withPGsApart returns a map in which each of a pool's PGs is placed by its own number.
func (m *Map) withPGsApart(id PoolID) *Map {
	apart := &Map{Header: m.Header, OSDs: m.OSDs, Pools: slices.Clone(m.Pools), Crush: m.Crush, exceptions: m.exceptions}
	apart.Pool(id).PGPNum = apart.Pool(id).PGNum
	apart.index(m)
	return apart
}

// newcomers counts the members of a set that would have to be filled, coming from another.
func (p *Pool) newcomers(from, to []OSDID) (count int64) {
	for position, id := range to {
		if id != NoOSD && !p.Holds(from, position, id) {
			count++
		}
	}
	return count
}
