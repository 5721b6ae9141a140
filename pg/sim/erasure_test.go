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

// newShards makes an erasure pool with units of 8 bytes, and in it the object "text", which has a key.
func newShards(t *testing.T, k, m int) *script { return newShardsAmong(t, k, m, k+m) }

func newShardsAmong(t *testing.T, k, m, osds int) *script {
	s := newScript(t, shape{osds: osds, logEntries: 100, erasure: osdmap.Erasure{K: k, M: m, StripeUnit: 8}})
	s.do("text", object.NewOp().Write(0, []byte(alphabet)).SetKey(object.Omap, "key", []byte("old")))
	s.clean()
	return s
}

func (s *script) expectKey(want string) {
	s.t.Helper()
	if result := s.do("text", object.NewOp().GetKey(object.Omap, "key")); string(result.Output(0).Value) != want {
		s.t.Fatalf("the key is %q (%v), not %q\n%s", result.Output(0).Value, result.Err(), want, &s.text)
	}
}

// replace gives OSDs that have stopped empty disks.
func (s *script) replace(victims ...*osd) {
	for _, o := range victims {
		o.disk, o.diskID = newDisk(), fmt.Sprint("disk", s.next())
		s.monitor.change(func(d *osdmap.Draft) error { return d.MarkLost(o.id) })
		s.monitor.change(func(d *osdmap.Draft) error { return d.ReplaceDisk(o.id, o.diskID) })
		o.start()
	}
}

// tear starts a change that some shards do not get, and that the client does not send again.
func (s *script) tear(op *object.Op, unreached ...*osd) (heal func()) {
	var places []place
	for _, o := range unreached {
		places = append(places, o.place())
	}
	primary := s.osds[s.monitor.current().Place(s.pg).Primary]
	before := string(primary.disk.object(shardName("text", s.monitor.current().Place(s.pg).Lead)).info)
	heal = s.partition([]place{primary.place()}, places)
	giveUp := s.client.do("text", op, func(*object.Result) { s.fail("a torn write was answered") })
	s.run(50 * time.Millisecond)
	if giveUp(); string(primary.disk.object(shardName("text", s.monitor.current().Place(s.pg).Lead)).info) == before {
		s.t.Fatalf("the write reached no shard\n%s", &s.text)
	}
	return heal
}

func TestAnyTwoDisksCanBeLostForGood(t *testing.T) {
	for _, k := range []int{2, 4} {
		for one := range k + 2 {
			for other := range one {
				s := newShards(t, k, 2)
				s.fill("small", 3, writing("few"))
				all := s.acting()
				s.kill(all[one], all[other])
				s.state(wire.Peered | wire.Undersized | wire.Degraded)
				s.replace(all[one], all[other])
				s.clean()
				s.expect("text", alphabet)
				s.expect("small2", "few")
				s.expectKey("old")
			}
		}
	}
}

func TestWithTooFewShardsRequestsWait(t *testing.T) {
	s := newShards(t, 2, 2)
	all := s.acting()
	s.kill(all[0], all[1], all[3])
	s.state(wire.Down)
	if blockers := s.monitor.stats[s.pg].BlockedBy; len(blockers) != 3 || slices.Contains(blockers, all[2].id) {
		t.Errorf("the PG is blocked by %d", blockers)
	}
	var got string
	s.client.do("text", object.NewOp().Read(0, 1000), func(r *object.Result) { got = "read " + string(r.Payload.Bytes()) })
	all[3].start()
	s.state(wire.Peered | wire.Undersized | wire.Degraded)
	if s.run(5 * time.Second); got != "" {
		t.Fatalf("below min_size it %s", got)
	}
	all[1].start()
	s.until("the read", func() bool { return got == "read "+alphabet })
}

func TestATornWriteIsRolledBack(t *testing.T) {
	for name, op := range map[string]*object.Op{
		"overwrite": object.NewOp().Write(3, []byte("XXX")),
		"append":    object.NewOp().Append([]byte("XXXXX")),
		"truncate":  object.NewOp().Truncate(5),
		"zero":      object.NewOp().Zero(0, 64),
		"set":       object.NewOp().SetKey(object.Omap, "key", []byte("new")).SetKey(object.Attrs, "other", []byte("new")),
		"unset":     object.NewOp().DeleteKey(object.Omap, "key"),
		"clear":     object.NewOp().ClearKeys(object.Omap),
		"delete":    object.NewOp().Delete(),
		"replace":   object.NewOp().Delete().Write(0, []byte("anew")),
	} {
		t.Run(name, func(t *testing.T) {
			// Once the third shard is gone, neither version is on four of the five that are left.
			s := newShards(t, 4, 2)
			all := s.acting()
			heal := s.tear(op, all[4], all[5])
			s.kill(all[2])
			heal()
			s.expect("text", alphabet)
			s.expectKey("old")
			s.reached(pg.MarkRolledBack, 3)
			all[2].start()
			s.clean()
			s.reached(pg.MarkRolledBack, 4)
			s.reached(pg.MarkDiscarded, 0)
		})
	}
}

func TestAWriteOnJustKShardsIsSpreadBeforeItIsFinal(t *testing.T) {
	s := newShards(t, 2, 2)
	a, c, d := s.acting()[0], s.acting()[2], s.acting()[3]
	s.kill(d)
	s.do("text", object.NewOp().Write(0, []byte(strings.ToUpper(alphabet))))
	heal := s.tear(object.NewOp().Write(0, []byte("0123456789abcdef")), c)
	s.kill(c)
	heal()
	// The acknowledged version is on all but d. Now two settle on the next one, and a is lost before d has that.
	s.flag(osdmap.NoRecover, true)
	s.watch = func(o *osd, event pg.Event) {
		if event.Mark == pg.MarkSecuring || (event.Mark == pg.MarkState && strings.HasPrefix(event.Detail, "active")) {
			s.watch = nil
			s.after(0, func() { s.kill(a) })
		}
	}
	d.start()
	s.until("the loss", func() bool { return a.process == nil })
	s.flag(osdmap.NoRecover, false)
	c.start()
	s.run(time.Second)
	s.replace(a)
	s.clean()
	s.expect("text", strings.ToUpper(alphabet))
}

func TestAnObjectWithTooFewShardsIsUnfoundUntilGivenUp(t *testing.T) {
	for verdict, want := range map[wire.CommandKind]string{wire.RevertUnfound: alphabet, wire.DeleteUnfound: object.ErrNotFound.Error()} {
		s := newShards(t, 2, 2)
		all := s.acting()
		s.monitor.change(func(d *osdmap.Draft) error { return d.SetPool(poolName, "min_size", "2") })
		s.kill(all[2], all[3])
		s.do("text", object.NewOp().Write(0, []byte(strings.ToUpper(alphabet)+"more")))
		s.flag(osdmap.NoRecover, true)
		all[2].start()
		all[3].start()
		s.state(wire.Active | wire.Degraded | wire.RecoveryWait)
		s.kill(all[1])
		s.replace(all[1])
		s.flag(osdmap.NoRecover, false)
		s.state(wire.Active | wire.Degraded | wire.RecoveryUnfound)
		s.command(verdict)
		s.clean()
		s.expect("text", want)
	}
}

// loseLastWrite has "text" put in capitals, and cuts the power. One disk loses that write with a torn tail.
func (s *script) loseLastWrite(victim *osd) {
	earlier := newDisk()
	earlier.records = slices.Clone(victim.disk.records)
	for name, o := range victim.disk.objects {
		earlier.objects[name] = &stored{info: o.info, keys: o.keys}
		earlier.objects[name].share(o, 0, len(o.data))
	}
	s.do("text", object.NewOp().Write(0, []byte(strings.ToUpper(alphabet))))
	s.kill(s.acting()...)
	victim.disk, victim.tailCut = earlier, true
}

func TestAShardThatLostItsTailRollsNothingBack(t *testing.T) {
	for _, m := range []int{1, 2} {
		s := newShards(t, 2, m)
		s.loseLastWrite(s.acting()[1])
		for _, o := range s.osds {
			o.start()
		}
		s.clean()
		s.expect("text", strings.ToUpper(alphabet))
	}
}

func TestASmallReadTouchesOnlyItsShards(t *testing.T) {
	s := newShards(t, 4, 2)
	all := s.acting()
	var touched []int
	for shard, o := range all {
		o.disk.failRead = func() bool { touched = append(touched, shard); return false }
	}
	expect := func(offset, length int64, shards ...int) {
		t.Helper()
		touched = nil
		got := s.do("text", object.NewOp().Read(offset, length)).Payload.Bytes()
		if slices.Sort(touched); string(got) != alphabet[offset:offset+length] || !slices.Equal(touched, shards) {
			t.Errorf("%d bytes at %d read %q from the shards %d, not %d", length, offset, got, touched, shards)
		}
	}
	expect(17, 6, 2)
	expect(30, 4, 0, 3)
	s.kill(all[2])
	expect(9, 3, 1)
	expect(17, 6, 0, 1, 3, 4)
}

func TestAChangeReadsFromAllShards(t *testing.T) {
	s := newShards(t, 2, 2)
	s.kill(s.acting()[1])
	if got := s.do("text", object.NewOp().Read(4, 20).Write(5, []byte("!"))).Output(0).Data; string(got) != alphabet[4:24] {
		t.Errorf("it read %q", got)
	}
	s.expect("text", alphabet[:5]+"!"+alphabet[6:])
}

func TestHolesTakeNoRoom(t *testing.T) {
	s := newShards(t, 2, 2)
	s.do("text", object.NewOp().Delete().Write(72, []byte("12345678")).Write(160, []byte("0123456789abcdef")).Truncate(400))
	s.do("text", object.NewOp().Zero(160, 8))
	s.do("text", object.NewOp().Zero(168, 8))
	all := s.acting()
	check := func(extents ...object.Range) {
		t.Helper()
		if got := s.do("text", object.NewOp().Extents(0, 1000)).Output(0).Ranges; !slices.Equal(got, extents) {
			t.Errorf("the extents are %v, not %v", got, extents)
		}
		for shard, o := range all {
			written := slices.DeleteFunc(slices.Clone(o.disk.object(shardName("text", shard)).written), func(is bool) bool { return !is })
			if len(written) != 8*min(shard, 1) {
				t.Errorf("shard %d stores %d bytes", shard, len(written))
			}
		}
	}
	check(object.Range{Offset: 72, Length: 8})
	s.kill(all[0])
	check(object.Range{Offset: 64, Length: 16})
	s.kill(all[3])
	s.replace(all[0], all[3])
	s.clean()
	check(object.Range{Offset: 72, Length: 8})
}

func TestShardsSwapPlacesWhileServing(t *testing.T) {
	s := newShards(t, 2, 2)
	set := slices.Clone(s.monitor.current().Raw(s.pg))
	set[0], set[2] = set[2], set[0]
	s.flag(osdmap.NoBackfill, true)
	s.monitor.change(func(d *osdmap.Draft) error {
		d.Except("a swap", osdmap.Exception{PG: s.pg, OSDs: set})
		return nil
	})
	s.state(wire.Active | wire.Remapped | wire.BackfillWait)
	s.do("text", object.NewOp().Append([]byte("!")))
	s.flag(osdmap.NoBackfill, false)
	s.clean()
	s.expect("text", alphabet+"!")
	if s.reached(pg.MarkDecoded, 0); !slices.Equal(s.monitor.current().Place(s.pg).Acting, set) {
		t.Errorf("the shards are on %d", s.monitor.current().Place(s.pg).Acting)
	}
}

func TestScrubFindsTheShardThatDoesNotFit(t *testing.T) {
	for shard := range 4 {
		for _, column := range []int{3, 60} {
			s := newShards(t, 2, 2)
			victim := s.acting()[shard]
			victim.disk.object(shardName("text", shard)).data[column] ^= 1
			s.expectFaults(s.scrub(s.pg, wire.Scrub))
			s.monitor.set(osdmap.ScrubAutoRepair, 0)
			s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fmt.Sprint(victim.id, " ", explain.DataMismatch))
			if shard > 0 {
				s.expect("text", alphabet)
			}
			s.monitor.set(osdmap.ScrubAutoRepair, 1)
			s.expectFaults(s.scrub(s.pg, wire.DeepScrub))
			s.clean()
			s.expect("text", alphabet)
		}
	}
}

func TestWithOneParityShardAMisfitTakesARepair(t *testing.T) {
	s := newShards(t, 2, 1)
	parity := s.acting()[2]
	parity.disk.object(shardName("text", 2)).data[3] ^= 1
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fmt.Sprint(parity.id, " ", explain.DataMismatch))
	s.expectRefusal(object.NewOp().Read(0, 1000))
	s.expectFaults(s.scrub(s.pg, wire.RepairPG))
	s.clean()
	s.expect("text", alphabet)
}

func TestAShardThatIsAbsentOrShortGivesNoZeros(t *testing.T) {
	for shard := range 4 {
		for _, harm := range []func(*disk){
			func(d *disk) { d.object(shardName("text", shard)).resize(7) },
			func(d *disk) { delete(d.objects, shardName("text", shard)) },
		} {
			s := newShards(t, 2, 2)
			if harm(s.acting()[shard].disk); shard > 0 {
				s.expect("text", alphabet)
			}
			s.expectFaults(s.scrub(s.pg, wire.Scrub))
			s.clean()
			s.expect("text", alphabet)
		}
	}
}

func TestBadBytesAreMendedByTheColumn(t *testing.T) {
	s := newShards(t, 2, 1)
	all := s.acting()
	for shard, o := range all {
		o.rot("text", 20*shard, 10)
	}
	s.expect("text", alphabet)
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub))
	s.clean()

	all[1].rot("text", 0, 2)
	all[2].rot("text", 0, 2)
	for _, op := range []*object.Op{object.NewOp().Read(8, 1), object.NewOp().Write(0, []byte("X"))} {
		if result := s.do("text", op); result.Code != object.ErrIO {
			t.Errorf("beside lost bytes the answer is %v", result.Err())
		}
	}
	if got := s.do("text", object.NewOp().Read(0, 8).Read(10, 20)).Payload.Bytes(); string(got) != alphabet[:8]+alphabet[10:30] {
		t.Errorf("the rest reads %q", got)
	}
	s.do("text", object.NewOp().Write(8, []byte(alphabet[8:10])))
	s.clean()
	s.expect("text", alphabet)
}
