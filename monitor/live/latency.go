package live

import (
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// latencyWindow holds at least one report of each OSD.
const latencyWindow = 2 * wire.ReportInterval * time.Second

// latencies turns the OSDs' running totals into recent means.
type latencies struct{ readings []reading }

type reading struct {
	at       time.Time
	counters map[osdmap.OSDID]monclient.Counters
}

func (l *latencies) observe(now time.Time, osds []monclient.OSDUsage) (read, write *float64) {
	newest := reading{now, map[osdmap.OSDID]monclient.Counters{}}
	for _, osd := range osds {
		if osd.Reported {
			newest.counters[osd.ID] = osd.Counters
		}
	}
	l.readings = append(l.readings, newest)
	for len(l.readings) > 2 && now.Sub(l.readings[1].at) >= latencyWindow {
		l.readings = l.readings[1:]
	}
	var reads, writes wire.Histogram
	for id, before := range l.readings[0].counters {
		if after, reported := newest.counters[id]; reported {
			reads = reads.Add(after.ReadLatency.Sub(before.ReadLatency))
			writes = writes.Add(after.WriteLatency.Sub(before.WriteLatency))
		}
	}
	return mean(reads), mean(writes)
}

func mean(requests wire.Histogram) *float64 {
	if requests.Count() == 0 {
		return nil
	}
	return new(requests.Sum.Seconds() / float64(requests.Count()))
}
