package stats

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

const (
	gib   = 1 << 30
	clean = wire.Active | wire.Clean
)

type fixture struct {
	testing.TB
	*Table
	now time.Time
}

// newFixture has OSDs at one IP address, and a pool of 64 PGs with 3 copies.
func newFixture(t testing.TB, osds int, ip string) *fixture {
	f := &fixture{t, New(osdmap.Empty("cluster")), time.Unix(1000, 0)}
	f.edit(func(draft *osdmap.Draft) error {
		draft.SetMonitors([]osdmap.Monitor{{Name: "a"}, {Name: "b"}})
		for index := range osds {
			id, err := draft.AddOSD(osdmap.Disk{ID: fmt.Sprint(index), Host: "host", Weight: crush.One})
			if err != nil || draft.Boot(id, 1, osdmap.Boot{Disk: fmt.Sprint(index), Addr: ip + ":1"}) != nil {
				t.Fatal("cannot add an OSD", err)
			}
		}
		_, err := draft.CreatePool(osdmap.Pool{Name: "it's", PGNum: 64})
		return err
	})
	return f
}

func (f *fixture) edit(change func(*osdmap.Draft) error) {
	draft := f.current.Draft()
	if err := change(draft); err != nil {
		f.Fatal(err)
	}
	next, err := f.current.Apply(draft.Encode(f.now))
	if err != nil {
		f.Fatal(err)
	}
	f.Advance(next)
}

// report has every OSD claim every PG, as of one epoch.
func (f *fixture) report(epoch osdmap.Epoch, report wire.Report, stat wire.PGStat) {
	for pg := range f.current.PGs() {
		stat.PG = pg
		report.PGs = append(report.PGs, stat)
	}
	for _, osd := range f.current.OSDs {
		f.Add(&wire.Notice{OSD: osd.ID, Epoch: epoch, Report: &report}, f.now, f.now)
	}
}

func (f *fixture) status() *monclient.Status {
	return f.Status(f.around())
}

func (f *fixture) around() Surroundings {
	return Surroundings{
		Now: f.now, InQuorum: func(string) bool { return true },
		BootDelay: func(osdmap.OSDID) time.Duration { return 0 }, DownFor: func(osdmap.OSDID) time.Duration { return time.Minute },
	}
}

func (f *fixture) expect(when, state string, isClean bool) {
	f.Helper()
	status := f.status()
	if want := []monclient.StateCount{{StateName: state, Count: 64}}; !slices.Equal(status.PGMap.PGsByState, want) || status.Clean() != isClean {
		f.Fatalf("%s: got %+v, want %s and clean %t", when, status.PGMap, state, isClean)
	}
}

func (f *fixture) markDown(ids ...osdmap.OSDID) {
	f.edit(func(draft *osdmap.Draft) error {
		for _, id := range ids {
			draft.MarkDown(id, 1, "test")
		}
		return nil
	})
}

func TestOnlyPresentReportsCount(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.expect("at first", "creating", false)
	f.report(1, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	f.expect("once reported", "active+clean", true)

	f.now = f.now.Add(recentFor + time.Second)
	f.expect("when reports are late", "active+clean", false)
	f.now = f.now.Add(time.Minute)
	f.expect("when they have stopped", "stale+active+clean", false)

	f.edit(func(draft *osdmap.Draft) error { return draft.Set("osd_max_backfills", "3") })
	f.report(1, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	f.expect("from an older epoch of the interval", "active+clean", false)

	f.markDown(0)
	f.report(2, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	f.expect("from the interval before", "stale+active+clean", false)
	f.report(3, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	f.expect("from a PG that lags its OSD", "stale+active+clean", false)
	f.report(3, wire.Report{}, wire.PGStat{State: wire.Peering, Since: 3})
	f.expect("from the new interval", "peering", false)

	f.Table = New(f.current)
	f.report(2, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	f.expect("from before an election", "unknown", false)
	f.report(3, wire.Report{}, wire.PGStat{State: clean, Since: 3})
	f.expect("after it", "active+clean", true)

	f.markDown(1, 2)
	f.report(4, wire.Report{}, wire.PGStat{State: clean, Since: 4})
	f.expect("from OSDs that are down", "stale+active+clean", false)
	encoded, err := json.Marshal(f.PGStats(osdmap.PGID{}, f.now)[0])
	if err != nil || !strings.Contains(string(encoded), `"up":[],"acting":[],"up_primary":-1,"acting_primary":-1`) {
		t.Errorf("a PG with no OSD is %s, %v", encoded, err)
	}
}

func TestHealthGivesCauseAndCommand(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.report(1, wire.Report{}, wire.PGStat{State: clean, Since: 1})
	if health := f.status().Health; health.Status != monclient.HealthOK || len(health.Checks) != 0 {
		t.Fatalf("got %+v", health)
	}
	f.markDown(1)
	f.edit(func(draft *osdmap.Draft) error {
		draft.SetFlag(osdmap.NoOut, true)
		return draft.Reweight(2, 0)
	})
	f.report(3, wire.Report{}, wire.PGStat{State: wire.Down | wire.Degraded, Since: 3, Unfound: 2, BlockedBy: []osdmap.OSDID{1}})
	health := f.Status(Surroundings{
		Now: f.now, InQuorum: func(name string) bool { return name == "a" }, BootDelay: func(osdmap.OSDID) time.Duration { return time.Minute },
		DownFor: f.around().DownFor,
	}).Health
	want := map[string][2]string{
		"MON_DOWN":        {"mon.b", "shoal daemon start mon.b"},
		"OSD_DOWN":        {"osd.1 on host", "shoal daemon start osd.1"},
		"OSD_FLAPPING":    {"1m0s", "shoal daemon stop osd.1"},
		"OSDMAP_FLAGS":    {"noout", "shoal osd unset noout"},
		"TOO_FEW_OSDS":    {"room for 2", `shoal osd pool set 'it'\''s' size 2`},
		"PG_AVAILABILITY": {"waits for osd.1", "shoal pg query 1.0"},
		"PG_DEGRADED":     {"pg 1.0", "shoal wait clean"},
		"OBJECT_UNFOUND":  {"2 unfound objects", "shoal pg 1.0 mark_unfound_lost"},
	}
	if health.Status != monclient.HealthErr || len(health.Checks) != len(want) {
		t.Fatalf("got %s with %v", health.Status, slices.Collect(maps.Keys(health.Checks)))
	}
	for code, words := range want {
		check := health.Checks[code]
		if !strings.Contains(check.Detail[0].Message, words[0]) || !strings.Contains(check.Advice, words[1]) || len(check.Detail) > maxDetail+1 {
			t.Errorf("%s is %+v, want %q", code, check, words)
		}
	}
}

func TestRates(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.report(1, wire.Report{WrittenBytes: 5000}, wire.PGStat{})
	f.now = f.now.Add(time.Millisecond)
	f.report(1, wire.Report{WrittenBytes: 5100}, wire.PGStat{})
	f.now = f.now.Add(1999 * time.Millisecond)
	f.report(1, wire.Report{WrittenBytes: 5200, RecoveredObjects: 8}, wire.PGStat{})
	if rates := f.status().PGMap.Rates; rates != (monclient.Rates{WriteBytes: 300, RecoveringObjects: 12}) {
		t.Errorf("got %+v", rates)
	}
	f.now = f.now.Add(time.Minute)
	if rates := f.status().PGMap.Rates; rates != (monclient.Rates{}) {
		t.Errorf("a minute after the last report, got %+v", rates)
	}
}
