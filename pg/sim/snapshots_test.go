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
	"shoal/journal"
	"shoal/pg"
	pgdisk "shoal/pg/internal/disk"
)

// snap takes a snapshot of the pool, and waits until the client knows of it.
func (s *script) snap() (id osdmap.SnapID) {
	s.monitor.change(func(d *osdmap.Draft) (err error) {
		id, err = d.MakeSnapshot(poolName, fmt.Sprint("s", s.monitor.pool().SnapSeq+1), time.Unix(0, 0))
		return err
	})
	s.until("the client's map", func() bool { return s.client.current.Epoch == s.monitor.current().Epoch })
	return id
}

func (s *script) unsnap(id osdmap.SnapID) {
	s.monitor.change(func(d *osdmap.Draft) error { return d.RemoveSnapshot(poolName, fmt.Sprint("s", id)) })
}

func (s *script) expectAt(id osdmap.SnapID, name, want string) {
	s.t.Helper()
	var result *object.Result
	s.client.doAt(id, name, object.NewOp().Read(0, 1<<20), func(answer *object.Result) { result = answer })
	s.until("an answer about "+name, func() bool { return result != nil })
	got := string(result.Payload.Bytes())
	if result.Code != 0 {
		got = result.Code.Error()
	}
	if got != want {
		s.t.Fatalf("%s in snapshot %d reads %q, not %q\n%s", name, id, got, want, &s.text)
	}
}

func (o *osd) clones() (snaps []uint64) {
	for _, name := range o.disk.names() {
		if name.Snap != 0 && name.Generation == 0 {
			snaps = append(snaps, name.Snap)
		}
	}
	return snaps
}

func (s *script) awaitClones(want ...uint64) {
	s.t.Helper()
	s.until(fmt.Sprint("the clones ", want), func() bool {
		return s.settled() && !slices.ContainsFunc(s.acting(), func(o *osd) bool { return !slices.Equal(o.clones(), want) })
	})
}

// distinctBytes counts shared bytes once.
func (o *osd) distinctBytes() int {
	seen := map[[2]int]bool{}
	for _, copied := range o.disk.objects {
		for at, origin := range copied.origin {
			if origin != 0 {
				seen[[2]int{at, origin}] = true
			}
		}
	}
	return len(seen)
}

func TestOneCloneServesSeveralSnapshotsAndOutlivesItsHead(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 100})
	before := s.snap()
	s.do("text", writing("first")())
	one, two := s.snap(), s.snap()
	s.awaitClones()
	s.do("text", writing("later")())
	s.do("text", writing("last!")())
	three := s.snap()
	s.do("text", object.NewOp().Delete())
	s.awaitClones(uint64(two), uint64(three))
	s.expectAt(before, "text", object.ErrNotFound.Error())
	s.expectAt(three, "text", "last!")
	s.until("the statistics", func() bool { stat := s.monitor.stats[s.pg]; return stat.Clones == 2 && stat.Objects+stat.Bytes == 0 })

	s.unsnap(two)
	s.run(5 * time.Second)
	s.expectAt(one, "text", "first")
	s.expectAt(two, "text", object.ErrNoSnapshot.Error())

	// Trimming waits out a pause, and a restart does not make the PG forget it.
	s.flag(osdmap.Pause, true)
	s.unsnap(one)
	s.state(wire.Active | wire.Clean | wire.SnapTrim)
	all := s.acting()
	s.kill(all...)
	for _, o := range all {
		o.start()
	}
	s.flag(osdmap.Pause, false)
	s.awaitClones(uint64(three))
	s.do("text", object.NewOp().Rollback(uint64(three)))
	s.expect("text", "last!")
	s.do("text", object.NewOp().Rollback(uint64(before)))
	s.expect("text", object.ErrNotFound.Error())
}

func TestRecoveryAndBackfillKeepTheSharing(t *testing.T) {
	for name, pool := range map[string]shape{
		"replicated": {osds: 3, size: 3, minSize: 2, logEntries: 100},
		"erasure":    {osds: 4, logEntries: 100, erasure: osdmap.Erasure{K: 2, M: 2, StripeUnit: 8}},
	} {
		for victim := range 4 {
			t.Run(fmt.Sprint(name, victim), func(t *testing.T) {
				s := newScript(t, pool)
				s.do("text", writing(alphabet)().SetKey(object.Omap, "lasting", []byte("key")))
				away := s.acting()[victim%2]
				s.kill(away)
				text, held := alphabet, map[osdmap.SnapID]string{}
				for index := range 5 {
					held[s.snap()] = text
					text = overwritten(text, 16*index, "0123456789ABCDEF")
					s.do("text", object.NewOp().Write(int64(16*index), []byte("0123456789ABCDEF")).SetKey(object.Omap, fmt.Sprint(index), nil))
				}
				// A clone in the middle goes, and with it any record that it could have held of its neighbours.
				s.unsnap(3)
				delete(held, 3)
				witness := s.osds[s.monitor.current().Place(s.pg).Primary]
				s.until("the trim", func() bool { return len(witness.clones()) == 4 })
				if victim < 2 {
					away.start()
				} else {
					s.replace(away)
				}
				s.awaitClones(1, 2, 4, 5)
				for id, want := range held {
					s.expectAt(id, "text", want)
				}
				s.expectFaults(s.scrub(s.pg, wire.DeepScrub))
				// Shards differ in length by less than a unit.
				if got, want := away.distinctBytes(), witness.distinctBytes(); got > want+pool.erasure.StripeUnit {
					t.Fatalf("%s holds %d bytes, and %s only %d\n%s", away.id, got, witness.id, want, &s.text)
				}
				// A whole copy that returns has cloned its own head, omap and all, and needs only the changes.
				if name == "replicated" && victim < 2 {
					s.reached(pg.MarkPartial, 4)
				} else if s.marks[pg.MarkOmapLent] == 0 {
					t.Fatalf("no omap was lent\n%s", &s.text)
				}
			})
		}
	}
}

// The write that made the clone reaches one disk. The other must not give up the old bytes for the new.
func TestAMemberThatFollowsTheLogClonesItsOwnHead(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	s.do("text", writing("first")())
	all, id := s.acting(), s.snap()
	s.kill(all[1])
	s.do("text", writing("later")())
	s.flag(osdmap.NoRecover, true)
	all[1].start()
	s.until("the copy", func() bool { return len(all[1].clones()) == 1 })
	s.kill(all[0])
	s.expectAt(id, "text", "first")
}

func TestARollbackHurriesABackfillThatHasStoppedAtTheHead(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 100})
	var ids []osdmap.SnapID
	for index := range 80 {
		s.do("text", writing(fmt.Sprintf("%02d", index))())
		ids = append(ids, s.snap())
	}
	s.do("text", writing("last")())
	target := s.acting()[2]
	s.kill(target)
	s.replace(target)
	for len(target.clones()) == 0 {
		s.run(time.Millisecond)
	}
	s.flag(osdmap.NoBackfill, true)
	s.run(time.Second)
	s.do("text", object.NewOp().Rollback(uint64(ids[78])))
	s.reached(pg.MarkHurried, 1)
	s.flag(osdmap.NoBackfill, false)
	s.until("clean", s.settled)
	if got := target.readable("text"); got != "78" {
		t.Fatalf("the target has %q", got)
	}
}

func TestScrubChecksSnapshotMetadata(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 100})
	s.do("text", writing("first")())
	one := s.snap()
	s.do("text", writing("later")())
	two := s.snap()
	s.do("text", writing("last!")())
	restamp := func(o *osd, serves ...osdmap.SnapID) {
		name, txn := storedName("text"), new(journal.Txn)
		name.Snap = uint64(two)
		clone := pgdisk.Stat(o.disk, name)
		clone.Snaps = &pgdisk.Snaps{Serves: serves, Of: clone.Snaps.Of}
		clone.Stamp(txn, name)
		o.disk.apply(txn)
	}
	all := s.acting()
	s.monitor.set(osdmap.ScrubAutoRepair, 0)
	restamp(all[1], one, two)
	s.expectFaults(s.scrub(s.pg, wire.Scrub), fmt.Sprint(all[1].id, " ", explain.SnapshotError))
	s.scrub(s.pg, wire.RepairPG)
	s.expectFaults(s.scrub(s.pg, wire.Scrub))

	for complaint, serves := range map[string][]osdmap.SnapID{"serves too": {one, two}, "does not fit its name": {one}} {
		for _, o := range all {
			restamp(o, serves...)
		}
		found := s.scrub(s.pg, wire.Scrub).Inconsistent
		if len(found) != 1 || found[0].Object.Snap != uint64(two) || !strings.Contains(found[0].Reasons(), complaint) {
			t.Fatalf("a clone for %d gives %+v", serves, found)
		}
	}
	s.expectAt(one, "text", "first")
	s.unsnap(one)
	s.unsnap(two)
	s.awaitClones()
	s.clean()
}

func TestASnapshotThatMissesAWriteMissesTheNext(t *testing.T) {
	s := newSpread(t, shape{osds: 2, pgs: 8, size: 1, minSize: 1, logEntries: 100})
	names := map[osdmap.OSDID]string{}
	for index := range 20 {
		name := fmt.Sprint("text", index)
		names[s.monitor.current().Place(s.monitor.pool().PGOf(storedName(name).Hash)).Primary] = name
		s.do(name, writing("first")())
	}
	// Only osd.0 hears of the snapshot, and the client sends the second write before it has asked for the map.
	heal := s.partition([]place{monitorPlace}, []place{place(1), s.client.place})
	s.monitor.change(func(d *osdmap.Draft) error {
		_, err := d.MakeSnapshot(poolName, "s1", time.Unix(0, 0))
		return err
	})
	s.run(20 * time.Millisecond)
	var second *object.Result
	s.client.do(names[0], writing("later")(), func(*object.Result) {
		s.after(0, func() { s.client.do(names[1], writing("later")(), func(result *object.Result) { second = result }) })
	})
	s.run(100 * time.Millisecond)
	heal()
	s.until("the second write", func() bool { return second != nil })
	s.expectAt(1, names[0], "first")
	s.expectAt(1, names[1], "first")
}

// The copy is made at each moment of the scrub in turn. Other objects keep the scrub going before and after "text".
func TestAScrubMendsDamageThatIsCopiedWhileItRuns(t *testing.T) {
	copies := shape{osds: 2, size: 2, minSize: 1, logEntries: 100}
	shards := shape{osds: 3, logEntries: 100, erasure: osdmap.Erasure{K: 2, M: 1, StripeUnit: 8}}
	for _, test := range []struct {
		name, text string
		rollback   bool
		pool       shape
	}{
		{"clone of a small object", alphabet[:20], false, copies},
		{"clone of a large object", alphabet, false, copies},
		{"rollback of a small object", alphabet[:20], true, copies},
		{"rollback of a large object", alphabet, true, copies},
		{"clone of shards", alphabet[:32], false, shards},
		{"rollback of shards", alphabet[:32], true, shards},
	} {
		t.Run(test.name, func(t *testing.T) {
			for delay, during := time.Duration(0), true; during; delay += time.Millisecond + delay/16 {
				s := newScript(t, test.pool)
				s.fill("other", 2, writing(alphabet))
				s.do("text", writing(test.text)())
				s.acting()[1].rot("text", len(test.text)-10, 10)
				snap, change := s.snap(), writing(test.text)()
				if test.rollback {
					s.do("text", change)
					change = object.NewOp().Rollback(uint64(snap))
				}
				s.run(time.Second) // A scrub would yield to a recent client.
				s.after(delay, func() {
					during = s.marks[pg.MarkScrubbed] == 0
					s.client.do("text", change, func(*object.Result) {})
				})
				s.scrub(s.pg, wire.DeepScrub)
				s.run(delay + time.Second)
				if again := s.scrub(s.pg, wire.DeepScrub); again.Deep.Repaired > 0 {
					t.Fatalf("after %s, the first scrub left %d damaged objects\n%s", delay, again.Deep.Repaired, &s.text)
				}
				s.expectAt(snap, "text", test.text)
				if s.expect("text", test.text); test.pool == copies {
					s.expectCopies("text", test.text)
				}
			}
		})
	}
}

// The head is as long as a chunk, so the scrub's cursor stops between it and its clone.
func TestRollbacksDoNotKeepAScrubFromEnding(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	s.do("text", writing(alphabet[:48])())
	snap := s.snap()
	s.do("text", writing("later")())
	s.command(wire.DeepScrub)
	s.run(time.Second)
	s.reached(pg.MarkScrubbed, 1)

	// Two are outstanding at a time, so one is always waiting.
	var rollBack func(*object.Result)
	rollBack = func(*object.Result) {
		s.after(0, func() { s.client.do("text", object.NewOp().Rollback(uint64(snap)), rollBack) })
	}
	rollBack(nil)
	rollBack(nil)
	s.command(wire.DeepScrub)
	if !s.runUntil(10*time.Second, func() bool { return s.marks[pg.MarkScrubbed] == 2 }) {
		t.Fatalf("the scrub has not ended after %d rollbacks", s.marks[pg.MarkRollback])
	}
	s.check()
}

func TestAQueryDoesNotCallClonesLost(t *testing.T) {
	s := newScript(t, shape{osds: 1, size: 1, minSize: 1, logEntries: 100})
	s.do("text", writing("first")())
	snap := s.snap()
	s.do("text", writing("later")())
	s.unsnap(snap)
	s.awaitClones()
	var query explain.Query
	s.ask(s.pg, wire.Query, &query)
	var ops []string
	for _, entry := range query.Log {
		ops = append(ops, entry.Op)
	}
	if want := []string{"create", "create", "modify", "delete"}; !slices.Equal(ops, want) {
		t.Errorf("the log shows %q, not %q", ops, want)
	}
}
