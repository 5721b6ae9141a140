package stats

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// decide has every OSD report in the newest epoch, and makes what changes follow.
func (f *fixture) decide(report wire.Report, stat wire.PGStat) {
	stat.State, stat.Since = stat.State|wire.Active, f.current.Epoch
	f.report(f.current.Epoch, report, stat)
	f.edit(func(draft *osdmap.Draft) error { f.Decide(draft); return nil })
	stat.Since = f.current.Epoch
	f.report(f.current.Epoch, report, stat)
}

func (f *fixture) expectCheck(code, severity string, mentions ...string) {
	f.Helper()
	check := f.status().Health.Checks[code]
	for _, mention := range mentions {
		if !strings.Contains(fmt.Sprint(check), mention) {
			f.Errorf("%s is %+v, with no %q", code, check, mention)
		}
	}
	if check.Severity != severity {
		f.Errorf("%s is %+v, want severity %q", code, check, severity)
	}
}

func (f *fixture) addHost(host string) {
	f.edit(func(draft *osdmap.Draft) error {
		id, err := draft.AddOSD(osdmap.Disk{ID: host, Host: host, Weight: crush.One})
		if err != nil {
			return err
		}
		return draft.Boot(id, f.current.Epoch+1, osdmap.Boot{Disk: host, Path: "/srv/" + host})
	})
}

func TestFullnessFollowsReports(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	use := func(permille uint64, want osdmap.Fullness) {
		t.Helper()
		f.decide(wire.Report{UsedBytes: permille, FreeBytes: 1000 - permille}, wire.PGStat{})
		if got := f.current.OSD(0).Fullness; got != want {
			t.Errorf("at %d in 1000 the OSD is %s, want %s", permille, got, want)
		}
	}
	use(849, osdmap.NotFull)
	use(850, osdmap.NearFull)
	f.expectCheck("OSD_NEARFULL", monclient.HealthWarn, "osd.0 on host", "85%", "shoal disk add")
	use(951, osdmap.Full)
	f.expectCheck("OSD_FULL", monclient.HealthErr, "3 full osds")
	f.expectCheck("POOL_FULL", monclient.HealthWarn, "full OSD")
	use(947, osdmap.Full)
	if usage, _ := f.PoolUsage(1); usage.AvailBytes != 0 {
		t.Errorf("a full pool has %d bytes available", usage.AvailBytes)
	}
	use(944, osdmap.BackfillFull)
	use(951, osdmap.Full)
	f.edit(func(draft *osdmap.Draft) error { return draft.Set(osdmap.FullRatio.Name, "0.952") })
	use(951, osdmap.BackfillFull)
	use(100, osdmap.NotFull)
	f.decide(wire.Report{UsedBytes: 1, FreeBytes: 9, Full: true}, wire.PGStat{})
	f.expectCheck("OSD_FULL", monclient.HealthErr)

	f.Table = New(f.current)
	f.edit(func(draft *osdmap.Draft) error { f.Decide(draft); return draft.Set(osdmap.FullRatio.Name, "0.5") })
	f.expectCheck("OSD_FULL", monclient.HealthErr)
	f.expectCheck("OSD_OUT_OF_ORDER_FULL", monclient.HealthWarn, "shoal config set global mon_osd_backfillfull_ratio 0.5")
}

func TestQuotas(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.edit(func(draft *osdmap.Draft) error { return draft.SetQuota("it's", "max_bytes", 6400) })
	hold := func(bytes int64, reached bool, avail uint64) {
		t.Helper()
		f.decide(wire.Report{UsedBytes: gib, FreeBytes: gib}, wire.PGStat{Bytes: bytes})
		if usage, _ := f.PoolUsage(1); f.current.Pools[0].QuotaReached != reached || usage.AvailBytes != avail {
			t.Errorf("with %d bytes in each PG: %+v, %+v", bytes, f.current.Pools[0], usage)
		}
	}
	hold(95, false, 320)
	f.expectCheck("POOL_NEAR_FULL", monclient.HealthWarn, `set-quota 'it'\''s' max_bytes`)
	hold(200, true, 0)
	f.Table = New(f.current)
	f.edit(func(draft *osdmap.Draft) error { f.Decide(draft); return nil })
	f.expectCheck("POOL_FULL", monclient.HealthWarn, "quota")
	hold(50, false, 3200)
	f.expectCheck("POOL_FULL", "")
}

func TestUsableSpace(t *testing.T) {
	for _, test := range []struct {
		name         string
		report       wire.Report
		pool, shared float64
	}{
		{"on disks of their own", wire.Report{FreeBytes: 99 * gib}, 94, 297},
		{"sharing a file system", wire.Report{FreeBytes: 97 * gib, FileSystem: "one", FileSystemFree: 97 * gib}, 92.0 / 3, 97},
		{"capped well below it", wire.Report{FreeBytes: 19 * gib, FileSystem: "one", FileSystemFree: 900 * gib}, 18, 57},
		{"past the full ratio", wire.Report{FreeBytes: 1 << 20}, 0, 0.003},
	} {
		f := newFixture(t, 3, "127.0.0.1")
		test.report.UsedBytes = gib
		f.report(1, test.report, wire.PGStat{State: clean, Since: 1, Bytes: 1 << 50, Objects: -1})
		f.markDown(0)
		usage := f.Usage()
		pool, near := usage.Pools[0], func(bytes uint64, want float64) bool { return math.Abs(float64(bytes)/gib-want) < 0.001 }
		if !near(pool.AvailBytes, test.pool) || !near(usage.AvailBytes, test.shared) || pool.UsedBytes != 3*gib || pool.Objects != 0 {
			t.Errorf("OSDs %s: got %+v, want %v and %v GiB available", test.name, usage, test.pool, test.shared)
		}
	}
}

func TestSurvivalGoesByWhereTheCopiesAre(t *testing.T) {
	f := newFixture(t, 4, "127.0.0.1")
	expect := func(when string, disks, hosts, servingDisks, servingHosts int) {
		t.Helper()
		if s := f.status().Survival; !s.Known || [4]int{s.Disks, s.Hosts, s.ServingDisks, s.ServingHosts} != [4]int{disks, hosts, servingDisks, servingHosts} {
			t.Errorf("%s: got %+v", when, s)
		}
	}
	if s := f.status().Survival; s.Known || s.Data == "" {
		t.Errorf("with no reports: %+v", s)
	}
	roomy := wire.Report{UsedBytes: 1, FreeBytes: 99}
	f.decide(roomy, wire.PGStat{})
	expect("on one machine", 2, 0, 1, 0)

	f.addHost("b")
	f.addHost("c")
	f.decide(wire.Report{UsedBytes: 50, FreeBytes: 50}, wire.PGStat{})
	f.expectCheck("HOSTS_TOO_SMALL", monclient.HealthWarn, "`shoal disk add PATH` on b")
	f.decide(roomy, wire.PGStat{})
	if !f.current.TopUp {
		t.Fatal("the copies were not spread across hosts")
	}
	expect("before the copies have moved", 2, 0, 1, 0)
	f.edit(func(draft *osdmap.Draft) error {
		for pg := range f.current.PGs() {
			draft.WantTemp(f.current.Place(pg).Primary, osdmap.Temp{PG: pg})
		}
		return nil
	})
	f.decide(roomy, wire.PGStat{})
	expect("with the monitors on one machine", 2, 2, 1, 0)
	f.edit(func(draft *osdmap.Draft) error {
		draft.SetMonitors([]osdmap.Monitor{{Name: "a", Addr: "192.0.2.1:1"}, {Name: "b", Addr: "192.0.2.2:1"}, {Name: "c", Addr: "192.0.2.3:1"}})
		return nil
	})
	expect("with those spread too", 2, 2, 1, 1)
	f.decide(roomy, wire.PGStat{Targets: []osdmap.OSDID{4}})
	expect("while a copy is being rebuilt", 1, 1, 0, 0)
	if stop := f.OKToStop([]osdmap.OSDID{5}, f.now); stop.OK || stop.Pending || stop.NumPGs != 64 || !f.OKToStop([]osdmap.OSDID{4}, f.now).OK {
		t.Errorf("only the OSD that is being rebuilt may stop: %+v", stop)
	}

	f.edit(func(draft *osdmap.Draft) error {
		draft.MarkDown(4, f.current.OSD(4).UpFrom, "input/output error")
		return nil
	})
	f.expectCheck("OSD_DOWN", monclient.HealthWarn, "osd.4 on b (/srv/b): input/output error", "marked out in 4m0s")
	f.expectCheck("OSD_HOST_DOWN", monclient.HealthWarn, "shoal node remove b")
	if usage := f.OSDUsage(f.around()); usage[4].OutInSeconds != 240 || usage[0].OutInSeconds != -1 {
		t.Errorf("got %+v", usage)
	}
	f.edit(func(draft *osdmap.Draft) error { return draft.Reweight(4, 0) })
	gone := []osdmap.OSDID{4}
	if verdict := f.SafeToDestroy(gone, f.now); verdict.OK || !verdict.Pending {
		t.Errorf("by old reports: %+v", verdict)
	}
	if f.decide(roomy, wire.PGStat{State: wire.Degraded}); f.SafeToDestroy(gone, f.now).OK {
		t.Error("it is safe to destroy before its data is rebuilt")
	}
	if f.decide(roomy, wire.PGStat{State: clean}); !f.SafeToDestroy(gone, f.now).OK || f.SafeToDestroy([]osdmap.OSDID{4, 5}, f.now).OK {
		t.Error("only the OSD that is out is safe to destroy")
	}
}

func TestDamageSlowOpsAndClocks(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.decide(wire.Report{SlowOps: 2, OldestOp: time.Minute}, wire.PGStat{State: clean | wire.Inconsistent, ScrubErrors: 2, Inconsistent: 1})
	f.expectCheck("PG_DAMAGED", monclient.HealthErr, "64 pgs inconsistent", "shoal pg repair 1.0")
	f.expectCheck("OSD_SCRUB_ERRORS", monclient.HealthErr, "128 scrub errors")
	f.expectCheck("SLOW_OPS", monclient.HealthWarn, "6 slow ops", "1m0s", "shoal osd ops osd.")
	if status := f.status(); !status.Clean() || status.Survival.Disks != 0 || f.OKToStop([]osdmap.OSDID{0}, f.now).OK {
		t.Errorf("with two bad copies of one object: %+v", status)
	}
	f.decide(wire.Report{}, wire.PGStat{State: clean | wire.Inconsistent, ScrubErrors: 2, Inconsistent: 2})
	if status := f.status(); status.Survival.Disks != 1 || !f.OKToStop([]osdmap.OSDID{0}, f.now).OK || f.OKToStop([]osdmap.OSDID{0, 1}, f.now).OK {
		t.Errorf("with one bad copy each of two objects: %+v", status)
	}
	tick := func(offsets ...time.Duration) {
		for _, offset := range offsets {
			f.report(f.current.Epoch, wire.Report{Clock: f.now.Add(offset).UnixNano()}, wire.PGStat{})
		}
	}
	tick(0, 0, -time.Minute)
	f.expectCheck("MON_CLOCK_SKEW", "")
	tick(720 * time.Hour)
	f.expectCheck("MON_CLOCK_SKEW", monclient.HealthWarn, "host is 720h0m0s ahead")
	tick(0, 0, 0)
	f.expectCheck("MON_CLOCK_SKEW", "")
	f.edit(func(draft *osdmap.Draft) error {
		_, err := draft.OpenSession(osdmap.Session{Addr: "127.0.0.1"})
		return err
	})
	around := f.around()
	around.Clocks = map[osdmap.SessionID]Clock{1: {samples: [3]time.Duration{-time.Hour, -time.Hour, -time.Hour}, count: 3}}
	if check := f.Status(around).Health.Checks["MON_CLOCK_SKEW"]; !strings.Contains(fmt.Sprint(check), "host is 1h0m0s behind") {
		t.Errorf("a mount's clock gave %+v", check)
	}
	notice := &wire.Notice{Epoch: f.current.Epoch, Report: &wire.Report{Events: []wire.Event{{Seq: 1}, {Seq: 2}}}}
	if first, again := f.Add(notice, f.now, f.now), f.Add(notice, f.now, f.now); len(first.Events) != 2 || len(again.Events) != 0 {
		t.Errorf("a repeated report gave %+v, then %+v", first, again)
	}
}

// BenchmarkPoll is the leader's share of one refresh of a live view of 4,096 PGs.
func BenchmarkPoll(b *testing.B) {
	f := newFixture(b, 12, "127.0.0.1")
	f.edit(func(draft *osdmap.Draft) error {
		_, err := draft.CreatePool(osdmap.Pool{Name: "large", PGNum: 4096 - 64})
		return err
	})
	f.decide(wire.Report{UsedBytes: gib, FreeBytes: gib}, wire.PGStat{State: clean})
	for b.Loop() {
		encoded, err := json.Marshal([]any{f.status(), f.PGStates(f.now), f.OSDUsage(f.around())})
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(len(encoded)), "bytes/poll")
	}
}

func TestAnOSDThatIsOutMayStillBeTheOnlySource(t *testing.T) {
	f := newFixture(t, 4, "127.0.0.1")
	f.edit(func(draft *osdmap.Draft) error { return draft.Reweight(3, 0) })
	f.edit(func(draft *osdmap.Draft) error {
		for pg := range f.current.PGs() {
			draft.WantTemp(f.current.Place(pg).Primary, osdmap.Temp{PG: pg})
		}
		return nil
	})
	stop := func() monclient.Verdict { return f.OKToStop([]osdmap.OSDID{3}, f.now) }
	if f.report(f.current.Epoch, wire.Report{}, wire.PGStat{State: wire.Peering, Since: f.current.Epoch}); stop().OK || !stop().Pending {
		t.Errorf("while the copies are compared: %+v", stop())
	}
	if f.decide(wire.Report{}, wire.PGStat{State: wire.Active | wire.Recovering, Targets: []osdmap.OSDID{0, 1, 2}}); stop().OK {
		t.Errorf("while every member lacks objects: %+v", stop())
	}
	if f.decide(wire.Report{}, wire.PGStat{State: wire.Active | wire.Recovering, Targets: []osdmap.OSDID{0, 1}}); !stop().OK {
		t.Errorf("when a member has them all: %+v", stop())
	}
}
