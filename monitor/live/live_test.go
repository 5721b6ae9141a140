package live

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

func TestPhases(t *testing.T) {
	for state, want := range map[wire.PGState]Phase{
		0:                                     Unavailable,
		wire.Active | wire.Clean:              Clean,
		wire.Stale | wire.Active | wire.Clean: Unavailable,
		wire.Peered | wire.Degraded | wire.Recovering:                   Unavailable,
		wire.Active | wire.Clean | wire.Scrubbing | wire.Deep:           Scrubbing,
		wire.Active | wire.Clean | wire.Inconsistent:                    Damaged,
		wire.Active | wire.Undersized | wire.Degraded:                   Degraded,
		wire.Active | wire.Degraded | wire.Remapped | wire.BackfillWait: BackfillWait,
		wire.Active | wire.Degraded | wire.Remapped | wire.Backfilling:  Backfilling,
	} {
		if got := phaseOf(state); got != want {
			t.Errorf("%s is in phase %c, want %c", state, got, want)
		}
	}
	if got := Worst("..Db.B"); got != Backfilling {
		t.Errorf("the worst is %c", got)
	}
}

func TestProgress(t *testing.T) {
	var g gauge
	for _, step := range []struct {
		second, left int64
		settled      bool
		want         *Progress
	}{
		{0, 0, true, nil},
		{1, 30, false, nil},
		{2, 100, true, &Progress{0, 100, -1}},
		{30, 100, true, &Progress{0, 100, -1}},
		// Peering hides the count.
		{31, 0, false, &Progress{0, 100, -1}},
		// The half minute of waiting is no part of the speed.
		{32, 80, true, &Progress{20, 100, 4}},
		{33, 60, true, &Progress{40, 100, 3}},
		// A second failure adds work.
		{34, 160, true, &Progress{40, 200, -1}},
		{36, 140, true, &Progress{60, 200, 14}},
		// A repair that has stalled promises nothing.
		{60, 140, true, &Progress{60, 200, -1}},
		{61, 0, true, nil},
		{62, 5, true, &Progress{0, 5, -1}},
	} {
		if got := g.observe(time.Unix(step.second, 0), step.left, step.settled); !reflect.DeepEqual(got, step.want) {
			t.Errorf("at %d s: %+v, want %+v", step.second, got, step.want)
		}
	}
}

func TestMoves(t *testing.T) {
	pg := func(state wire.PGState, targets ...osdmap.OSDID) monclient.PGStat {
		return monclient.PGStat{Conditions: state, Acting: []osdmap.OSDID{0, 1, 2}, Targets: targets}
	}
	got := movesOf([]monclient.PGStat{pg(wire.Backfilling, 3), pg(wire.BackfillWait, 3), pg(wire.Recovering, 0, 1), pg(wire.Stale|wire.Backfilling, 4)})
	if want := []Move{{0, 3, 2, 1}, {0, 1, 1, 1}, {2, 0, 1, 1}}; !reflect.DeepEqual(got, want) {
		t.Errorf("the moves are %v, want %v", got, want)
	}
}

func TestLatencyIsRecent(t *testing.T) {
	var l latencies
	osd := monclient.OSDUsage{Reported: true}
	at := func(second int64) *float64 {
		_, write := l.observe(time.Unix(second, 0), []monclient.OSDUsage{osd})
		return write
	}
	osd.Counters.WriteLatency.Observe(time.Hour)
	if mean := at(0); mean != nil {
		t.Errorf("writes from before the first look count: %v", *mean)
	}
	osd.Counters.WriteLatency.Observe(time.Second)
	osd.Counters.WriteLatency.Observe(3 * time.Second)
	if mean := at(1); mean == nil || *mean != 2 {
		t.Errorf("the mean is %v, want 2", mean)
	}
	if mean := at(10); mean != nil {
		t.Errorf("old writes still count: %v", *mean)
	}
}

func TestRoutineEpochsAreFolded(t *testing.T) {
	epoch := func(causes ...string) []monclient.LogEntry {
		return []monclient.LogEntry{{Message: causes[0], Causes: causes}}
	}
	before := withEntries(nil, slices.Concat(epoch("osd.1 down: killed", "osd.2 up_thru 4"), epoch("osd.3 up_thru 5")))
	after := withEntries(before, slices.Repeat(epoch("pg 1.2 returns to its up set", "osd.3 up_thru 6"), 500))
	if len(after) != 2 || after[0].Message != "osd.1 down: killed" || after[1].Epochs != 501 || len(after[1].Folded) != maxFolded {
		t.Errorf("the events are %+v", after)
	}
	if before[1].Epochs != 0 {
		t.Error("an earlier snapshot's events changed")
	}
}
