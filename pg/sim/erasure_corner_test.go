package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

// moveShards gives each of some shards an OSD that the PG does not use yet.
func (s *script) moveShards(shards ...int) (added []*osd) {
	set := slices.Clone(s.monitor.current().Raw(s.pg))
	added = slices.DeleteFunc(slices.Clone(s.osds), func(o *osd) bool { return slices.Contains(set, o.id) })[:len(shards)]
	for index, shard := range shards {
		set[shard] = added[index].id
	}
	s.monitor.change(func(d *osdmap.Draft) error {
		d.Except("a move", osdmap.Exception{PG: s.pg, OSDs: set})
		return nil
	})
	return added
}

func (s *script) untilActing(members ...*osd) {
	s.t.Helper()
	s.until("the move", func() bool {
		acting := s.monitor.current().Place(s.pg).Acting
		return !slices.ContainsFunc(members, func(o *osd) bool { return !slices.Contains(acting, o.id) })
	})
	s.run(time.Second)
}

func (s *script) setMinSize(count int) {
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPool(poolName, "min_size", fmt.Sprint(count)) })
}

func TestAWriteThatSomeShardsRolledBackStaysRolledBack(t *testing.T) {
	s := newShards(t, 4, 2)
	all := s.acting()
	first, last := all[0], all[5]
	heal := s.tear(object.NewOp().Write(0, []byte(strings.ToUpper(alphabet))), last)

	// Five settle on the write, but only the primary gets to record that the PG starts.
	s.watch = func(_ *osd, event pg.Event) {
		if event.Mark == pg.MarkActivated {
			s.watch = nil
			rejoin := s.partition([]place{first.place()}, []place{all[1].place(), all[2].place(), all[3].place(), all[4].place()})
			s.after(20*time.Millisecond, func() {
				s.kill(first)
				rejoin()
			})
		}
	}
	s.kill(last)
	heal()
	s.until("the crash", func() bool { return first.process == nil })

	// The others roll it back, and do not get to start either.
	s.setMinSize(6)
	last.start()
	s.until("the rollback", func() bool { return s.marks[pg.MarkRolledBack] == 4 })
	s.run(time.Second)
	first.start()
	s.clean()
	s.expect("text", alphabet)
}

func TestOneLostTailAmongTornOnesRollsNothingBack(t *testing.T) {
	for _, m := range []int{1, 2} {
		s := newShards(t, 2, m)
		s.loseLastWrite(s.acting()[1])
		for _, o := range s.osds {
			o.tailCut = true
			o.start()
		}
		s.clean()
		s.expect("text", strings.ToUpper(alphabet))
	}
}

func TestAStrayRollsBackToGiveItsShard(t *testing.T) {
	s := newShardsAmong(t, 2, 2, 5)
	all := s.acting()
	heal := s.tear(object.NewOp().Write(0, []byte(strings.ToUpper(alphabet))), all[1:]...)
	s.kill(all[0])
	heal()
	s.flag(osdmap.NoBackfill, true)
	added := s.moveShards(0)
	s.expect("text", alphabet)
	s.kill(all[1], all[2])
	s.replace(all[1], all[2])
	s.flag(osdmap.NoBackfill, false)
	s.untilActing(added[0], all[1], all[2])
	s.until("the object is unfound", func() bool { return s.monitor.stats[s.pg].Unfound == 1 })
	all[0].start()
	s.clean()
	s.reached(pg.MarkStrayRewound, 1)
	s.expect("text", alphabet)
}

func TestAReadDoesNotWaitForAStrayThatHasGone(t *testing.T) {
	s := newShardsAmong(t, 2, 2, 6)
	all := s.acting()
	// A PG that is short of a shard keeps its strays.
	s.kill(all[1])
	added := s.moveShards(2, 3)
	s.untilActing(added...)
	for _, o := range added {
		o.rot("text", 0, 8)
	}
	s.partition([]place{all[0].place()}, []place{all[2].place(), all[3].place()})
	var result *object.Result
	s.client.do("text", object.NewOp().Read(8, 8), func(answer *object.Result) { result = answer })
	if s.run(time.Second); result != nil {
		t.Fatalf("the read did not turn to a stray: %v\n%s", result.Err(), &s.text)
	}
	s.kill(all[2], all[3])
	s.until("the answer", func() bool { return result != nil })
	if result.Code != object.ErrIO {
		t.Errorf("the answer is %v", result.Err())
	}
}

func TestAMoveDoesNotSettleWhichShardIsWrong(t *testing.T) {
	s := newShardsAmong(t, 2, 1, 4)
	s.acting()[1].disk.object(shardName("text", 1)).data[3] ^= 1
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fmt.Sprint(s.acting()[2].id, " ", explain.DataMismatch))
	added := s.moveShards(2)
	s.untilActing(added...)
	s.expectRefusal(object.NewOp().Read(0, 1000))
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fmt.Sprint(added[0].id, " ", explain.DataMismatch))
}

func TestARebuiltShardDoesNotOutvoteTheRightOne(t *testing.T) {
	s := newShards(t, 2, 2)
	all := s.acting()
	s.kill(all[3])
	all[1].disk.object(shardName("text", 1)).data[3] ^= 1
	s.expectRefusalAfterScrub()
	s.replace(all[3])
	s.until("the rebuild", s.settled)
	s.expectRefusalAfterScrub()

	s.expectFaults(s.scrub(s.pg, wire.RepairPG))
	s.clean()
	s.expect("text", alphabet[:11]+string(alphabet[11]^1)+alphabet[12:])
}

func (s *script) expectRefusalAfterScrub() {
	s.t.Helper()
	s.scrub(s.pg, wire.DeepScrub)
	s.expectRefusal(object.NewOp().Read(0, 1000))
}
