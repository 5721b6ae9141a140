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
	// LocalFree is the free space on the leader's file system, or zero if that is unknown.
	LocalFree uint64
	// BootDelay says how much longer a down OSD is kept from booting.
	BootDelay func(osdmap.OSDID) time.Duration
	// Checks are those that others have found to fail.
	Checks map[string]monclient.Check
}

// Status sums the cluster up.
func (t *Table) Status(around Surroundings) *monclient.Status {
	status := &monclient.Status{Cluster: t.current.Cluster, Leader: around.Leader, QuorumNames: []string{}}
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
	for _, osd := range t.OSDUsage(around.LocalFree) {
		osds.NumOSDs++
		if osd.Up {
			osds.NumUpOSDs++
		}
		if osd.In {
			osds.NumInOSDs++
			status.PGMap.BytesUsed += osd.UsedBytes
			status.PGMap.BytesAvail += osd.AvailBytes
			status.PGMap.BytesTotal += osd.TotalBytes
		}
	}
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
		report, placement := t.judge(pg, now), t.current.Place(pg)
		stat := monclient.PGStat{
			PGID: pg.String(), State: report.state.String(), Conditions: report.state,
			Up: neverNil(placement.Up), UpPrimary: shown(placement.UpPrimary),
			Acting: neverNil(placement.Acting), ActingPrimary: shown(placement.Primary),
			ReportedEpoch: report.epoch, Current: report.current, LastEpochClean: report.cleanAt,
			Objects: report.stat.Objects, Bytes: report.stat.Bytes, BlockedBy: neverNil(report.stat.BlockedBy),
			Degraded: report.stat.Degraded, Misplaced: report.stat.Misplaced, Unfound: report.stat.Unfound,
		}
		if report.epoch > 0 {
			stat.StateSeconds = now.Sub(report.stateSince).Round(time.Millisecond).Seconds()
		}
		if page = append(page, stat); len(page) == monclient.PGStatsPerAnswer {
			break
		}
	}
	return page
}

// neverNil keeps null out of JSON, where scripts expect a list.
func neverNil(set []osdmap.OSDID) []osdmap.OSDID { return append([]osdmap.OSDID{}, set...) }

func shown(primary osdmap.OSDID) osdmap.OSDID {
	if primary == osdmap.NoOSD {
		return -1
	}
	return primary
}
