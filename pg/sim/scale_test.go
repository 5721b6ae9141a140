package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
	"shoal/pg"
)

// These reach the sizes and the commands that the storms, which are small, do not.

func TestALogOfSeveralPagesIsMerged(t *testing.T) {
	for _, away := range []int{0, 1} {
		s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 3000})
		s.do("first", writing("data")())
		absent := s.acting()[away]
		s.kill(absent)
		s.fill(strings.Repeat("long name ", 90), 1300, writing("data"))
		s.fill("short", 1200, writing("data"))
		absent.start()
		s.clean()
		s.reached(pg.MarkBackfill, 0)
	}
}

func TestOnlyChangedRangesAreRecovered(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 100})
	s.fill("object", 20, writing(strings.Repeat("x", 1000)))
	absent := s.acting()[1]
	s.kill(absent)
	s.fill("object", 20, func() *object.Op {
		return object.NewOp().Write(500, []byte("12345")).SetKey(object.Omap, "k", []byte("v"))
	})
	absent.start()
	s.clean()
	if got := s.monitor.reports[absent.id].RecoveredBytes; got != 20*(5+2) {
		t.Errorf("the OSD received %d bytes", got)
	}
}

func TestLargeOmapTravelsInPieces(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	s.do("directory", object.NewOp().Create())
	absent := s.acting()[0]
	s.kill(absent)
	for batch := range 3 {
		op := object.NewOp()
		for index := range 3000 {
			op.SetKey(object.Space(index%2), fmt.Sprint(batch, "/", index), make([]byte, 100))
		}
		s.do("directory", op)
	}
	absent.start()
	s.clean()
	s.reached(pg.MarkStaged, 1)
}

func TestBackfillSkipsEqualObjectsAndRemovesDeletedOnes(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 4})
	s.fill("kept", 700, writing("data"))
	s.fill("deleted", 300, writing("data"))
	absent := s.acting()[1]
	s.kill(absent)
	s.fill("deleted", 300, func() *object.Op { return object.NewOp().Delete() })
	s.fill("kept", 10, writing("news"))
	absent.start()
	s.clean()
	s.reached(pg.MarkBackfill, 1)
	if got := s.monitor.reports[absent.id].RecoveredObjects; got != 10 {
		t.Errorf("the OSD received %d objects", got)
	}
}

func TestAFullTargetRefusesBackfill(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 2, minSize: 1, logEntries: 4, capacity: smallDisk})
	s.fill("object", 20, writing("data"))
	for _, o := range s.osds {
		o.ballast = smallDisk * 91 / 100
	}
	s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(s.acting()[1].id, 0) })
	s.state(wire.Active | wire.Remapped | wire.BackfillWait | wire.BackfillTooFull)
	s.run(time.Minute)
	s.reached(pg.MarkBackfill, 0)
	for _, o := range s.osds {
		o.ballast = smallDisk * 89 / 100
	}
	s.clean()
}

func TestAnOSDRejoinsFromBeforeTheOldestMap(t *testing.T) {
	s := newScript(t, shape{osds: 4, size: 3, minSize: 2, logEntries: 4, downOut: time.Second})
	s.fill("object", 20, writing("old"))
	absent := s.acting()[0]
	s.kill(absent)
	s.run(time.Second)
	s.clean()
	s.fill("object", 20, writing("new"))
	for epoch := range 2000 {
		s.flag(osdmap.NoScrub, epoch%2 == 0)
		s.run(20 * time.Millisecond)
	}
	if kept := s.monitor.current().Epoch - s.monitor.oldest; kept != 500 {
		t.Errorf("the monitor keeps %d maps", kept)
	}
	if records := len(s.acting()[0].disk.records); records > 650 {
		t.Errorf("an OSD keeps %d records", records)
	}
	absent.start()
	s.run(time.Second)
	s.clean()
	s.reached(pg.MarkMapGap, 1)
	s.expect("object3", "new")
}

func TestARemovedPoolIsDeleted(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 3, logEntries: 100})
	s.fill("object", 200, writing("data"))
	absent := s.acting()[1]
	s.kill(absent)
	waiting := s.client.perform("object1", action{verb: readAll})
	s.run(time.Second)
	s.monitor.onEpoch = nil
	s.monitor.change(func(d *osdmap.Draft) error { return d.RemovePool(poolName) })
	absent.start()
	s.until("the deletion", func() bool { return s.marks[pg.MarkStrayPurged] == 3 })
	s.run(time.Second)
	for _, o := range s.osds {
		if len(o.disk.objects) > 0 || o.hasStray() {
			t.Errorf("%s keeps %d objects", o.id, len(o.disk.objects))
		}
	}
	if waiting.observed.code != object.ErrNoPool {
		t.Errorf("the waiting read ended with %+v", waiting.observed)
	}
}

func TestPrimaryAffinityMovesThePrimaryOnly(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 2, logEntries: 100})
	s.do("object", writing("data")())
	was := s.acting()[0]
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPrimaryAffinity(was.id, crush.Weight(0)) })
	s.clean()
	if s.acting()[0] == was {
		t.Errorf("%s is still the primary", was.id)
	}
	s.expect("object", "data")
}

func TestAFrozenPeerIsFoundHung(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 100})
	primary, replica := s.acting()[0], s.acting()[1]
	thaw := replica.process.freeze()
	write := s.client.perform("object", action{verb: appendText, text: "data"})
	s.run(11 * time.Second)
	if hung := primary.process.node.Hung(primary.clock()); len(hung) != 1 || hung[0] != replica.id || write.answered != 0 {
		t.Errorf("hung: %v; write answered: %t", hung, write.answered != 0)
	}
	thaw()
	s.clean()
	if hung := primary.process.node.Hung(primary.clock()); len(hung) != 0 {
		t.Errorf("still hung: %v", hung)
	}
}
