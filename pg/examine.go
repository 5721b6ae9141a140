package pg

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

const (
	// maxSuspects bounds the objects that await examination. A scrub adds its own only to an empty list.
	maxSuspects = 1024
	// recheckInterval spaces the examinations of damaged objects that clients keep changing.
	recheckInterval = 2 * time.Second
)

// exam compares the copies of one object a window at a time, and repairs what it may. Writes to the object
// wait during a window, and go on between two.
type exam struct {
	at position
	// live is set while we hold the object, and transfer while the window is under way.
	live     *liveObject
	transfer *transfer
	// before holds the window's samples from before bad bytes were written over.
	before          []sample
	found, repaired pglog.Finding
	// noMajority is set if in some window no more than half of the copies agreed with the right one.
	noMajority bool
}

func (p *PG) suspect(id pglog.ID) {
	if s := &p.scrub; len(s.suspects) < maxSuspects && !slices.Contains(s.suspects, id) {
		s.suspects = append(s.suspects, id)
		p.later(p.repair)
	}
}

// examines reports whether an object's examination is under way or to come.
func (s *scrub) examines(id pglog.ID) bool {
	return (s.exam != nil && s.exam.found.Object == id) || slices.Contains(s.suspects, id)
}

func (p *PG) suspectFindings() {
	for _, found := range p.log.Info.History.Damage.Findings {
		p.suspect(found.Object)
	}
}

// suspectLost takes what a member names of its objects with lost bytes.
func (p *PG) suspectLost(ids []pglog.ID) {
	for _, id := range ids {
		p.suspect(id)
	}
	p.scrub.moreLost = p.scrub.moreLost || len(ids) > maxFindings
}

// seekUnnamedLost has a deep scrub find the rest. Until it ends the PG is inconsistent, and so keeps its strays.
func (p *PG) seekUnnamedLost() {
	if damage := p.log.Info.History.Damage; p.scrub.moreLost && damage.Unlisted == 0 {
		stamp := p.stamp(deepScrub)
		damage.Unlisted, stamp.Wanted = 1, max(stamp.Wanted, stamp.Count+1)
		p.setDamage(damage)
	}
}

// noteRewritten is told of each write, since one can put an end to damage.
func (p *PG) noteRewritten(id pglog.ID) {
	s := &p.scrub
	underExam := s.exam != nil && s.exam.found.Object == id && len(s.exam.found.Faults) > 0
	if (underExam || p.log.Info.History.Damage.Index(id) >= 0) && !slices.Contains(s.rewritten, id) {
		s.rewritten = append(s.rewritten, id)
	}
}

func (p *PG) recheckRewritten() {
	if s := &p.scrub; len(s.rewritten) > 0 && p.node.now >= s.recheckAt {
		for _, id := range s.rewritten {
			p.suspect(id)
		}
		s.rewritten, s.recheckAt = nil, p.node.now+recheckInterval
	}
}

func (p *PG) advanceExam() {
	s := &p.scrub
	if s.exam == nil {
		index := slices.IndexFunc(s.suspects, func(id pglog.ID) bool {
			_, missing := p.missingAnywhere(id)
			return !missing && p.recovery.active[id] == nil
		})
		if index < 0 {
			return
		}
		s.exam = &exam{found: pglog.Finding{Object: s.suspects[index]}, repaired: pglog.Finding{Object: s.suspects[index]}}
		s.suspects = slices.Delete(s.suspects, index, index+1)
	}
	e := s.exam
	if e.live == nil {
		if !p.mayTransfer() {
			return
		}
		e.live = p.live(e.found.Object)
		e.live.holds++
	}
	if e.transfer == nil && len(e.live.writes) == 0 && e.live.holds == 1 {
		e.transfer = p.beginTransfer(int64(p.node.PieceBytes))
		p.sampleWindow(e)
	}
}

func (p *PG) sampleWindow(e *exam) {
	p.askCopies(question{Sample: &window{Object: e.found.Object, From: e.at}}, func(responses []*response) {
		samples := make([]sample, len(responses))
		for index, r := range responses {
			if len(r.Samples) == 1 {
				samples[index] = r.Samples[0]
			}
		}
		version := p.trueVersion(e.found.Object, samples)
		undecided := p.backend.compareData(samples, version)
		vote := p.elect(e.found.Object, samples, version)
		vote.tied = vote.tied || undecided
		var bad spans.Set
		for _, s := range samples {
			if s.agrees(vote.right) {
				bad = spans.Union(bad, s.Bad)
			}
		}
		// In a tie, whichever copy gave the bytes would gain a vote by it.
		if len(bad) > 0 && e.before == nil && p.mayRepair() && (!vote.tied || p.repairOrdered()) {
			e.before = samples
			p.backend.mend(e, vote.right, bad)
		} else {
			p.judge(e, samples, vote)
			p.finishWindow(e, samples, vote.right)
		}
	})
}

func (p *PG) repairOrdered() bool { return p.scrub.run != nil && p.scrub.run.kind == repairScrub }

func (p *PG) mayRepair() bool {
	return p.repairOrdered() || p.node.osdmap.Enabled(osdmap.ScrubAutoRepair)
}

// mendWindow writes good bytes over the bad ones of every copy that agrees with the right one, and then samples
// them again.
func (p *PG) mendWindow(e *exam, right sample, bad spans.Set) {
	s := newSalvage(part{e.found.Object, right.Version, bad}, nil, bad)
	sources := slices.DeleteFunc(append([]peer{p.self()}, p.mightHave(s.Object)...), func(who peer) bool {
		index := slices.Index(p.acting, who)
		return index >= 0 && !e.before[index].agrees(right)
	})
	p.fill(s, sources, func() {
		unmended := len(e.before)
		for index, was := range e.before {
			if !was.agrees(right) {
				was.Bad = nil
			}
			p.mendCopy(p.acting[index], was.Bad, s, func(spans.Set) {
				if unmended--; unmended == 0 {
					p.sampleWindow(e)
				}
			})
		}
	})
}

// trueVersion is the one that the log gives, if a copy has it, and otherwise the newest.
func (p *PG) trueVersion(id pglog.ID, samples []sample) pglog.Version {
	newest := slices.MaxFunc(samples, func(a, b sample) int { return a.Version.Compare(b.Version) }).Version
	if !slices.ContainsFunc(samples, func(s sample) bool { return s.Version != newest }) {
		return newest
	}
	if entry := p.log.Newest(id); entry != nil && slices.ContainsFunc(samples, func(s sample) bool { return s.Version == entry.After().Version }) {
		return entry.After().Version
	}
	return newest
}

// outline is all of a sample but its data.
type outline struct {
	version        pglog.Version
	size, modified int64
	keys           uint32
	pool, managed  osdmap.SnapID
	cloneOf        pglog.Version
	serves         string
}

func (s sample) outline() outline {
	snaps := s.Snaps.OrNone()
	var serves []byte
	for _, id := range snaps.Serves {
		serves = binary.AppendUvarint(serves, uint64(id))
	}
	return outline{s.Version, s.Size, s.Modified, s.Keys, snaps.Pool, snaps.SelfManaged, snaps.Of, string(serves)}
}

// agrees lets data pass that cannot be compared, because different bytes of it are bad.
func (s sample) agrees(other sample) bool {
	return s.outline() == other.outline() && (s.Data == other.Data || !slices.Equal(s.Bad, other.Bad))
}

// judge notes what is wrong in a window.
func (p *PG) judge(e *exam, samples []sample, vote election) {
	e.found.Tied = e.found.Tied || vote.tied
	e.noMajority = e.noMajority || vote.tied || 2*vote.votes <= len(samples)
	e.found.Unreadable = e.found.Unreadable || p.backend.unreadable(samples, vote.right)
	for index, s := range samples {
		osd := p.acting[index].OSD
		if len(s.Bad) > 0 {
			e.found.Add(readFault(osd, s.Bad))
		}
		if e.before != nil {
			if mended := spans.Subtract(e.before[index].Bad, s.Bad); len(mended) > 0 {
				e.repaired.Add(readFault(osd, mended))
			}
		}
		if !s.agrees(vote.right) {
			kind, detail := describeMismatch(s, vote.right)
			e.found.Add(pglog.Fault{OSD: osd, Kind: kind, Detail: fmt.Sprintf("%s, unlike %d of %d copies", detail, vote.votes, len(samples))})
		} else if flaw := p.snapshotFlaw(s); flaw != "" {
			e.found.Add(pglog.Fault{OSD: osd, Kind: explain.SnapshotError, Detail: flaw})
		}
	}
}

func describeMismatch(wrong, right sample) (kind, detail string) {
	switch {
	case wrong.Version.IsZero():
		return explain.Absent, "lacks the object"
	case right.Version.IsZero():
		return explain.Extra, "has the object although it was deleted"
	case wrong.Version != right.Version:
		return explain.InfoMismatch, fmt.Sprintf("has version %s in place of %s", wrong.Version, right.Version)
	case wrong.Size != right.Size:
		return explain.InfoMismatch, fmt.Sprintf("has %d bytes in place of %d", wrong.Size, right.Size)
	case wrong.Modified != right.Modified:
		return explain.InfoMismatch, "has another modification time"
	case !wrong.Snaps.Equal(right.Snaps):
		return explain.SnapshotError, "has other snapshot metadata"
	case wrong.Keys != right.Keys:
		return explain.KeysMismatch, "has other attributes or omap"
	}
	return explain.DataMismatch, "has other data, under sound checksums"
}

func (p *PG) finishWindow(e *exam, samples []sample, right sample) {
	live := e.live
	p.endTransfer(e.transfer)
	e.live, e.transfer, e.before = nil, nil, nil
	if right.Next != nil {
		e.at = *right.Next
	} else {
		p.scrub.exam = nil
		if len(e.repaired.Faults) > 0 {
			p.noteRepaired(e.repaired)
		}
		p.record(p.withStandingBlame(e.found))
		p.replaceWrongCopies(e, samples, right)
	}
	p.release(live)
	p.later(p.repair)
}

// replaceWrongCopies hands the copies that differ under sound checksums to recovery, which keeps each until
// the whole of a right one has arrived. That takes `pg repair`, unless most copies are against them, or no more
// than half merely lack the object.
func (p *PG) replaceWrongCopies(e *exam, samples []sample, right sample) {
	found, id := e.found, e.found.Object
	found.Faults = slices.DeleteFunc(slices.Clone(found.Faults), func(f pglog.Fault) bool { return !f.Differs() })
	wrong := slices.DeleteFunc(slices.Clone(p.acting), func(who peer) bool { return !found.Blames(who.OSD) })
	plain := 2*len(wrong) <= len(samples) && !slices.ContainsFunc(found.Faults, func(f pglog.Fault) bool { return f.Kind != explain.Absent })
	// Where the majority cannot be read, the wrong copy is all that is left of those bytes.
	outvoted := !e.noMajority && !found.Unreadable
	allowed := p.repairOrdered() || ((plain || outvoted) && p.mayRepair())
	if len(wrong) == 0 || len(wrong) == len(samples) || p.scrub.replaced[id] || !allowed || !p.backend.canSpare(wrong, samples, right) {
		return
	}
	if p.scrub.replaced == nil {
		p.scrub.replaced = map[pglog.ID]bool{}
	}
	p.scrub.replaced[id] = true
	for _, who := range wrong {
		have := samples[slices.Index(p.acting, who)].Version
		order := &progress{Missing: &pglog.Missing{Object: id, Need: right.Version, Size: right.Size, Have: have, Dirty: pglog.Dirty{All: true}}}
		if right.Version.IsZero() {
			order = &progress{Remove: &id}
		}
		if who == p.self() {
			p.takeProgress(order)
			continue
		}
		if p.sendRepair(who, repairBody{Progress: order}, nil); order.Missing != nil {
			p.member(who).missing[id] = *order.Missing
		}
	}
	// Until a removal is synced the store still shows the object, and nothing may build on that.
	live := p.live(id)
	live.holds++
	p.afterSync(func() { p.release(live) })
	p.noteRepaired(found)
	p.recoverNow(id)
	p.suspect(id)
}
