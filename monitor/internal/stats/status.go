package stats

import (
	"cmp"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Surroundings is what status shows that the OSDs do not report.
type Surroundings struct {
	Now      time.Time
	Leader   string
	InQuorum func(name string) bool
	Oldest   osdmap.Epoch
	// DownFor says how long an OSD has been down.
	DownFor func(osdmap.OSDID) time.Duration
	// Clocks are those of the sessions' clients.
	Clocks map[osdmap.SessionID]Clock
	// BootDelay says how much longer a down OSD is kept from booting.
	BootDelay func(osdmap.OSDID) time.Duration
	// Checks are those that others have found to fail.
	Checks map[string]monclient.Check
}

// Status sums the cluster up.
func (t *Table) Status(around Surroundings) *monclient.Status {
	status := &monclient.Status{Cluster: t.current.Cluster, Leader: around.Leader, QuorumNames: []string{}, DownAndOut: []string{}}
	for _, monitor := range t.current.Monitors {
		present := around.InQuorum(monitor.Name)
		status.Monitors = append(status.Monitors, monclient.MonitorStatus{Name: monitor.Name, Addr: monitor.Addr, InQuorum: present})
		if present {
			status.QuorumNames = append(status.QuorumNames, monitor.Name)
		}
	}
	osds := &status.OSDMap
	osds.Epoch, osds.Oldest, osds.Flags = t.current.Epoch, around.Oldest, t.current.Flags.String()
	osds.NumRemappedPGs = len(t.current.Temps())
	status.PGMap = t.sumPGs(around.Now)
	status.PGMap.Pending = t.pending(around.Now)
	space := t.rawUsage()
	status.PGMap.BytesUsed, status.PGMap.BytesAvail, status.PGMap.BytesTotal = space.UsedBytes, space.AvailBytes, space.TotalBytes
	for _, osd := range t.current.OSDs {
		if osd.Exists() {
			osds.NumOSDs++
		}
		if osd.Up {
			osds.NumUpOSDs++
		}
		if osd.In() {
			osds.NumInOSDs++
		} else if osd.Exists() && !osd.Up && len(status.DownAndOut) < maxDetail {
			status.DownAndOut = append(status.DownAndOut, nameDisk(t.current, osd)+": "+whyDown(osd))
		}
	}
	status.Survival = t.survival(around)
	status.Health = t.health(status, around)
	return status
}

func (t *Table) sumPGs(now time.Time) monclient.PGMapStatus {
	sum := monclient.PGMapStatus{Current: true, NumPools: len(t.current.Pools), Rates: t.rates(now), PGsByState: []monclient.StateCount{}}
	states := map[wire.PGState]int{}
	for pg := range t.current.PGs() {
		report := t.judge(pg, now)
		states[report.state]++
		sum.NumPGs++
		sum.Current = sum.Current && report.current
		if report.current && report.state.Has(wire.Active) {
			sum.NumActive++
			if report.state.Has(wire.Clean) {
				sum.NumClean++
			}
		}
		sum.NumObjects += max(report.stat.Objects, 0)
		sum.DataBytes += uint64(max(report.stat.Bytes, 0))
		sum.DegradedObjects += report.stat.Degraded
		sum.MisplacedObjects += report.stat.Misplaced
		sum.UnfoundObjects += report.stat.Unfound
	}
	for state, count := range states {
		sum.PGsByState = append(sum.PGsByState, monclient.StateCount{StateName: state.String(), Count: count})
	}
	slices.SortFunc(sum.PGsByState, func(a, b monclient.StateCount) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.StateName, b.StateName))
	})
	return sum
}

// PGStats returns one page of PGs, starting at from.
func (t *Table) PGStats(from osdmap.PGID, now time.Time) []monclient.PGStat {
	page := []monclient.PGStat{}
	for pg := range t.current.PGs() {
		if pg.Compare(from) < 0 {
			continue
		}
		if page = append(page, t.describe(pg, now)); len(page) == monclient.PGStatsPerAnswer {
			break
		}
	}
	return page
}

// PGStates returns the state of every PG, and describes some of those that are not simply clean.
func (t *Table) PGStates(now time.Time) monclient.PGStates {
	all := monclient.PGStates{Epoch: t.current.Epoch, Pools: []monclient.PoolStates{}, Busy: []monclient.PGStat{}}
	var repairing, others []osdmap.PGID
	for _, pool := range t.current.Pools {
		states := make([]wire.PGState, pool.PGNum)
		for seed := range pool.PGNum {
			pg := osdmap.PGID{Pool: pool.ID, Seed: seed}
			if states[seed] = t.judge(pg, now).state; states[seed].Has(wire.Recovering | wire.Backfilling) {
				repairing = append(repairing, pg)
			} else if states[seed] != wire.Active|wire.Clean {
				others = append(others, pg)
			}
		}
		all.Pools = append(all.Pools, monclient.PoolStates{ID: pool.ID, Name: pool.Name, States: states})
	}
	busy := slices.Concat(repairing, others)
	for _, pg := range busy[:min(len(busy), monclient.MaxBusyPGs)] {
		all.Busy = append(all.Busy, t.describe(pg, now))
	}
	return all
}

func (t *Table) describe(pg osdmap.PGID, now time.Time) monclient.PGStat {
	report, placement := t.judge(pg, now), t.current.Place(pg)
	stat := monclient.PGStat{
		PGID: pg.String(), State: report.state.String(), Conditions: report.state,
		Up: neverNil(placement.Up), UpPrimary: shown(placement.UpPrimary),
		Acting: neverNil(placement.Acting), ActingPrimary: shown(placement.Primary),
		ReportedEpoch: report.epoch, Current: report.current, LastEpochClean: report.cleanAt,
		Objects: report.stat.Objects, Bytes: report.stat.Bytes, BlockedBy: neverNil(report.stat.BlockedBy), Targets: neverNil(report.stat.Targets),
		Degraded: report.stat.Degraded, Misplaced: report.stat.Misplaced, Unfound: report.stat.Unfound, Clones: report.stat.Clones,
		ScrubErrors: report.stat.ScrubErrors, Inconsistent: report.stat.Inconsistent, Unreadable: report.stat.Unreadable,
		Scrubbed: stamp(report.stat.Scrubbed), DeepScrubbed: stamp(report.stat.DeepScrubbed),
	}
	if report.epoch > 0 {
		stat.StateSeconds = now.Sub(report.stateSince).Round(time.Millisecond).Seconds()
	}
	return stat
}

// stamp is the zero time for never, and for a year that JSON cannot hold.
func stamp(seconds int64) time.Time {
	if seconds <= 0 || seconds > 1<<37 {
		return time.Time{}
	}
	return time.Unix(seconds, 0)
}

// neverNil keeps null out of JSON, where scripts expect a list.
func neverNil(set []osdmap.OSDID) []osdmap.OSDID { return append([]osdmap.OSDID{}, set...) }

func shown(primary osdmap.OSDID) osdmap.OSDID {
	if primary == osdmap.NoOSD {
		return -1
	}
	return primary
}
