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
)

// missClones has an OSD return with the heads of some objects, and without their clones for a snapshot.
func (s *script) missClones(away *osd, names ...string) osdmap.SnapID {
	s.kill(away)
	for _, name := range names {
		s.do(name, writing("first")())
	}
	id := s.snap()
	for _, name := range names {
		s.do(name, writing("later")())
	}
	s.flag(osdmap.NoRecover, true)
	away.start()
	s.state(wire.Active | wire.Degraded | wire.RecoveryWait)
	for _, name := range names {
		s.do(name, writing("last!")())
	}
	return id
}

func TestASnapshotIsReadWhileItsHeadIsUnfound(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	s.do("text", writing("first")())
	all, id := s.acting(), s.snap()
	s.kill(all[1])
	s.do("text", writing("later")())
	s.flag(osdmap.NoRecover, true)
	all[1].start()
	s.until("the copy", func() bool { return len(all[1].clones()) == 1 })
	s.kill(all[0])
	var head *object.Result
	s.client.do("text", object.NewOp().Read(0, 100), func(result *object.Result) { head = result })
	s.until("the search", func() bool { return s.marks[pg.MarkUnfound] > 0 })
	s.run(5 * time.Second)
	s.expectAt(id, "text", "first")
	s.flag(osdmap.NoRecover, false)
	all[0].start()
	s.until("the head", func() bool { return head != nil && string(head.Payload.Bytes()) == "later" })
}

func TestAnUnfoundCloneGoesWithItsSnapshots(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	all, before := s.acting(), s.snap()
	s.missClones(all[1], "text")
	s.kill(all[0])
	s.flag(osdmap.NoRecover, false)
	s.until("the search", func() bool { return s.marks[pg.MarkUnfound] > 0 })

	// Another snapshot's removal is no reason to give the clone up.
	s.unsnap(s.snap())
	s.run(time.Minute)
	s.reached(pg.MarkForgotten, 0)

	// Only the clone can say that it does not serve the older snapshot, so reads of that wait for it too.
	s.unsnap(before + 1)
	s.expectAt(before, "text", object.ErrNotFound.Error())
	s.state(wire.Active | wire.Undersized | wire.Degraded)
	all[0].start()
	s.awaitClones()
	s.expect("text", "last!")
	s.clean()
}

func TestAnUnfoundCloneStaysWhileAnOlderSnapshotNeedsIt(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	all := s.acting()
	s.kill(all[1])
	s.do("text", writing("first")())
	one, two := s.snap(), s.snap()
	s.do("text", writing("later")())
	s.flag(osdmap.NoRecover, true)
	all[1].start()
	s.state(wire.Active | wire.Degraded | wire.RecoveryWait)
	s.kill(all[0])
	s.flag(osdmap.NoRecover, false)
	s.until("the search", func() bool { return s.marks[pg.MarkUnfound] > 1 })
	s.unsnap(two)
	s.run(time.Minute)
	all[0].start()
	s.awaitClones(uint64(two))
	s.expectAt(one, "text", "first")
}

func TestARequestThatWaitsForACloneSaysSo(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	primary := s.acting()[0]
	id := s.missClones(primary, "read", "rolled")
	for want, request := range map[string]wire.Request{
		"recovery of the object":   {Object: object.Named("read"), Steps: object.NewOp().Read(0, 5).Steps(), Snap: id},
		"the clone for snapshot 1": {Object: object.Named("rolled"), Steps: object.NewOp().Rollback(uint64(id)).Steps()},
	} {
		p := primary.process
		request.Epoch, request.PG = s.client.current.Epoch, s.pg
		p.do(func(now pg.Time) {
			arrived := &pg.Request{Request: request, Client: s.client.id(), Tag: p.latest[s.client.id()]}
			p.unanswered++
			if p.node.Request(now, arrived); !strings.Contains(p.node.WaitsFor(arrived), want) {
				t.Errorf("it waits for %q, not for %q", p.node.WaitsFor(arrived), want)
			}
		})
	}
}

func TestARollbackDoesNotWaitForABackfillThatHasNoRoom(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 2, minSize: 1, logEntries: 4, capacity: smallDisk})
	text := func(index int) string { return strings.Repeat(fmt.Sprintf("%02d", index), 500) }
	var ids []osdmap.SnapID
	for index := range 30 {
		s.do("text", writing(text(index))())
		ids = append(ids, s.snap())
	}
	s.do("text", writing(text(99))())
	target := s.osds[3-s.acting()[0].id-s.acting()[1].id]
	target.ballast = smallDisk * 88 / 100
	s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(s.acting()[1].id, 0) })
	s.state(wire.Active | wire.Remapped | wire.BackfillWait | wire.BackfillTooFull)
	next := len(target.clones())
	if next == 0 || next > 25 {
		t.Fatalf("backfill has stopped after %d clones", next)
	}
	s.expectCode("text", object.NewOp().Rollback(uint64(ids[next+1])), 0)
	if got := target.readable("text"); got != text(next+1) {
		t.Fatalf("the target has %.10q", got)
	}

	// Where any write would be refused, so is this.
	target.ballast = smallDisk*95/100 - target.disk.used()
	s.expectCode("text", object.NewOp().Rollback(uint64(ids[29])), object.ErrNoSpace)
	s.expect("text", text(next+1))
	target.ballast = 0
	s.until("clean", s.settled)
	s.expectCode("text", object.NewOp().Rollback(uint64(ids[29])), 0)
	s.expect("text", text(29))
}

// loseAfterTheHead has an OSD return and recover the head of "text" alone. The other is then lost, and what is unfound reverted.
func (s *script) loseAfterTheHead(returning, lost *osd) {
	s.flag(osdmap.NoRecover, true)
	returning.start()
	s.state(wire.Active | wire.Degraded | wire.RecoveryWait)
	s.do("text", writing("last!")())
	s.kill(lost)
	s.monitor.change(func(d *osdmap.Draft) error { return d.MarkLost(lost.id) })
	s.flag(osdmap.NoRecover, false)
	s.until("the search", func() bool { return s.marks[pg.MarkUnfound] > 0 })
	s.command(wire.RevertUnfound)
}

// A member has missed a write that was never acknowledged, the clone that followed it, and the change that called for
// the clone. It catches up with the head alone before the other disk is destroyed.
func TestASnapshotKeepsWhatAMemberHadBeforeItFellBehind(t *testing.T) {
	for name, change := range map[string]func() *object.Op{
		"write":  writing("later"),
		"delete": func() *object.Op { return object.NewOp().Delete() },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
			ahead, behind := s.acting()[0], s.acting()[1]
			first := s.do("text", writing("first")())
			heal := s.partition([]place{ahead.place()}, []place{behind.place()})
			s.client.do("text", writing("other")(), func(*object.Result) {})
			s.run(50 * time.Millisecond)
			s.kill(behind)
			heal()
			id := s.snap()
			s.do("text", change())

			s.loseAfterTheHead(behind, ahead)
			s.expectAt(id, "text", "first")
			s.expect("text", "last!")
			var kept *object.Result
			s.client.doAt(id, "text", object.NewOp().Read(0, 1), func(result *object.Result) { kept = result })
			s.until("the snapshot's time", func() bool { return kept != nil })
			if kept.Version != first.Version || kept.Modified != first.Modified {
				t.Errorf("the bytes of %s from time %d show as %s from time %d", first.Version, first.Modified, kept.Version, kept.Modified)
			}
		})
	}
}

// A primary dies with a clone and the change that called for it, which nobody else has. The next makes both again, and
// its disk is destroyed once the first has its log.
func TestASnapshotIsNotRevertedToAWriteThatFollowedIt(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	first, second := s.acting()[0], s.acting()[1]
	s.do("text", writing("first")())
	id := s.snap()
	heal := s.partition([]place{first.place()}, []place{second.place()})
	s.client.do("text", writing("later")(), func(*object.Result) {})
	s.run(50 * time.Millisecond)
	s.kill(first)
	heal()
	s.do("text", writing("again")())

	s.loseAfterTheHead(first, second)
	s.expectAt(id, "text", "first")
	s.expect("text", "last!")
}

func TestACloneThatOnlyALostOSDHadTrimmedIsTrimmedAgain(t *testing.T) {
	for lostAt, role := range []string{"primary", "member"} {
		t.Run("it returns as "+role, func(t *testing.T) {
			s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
			s.do("text", writing("first")())
			snap := s.snap()
			s.do("text", writing("later")())
			s.awaitClones(uint64(snap))
			lost, heir := s.acting()[lostAt], s.acting()[1-lostAt]
			s.kill(heir)
			s.unsnap(snap)
			s.until("the trim", func() bool { return s.marks[pg.MarkTrimmed] > 0 })
			s.run(time.Second)

			// The pause keeps the heir from trimming by itself.
			s.flag(osdmap.Pause, true)
			s.kill(lost)
			s.monitor.change(func(d *osdmap.Draft) error { return d.MarkLost(lost.id) })
			heir.start()
			s.state(wire.Active | wire.Undersized | wire.Degraded | wire.SnapTrim)
			lost.start()
			s.run(5 * time.Second)
			s.flag(osdmap.Pause, false)
			s.awaitClones()
		})
	}
}
