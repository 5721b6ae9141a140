package monitor

import (
	"errors"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/gossip"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// patient rules out the report timeout as the cause of a verdict.
var patient = map[string]string{"mon_osd_report_timeout": "1h"}

func (s *subscriber) awaitDown(id osdmap.OSDID) {
	s.t.Helper()
	start := time.Now()
	eventually(s.t, id.String()+" is down", func() bool { return s.current.Load().OSD(id).DownAt > 0 })
	s.t.Log(id, "was down after", time.Since(start))
}

func TestKilledOSDIsMarkedDownThenOut(t *testing.T) {
	c := startCluster(t, 3, map[string]string{"mon_osd_report_timeout": "1h", "mon_osd_down_out_interval": "1"})
	survivor, victim := c.bootOSD("survivor"), c.bootOSD("victim")
	// Followers learn of a commit with the next one.
	c.churn(2)
	c.check(victim.listener.Close())
	victim.monitors.Close()
	survivor.awaitDown(victim.id)
	eventually(t, "it is out", func() bool { return !c.newest().OSD(victim.id).In() })

	c.check(victim.gossip.Close())
	again := c.bootOSD("victim")
	if back := c.newest().OSD(again.id); back.ID != victim.id || !back.In() {
		t.Errorf("it came back as %+v", back)
	}
}

func TestOSDThatStopsGossipingIsMarkedDown(t *testing.T) {
	c := startCluster(t, 3, patient)
	survivor, victim := c.bootOSD("survivor"), c.bootOSD("victim")
	eventually(t, "it has met the others", func() bool { return victim.met.Load() >= 4 })
	c.check(victim.gossip.Close())
	survivor.awaitDown(victim.id)
}

func TestStoppingOSDIsHeardDespiteNodown(t *testing.T) {
	c := startCluster(t, 1, patient)
	osd := c.bootOSD("disk")
	must(c.admin.SetFlag(c.ctx, osdmap.NoDown, true))
	osd.monitors.Tell(&wire.Notice{OSD: osd.id, Instance: osd.boot.Instance, Epoch: osd.epoch(), Stopping: "it was asked to stop"})
	osd.monitors.Close()
	eventually(t, "it has ended", func() bool { return c.newest().OSD(osd.id).Ended })
}

func TestOneAccuserIsNotEnough(t *testing.T) {
	c := startCluster(t, 3, patient)
	loner, second, healthy, suspect := c.bootOSD("0"), c.bootOSD("1"), c.bootOSD("2"), c.bootOSD("3")
	current := c.newest()
	accuse := func(reporter, target *testOSD) {
		reporter.gossip.Report(gossip.FailureReport{Target: int32(target.id), TargetUpFrom: uint32(current.OSD(target.id).UpFrom), Reason: gossip.Refused})
	}
	eventually(t, "the OSD with two accusers is down", func() bool {
		accuse(loner, second)
		accuse(loner, healthy)
		accuse(loner, suspect)
		accuse(second, suspect)
		return !c.newest().IsUp(suspect.id)
	})
	if last := c.newest(); !last.IsUp(second.id) || !last.IsUp(healthy.id) {
		t.Errorf("one accuser was believed: %+v", last.OSDs)
	}
}

func TestSilentOSDTimesOut(t *testing.T) {
	c := startCluster(t, 1, map[string]string{"mon_osd_report_timeout": "5"})
	talking, silent := c.bootOSD("talking"), c.bootOSD("silent")
	eventually(t, "the silent OSD is down", func() bool {
		talking.report()
		return !c.newest().IsUp(silent.id)
	})
	if !c.newest().IsUp(talking.id) {
		t.Error("an OSD that reports was marked down")
	}
}

func TestOldReportsNeverCountAsClean(t *testing.T) {
	// With several monitors, an election that the test did not cause would forget the reports.
	c := startCluster(t, 1, patient)
	osds := []*testOSD{c.bootOSD("0"), c.bootOSD("1"), c.bootOSD("2")}
	const pgs = monclient.PGStatsPerAnswer + 8
	pool, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "data", PGNum: pgs})
	c.check(err)
	notCurrent := func(when, state string) {
		t.Helper()
		if status := c.status(); status.Active() || status.PGMap.Current || status.PGMap.PGsByState[0].StateName != state {
			t.Errorf("%s: got %+v, want %s and not current", when, status.PGMap, state)
		}
	}
	notCurrent("before any report", "creating")
	c.reportUntilClean(osds...)
	if stats := must(c.admin.PGStats(c.ctx)); len(stats) != pgs || stats[pgs-1].PGID != "1.807" || stats[pgs-1].State != "active+clean" {
		t.Errorf("got %d PGs, ending in %+v", len(stats), stats[len(stats)-1])
	}
	want := monclient.PoolUsage{ID: pool, Name: "data", Objects: pgs, UsedBytes: 100 * pgs, AvailBytes: (4<<20)*95/100 - 1<<20}
	if usage := must(c.admin.PoolUsage(c.ctx, pool)); usage != want {
		t.Errorf("got %+v, want %+v", usage, want)
	}
	if _, err := c.admin.PoolUsage(c.ctx, pool+1); !errors.Is(err, monclient.ErrNotFound) {
		t.Errorf("the usage of a missing pool: %v", err)
	}
	if usage := must(c.admin.OSDUsage(c.ctx)); len(usage) != 3 || usage[2].Utilization != 25 || usage[2].PGs != pgs {
		t.Errorf("got %+v", usage)
	}

	last := c.churn(1)
	notCurrent("after a new epoch", "active+clean")
	for _, osd := range osds {
		osd.await(last)
	}
	c.stopAll()
	c.startAll()
	notCurrent("after a restart of the monitors", "unknown")
	c.reportUntilClean(osds...)
	must(c.admin.MarkDown(c.ctx, osds[0].id))
	notCurrent("in a new interval", "stale+active+clean")
}

func TestUnreachableOSDStaysDownUntilItAnswers(t *testing.T) {
	c := startCluster(t, 1, patient)
	osd := c.bootOSD("disk")
	c.check(osd.listener.Close())
	osd.monitors.Close()
	_, config := c.subscriber(osdmap.Empty(clusterID), true)
	osd.monitors = c.connect(auth.OSD, osd.id.String(), config)
	eventually(t, "it is down", func() bool { return !c.newest().IsUp(osd.id) })
	down := c.newest().Epoch
	askToBoot := func() {
		osd.monitors.Tell(&wire.Notice{OSD: osd.id, Instance: osd.boot.Instance, Epoch: down, Boot: &osd.boot})
	}
	eventually(t, "its boot has been weighed", func() bool {
		askToBoot()
		status := c.status()
		_, held := status.Health.Checks["OSD_FLAPPING"]
		return held || status.OSDMap.Epoch > down
	})
	if c.newest().Epoch > down {
		t.Fatal("an OSD that nobody can reach was marked up again")
	}

	mended := must(transport.Listen(osd.boot.Addr, transport.Config{Credential: c.credential(auth.OSD, osd.id.String())}, deaf{}))
	defer mended.Close()
	eventually(t, "it is up", func() bool {
		askToBoot()
		return c.newest().IsUp(osd.id)
	})
}

func TestDeafAccuserIsTheOneMarkedDown(t *testing.T) {
	c := startCluster(t, 3, patient)
	accuser, healthy := c.bootOSD("accuser"), c.bootOSD("healthy")
	c.check(accuser.listener.Close())
	report := gossip.FailureReport{Target: int32(healthy.id), TargetUpFrom: uint32(c.newest().OSD(healthy.id).UpFrom), Reason: gossip.Hung}
	eventually(t, "one of them is down", func() bool {
		accuser.gossip.Report(report)
		return c.status().OSDMap.NumUpOSDs < 2
	})
	if !c.newest().IsUp(healthy.id) {
		t.Error("the healthy OSD was marked down")
	}
}
