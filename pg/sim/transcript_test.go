package sim

import (
	"slices"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

const short = wire.Active | wire.Undersized | wire.Degraded

func TestDownToOut(t *testing.T) {
	s := newScript(t, shape{osds: 4, size: 3, minSize: 2, logEntries: 4, downOut: 30 * time.Second})
	s.fill("object", 20, writing("data"))
	primary := s.acting()[0]

	s.note("The primary, %s, stops cleanly. The next member leads, once its up_thru is in the map.", primary.id)
	primary.stop()
	s.run(time.Second)
	s.state(short)
	s.expect("object7", "data")

	s.note("After the down-out interval it is marked out. The old members serve while a new one is backfilled.")
	s.clean()

	s.note("It returns and is marked in again. Its log still overlaps, so it needs no backfill, and the stand-in is deleted.")
	primary.start()
	s.run(time.Second)
	s.clean()
	s.reached(pg.MarkBackfill, 1)
	s.compare("down-to-out")
}

func TestUpThruRecorded(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	a, b := s.acting()[0], s.acting()[1]

	s.note("A (%s) fails. B (%s) gets its up_thru into the map, and takes a write.", a.id, b.id)
	s.kill(a)
	s.do("only on B", writing("data")())

	s.note("B fails and A returns. B may have taken writes, so the PG is down, blocked by B.")
	s.kill(b)
	a.start()
	s.state(wire.Down)
	if blockers := s.monitor.stats[s.pg].BlockedBy; !slices.Equal(blockers, []osdmap.OSDID{b.id}) {
		t.Errorf("the PG is blocked by %v", blockers)
	}
	read := s.client.perform("only on B", action{verb: readAll})
	if s.run(time.Minute); read.answered != 0 {
		t.Fatal("a PG that is down answered a read")
	}

	s.note("B returns. A takes its log, and the read that was waiting sees the write.")
	b.start()
	s.clean()
	if read.observed.seen.data != "data" {
		t.Errorf("the read saw %+v", read.observed)
	}
	s.compare("up-thru-recorded")
}

func TestUpThruNotRecorded(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	a, b := s.acting()[0], s.acting()[1]
	s.do("on both", writing("data")())

	s.note("A (%s) fails, and B (%s) fails before its up_thru is recorded.", a.id, b.id)
	s.kill(a)
	s.run(time.Millisecond)
	s.kill(b)

	s.note("A returns. The maps prove that B took no writes alone, so the PG goes active without it.")
	a.start()
	s.state(short)
	s.expect("on both", "data")
	s.reached(pg.MarkBlocked, 0)
	s.compare("up-thru-not-recorded")
}

func TestUnfoundObjectIsReverted(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	a, b := s.acting()[0], s.acting()[1]
	s.do("changed", writing("old")())

	s.note("While B (%s) is away, A (%s) changes one object and creates another.", b.id, a.id)
	s.kill(b)
	s.do("changed", writing("new")())
	s.do("created", writing("new")())

	s.note("B returns and gets the log, but A fails before recovery. Both objects are unfound.")
	s.flag(osdmap.NoRecover, true)
	b.start()
	s.state(wire.Active | wire.Degraded | wire.RecoveryWait)
	s.kill(a)
	s.flag(osdmap.NoRecover, false)
	s.state(short | wire.RecoveryUnfound)
	if reply := s.command(wire.RevertUnfound); reply.Result.Code != object.ErrInvalid {
		t.Errorf("the objects were given up while %s may still return: %s", a.id, reply.Report)
	}

	s.note("The operator declares A lost and reverts. One object falls back on B's copy; the other never had one.")
	s.monitor.change(func(d *osdmap.Draft) error { return d.MarkLost(a.id) })
	s.run(time.Second)
	if reply := s.command(wire.RevertUnfound); string(reply.Report) != `{"objects":2}` {
		t.Errorf("the command answered %s, %v", reply.Report, reply.Result.Err())
	}
	s.expect("changed", "old")
	s.expect("created", object.ErrNotFound.Error())

	s.note("Should A return after all, it follows the verdict.")
	a.start()
	s.clean()
	s.expect("changed", "old")
	s.compare("unfound")
}
