package sim

import (
	"fmt"
	"strings"
	"testing"

	"shoal/cluster/explain"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// falsify changes a byte of this copy, under a sound checksum.
func (o *osd) falsify(offset int) { o.disk.object(storedName("text")).data[offset] = '#' }

func (s *script) expectRefusal(op *object.Op) {
	s.t.Helper()
	if result := s.do("text", op); result.Code != object.ErrIO || !strings.Contains(result.Detail, "pg repair") {
		s.t.Fatalf("the answer is %q, %v\n%s", result.Payload.Bytes(), result.Err(), &s.text)
	}
}

func TestAnOutvotedPrimaryIsReplacedBeforeItAnswers(t *testing.T) {
	for _, offset := range []int{3, 129} {
		s := newCopies(t, 3, 3)
		s.acting()[0].falsify(offset)
		var got string
		s.watch = func(_ *osd, event pg.Event) {
			if event.Mark == pg.MarkInconsistent {
				s.after(0, func() {
					s.client.do("text", object.NewOp().Read(0, 1000), func(r *object.Result) { got = string(r.Payload.Bytes()) })
				})
			}
		}
		status := s.scrub(s.pg, wire.DeepScrub)
		if s.settle(); got != alphabet {
			t.Fatalf("it read %q", got)
		}
		s.expectFaults(status)
		s.expectCopies("text", alphabet)
	}
}

func TestAPrimaryKnownToBeWrongAnswersNothingAndStaysKnown(t *testing.T) {
	s := newCopies(t, 3, 3)
	s.monitor.set(osdmap.ScrubAutoRepair, 0)
	all := s.acting()
	all[0].falsify(100)
	fault := fmt.Sprint(all[0].id, " ", explain.DataMismatch)
	s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fault)
	s.expectRefusal(object.NewOp().Read(0, 1000))
	s.expectRefusal(object.NewOp().Append([]byte("!")))

	// Neither a tie nor the lack of any other copy clears it.
	for _, o := range all[1:] {
		s.kill(o)
		s.expectRefusal(object.NewOp().Read(0, 1000))
		s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fault)
	}
	all[1].start()
	s.until("two copies", func() bool { return len(s.acting()) == 2 })
	s.expectFaults(s.scrub(s.pg, wire.RepairPG))
	s.expect("text", alphabet)
}

func TestCopiesThatTieAnswerNothingButADelete(t *testing.T) {
	for victim := range 2 {
		s := newCopies(t, 2, 2)
		all := s.acting()
		all[victim].falsify(100)
		s.expectFaults(s.scrub(s.pg, wire.DeepScrub), fmt.Sprint(all[1].id, " ", explain.DataMismatch))
		s.expectRefusal(object.NewOp().Read(0, 1000))
		s.kill(all[1])
		s.expectRefusal(object.NewOp().Read(0, 1000))
		s.do("text", object.NewOp().Delete().Write(0, []byte("anew")))
		s.expect("text", "anew")
		all[1].start()
		s.clean()
	}
}

func TestBadBytesAreNotMendedFromAWrongCopy(t *testing.T) {
	// The wrong copy must not gain a vote by mending the third.
	s := newCopies(t, 3, 3)
	all := s.acting()
	all[0].falsify(100)
	all[2].rot("text", 100, 1)
	s.scrub(s.pg, wire.DeepScrub)
	if good, rotten := all[1].readable("text"), all[2].readable("text"); good != alphabet || strings.Contains(rotten, "#") {
		t.Fatalf("the other copies are %q and %q", good, rotten)
	}

	for victim := 1; victim <= 2; victim++ {
		s := newCopies(t, 3, 3)
		s.monitor.set(osdmap.ScrubAutoRepair, 0)
		s.acting()[victim].falsify(100)
		s.scrub(s.pg, wire.DeepScrub)
		s.acting()[0].rot("text", 95, 10)
		s.expect("text", alphabet)
	}
}

func TestACopyThatIsCutShortGivesNoZeros(t *testing.T) {
	s := newCopies(t, 2, 2)
	s.acting()[1].disk.object(storedName("text")).resize(7)
	s.acting()[0].rot("text", 95, 10)
	s.expectRange(90, 20, object.ErrIO)
}

func TestRepairGoesByTheMajorityThoughItHasBadBytes(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 1, logEntries: 4, capacity: smallDisk})
	s.do("text", writing(alphabet)().SetKey(object.Omap, "key", []byte("value")))
	all := s.acting()
	all[0].disk.object(storedName("text")).keys[object.Omap]["key"] = []byte("wrong")
	for _, o := range all[1:] {
		o.rot("text", 0, 1)
		o.ballast = smallDisk
	}
	// Only the operator may give up the one copy of the first byte.
	s.scrub(s.pg, wire.DeepScrub)
	s.reached(pg.MarkRepaired, 0)
	s.scrub(s.pg, wire.RepairPG)
	if got := s.do("text", object.NewOp().GetKey(object.Omap, "key")).Output(0).Value; string(got) != "value" {
		t.Fatalf("the key is %q\n%s", got, &s.text)
	}
}

func TestRecoveryKeepsBytesThatOnlyTheOlderCopyHas(t *testing.T) {
	for behind := range 2 {
		s := newScript(t, shape{osds: 2, size: 2, minSize: 1, logEntries: 3000})
		s.do("text", writing(alphabet)())
		older, newer := s.acting()[behind], s.acting()[1-behind]
		s.kill(older)
		// This is too much for one piece, so the whole object is sent.
		change := strings.ToUpper(alphabet[20:])
		s.do("text", object.NewOp().Write(20, []byte(change)))
		newer.rot("text", 10, 15)
		older.start()
		s.state(wire.Active | wire.Clean | wire.Inconsistent)
		s.expectRange(0, 20, 0)
		s.expectRange(20, 1, object.ErrIO)
		s.expectCopies("text", alphabet[:20]+"?????"+change[5:])
	}
}

func TestOneFailedReadOfTheOnlyCopyLosesNothing(t *testing.T) {
	s := newCopies(t, 2, 1)
	source := s.acting()[0]
	var reads int
	source.disk.failRead = func() bool {
		reads++
		return reads == 1
	}
	s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(source.id, 0) })
	s.clean()
	s.reached(pg.MarkLostCopied, 0)
	s.expect("text", alphabet)
}

func TestMoreLostObjectsThanAMemberNamesAreAllMended(t *testing.T) {
	for victim := range 2 {
		s := newCopies(t, 2, 2)
		s.fill("lost", 130, writing("data"))
		o := s.acting()[victim]
		s.kill(o)
		txn, log := new(journal.Txn), pglog.LoadAll(o.disk)[0]
		for index := range 130 {
			log.SetLost(txn, pglog.IDOf(object.Named(fmt.Sprint("lost", index))), spans.Set{{Length: 1}})
		}
		o.disk.apply(txn)
		o.start()
		s.until("no lost bytes", func() bool { return len(pglog.LoadAll(o.disk)[0].Lost) == 0 })
		s.clean()
	}
}

func TestADivergentEntryForAMissingObjectIsUndone(t *testing.T) {
	s := newScript(t, shape{osds: 3, size: 3, minSize: 3, logEntries: 3000})
	s.do("text", writing("old")())
	primary, member, spared := s.acting()[0], s.acting()[1], s.acting()[2]
	s.flag(osdmap.NoRecover, true)
	heal := s.partition([]place{primary.place()}, []place{member.place(), spared.place()})
	write := s.client.perform("text", action{verb: replace, text: "new"})
	s.until("the primary has it", func() bool { return primary.readable("text") == "new" })
	write.giveUp()
	s.kill(primary, spared)
	heal()
	primary.start()
	s.until("the member has the entry alone", func() bool { return len(pglog.LoadAll(member.disk)[0].Missing) == 1 })
	s.kill(primary, member)
	s.monitor.change(func(d *osdmap.Draft) error { return d.SetPool(poolName, "min_size", "1") })
	spared.start()
	s.expect("text", "old")
	s.flag(osdmap.NoRecover, false)
	primary.start()
	member.start()
	s.clean()
	s.reached(pg.MarkStillMissing, 1)
	s.expectCopies("text", "old")
}
