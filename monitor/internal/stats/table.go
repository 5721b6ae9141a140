// Package stats holds what the OSDs have reported to the present leader, and derives status, space and
// health from it. None of it is stored: a new leader starts empty, and says so until reports arrive.
//
// Nothing here reads a clock or does I/O. A Table is for one goroutine at a time.
package stats

import (
	"maps"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// recentFor is how long a report counts as current: an OSD may be late, but not skip two reports.
const recentFor = 3 * wire.ReportInterval * time.Second

// Table is the newest report on every OSD and PG, set against the newest map.
type Table struct {
	current *osdmap.Map
	// first is the epoch in which the Table began, or last skipped maps.
	first osdmap.Epoch
	osds  map[osdmap.OSDID]*osdRecord
	pgs   map[osdmap.PGID]*pgRecord
	// ratios are the full ratios by which Decide last judged.
	ratios [3]float64
	steering
}

type osdRecord struct {
	instance uint64
	epoch    osdmap.Epoch
	at       time.Time
	// report lacks its PGs and events. lastEvent is the Seq of the newest of those.
	report    wire.Report
	lastEvent uint64
	clock     Clock
	meter     meter
}

type pgRecord struct {
	// intervalSince is where the PG's present interval began, or zero if that was before Table.first.
	intervalSince osdmap.Epoch
	cleanAt       osdmap.Epoch
	// split says that a split made the PG. It peers, rather than being created.
	split bool

	stat wire.PGStat
	// epoch is that of the report, or zero if there has been none.
	epoch          osdmap.Epoch
	at, stateSince time.Time
}

// New returns a Table with no reports.
func New(current *osdmap.Map) *Table {
	t := &Table{current: current, first: current.Epoch, osds: map[osdmap.OSDID]*osdRecord{}, pgs: map[osdmap.PGID]*pgRecord{}}
	t.dated = map[osdmap.OSDID]bool{}
	return t
}

// Advance moves to a newer map, which outdates the reports of the PGs that begin a new interval in it.
func (t *Table) Advance(next *osdmap.Map) {
	before := t.current
	if next.Epoch <= before.Epoch {
		return
	}
	t.current = next
	t.balancing.advance(before, next)
	t.foldMerged(before, next)
	maps.DeleteFunc(t.pgs, func(pg osdmap.PGID, _ *pgRecord) bool { return !next.HasPG(pg) })
	maps.DeleteFunc(t.osds, func(id osdmap.OSDID, _ *osdRecord) bool { return next.OSD(id).Disk != before.OSD(id).Disk })
	skipped := next.Epoch != before.Epoch+1
	if skipped {
		t.first = next.Epoch
	}
	for pg := range next.PGs() {
		if skipped {
			t.record(pg).intervalSince = 0
		} else if !osdmap.SameInterval(before, next, pg) {
			t.record(pg).intervalSince = next.Epoch
		}
	}
	for _, pool := range next.Pools {
		if was := before.Pool(pool.ID); was != nil {
			for seed := was.PGNum; seed < pool.PGNum; seed++ {
				t.record(osdmap.PGID{Pool: pool.ID, Seed: seed}).split = true
			}
		}
	}
}

// foldMerged counts what merged PGs held with the PGs that they joined, until those report again. Otherwise the pool
// would seem to shrink, and might pass for being within its quota.
func (t *Table) foldMerged(before, next *osdmap.Map) {
	for _, pool := range next.Pools {
		was := before.Pool(pool.ID)
		for seed := pool.PGNum; was != nil && seed < was.PGNum; seed++ {
			source, target := t.record(osdmap.PGID{Pool: pool.ID, Seed: seed}), t.record(pool.PGOf(seed))
			target.stat.Objects += source.stat.Objects
			target.stat.Clones += source.stat.Clones
			target.stat.Bytes += source.stat.Bytes
		}
	}
}

func (t *Table) record(pg osdmap.PGID) *pgRecord {
	record := t.pgs[pg]
	if record == nil {
		record = &pgRecord{}
		t.pgs[pg] = record
	}
	return record
}

// News is what a report holds for others than the Table.
type News struct {
	// Urgent says that Decide or Steer may have something to change.
	Urgent bool
	// Events are those that no earlier report had.
	Events []wire.Event
}

// Add takes the report in a notice. It drops what does not come from a PG's present primary and interval.
// wall is the leader's wall clock.
func (t *Table) Add(notice *wire.Notice, now, wall time.Time) (news News) {
	if notice.Report == nil || !notice.FromLiveOSD(t.current) || notice.Epoch > t.current.Epoch {
		return news
	}
	osd := t.osds[notice.OSD]
	if osd == nil || osd.instance != notice.Instance {
		osd = &osdRecord{instance: notice.Instance}
		t.osds[notice.OSD] = osd
	}
	if notice.Epoch < osd.epoch {
		return news
	}
	news.Urgent = osd.epoch == 0 || t.ownFullness(&osd.report) != t.ownFullness(notice.Report)
	osd.epoch, osd.at, osd.report = notice.Epoch, now, *notice.Report
	osd.report.PGs, osd.report.Events = nil, nil
	for _, event := range notice.Report.Events {
		if event.Seq > osd.lastEvent {
			osd.lastEvent, news.Events = event.Seq, append(news.Events, event)
		}
	}
	osd.clock.Add(notice.Report.Clock, wall)
	osd.meter.add(notice.Report, now)

	changed := false
	for _, stat := range notice.Report.PGs {
		if !t.current.HasPG(stat.PG) {
			continue
		}
		record := t.record(stat.PG)
		record.cleanAt = max(record.cleanAt, min(stat.CleanAt, notice.Epoch))
		if t.current.Place(stat.PG).Primary != notice.OSD || notice.Epoch < t.validFrom(record) || stat.Since < record.intervalSince {
			continue
		}
		if record.epoch == 0 || record.stat.State != stat.State {
			record.stateSince = now
		}
		changed = changed || record.stat.State != stat.State || record.stat.Since != stat.Since
		record.stat, record.epoch, record.at = stat, notice.Epoch, now
	}
	news.Urgent = news.Urgent || changed && t.steersOnReports()
	return news
}

func (t *Table) ownFullness(report *wire.Report) osdmap.Fullness {
	if report.Full {
		return osdmap.Full
	}
	return t.current.FullnessAt((&volume{used: float64(report.UsedBytes), free: float64(report.FreeBytes)}).share())
}

// Sizes returns the bytes in each PG.
func (t *Table) Sizes() map[osdmap.PGID]uint64 {
	sizes := make(map[osdmap.PGID]uint64, len(t.pgs))
	for pg, record := range t.pgs {
		sizes[pg] = uint64(max(record.stat.Bytes, 0))
	}
	return sizes
}

// validFrom returns the oldest epoch that is known to lie in a PG's present interval.
func (t *Table) validFrom(record *pgRecord) osdmap.Epoch { return max(record.intervalSince, t.first) }

// CleanAt returns the newest epoch in which a PG is known to have been clean, or zero.
func (t *Table) CleanAt(pg osdmap.PGID) osdmap.Epoch {
	if record := t.pgs[pg]; record != nil {
		return record.cleanAt
	}
	return 0
}

// Seen returns the newest map that an OSD is known to have, or zero.
func (t *Table) Seen(id osdmap.OSDID) osdmap.Epoch {
	if record := t.osds[id]; record != nil {
		return record.epoch
	}
	return 0
}

// Complete reports whether every OSD that is up has reported.
func (t *Table) Complete() bool {
	for _, osd := range t.current.OSDs {
		if osd.Up && t.osds[osd.ID] == nil {
			return false
		}
	}
	return true
}

// judged is a PG's last report, with the state that the monitor shows for it.
type judged struct {
	pgRecord
	state   wire.PGState
	current bool
}

func (t *Table) judge(pg osdmap.PGID, now time.Time) judged {
	var result judged
	if record := t.pgs[pg]; record != nil {
		result.pgRecord = *record
	}
	age := now.Sub(result.at)
	switch {
	case result.epoch == 0 && result.split:
		result.state = wire.Peering
	case result.epoch == 0 && t.current.Pool(pg.Pool).Created > t.first:
		result.state = wire.Creating
	case result.epoch == 0:
	case result.epoch < t.validFrom(&result.pgRecord) || age > t.current.Duration(osdmap.ReportTimeout):
		result.state = result.stat.State | wire.Stale
	default:
		result.state = result.stat.State
		result.current = result.epoch == t.current.Epoch && age <= recentFor
	}
	return result
}
