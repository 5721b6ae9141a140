package osdmap

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

const pgCountPool = "counted"

func withCountedPool(t *testing.T, pool Pool) *Map {
	pool.Name = pgCountPool
	return change(t, withOSDs(t, 6), func(d *Draft) { must[PoolID](t)(d.CreatePool(pool)) })
}

// allClean has every PG report clean in a map, with as many objects as its range is wide.
func allClean(m *Map) PGCountFacts {
	return PGCountFacts{MaxMisplaced: 0.05, FrozenFor: func(PoolID) time.Duration { return 0 }, Standing: func(pg PGID) PGStanding {
		return PGStanding{Since: m.Epoch, Active: true, Clean: true, Objects: 1 << (20 - m.Pool(pg.Pool).HashBits(pg.Seed))}
	}}
}

func stepCounts(t *testing.T, m *Map, facts PGCountFacts) *Map {
	return change(t, m, func(d *Draft) {
		for _, temp := range m.Temps() {
			d.WantTemp(m.Place(temp.PG).Primary, Temp{PG: temp.PG})
		}
		if len(m.Temps()) == 0 {
			d.StepPGCounts(facts)
			d.StepPGCounts(facts)
		}
	})
}

func TestAPoolReachesAnyCountInBoundedSteps(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		m := withCountedPool(t, Pool{PGNum: 8, Erasure: []Erasure{{}, {K: 2, M: 2}}[seed%2]})
		for _, count := range []int{64, 12, 1 + random.IntN(700), 1 + random.IntN(40)} {
			m = change(t, m, func(d *Draft) { check(t, d.SetPGNum(pgCountPool, count)) })
			for steps := 0; m.Pools[0].Resizing(); steps++ {
				next := stepCounts(t, m, allClean(m))
				was, is := &m.Pools[0], &next.Pools[0]
				var moved int64
				for pg := range next.PGs() {
					from := was.PGOf(pg.Seed)
					moved += allClean(next).Standing(pg).Objects * is.newcomers(m.Raw(from), next.Raw(pg))
					if was.PGPNum == is.PGPNum && len(m.Temps()) == 0 && SameInterval(m, next, pg) == (was.Frozen(pg.Seed) || is.Frozen(pg.Seed) || !sameRange(pg.Seed, was.PGNum, is.PGNum)) {
						t.Fatalf("seed %d: pg %s is in the wrong interval from %+v to %+v", seed, pg, was, is)
					}
				}
				share, stride := float64(moved)/float64(is.Size<<20), max(was.PGPNum, is.PGPNum)-min(was.PGPNum, is.PGPNum)
				if share > 0.05 && stride != 1 || share > 0 && stride == 0 || steps > 500 || is.PGNum < was.PGNum && is.PGNum != was.Merge.Pending {
					t.Fatalf("seed %d: step %d towards %d moves %.3f of the copies, from %+v to %+v", seed, steps, count, share, was, is)
				}
				m = next
			}
			if pool := m.Pools[0]; int(pool.PGNum) != count || int(pool.PGPNum) != count || pool.Merge != (Merge{}) {
				t.Fatalf("seed %d: asked for %d PGs, and got %+v", seed, count, pool)
			}
		}
	}
}

func frozenPool(t *testing.T) *Map {
	m := change(t, withCountedPool(t, Pool{PGNum: 16, PGPNum: 4}), func(d *Draft) { check(t, d.SetPool(pgCountPool, "pg_num", "14")) })
	m = stepCounts(t, m, allClean(m))
	if pool := &m.Pools[0]; pool.Merge != (Merge{14, m.Epoch}) || !pool.Frozen(15) || !pool.Frozen(6) || pool.Frozen(5) || pool.Frozen(13) {
		t.Fatalf("the wrong PGs are frozen: %+v", pool)
	}
	return m
}

func TestAMergeNeedsEveryPGCleanSinceTheFreeze(t *testing.T) {
	m := frozenPool(t)
	for name, c := range map[string]struct {
		standing PGStanding
		waited   time.Duration
		want     Merge
	}{
		"old report":   {PGStanding{Since: m.Epoch - 1, Active: true, Clean: true}, 0, m.Pools[0].Merge},
		"peering":      {PGStanding{Since: m.Epoch}, 0, m.Pools[0].Merge},
		"silent":       {PGStanding{}, MergePatience, Merge{}},
		"recovering":   {PGStanding{Since: m.Epoch, Active: true}, 0, Merge{}},
		"inconsistent": {PGStanding{Since: m.Epoch, Active: true, Clean: true, Inconsistent: true}, 0, Merge{}},
	} {
		facts := PGCountFacts{FrozenFor: func(PoolID) time.Duration { return c.waited }, Standing: func(pg PGID) PGStanding {
			if pg.Seed == 7 {
				return c.standing
			}
			return allClean(m).Standing(pg)
		}}
		if pool := stepCounts(t, m, facts).Pools[0]; pool.PGNum != 16 || pool.Merge != c.want || !strings.Contains(m.ResizeWaitsFor(&m.Pools[0], facts), "pg 1.7") {
			t.Errorf("%s: the pool is %+v", name, pool)
		}
	}
}

func TestWhatDisturbsAFrozenPGCallsTheMergeOff(t *testing.T) {
	m := frozenPool(t)
	members := slices.Concat(m.Place(PGID{1, 14}).Acting, m.Place(PGID{1, 15}).Acting)
	for _, osd := range m.OSDs {
		if thawed := kill(t, m, osd.ID).Pools[0].Merge == (Merge{}); thawed != slices.Contains(members, osd.ID) {
			t.Errorf("%s went down, the members are %d, and the merge is off: %t", osd.ID, members, thawed)
		}
	}
	if pool := change(t, m, func(d *Draft) { check(t, d.SetPGNum(pgCountPool, 20)) }).Pools[0]; pool.PGNum != 20 || pool.Merge != (Merge{}) {
		t.Errorf("asked to split instead, the pool is %+v", pool)
	}
}

func TestPGPNumByHandStays(t *testing.T) {
	m := change(t, withCountedPool(t, Pool{PGNum: 8}), func(d *Draft) {
		check(t, d.SetPGNum(pgCountPool, 32))
		check(t, d.SetPGPNum(pgCountPool, 20))
		for _, bad := range [][2]string{{"pg_num", "0"}, {"pg_num", "-1"}, {"pg_num", "131073"}, {"pg_num", "many"}, {"pgp_num", "33"}, {"pgp_num", "0"}} {
			if err := d.SetPool(pgCountPool, bad[0], bad[1]); err == nil || !strings.Contains(err.Error(), bad[0]+" cannot be") {
				t.Errorf("%s gave %v", bad, err)
			}
		}
	})
	if pool := m.Pools[0]; pool.PGNum != 32 || pool.PGPNum != 20 || pool.Resizing() {
		t.Errorf("the pool is %+v", pool)
	}
}
