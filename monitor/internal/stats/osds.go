package stats

import (
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// OSDUsage returns the space and the work of every OSD.
func (t *Table) OSDUsage(around Surroundings) []monclient.OSDUsage {
	pgs := map[osdmap.OSDID]int{}
	for pg := range t.current.PGs() {
		for _, id := range t.current.Place(pg).Acting {
			pgs[id]++
		}
	}
	free, outIn := t.freeBytes(), t.outIn(around)
	all := []monclient.OSDUsage{}
	for _, osd := range t.current.OSDs {
		if !osd.Exists() {
			continue
		}
		usage := monclient.OSDUsage{
			ID: osd.ID, Name: osd.ID.String(), Up: osd.Up, In: osd.In(), PGs: pgs[osd.ID],
			Host: t.current.Host(osd.ID), Path: osd.Path, Fullness: osd.Fullness.String(), DownCause: osd.DownCause, OutInSeconds: -1,
		}
		if left, due := outIn(osd.ID); due {
			usage.OutInSeconds = left.Round(time.Millisecond).Seconds()
		}
		if record := t.osds[osd.ID]; record != nil {
			report := &record.report
			usage.Reported, usage.UsedBytes, usage.AvailBytes = true, report.UsedBytes, uint64(free[osd.ID])
			usage.TotalBytes = usage.UsedBytes + usage.AvailBytes + report.ReservedBytes
			usage.Utilization = 100 * float64(usage.UsedBytes) / float64(max(usage.UsedBytes+usage.AvailBytes, 1))
			usage.Counters = monclient.Counters{
				Reads: report.Reads, Writes: report.Writes, ReadBytes: report.ReadBytes, WrittenBytes: report.WrittenBytes,
				RecoveredObjects: report.RecoveredObjects, RecoveredBytes: report.RecoveredBytes, RepairedObjects: report.RepairedObjects,
				ReadLatency: report.ReadLatency, WriteLatency: report.WriteLatency,
			}
		}
		if record := t.lately(osd.ID, around.Now); record != nil {
			usage.Rates, usage.SlowOps = rounded(record.meter.rates), record.report.SlowOps
		}
		all = append(all, usage)
	}
	return all
}

// lately returns the record of an OSD that is up and has a recent report, or else nil.
func (t *Table) lately(id osdmap.OSDID, now time.Time) *osdRecord {
	if record := t.osds[id]; record != nil && t.current.IsUp(id) && now.Sub(record.at) <= recentFor {
		return record
	}
	return nil
}

// outIn returns a function that says whether a down OSD will be marked out, and in how long.
func (t *Table) outIn(around Surroundings) func(osdmap.OSDID) (time.Duration, bool) {
	due := t.current.DueOut()
	return func(id osdmap.OSDID) (time.Duration, bool) {
		if !slices.Contains(due, id) {
			return 0, false
		}
		return max(t.current.Duration(osdmap.DownOutInterval)-around.DownFor(id), 0), true
	}
}
