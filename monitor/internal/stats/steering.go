package stats

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// steering is what the leader remembers between the changes that it makes unasked.
type steering struct {
	balancing balancing
	scaling   scaling
	merging   map[osdmap.PoolID]merging
	// dated holds the OSDs that run a Shoal which cannot read the newest format of maps.
	dated map[osdmap.OSDID]bool
	// datedClient names some other program that is connected and cannot.
	datedClient string
}

// merging follows the merges of a pool that is being resized.
type merging struct {
	// merge was first seen at frozenAt, when the pool had pgNum.
	merge    osdmap.Merge
	frozenAt time.Time
	pgNum    uint32

	setback   osdmap.Setback
	setbackAt time.Time
}

func (m merging) follow(pool *osdmap.Pool, now time.Time) merging {
	if m.merge != pool.Merge {
		if m.merge.Pending != 0 && pool.PGNum >= m.pgNum && now.Sub(m.frozenAt) >= osdmap.MergePatience {
			m.setback, m.setbackAt = osdmap.Setback{Times: m.setback.Times + 1, PGs: m.pgNum - m.merge.Pending}, now
		}
		m.merge, m.frozenAt, m.pgNum = pool.Merge, now, pool.PGNum
	}
	m.setback.Ago = now.Sub(m.setbackAt)
	return m
}

// NoteFormat records the newest format of maps that an OSD reads.
func (t *Table) NoteFormat(id osdmap.OSDID, format int) {
	if format >= osdmap.Format() {
		delete(t.dated, id)
	} else if t.current.OSD(id).Exists() {
		t.dated[id] = true
	}
}

// NoteDatedClient names a connected program that cannot read the newest format of maps. The empty name says that there is none.
func (t *Table) NoteDatedClient(name string) { t.datedClient = name }

// Dated names a running program that would stop at a map of the newest format. A client does not count once the
// map has that format, since there is nothing left to spare it.
func (t *Table) Dated() (name string, found bool) {
	ids := slices.Sorted(maps.Keys(t.dated))
	if index := slices.IndexFunc(ids, t.current.IsUp); index >= 0 {
		return ids[index].String(), true
	}
	return t.datedClient, t.datedClient != "" && t.current.Format() < osdmap.Format()
}

// Steer takes the next steps of the pools that are being resized. With nothing else going on, it lets the autoscaler
// or else the balancer start something.
func (t *Table) Steer(draft *osdmap.Draft, now time.Time) {
	quiet := !draft.Changed()
	draft.StepPGCounts(t.countFacts(now))
	if !quiet {
		return
	}
	if scale, due := t.nextResize(now); due {
		draft.By("the autoscaler")
		// It has checked all that could be refused.
		_ = draft.SetPGNum(scale.Name, int(scale.BestPGNum))
		draft.By("")
	} else if plan := t.nextBalance(now); len(plan) > 0 {
		draft.Except("the balancer moves "+counted(int64(len(plan)), "pg"), plan...)
		t.balancing.proposed = true
	}
}

// steersOnReports reports whether a PG's change of state may let Steer do something.
func (t *Table) steersOnReports() bool {
	return t.resizing() != nil || t.current.Enabled(osdmap.Balancer) && !t.balancing.idle()
}

func (t *Table) resizing() *osdmap.Pool {
	for index := range t.current.Pools {
		if pool := &t.current.Pools[index]; pool.Resizing() {
			return pool
		}
	}
	return nil
}

func (t *Table) countFacts(now time.Time) osdmap.PGCountFacts {
	merges, setbacks := map[osdmap.PoolID]merging{}, map[osdmap.PoolID]osdmap.Setback{}
	for index := range t.current.Pools {
		if pool := &t.current.Pools[index]; pool.Resizing() {
			merges[pool.ID] = t.merging[pool.ID].follow(pool, now)
			setbacks[pool.ID] = merges[pool.ID].setback
		}
	}
	t.merging = merges
	return osdmap.PGCountFacts{
		MaxMisplaced: t.current.Value(osdmap.MaxMisplacedRatio),
		FrozenFor:    func(pool osdmap.PoolID) time.Duration { return now.Sub(merges[pool].frozenAt) },
		Setbacks:     setbacks,
		Standing: func(pg osdmap.PGID) osdmap.PGStanding {
			if report := t.judge(pg, now); report.epoch > 0 && !report.state.Has(wire.Stale) {
				return report.stat.Standing()
			}
			return osdmap.PGStanding{}
		},
	}
}

// unsettled says why the leader should not start to move data, or nothing.
func (t *Table) unsettled(now time.Time) string {
	if held := t.current.Flags & (osdmap.NoBackfill | osdmap.NoRecover | osdmap.Pause); held != 0 {
		return held.String() + " is set"
	}
	if pool := t.resizing(); pool != nil {
		return fmt.Sprintf("pool %q is changing its PG count", pool.Name)
	}
	if down := slices.IndexFunc(t.current.OSDs, func(osd osdmap.OSD) bool { return osd.In() && !osd.Up }); down >= 0 {
		return osdmap.OSDID(down).String() + " is down"
	}
	if name, found := t.Dated(); found {
		return name + " runs an older Shoal"
	}
	for pg := range t.current.PGs() {
		const unwell = wire.Stale | wire.Degraded | wire.Undersized | wire.Remapped | wire.Inconsistent
		if state := t.judge(pg, now).state; !state.Has(wire.Active) || !state.Has(wire.Clean) || state.Has(unwell) {
			return fmt.Sprintf("pg %s is %s", pg, state)
		}
	}
	if !t.Complete() {
		return "some OSDs have yet to report"
	}
	return ""
}

// pending lists the changes that Steer is making, or is about to.
func (t *Table) pending(now time.Time) []string {
	pending := []string{}
	for _, pool := range t.current.Pools {
		if !pool.Resizing() || len(pending) == maxDetail {
			continue
		}
		line := fmt.Sprintf("pool %q has pg_num %d and pgp_num %d, on the way to %d and %d", pool.Name, pool.PGNum, pool.PGPNum, pool.WantedPGNum(), pool.WantedPGPNum())
		if obstacle := t.current.ResizeWaitsFor(&pool, t.countFacts(now)); obstacle != "" {
			line += ", and waits for " + obstacle
		}
		pending = append(pending, line)
	}
	if scale, due := t.nextResize(now); due {
		pending = append(pending, fmt.Sprintf("the autoscaler is about to give pool %q %d PGs", scale.Name, scale.BestPGNum))
	} else if plan := t.nextBalance(now); len(plan) > 0 {
		pending = append(pending, "the balancer is about to move "+counted(int64(len(plan)), "pg"))
	}
	return pending
}
