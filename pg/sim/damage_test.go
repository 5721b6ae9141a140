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

// alphabet takes three pieces.
var alphabet = strings.Repeat("abcdefghijklmnopqrstuvwxyz", 5)

func newCopies(t *testing.T, osds, size int) *script {
	s := newScript(t, shape{osds: osds, size: size, minSize: 1, logEntries: 4})
	s.do("text", writing(alphabet)().SetKey(object.Omap, "key", []byte("value")))
	return s
}

func (s *script) expectCopies(name, want string) {
	s.t.Helper()
	for _, o := range s.acting() {
		if got := o.readable(name); got != want {
			s.t.Fatalf("%s has %q, not %q\n%s", o.id, got, want, &s.text)
		}
	}
}

func (s *script) expectRange(offset, length int64, want object.Code) {
	s.t.Helper()
	result := s.do("text", object.NewOp().Read(offset, length))
	if result.Code != want || (want == 0 && string(result.Payload.Bytes()) != alphabet[offset:][:length]) {
		s.t.Fatalf("%d bytes at %d read %q, %v\n%s", length, offset, result.Payload.Bytes(), result.Err(), &s.text)
	}
}

func (s *script) expectFaults(status explain.Scrubs, want ...string) {
	s.t.Helper()
	s.check()
	var got []string
	for _, damage := range status.Inconsistent {
		for _, fault := range damage.Faults {
			got = append(got, fmt.Sprint(fault.OSD, " ", fault.Kind))
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("the faults are %q, not %q\n%s", got, want, &s.text)
	}
}

func TestAReadMendsDifferentBytesOfEveryCopy(t *testing.T) {
	s := newCopies(t, 3, 3)
	s.note("every copy is bad somewhere, but no byte is bad in all three")
	for index, o := range s.acting() {
		o.rot("text", 40+10*index, 20)
	}
	s.expect("text", alphabet)
	s.clean()
	s.expectCopies("text", alphabet)

	s.note("ten bytes go bad in all of them")
	for _, o := range s.acting() {
		o.rot("text", 60, 10)
	}
	s.expectRange(0, 61, object.ErrIO)
	s.expectRange(0, 60, 0)
	s.expectRange(70, 60, 0)
	s.state(wire.Active | wire.Clean | wire.Inconsistent)
	s.note("a client writes over them")
	s.do("text", object.NewOp().Write(60, []byte(alphabet[60:70])))
	s.clean()
	s.expect("text", alphabet)
	s.compare("rot")
}

func TestAChangeThatReadsIsServedFromAnotherCopy(t *testing.T) {
	s := newCopies(t, 2, 2)
	s.acting()[0].rot("text", 0, 10)
	if got := s.do("text", object.NewOp().Read(5, 10).Append([]byte("!"))).Output(0).Data; string(got) != alphabet[5:15] {
		t.Errorf("it read %q", got)
	}
	s.clean()
	s.expectCopies("text", alphabet+"!")
}

func TestAFullDiskServesAReadThatItCannotMend(t *testing.T) {
	s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 4, capacity: smallDisk})
	s.do("text", writing(alphabet)())
	primary := s.acting()[0]
	primary.rot("text", 0, 10)
	primary.ballast = smallDisk
	s.expect("text", alphabet)
	s.state(wire.Active | wire.Clean | wire.Inconsistent)
	s.reached(pg.MarkRepaired, 0)
}

func TestLostBytesSurviveBackfillAndComeBackFromAStray(t *testing.T) {
	s := newCopies(t, 3, 2)
	rotten, sound := s.acting()[0], s.acting()[1]
	rotten.rot("text", 60, 10)
	s.kill(sound)
	s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(sound.id, 0) })
	s.state(wire.Active | wire.Clean | wire.Inconsistent)

	// The new copy alone must know that its zeros are not data, after a restart too.
	heir := s.acting()[1]
	s.kill(rotten, heir)
	heir.start()
	s.expectRange(60, 1, object.ErrIO)
	s.expectRange(0, 60, 0)
	rotten.start()
	sound.start()
	s.clean()
	s.expectCopies("text", alphabet)
}

func TestAScrubFindsWhatItShouldAndRepairsWhatItMay(t *testing.T) {
	for _, c := range []struct {
		name, kind string
		harm       func(*disk)
		// shallow says that a plain scrub sees it.
		shallow bool
	}{
		{"rot", explain.ReadError, func(d *disk) { d.object(storedName("text")).rotten[100] = true }, false},
		{"absent", explain.Absent, func(d *disk) { delete(d.objects, storedName("text")) }, true},
		{"size", explain.InfoMismatch, func(d *disk) { d.object(storedName("text")).resize(7) }, true},
		{"attribute", explain.KeysMismatch, func(d *disk) { d.object(storedName("text")).keys[object.Attrs]["odd"] = nil }, true},
		{"omap", explain.KeysMismatch, func(d *disk) { clear(d.object(storedName("text")).keys[object.Omap]) }, false},
		{"data", explain.DataMismatch, func(d *disk) { d.object(storedName("text")).data[100]++ }, false},
	} {
		for variant := range 4 {
			victim, automatic := variant%2, variant >= 2
			t.Run(fmt.Sprint(c.name, victim, automatic), func(t *testing.T) {
				s := newCopies(t, 3, 3)
				s.fill("other", 70, writing("data"))
				s.monitor.set(osdmap.ScrubAutoRepair, 0)
				o := s.acting()[victim]
				c.harm(o.disk)
				fault := fmt.Sprint(o.id, " ", c.kind)
				if status := s.scrub(s.pg, wire.Scrub); (len(status.Inconsistent) > 0) != c.shallow || status.Scrub.Objects != 71 {
					t.Fatalf("a plain scrub: %+v", status)
				}
				s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fault)

				all := s.acting()
				s.kill(all...)
				for _, o := range all {
					o.start()
				}
				s.state(wire.Active | wire.Clean | wire.Inconsistent)
				kind := wire.RepairPG
				if automatic {
					s.monitor.set(osdmap.ScrubAutoRepair, 1)
					kind = wire.DeepScrub
				}
				s.expectFaults(s.scrub(s.pg, kind))
				s.clean()
				s.expectCopies("text", alphabet)
			})
		}
	}
}

func TestRepairRemovesACopyThatTheLogSaysIsDeleted(t *testing.T) {
	s := newCopies(t, 2, 2)
	primary := s.acting()[0]
	leftover := primary.disk.object(storedName("text"))
	s.do("text", object.NewOp().Delete())
	primary.disk.objects[storedName("text")] = leftover
	s.expectFaults(s.scrub(s.pg, wire.Scrub), fmt.Sprint(primary.id, " ", explain.Extra))
	s.expectFaults(s.scrub(s.pg, wire.RepairPG))
	s.clean()
	s.expect("text", object.ErrNotFound.Error())
}

func TestTheListOfDamageIsBounded(t *testing.T) {
	s := newCopies(t, 1, 1)
	s.fill("bad", 130, writing("data"))
	for index := range 130 {
		s.osds[0].rot(fmt.Sprint("bad", index), 0, 1)
	}
	if status := s.scrub(s.pg, wire.DeepScrub); len(status.Inconsistent) != 100 || status.Unlisted != 30 {
		t.Fatalf("%d are listed and %d not", len(status.Inconsistent), status.Unlisted)
	}
	s.fill("bad", 130, func() *object.Op { return object.NewOp().Delete() })
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub))
	s.clean()
}

func TestScrubsFollowTheScheduleAndTheFlags(t *testing.T) {
	s := newCopies(t, 2, 2)
	counts := func(after time.Duration) (shallow, deep uint64) {
		s.run(after)
		var status explain.Scrubs
		s.ask(s.pg, wire.ScrubStatus, &status)
		return status.Scrub.Count, status.Deep.Count
	}
	s.flag(osdmap.NoScrub, true)
	s.flag(osdmap.NoDeepScrub, true)
	s.monitor.set(osdmap.ScrubInterval, 10)
	s.monitor.set(osdmap.DeepScrubInterval, 100)
	if shallow, deep := counts(200 * time.Second); shallow+deep != 0 {
		t.Errorf("under both flags there were %d scrubs and %d deep ones", shallow, deep)
	}
	s.flag(osdmap.NoScrub, false)
	if shallow, deep := counts(95 * time.Second); shallow < 9 || shallow > 10 || deep != 0 {
		t.Errorf("under nodeep-scrub there were %d scrubs and %d deep ones", shallow, deep)
	}
	s.acting()[1].rot("text", 0, 5)
	s.flag(osdmap.NoDeepScrub, false)
	if _, deep := counts(150 * time.Second); deep != 2 {
		t.Errorf("there were %d deep scrubs", deep)
	}
	s.expectCopies("text", alphabet)

	// An order outlasts the primary that took it, as do the stamps.
	s.flag(osdmap.NoDeepScrub, true)
	s.monitor.set(osdmap.ScrubInterval, 0)
	primary := s.acting()[0]
	s.watch = func(o *osd, event pg.Event) {
		if o == primary && event.Mark == pg.MarkScrub {
			s.after(time.Millisecond, func() { s.kill(primary) })
		}
	}
	s.command(wire.DeepScrub)
	if _, deep := counts(10 * time.Second); deep != 3 || primary.process != nil {
		t.Errorf("after a failover there were %d deep scrubs", deep)
	}
}

func TestAnOSDScrubsOnlySoManyPGsAtOnce(t *testing.T) {
	s := newSpread(t, shape{osds: 2, pgs: 16, size: 2, minSize: 1, logEntries: 4})
	s.fill("object", 200, writing(alphabet))
	running := map[*osd]int{}
	s.watch = func(o *osd, event pg.Event) {
		if running[o] += map[pg.Mark]int{pg.MarkScrub: 1, pg.MarkScrubbed: -1}[event.Mark]; running[o] > 2 {
			s.fail("%s scrubs %d PGs", o.id, running[o])
		}
	}
	s.monitor.set(osdmap.MaxScrubs, 2)
	s.monitor.set(osdmap.DeepScrubInterval, 1)
	s.until("every PG is scrubbed", func() bool { return s.marks[pg.MarkScrubbed] >= 32 })
}
