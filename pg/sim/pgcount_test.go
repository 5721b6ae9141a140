package sim

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg"
)

const reshapedObjects = 24

func init() {
	flag.Float64Var(&reshapeShare, "reshape", reshapeShare, "the share of seeds that split and merge PGs")
}

// eachKindOfPool runs a script on a pool of one PG that holds some objects.
func eachKindOfPool(t *testing.T, play func(*script)) {
	for name, erasure := range map[string]osdmap.Erasure{"copies": {}, "shards": {K: 2, M: 1, StripeUnit: 4}} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 3000, erasure: erasure})
			s.fill("object", reshapedObjects, writing("first"))
			play(s)
		})
	}
}

// resizeInPlace keeps every PG on the OSDs of the first.
func (s *script) resizeInPlace(count int) {
	s.setPGNum(count)
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPGPNum(poolName, 1) })
}

func (s *script) expectAll(want string) {
	s.t.Helper()
	for index := range reshapedObjects {
		s.expect(fmt.Sprint("object", index), want)
	}
}

func (s *script) recovered() (objects uint64) {
	s.run(2 * wire.ReportInterval * time.Second)
	for _, report := range s.monitor.reports {
		objects += report.RecoveredObjects
	}
	return objects
}

func TestSplittingAndMergingCopyNoObject(t *testing.T) {
	eachKindOfPool(t, func(s *script) {
		for _, count := range []int{64, 12, 13, 1} {
			before := s.monitor.current().Epoch
			s.resizeInPlace(count)
			s.clean()
			if epochs := s.monitor.current().Epoch - before; int(s.monitor.pool().PGNum) != count || epochs > 10 {
				s.t.Fatalf("after %d epochs the pool has %d PGs, not %d\n%s", epochs, s.monitor.pool().PGNum, count, &s.text)
			}
			text := fmt.Sprint("at ", count+100)
			s.fill("object", reshapedObjects, writing(text))
			s.expectAll(text)
		}
		if s.reached(pg.MarkBackfill, 0); s.recovered() != 0 {
			s.t.Errorf("%d objects were copied", s.recovered())
		}
	})
}

func TestAnOSDThatMissesSplitsGetsOnlyWhatChanged(t *testing.T) {
	eachKindOfPool(t, func(s *script) {
		away := s.acting()[1]
		s.kill(away)
		for index, count := range []int{3, 16, 40} {
			s.do(fmt.Sprint("object", index), writing("first")())
			s.resizeInPlace(count)
		}
		s.do("object3", writing("first")())
		away.start()
		s.clean()
		if s.reached(pg.MarkBackfill, 0); s.recovered() != 4 {
			s.t.Errorf("%d objects were copied, not 4", s.recovered())
		}
		s.expectAll("first")
	})
}

// Every member dies after it has reported ready. Each must come to the same merged PG by itself.
func TestAPowerCutAtTheMomentOfAMergeLosesNothing(t *testing.T) {
	eachKindOfPool(t, func(s *script) {
		s.resizeInPlace(6)
		s.clean()
		s.fill("object", reshapedObjects, writing("later"))
		s.monitor.onEpoch = func(m *osdmap.Map, _ string) {
			if m.Pool(poolID).PGNum == 1 {
				s.monitor.onEpoch = nil
				for _, o := range s.osds {
					o.crash()
					s.after(time.Duration(1+o.id)*time.Second, o.start)
					s.monitor.suspect(o.id, 0)
				}
			}
		}
		s.resizeInPlace(1)
		s.until("the merge", func() bool { return s.monitor.pool().PGNum == 1 })
		s.reached(pg.MarkMerged, 0)
		s.run(4 * time.Second)
		s.clean()
		s.reached(pg.MarkMerged, 3)
		s.reached(pg.MarkBackfill, 0)
		s.expectAll("later")
	})
}

func isWritingData(o *osd) bool {
	return slices.ContainsFunc(o.process.unsynced, func(txn *journal.Txn) bool {
		return slices.ContainsFunc(txn.Ops, func(op journal.Op) bool { return op.Kind == journal.OpWrite })
	})
}

func TestAResendGetsItsFirstResultAcrossSplitsAndMerges(t *testing.T) {
	eachKindOfPool(t, func(s *script) {
		want := "first"
		for _, counts := range [][]int{{7}, {2}, {9, 1, 4}} {
			s.fill("object", reshapedObjects, func() *object.Op { return object.NewOp().SetKey(object.Omap, "warm", nil) })
			// The client hears nothing from the moment that its appends are being written.
			for index := range reshapedObjects {
				s.client.do(fmt.Sprint("object", index), object.NewOp().Append([]byte("+")), func(result *object.Result) {
					if result.Code != 0 {
						s.fail("an append gets %w", result.Err())
					}
				})
			}
			for !slices.ContainsFunc(s.osds, isWritingData) && s.client.outstanding > 0 {
				s.run(50 * time.Microsecond)
				s.check()
			}
			heal := s.partition([]place{s.client.place}, []place{0, 1, 2, monitorPlace})
			clear(s.marks)
			for _, count := range counts {
				s.resizeInPlace(count)
				s.until("the new count", func() bool { return !s.monitor.resizing() && s.monitor.all(wire.Active|wire.Clean) })
			}
			heal()
			s.clean()
			if want += "+"; s.marks[pg.MarkDuplicate] == 0 {
				s.t.Errorf("no append was resent across %d", counts)
			}
			s.expectAll(want)
		}
	})
}

func TestASplitAndAMergeWithAFaultBetween(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	s.fill("object", 4, writing("data"))
	s.note("the PG splits in two")
	s.resizeInPlace(2)
	s.clean()
	s.note("the two are frozen for a merge, and a member dies before they are ready")
	member := s.acting()[1]
	s.monitor.counts.onFreeze = func() { s.after(time.Millisecond, func() { s.kill(member) }) }
	s.resizeInPlace(1)
	s.state(wire.Active | wire.Undersized | wire.Degraded)
	s.monitor.counts.onFreeze = nil
	s.do("object0", writing("more")())
	s.note("it returns, and the merge begins again")
	member.start()
	s.clean()
	s.compare("split-and-merge")
}
