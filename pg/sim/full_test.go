package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
	"shoal/pg/internal/pglog"
)

// flood sends many writes at once, and counts those that are taken. The rest must get a refusal.
func (s *script) flood(count, bytes int, refusal object.Code) (taken int) {
	s.t.Helper()
	for range count {
		s.client.do(fmt.Sprint("flood", s.next()), object.NewOp().Write(0, make([]byte, bytes)), func(result *object.Result) {
			if result.Code == 0 {
				taken++
			} else if result.Code != refusal {
				s.fail("a write gets %w", result.Err())
			}
		})
	}
	s.until("the writes", func() bool { return s.client.outstanding == 0 })
	return taken
}

func (s *script) expectCode(name string, op *object.Op, want object.Code) {
	s.t.Helper()
	if result := s.do(name, op); result.Code != want {
		s.t.Errorf("%v on %s gets %v, not %v", op.Steps()[0].Kind, name, result.Err(), want)
	}
}

func TestManyPrimariesAtOnceDoNotOverrunADisk(t *testing.T) {
	for _, bytes := range []int{2 << 10, 16 << 10, 64 << 10} {
		s := newSpread(t, shape{osds: 4, pgs: 16, size: 3, minSize: 2, logEntries: 4, capacity: smallDisk})
		s.flood(4*smallDisk/bytes, bytes, object.ErrNoSpace)
		s.run(time.Second)
		var full int
		for _, o := range s.osds {
			share := float64(o.disk.used()) / smallDisk
			if share > 0.96 {
				t.Errorf("writes of %d bytes fill %.3f of %s", bytes, share, o.id)
			}
			if share >= 0.95 || s.monitor.reports[o.id].Full {
				full++
			}
		}
		if full == 0 {
			t.Errorf("writes of %d bytes are refused, but no OSD counts as full", bytes)
		}
	}
}

func TestWhatAFullDiskStillTakes(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 4, capacity: smallDisk})
	s.fill("object", 3, writing("data"))
	replica := s.acting()[1]
	replica.ballast = smallDisk * 955 / 1000
	s.expectCode("object0", writing("more")(), object.ErrNoSpace)
	s.expectCode("object0", object.NewOp().Truncate(100), object.ErrNoSpace)
	s.expectCode("new", object.NewOp().Truncate(0), object.ErrNoSpace)
	s.expectCode("object0", object.NewOp().Truncate(2).DeleteKey(object.Omap, "key"), 0)
	s.expectCode("intent", writing("to free space")().Reclaiming(), 0)

	replica.ballast = smallDisk
	s.expectCode("intent", writing("to free more")().Reclaiming(), object.ErrNoSpace)
	s.expectCode("object0", object.NewOp().Truncate(1), 0)
	s.expectCode("intent", object.NewOp().SetKey(object.Omap, "unlink", []byte("name")).Reclaiming(), 0)
	s.expectCode("intent", object.NewOp().SetKey(object.Omap, "large", make([]byte, 64<<10)).Reclaiming(), object.ErrNoSpace)
	s.expectCode("object1", object.NewOp().IfExists().Delete(), 0)
	s.kill(s.osds...)
	for _, o := range s.osds {
		o.start()
	}
	s.clean()
	s.expect("object0", "d")

	replica.ballast = 0
	s.expectCode("object0", writing("more")(), 0)
	s.monitor.change(func(d *osdmap.Draft) error {
		d.SetFullness(replica.id, osdmap.Full, 0.95)
		return nil
	})
	s.run(time.Second)
	s.expectCode("object0", writing("more")(), object.ErrNoSpace)
}

func TestRecoveryStopsAtTheFailSafeUnlessAClientWaits(t *testing.T) {
	for victim := range 2 {
		s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100, capacity: smallDisk})
		s.do("first", writing("data")())
		absent := s.acting()[victim]
		s.kill(absent)
		s.fill("object", 5, writing("data"))
		absent.ballast = smallDisk * 98 / 100
		absent.start()
		s.state(wire.Active | wire.Degraded | wire.RecoveryWait | wire.RecoveryTooFull)
		s.expect("object1", "data")
		s.expectCode("object0", object.NewOp().Delete(), 0)
		s.run(time.Minute)
		if absent.readable("object2") != "" {
			t.Error("an object was recovered past the fail-safe")
		}
		absent.ballast = 0
		s.clean()
	}
}

func TestBackfillStopsWhenItsTargetFillsUp(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 2, minSize: 1, logEntries: 4, capacity: smallDisk})
	s.fill("object", 40, writing(strings.Repeat("x", 1000)))
	target := s.osds[3-s.acting()[0].id-s.acting()[1].id]
	target.ballast = smallDisk * 88 / 100
	s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(s.acting()[1].id, 0) })
	s.state(wire.Active | wire.Remapped | wire.BackfillWait | wire.BackfillTooFull)
	if used := target.disk.used(); used == 0 || used+target.ballast > smallDisk*90/100 {
		t.Errorf("the target took %d bytes", used)
	}
	target.ballast = 0
	s.clean()
}

func TestAQuotaIsPassedByOneWriteForEachPrimaryAtMost(t *testing.T) {
	const osds = 4
	for key, limit := range map[string]int{"max_bytes": 5000, "max_objects": 50} {
		s := newSpread(t, shape{osds: osds, pgs: 16, size: 2, minSize: 2, logEntries: 4})
		s.do("first", writing(strings.Repeat("x", 100))())
		s.setQuota(key, limit)
		s.run(time.Second)
		if held := 1 + s.flood(500, 100, object.ErrQuota); held < 50 || held > 50+osds {
			t.Errorf("under %s the pool holds %d objects", key, held)
		}
		s.expectCode("intent", writing("to free space")().Reclaiming(), 0)
		s.expectCode("first", object.NewOp().Delete(), 0)
		s.setQuota(key, 2*limit)
		s.run(time.Second)
		s.expectCode("first", writing("again")(), 0)
	}
}

// The replies to a refused write and to the delete behind it are lost, and by the resend there is room.
func TestAResentRefusalDoesNotUndoALaterDelete(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000, capacity: smallDisk})
	s.do("object", writing("data")())
	primary := s.acting()[0]
	primary.ballast = smallDisk
	s.watch = func(_ *osd, event pg.Event) {
		if event.Mark == pg.MarkNoSpace {
			primary.ballast = 0
			s.after(0, func() {
				s.breakConns(func(c *conn) bool { return c.ends[0] == s.client.place && c.ends[1] != monitorPlace })
			})
		}
	}
	write := s.client.perform("object", action{verb: appendText, text: "more"})
	s.client.perform("object", action{verb: remove})
	s.clean()
	s.reached(pg.MarkDuplicate, 2)
	s.expect("object", object.ErrNotFound.Error())
	if write.observed.code != object.ErrNoSpace {
		t.Errorf("the write gets %v", write.observed.code)
	}
}

func TestAnEndedSessionIsFencedButKeepsItsResults(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	s.client.openSession()
	s.do("ledger", writing("a")())
	primary := s.acting()[0]
	thaw := s.acting()[1].process.freeze()
	applied := s.client.perform("ledger", action{verb: appendText, text: "b"})
	// This one waits behind a guard that fails, and so runs only after the session has ended.
	s.client.perform("ledger", action{verb: create, text: "never"})
	queued := s.client.perform("ledger", action{verb: appendText, text: "c"})
	s.run(10 * time.Millisecond)
	heal := s.partition([]place{s.client.place}, []place{primary.place()})
	s.client.endSession()
	s.run(10 * time.Millisecond)
	thaw()
	s.run(10 * time.Millisecond)
	s.kill(primary)
	heal()
	s.until("the answers", func() bool { return s.client.outstanding == 0 })
	if applied.observed.code != 0 || queued.observed.code != object.ErrFenced {
		t.Errorf("the applied write gets %v, and the queued one %v", applied.observed.code, queued.observed.code)
	}
	s.expect("ledger", object.ErrFenced.Error())
	s.client.openSession()
	s.expect("ledger", "ab")
}

func TestARemovedPoolLeavesNothingOnAnyDisk(t *testing.T) {
	s := newSpread(t, shape{osds: 3, pgs: 4, size: 3, minSize: 1, logEntries: 3000})
	s.fill("object", 400, writing("data"))
	s.kill(s.osds[0])
	s.monitor.change(func(d *osdmap.Draft) error { return d.RemovePool(poolName) })
	s.run(3 * time.Millisecond)
	s.kill(s.osds[1])
	s.osds[0].start()
	s.osds[1].start()
	s.run(10 * time.Second)
	s.check()
	for _, o := range s.osds {
		if len(o.disk.objects) > 0 || len(pglog.LoadAll(o.disk)) > 0 {
			t.Errorf("%s keeps %d objects", o.id, len(o.disk.objects))
		}
		for _, r := range o.disk.records {
			if !strings.Contains("swi", string(r.key[:1])) {
				t.Errorf("%s keeps the record %q", o.id, r.key)
			}
		}
	}
}
