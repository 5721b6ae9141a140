package stats

import (
	"strings"
	"testing"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const firstPool = "it's"

var roomy = wire.Report{UsedBytes: gib, FreeBytes: 99 * gib}

// steer has every PG report a state, and reports whether the leader then changes the map.
func (f *fixture) steer(report wire.Report, state wire.PGState) bool {
	f.report(f.current.Epoch, report, wire.PGStat{State: state, Since: f.current.Epoch, Objects: 10, Bytes: 1000})
	wasClean, draft := f.status().Clean(), f.current.Draft()
	if f.Steer(draft, f.now); !draft.Changed() {
		return false
	}
	if wasClean {
		f.Fatal("status said clean just before a change")
	}
	next, err := f.current.Apply(draft.Encode(f.now))
	if err != nil {
		f.Fatal(err)
	}
	f.Advance(next)
	return true
}

// settle steers to the end, with each move finished at once. It returns the most PGs that were moving together.
func (f *fixture) settle() (most int) {
	for f.steer(roomy, clean) {
		most = max(most, len(f.current.Temps()))
		f.edit(func(draft *osdmap.Draft) error {
			for _, temp := range f.current.Temps() {
				draft.WantTemp(f.current.Place(temp.PG).Primary, osdmap.Temp{PG: temp.PG})
			}
			return nil
		})
	}
	if !f.status().Clean() {
		f.Fatalf("nothing is done about %v", f.status().PGMap.Pending)
	}
	return most
}

func (f *fixture) setPool(pairs ...string) {
	for ; len(pairs) > 0; pairs = pairs[2:] {
		f.edit(func(draft *osdmap.Draft) error { return draft.SetPool(firstPool, pairs[0], pairs[1]) })
	}
}

func (f *fixture) setFlag(flag osdmap.Flags, on bool) {
	f.edit(func(draft *osdmap.Draft) error { draft.SetFlag(flag, on); return nil })
}

func TestTheBalancerWaitsForACleanClusterAndMovesLittleAtATime(t *testing.T) {
	f := newFixture(t, 12, "127.0.0.1")
	expectWait := func(state wire.PGState, mention string) {
		t.Helper()
		if f.steer(roomy, state) || !strings.Contains(f.BalancerStatus(f.now).State, mention) {
			t.Fatalf("want a wait for %q, got %+v", mention, f.BalancerStatus(f.now))
		}
	}
	expectWait(wire.Active|wire.Degraded, "degraded")
	expectWait(clean|wire.Inconsistent, "inconsistent")
	f.setFlag(osdmap.NoBackfill, true)
	expectWait(clean, "nobackfill")
	f.setFlag(osdmap.NoBackfill, false)
	f.NoteFormat(3, 0)
	expectWait(clean, "osd.3 runs an older")
	f.NoteFormat(3, osdmap.Format())
	f.NoteDatedClient("a mount")
	expectWait(clean, "a mount runs an older")
	f.NoteDatedClient("")
	if f.steer(wire.Report{UsedBytes: 86 * gib, FreeBytes: 14 * gib}, clean) {
		t.Error("PGs are moved to OSDs that are nearly full")
	}
	f.now = f.now.Add(replanAfter)
	if most := f.settle(); most == 0 || most > 64*3*5/100 {
		t.Errorf("%d copies were misplaced at once", most)
	}
	for _, osd := range f.OSDUsage(f.around()) {
		if osd.PGs < 15 || osd.PGs > 17 {
			t.Errorf("%s has %d PGs, and its share is 16", osd.Name, osd.PGs)
		}
	}
	if f.setFlag(osdmap.NoScrub, true); !f.balancing.idle() {
		t.Error("an epoch that moves nothing calls for a new plan")
	}
}

func TestTheAutoscalerActsOnlyWhenAsked(t *testing.T) {
	f := newFixture(t, 12, "127.0.0.1")
	expect := func(count uint32) {
		t.Helper()
		if f.settle(); f.current.Pools[0].PGNum != count || f.current.Pools[0].PGPNum != count {
			t.Fatalf("want %d PGs, got %+v", count, f.current.Pools[0])
		}
	}
	f.setPool("target_size_ratio", "1")
	expect(64)
	f.expectCheck("POOL_TOO_FEW_PGS", "")
	f.setPool("pg_autoscale_mode", "warn", "target_size_bytes", "9000000000000")
	expect(64)
	f.expectCheck("POOL_TOO_FEW_PGS", monclient.HealthWarn, "has 64 PGs, and should have 512")
	f.expectCheck("POOL_HAS_TARGET_SIZE_BYTES_AND_RATIO", monclient.HealthWarn, "the ratio wins")
	f.setPool("target_size_ratio", "0")
	f.expectCheck("POOL_TARGET_SIZE_BYTES_OVERCOMMITTED", monclient.HealthWarn, "8.2 TiB", "1.2 TiB")
	f.setPool("pg_autoscale_mode", "on")
	expect(512)
	f.setPool("target_size_bytes", "0", "pg_num_min", "20")
	expect(20)
	if health := f.status().Health; health.Status != monclient.HealthOK {
		t.Errorf("at the end: %+v", health)
	}
}

func newErasureFixture(t *testing.T) *fixture {
	f := newFixture(t, 4, "127.0.0.1")
	f.edit(func(draft *osdmap.Draft) error {
		if _, err := draft.CreatePool(osdmap.Pool{Name: "cold", PGNum: 64, Erasure: osdmap.Erasure{K: 2, M: 2}}); err != nil {
			return err
		}
		return draft.RemovePool(firstPool)
	})
	return f
}

func TestShardsAreCounted(t *testing.T) {
	f := newErasureFixture(t)
	f.decide(wire.Report{FreeBytes: 100 * gib}, wire.PGStat{State: clean})
	if usage, s := f.Usage().Pools[0], f.status().Survival; usage.AvailBytes != 2*95*gib || s.Disks != 2 || s.ServingDisks != 1 {
		t.Errorf("got %+v and %+v", usage, s)
	}
	if !f.OKToStop([]osdmap.OSDID{0}, f.now).OK || f.OKToStop([]osdmap.OSDID{0, 1}, f.now).OK {
		t.Error("exactly one OSD may stop")
	}
	f.markDown(0)
	f.decide(roomy, wire.PGStat{State: wire.Undersized | wire.Degraded})
	if s := f.status().Survival; s.Disks != 1 || s.ServingDisks != 0 || f.OKToStop([]osdmap.OSDID{1}, f.now).OK {
		t.Errorf("a hole passes for a shard: %+v", s)
	}
	f.expectCheck("PG_DEGRADED", monclient.HealthWarn, "NONE")
	f.markDown(1, 2)
	f.report(f.current.Epoch, roomy, wire.PGStat{State: wire.Down, Since: f.current.Epoch})
	f.expectCheck("PG_AVAILABILITY", monclient.HealthWarn, "1 of its 4 shards are up, and it takes 2 to read", `pool "cold" needs 3`, "osd.2")
}

func TestASnapshotIsInForceWhenNoOldPrimaryCanWrite(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.report(1, roomy, wire.PGStat{State: clean, Since: 1})
	f.edit(func(draft *osdmap.Draft) error { _, err := draft.MakeSnapshot(firstPool, "one", f.now); return err })
	taken := f.current.Epoch
	expect := func(when string, want bool) {
		t.Helper()
		if verdict := f.InForce(1, taken, f.now); verdict.OK != want {
			t.Errorf("%s: %+v", when, verdict)
		}
	}
	expect("before any report", false)
	f.markDown(0, 1)
	f.report(f.current.Epoch, roomy, wire.PGStat{State: wire.Down, Since: f.current.Epoch})
	expect("while two OSDs may be serving by themselves", false)
	cutOff := f.current
	f.edit(func(draft *osdmap.Draft) error {
		draft.MarkEnded(0, 0, "test")
		draft.MarkEnded(1, 0, "test")
		return nil
	})
	expect("once they have ended", true)
	f.Table = New(cutOff)
	f.report(f.current.Epoch, roomy, wire.PGStat{State: wire.Peered, Since: f.current.Epoch})
	expect("once every PG has peered without them", true)
}
