package stats

import (
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/wire"
)

// rateWindow is the shortest span that a rate is measured over. Reports come in bursts when maps change,
// and a rate between two of those would be noise.
const rateWindow = 1500 * time.Millisecond

// meter turns one process's counters into rates.
type meter struct {
	since    time.Time
	counters [6]uint64
	rates    [6]float64
}

func (m *meter) add(report *wire.Report, now time.Time) {
	counters := [...]uint64{report.ReadBytes, report.WrittenBytes, report.Reads, report.Writes, report.RecoveredBytes, report.RecoveredObjects}
	if !m.since.IsZero() {
		span := now.Sub(m.since)
		if span < rateWindow {
			return
		}
		for index, count := range counters {
			m.rates[index] = float64(count-min(count, m.counters[index])) / span.Seconds()
		}
	}
	m.since, m.counters = now, counters
}

func (t *Table) rates(now time.Time) monclient.Rates {
	var sum [6]float64
	for id := range t.osds {
		if osd := t.lately(id, now); osd != nil {
			for index, rate := range osd.meter.rates {
				sum[index] += rate
			}
		}
	}
	return rounded(sum)
}

func rounded(rates [6]float64) monclient.Rates {
	round := func(index int) uint64 { return uint64(rates[index] + 0.5) }
	return monclient.Rates{
		ReadBytes: round(0), WriteBytes: round(1), ReadOps: round(2), WriteOps: round(3),
		RecoveringBytes: round(4), RecoveringObjects: round(5),
	}
}
