package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
	"shoal/pg/internal/pglog"
)

// These are orders of events too particular for a storm to find.

func TestAWriteAfterAFailedBackfillReadLeavesNoWrongCopy(t *testing.T) {
	for failing := 1; failing <= 3; failing++ {
		s := newScript(t, shape{osds: 3, size: 2, minSize: 1, logEntries: 4})
		s.do("small", writing("AAAAAAAA")())
		s.do("large", writing(strings.Repeat("y", 20000))())
		s.watch = func(_ *osd, event pg.Event) {
			if event.Mark == pg.MarkDamaged {
				s.after(time.Millisecond, func() { s.client.do("small", object.NewOp().Write(4, []byte("bb")), func(*object.Result) {}) })
			}
		}
		var reads int
		s.acting()[0].disk.failRead = func() bool {
			reads++
			return reads == failing
		}
		s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(s.acting()[1].id, 0) })
		s.clean()
		s.reached(pg.MarkDamaged, 1)
		s.expect("small", "AAAAbbAA")
	}
}

func TestAResentNoOpDoesNotUndoALaterWrite(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	// With a lease and its members' figures in hand, the primary acts on each request at once.
	s.do("first", writing("data")())
	s.expect("kept", object.ErrNotFound.Error())
	ignore := func(*object.Result) {}
	s.client.do("kept", object.NewOp().Delete(), ignore)
	for index := range 3000 {
		s.client.do(fmt.Sprint("absent", index), object.NewOp().Delete(), ignore)
	}
	s.client.do("kept", writing("data")(), ignore)
	s.run(400 * time.Microsecond)
	s.breakConns(func(c *conn) bool { return c.ends[0] == s.client.place && c.ends[1] != monitorPlace })
	s.clean()
	s.reached(pg.MarkDuplicate, 2)
	s.expect("kept", "data")
}

func TestAListingShowsNoWriteThatCanBeRolledBack(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	s.do("old", writing("data")())
	s.expect("old", "data")
	s.partition([]place{s.acting()[0].place()}, []place{s.acting()[1].place()})
	s.client.perform("old", action{verb: remove})
	s.client.perform("new", action{verb: create, text: "data"})
	s.run(100 * time.Millisecond)
	if names := s.command(wire.ListObjects).Listing.Names; !slices.Equal(names, []string{"old"}) {
		t.Errorf("the listing has %q", names)
	}
}

func TestRequestsFromAnEpochThatIsLongInComingAreLetGo(t *testing.T) {
	s := newScript(t, shape{osds: 1, size: 1, minSize: 1, logEntries: 3000})
	only := s.osds[0]
	heal := s.partition([]place{only.place()}, []place{monitorPlace})
	s.flag(osdmap.NoScrub, true)
	s.run(time.Second)
	s.client.perform("ledger", action{verb: appendText, text: "first "})
	s.until("the request is held", func() bool { return only.process.unanswered == 1 })
	first := only.process.latest[s.client.id()]
	s.until("the OSD hangs up", func() bool { return first.broken })
	s.client.perform("ledger", action{verb: appendText, text: "second"})
	heal()
	s.clean()
	s.expect("ledger", "first second")
}

func TestALinkHoldsBackWhatItsConnectionCouldNotTake(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	s.watch, s.monitor.onEpoch = nil, nil
	s.do("first", writing("data")())
	replica := s.acting()[1]
	thaw := replica.process.freeze()
	const writes = 20
	for range writes {
		s.client.do("object", object.NewOp().Write(0, make([]byte, 4<<20)).Delete().Create(), func(*object.Result) {})
	}
	before := len(replica.process.frozen)
	s.run(50 * time.Millisecond)
	if arrived := len(replica.process.frozen) - before; arrived < 16 || arrived >= writes {
		t.Errorf("%d writes of 4 MiB went out unacknowledged", arrived)
	}
	thaw()
	s.clean()
}

func TestAnAbandonedPullLeavesNothingStaged(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
	primary, source := s.acting()[0], s.acting()[1]
	s.do("first", writing("data")())
	s.kill(primary)
	s.do("large", writing(strings.Repeat("y", 1000))())
	var reads int
	source.disk.failRead = func() bool {
		if reads++; reads == 2 {
			delete(source.disk.objects, storedName("large"))
		}
		return false
	}
	primary.start()
	s.state(wire.Active | wire.Degraded | wire.RecoveryUnfound)
	s.command(wire.DeleteUnfound)
	s.clean()
	s.expect("large", object.ErrNotFound.Error())
}

// halfStart leaves "object" as it was acknowledged on the holder alone. Ahead has logged the changes that followed, and
// behind has recorded a start without them, and without ever having had the object. Those two are down.
func (s *script) halfStart(unacknowledged func()) (behind, ahead, holder *osd) {
	behind, ahead, holder = s.acting()[0], s.acting()[1], s.acting()[2]
	s.do("object", writing("first")())
	s.kill(behind)
	s.do("object", writing("acknowledged")())

	heal := s.partition([]place{ahead.place()}, []place{holder.place()})
	unacknowledged()
	s.run(50 * time.Millisecond)
	s.kill(ahead)
	heal()

	heal = nil
	transcribe := s.watch
	s.watch = func(o *osd, event pg.Event) {
		if transcribe(o, event); o == behind && event.Mark == pg.MarkActivated && heal == nil {
			heal = s.partition([]place{behind.place()}, []place{holder.place()})
		}
	}
	s.run(time.Second)
	behind.start()
	s.until("the start", func() bool { return heal != nil })
	s.run(50 * time.Millisecond)
	s.kill(behind)
	heal()
	return behind, ahead, holder
}

// startInTurn lets the first OSD come up alone, and then the others.
func (s *script) startInTurn(all ...*osd) {
	for _, o := range all {
		s.flag(osdmap.NoUp, o != all[0])
		o.start()
		s.run(time.Second)
	}
	s.flag(osdmap.NoUp, false)
}

// The acknowledged version is deleted by a primary that follows an unacknowledged log.
func TestAStartThatWasNeverCompleteDoesNotUndoADeletion(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 3000})
	behind, ahead, holder := s.halfStart(func() {
		s.client.do("object", object.NewOp().Delete(), func(*object.Result) {})
		s.client.do("object", writing("again")(), func(*object.Result) {})
	})
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPrimaryAffinity(ahead.id, 0) })
	s.run(time.Second)
	// The holder merges before it asks for up_thru, and dies before it hears the answer.
	describe := s.monitor.onEpoch
	s.monitor.onEpoch = func(m *osdmap.Map, causes string) {
		if describe(m, causes); m.IsUp(ahead.id) && m.OSD(holder.id).UpThru >= m.OSD(ahead.id).UpFrom {
			s.monitor.onEpoch = describe
			s.after(0, func() { s.kill(holder, ahead) })
		}
	}
	ahead.start()
	s.until("the holder has caught up", func() bool { return holder.process == nil })

	s.startInTurn(behind, holder, ahead)
	s.clean()
	s.expect("object", "again")
}

// dieBetweenPages is halfStart with a change to "object" on each of two pages of the log, which the client does not
// send again. The holder dies with the first page, as the primary or as a member, and then meets behind.
func dieBetweenPages(t *testing.T, change func() *object.Op, asPrimary bool) *script {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 3000})
	behind, ahead, holder := s.halfStart(func() {
		send := func(name string, op *object.Op) {
			giveUp := s.client.do(name, op, func(*object.Result) {})
			s.after(40*time.Millisecond, func() { giveUp() })
		}
		send("object", change())
		for range 1000 {
			send("filler", object.NewOp().Create())
		}
		send("object", change())
	})
	follower := holder
	if asPrimary {
		follower = ahead
	}
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPrimaryAffinity(follower.id, 0) })
	s.run(time.Second)
	head := func() pglog.Version {
		return pglog.Find(holder.disk, pglog.Shard{PG: s.pg, Index: osdmap.NoShard}).Info.LastUpdate
	}
	ahead.start()
	for was, end := head(), s.now+time.Minute; head() == was && s.now < end; {
		s.run(time.Millisecond)
	}
	s.kill(holder, ahead)
	s.run(time.Second)
	behind.start()
	holder.start()
	s.run(10 * time.Second)
	ahead.start()
	return s
}

// Were the first page to count as a start, the PG would need a version that the second has overwritten.
func TestALogThatWasMergedInPartIsNotChosen(t *testing.T) {
	s := dieBetweenPages(t, writing("unanswered"), true)
	s.state(wire.Active | wire.Clean)
	s.expect("object", "acknowledged")
}

// That has a price, which docs/peering.md gives.
func TestADeletionFromALogThatWasMergedInPartIsLeftToTheOperator(t *testing.T) {
	for _, asPrimary := range []bool{true, false} {
		s := dieBetweenPages(t, func() *object.Op { return object.NewOp().Delete() }, asPrimary)
		s.state(wire.Active | wire.Degraded | wire.RecoveryUnfound)
		s.command(wire.DeleteUnfound)
		s.clean()
		s.reached(pg.MarkForgotten, 1)
		s.expect("object", object.ErrNotFound.Error())
	}
}
