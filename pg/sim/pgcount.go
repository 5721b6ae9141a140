package sim

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/osdmap"
	"shoal/pg"
	"shoal/pg/internal/pglog"
)

// mostPGs bounds the pool of a storm.
const mostPGs = 7

// reshapeShare is the share of storms that change pg_num.
var reshapeShare = 0.4

// The marks of what only the whole simulation can see.
const (
	markMergePutOff    pg.Mark = "merge put off"
	markMergedLate     pg.Mark = "merged whole by an OSD that was down"
	markSplitBehind    pg.Mark = "split with objects missing"
	markSplitBackfill  pg.Mark = "split during backfill"
	markReshapedAcross pg.Mark = "split or merged across a map gap"
)

func init() {
	extensions = append(extensions, extension{
		rage: (*storm).varyPGCount, notice: (*storm).noticeReshaping, check: (*storm).checkPGCount,
		rare: []pg.Mark{
			pg.MarkSplit, pg.MarkMerged, pg.MarkMergedPartial, pg.MarkReshapeTidied,
			markMergePutOff, markMergedLate, markSplitBehind, markSplitBackfill, markReshapedAcross,
		},
	})
}

// pgCounts is the monitor's memory of splits and merges.
type pgCounts struct {
	maxMisplaced float64
	frozenAt     time.Duration
	// onFreeze, if set, is told when PGs are frozen for a merge.
	onFreeze func()
	// merged holds what the first member to finish each merge made of it.
	merged map[mergeOf]string
	// reshapedAt holds when each OSD last split or merged a PG.
	reshapedAt map[osdmap.OSDID]time.Duration
}

type mergeOf struct {
	pg    osdmap.PGID
	after osdmap.Epoch
}

// stepPGCounts passes on reports however old they are, since safety must not depend on that.
func (m *monitor) stepPGCounts() {
	if pool := m.pool(); pool == nil || !pool.Resizing() {
		return
	}
	m.propose(func(d *osdmap.Draft) error {
		d.StepPGCounts(m.pgCountFacts())
		return nil
	})
}

func (m *monitor) pgCountFacts() osdmap.PGCountFacts {
	return osdmap.PGCountFacts{
		MaxMisplaced: cmp.Or(m.counts.maxMisplaced, 0.05),
		FrozenFor:    func(osdmap.PoolID) time.Duration { return m.world.now - m.counts.frozenAt },
		Standing: func(id osdmap.PGID) osdmap.PGStanding {
			stat := m.stats[id]
			return stat.Standing()
		},
	}
}

func (m *monitor) notePGCounts(before, after *osdmap.Map) {
	maps.DeleteFunc(m.stats, func(id osdmap.PGID, _ reported) bool { return !after.HasPG(id) })
	switch was, is := before.Pool(poolID), after.Pool(poolID); {
	case was == nil || is == nil || was.Merge == is.Merge:
	case is.Merge.Pending != 0:
		if m.counts.frozenAt = m.world.now; m.counts.onFreeze != nil {
			m.counts.onFreeze()
		}
	case is.PGNum == was.PGNum:
		m.world.marks[markMergePutOff]++
	}
}

// resizing reports whether the PG count has a step to come, other than a merge that waits for a repair.
func (m *monitor) resizing() bool {
	return m.pool() != nil && m.pool().Resizing() && !strings.HasSuffix(m.current().ResizeWaitsFor(m.pool(), m.pgCountFacts()), "repaired")
}

func (w *world) setPGNum(count int) {
	w.monitor.change(func(d *osdmap.Draft) error { return d.SetPGNum(poolName, count) })
}

func (s *storm) varyPGCount() {
	if !s.chance(reshapeShare) {
		return
	}
	s.monitor.counts.maxMisplaced = pick(s.world, []float64{0.05, 1})
	// A merge is over in moments, and most delicate just before its end.
	s.monitor.counts.onFreeze = func() {
		if s.chance(0.5) {
			s.after(s.between(0, 250*time.Millisecond), s.strike)
		}
	}
	s.whileRaging(s.between(300*time.Millisecond, 3*time.Second), func() {
		for range s.random.IntN(8) {
			s.work(pick(s.world, s.clients))
		}
		s.after(s.between(0, 3*time.Millisecond), s.changePGCount)
	})
}

// changePGCount often keeps pgp_num low, so that merges need not wait for data to move.
func (s *storm) changePGCount() {
	count := 1 + s.random.IntN(mostPGs)
	s.setPGNum(count)
	if s.chance(0.5) {
		placed := pick(s.world, []int{1, min(count, int(s.monitor.pool().PGPNum)), 1 + s.random.IntN(count)})
		s.monitor.change(func(d *osdmap.Draft) error { return d.SetPGPNum(poolName, placed) })
	}
}

func (s *storm) noticeReshaping(o *osd, event pg.Event) {
	counts := &s.monitor.counts
	switch event.Mark {
	case pg.MarkMapGap:
		if counts.reshapedAt[o.id] == s.now {
			s.marks[markReshapedAcross]++
		}
		return
	case pg.MarkMerged:
		// The event comes before the map that merges.
		merge := mergeOf{event.PG, event.Epoch}
		if first, known := counts.merged[merge]; known && first != event.Detail {
			s.fail("pg %s is merged %s on %s, but %s elsewhere", event.PG, event.Detail, o.id, first)
		}
		s.checkFrozenLogs(o)
		if counts.merged[merge] = event.Detail; !o.process.node.Up() {
			s.marks[markMergedLate]++
		}
	case pg.MarkSplit:
		if !strings.Contains(event.Detail, " 0 missing") {
			s.marks[markSplitBehind]++
		}
		if strings.Contains(event.Detail, "incomplete") {
			s.marks[markSplitBackfill]++
		}
	case pg.MarkMergedPartial:
	default:
		return
	}
	counts.reshapedAt[o.id] = s.now
	if s.raging && s.chance(0.04) {
		s.after(0, func() { s.crash(o) })
	} else if s.raging && s.chance(0.03) {
		s.after(s.between(0, 6*time.Millisecond), s.strike)
	}
}

// checkFrozenLogs verifies, on a disk that is about to merge some PGs, that none has taken a write since they froze.
func (s *storm) checkFrozenLogs(o *osd) {
	pool := o.process.node.Map().Pool(poolID)
	for _, log := range pglog.LoadAll(o.disk) {
		if head := log.Info.LastUpdate; pool.Frozen(log.Shard.PG.Seed) && head != log.Info.Tail && osdmap.Epoch(head.Epoch) >= pool.Merge.Since {
			s.fail("pg %s has an entry %s on %s, and froze in epoch %d", log.Shard.PG, head, o.id, pool.Merge.Since)
		}
	}
}

// checkPGCount gives up a merge that waits for damage to go, so that the last checks find the PGs standing still.
func (s *storm) checkPGCount() {
	if pool := s.monitor.pool(); pool.Resizing() {
		s.setPGNum(int(pool.PGNum))
		s.settle()
	}
	if s.hazard == transient {
		s.checkVersions()
	}
}

// checkVersions verifies that no object's version has gone back, or been given to two changes.
func (s *storm) checkVersions() {
	for _, name := range slices.Sorted(maps.Keys(s.history)) {
		seen := slices.DeleteFunc(slices.Clone(s.history[name]), func(o *operation) bool { return o.observed.code != 0 || o.version.IsZero() })
		for _, later := range seen {
			for _, earlier := range seen {
				changes := later.action.verb != readAll
				if earlier.answered < later.called && (later.version.Before(earlier.version) || changes && later.version == earlier.version) {
					s.fail("%s is at %s after #%d, and then at %s after #%d", name, earlier.version, earlier.called, later.version, later.called)
				}
			}
		}
	}
}
