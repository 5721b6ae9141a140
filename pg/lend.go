package pg

import (
	"cmp"
	"fmt"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"

	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// When an object is copied, the head and the clones that the receiver has already lend it whatever the source
// keeps in common with them. So the copies share as the originals do, and shared bytes travel once.
//
// The receiver offers its siblings, the primary picks a few, and the sources say where each differs from the
// object. They go by their own extents, so no record of overlaps is needed, and none can be wrong. If k shards
// of two objects agree in some range, all shards do.

const (
	// maxOffered bounds the older clones that a receiver offers, and again the newer ones.
	maxOffered = 64
	// maxDifferences bounds the ranges in which two siblings are said to differ. Past it they widen.
	maxDifferences = 2048
	// maxOmapDifferences bounds the bytes that name the keys in which they differ. Past it the whole omap is sent.
	maxOmapDifferences = 128 << 10
)

// sibling is one version of a head or clone, with the stored bytes that it cannot lend.
type sibling struct {
	Snap    uint64        `msgpack:"p"`
	Version pglog.Version `msgpack:"v"`
	Unlike  spans.Set     `msgpack:"u"`
	Omap    *omapLoan     `msgpack:"o"`
}

// omapLoan says that a sibling can lend its omap, but for some keys, which are in order.
type omapLoan struct {
	Unlike []string `msgpack:"u"`
}

// comparison asks where one version of an object differs from some siblings.
type comparison struct {
	Object   pglog.ID      `msgpack:"o"`
	Version  pglog.Version `msgpack:"v"`
	Siblings []sibling     `msgpack:"s"`
}

// loan is what a receiver takes from one sibling of its own.
type loan struct {
	Snap    uint64        `msgpack:"p"`
	Version pglog.Version `msgpack:"v"`
	Ranges  spans.Set     `msgpack:"r"`
	Omap    *omapLoan     `msgpack:"o"`
}

// lentBy returns the stored bytes that need not be sent.
func lentBy(loans []loan) (all spans.Set) {
	for _, l := range loans {
		all = spans.Union(all, l.Ranges)
	}
	return all
}

// lending reports whether some member may be taking data from an object.
func (p *PG) lending(id pglog.ID) bool {
	for key := range p.recovery.turns {
		if key.object == id.Head() {
			return true
		}
	}
	return false
}

// hasSiblings may say yes wrongly, which costs a question.
func (p *PG) hasSiblings(id pglog.ID) bool {
	if id.Snap != 0 || p.log.Info.Clones == 0 {
		return id.Snap != 0
	}
	found := false
	lacked := p.visitClones(id, 1, func(pglog.ID, *disk.Snaps) bool { found = true; return false })
	return found || lacked.Snap != 0
}

// arrangeLoans runs then with what a receiver can take from its own disk. The caller copies the object, and
// calls end. Until then the lenders stay as they are: the head is held, no clone is trimmed, and the receiver
// gets no other sibling, which also lets each lend to the next. A source, unless zero, is the one being pulled from.
func (p *PG) arrangeLoans(to peer, wanted want, source life, then func(loans []loan, end func())) {
	if !p.hasSiblings(wanted.Object) {
		then(nil, func() {})
		return
	}
	key := pushKey{to, wanted.Object.Head()}
	begin := func() {
		head := p.live(key.object)
		head.holds++
		end := func() {
			p.release(head)
			if waiting := p.recovery.turns[key][1:]; len(waiting) > 0 {
				p.recovery.turns[key] = waiting
				p.later(waiting[0])
			} else {
				delete(p.recovery.turns, key)
			}
		}
		// Writes in flight go ahead of these questions, and are synced before they are answered.
		p.ask(to, question{Offer: &wanted.Object}, nil, func(offer *response, _ *buffer.Buffer) {
			p.afterSync(func() {
				p.compareSiblings(to, wanted, source, p.chooseLenders(wanted.Object, offer.Siblings), func(loans []loan) { then(loans, end) })
			})
		})
	}
	if p.recovery.turns == nil {
		p.recovery.turns = map[pushKey][]func(){}
	}
	if p.recovery.turns[key] = append(p.recovery.turns[key], begin); len(p.recovery.turns[key]) == 1 {
		begin()
	}
}

// suspicious reports whether some copy of an object is known to be wrong. Its siblings may well be too.
func (p *PG) suspicious(id pglog.ID) bool {
	listed, finding := p.findings(id)
	return len(listed.Faults) > 0 || finding.Object == id
}

// chooseLenders takes the nearest clone on each side, which between them have all that any other has, and the head,
// which can have more after a rollback. A copy that we do not have too may be one that backfill is about to remove.
func (p *PG) chooseLenders(id pglog.ID, offered []sibling) []sibling {
	var head, older, newer []sibling
	for index, s := range offered {
		switch lender := id.At(s.Snap); {
		case p.suspicious(id) || p.suspicious(lender) || p.log.Missing.Has(lender) || p.statObject(lender).Version != s.Version:
		case s.Snap == 0:
			head = offered[index:][:1]
		case id.Snap == 0 || s.Snap < id.Snap:
			older = offered[index:][:1]
		case newer == nil:
			newer = offered[index:][:1]
		}
	}
	return slices.Concat(older, newer, head)
}

func (p *PG) compareSiblings(to peer, wanted want, source life, offered []sibling, then func([]loan)) {
	id := wanted.Object
	sources := p.comparers(id, to, source)
	if len(offered) == 0 || len(sources) == 0 {
		then(nil)
		return
	}
	witnesses, unanswered := make([]int, len(offered)), len(sources)
	asked := question{Compare: &comparison{id, wanted.Version, slices.Clone(offered)}}
	for _, who := range sources {
		p.ask(who, asked, nil, func(r *response, _ *buffer.Buffer) {
			for _, compared := range r.Siblings {
				index := slices.IndexFunc(offered, func(s sibling) bool { return s.Snap == compared.Snap })
				if index >= 0 && witnesses[index] < p.pool.Needed() {
					offered[index].Unlike = spans.Union(offered[index].Unlike, compared.Unlike)
					offered[index].Omap = cmp.Or(offered[index].Omap, compared.Omap)
					witnesses[index]++
				}
			}
			if unanswered--; unanswered > 0 {
				return
			}
			var loans []loan
			for index, s := range offered {
				if ranges := spans.Subtract(spans.From(0), s.Unlike); witnesses[index] == p.pool.Needed() {
					loans = append(loans, loan{s.Snap, s.Version, ranges, s.Omap})
				}
			}
			then(loans)
		})
	}
}

// comparers returns the instances whose extents tell what an object has in common with others, one for each shard.
func (p *PG) comparers(id pglog.ID, to peer, source life) (sources []peer) {
	if source != (life{}) {
		if source == p.lifeOf(source.peer) {
			sources = append(sources, source.peer)
		}
		return sources
	}
	if sources = []peer{p.self()}; !p.pool.IsErasure() {
		return sources
	}
	if to == p.self() || p.log.Missing.Has(id) {
		sources = nil
	}
	for _, who := range p.mightHave(id) {
		if who != to && p.node.osdmap.IsUp(who.OSD) && !slices.ContainsFunc(sources, func(other peer) bool { return other.Shard == who.Shard }) {
			sources = append(sources, who)
		}
	}
	return sources
}

// serveOffer runs on the receiver, and lists its head and the clones nearest to an object, in order.
func (p *PG) serveOffer(id pglog.ID) (offered []sibling) {
	var older, newer []sibling
	if head := p.statObject(id.Head()); id.Snap != 0 && head.Exists() && !p.log.Missing.Has(id.Head()) {
		offered = append(offered, sibling{Version: head.Version, Unlike: p.log.Lost[id.Head()]})
	}
	p.log.Objects(id.Head(), func(other pglog.ID, stored disk.Object) bool {
		switch s := (sibling{Snap: other.Snap, Version: stored.Version, Unlike: p.log.Lost[other]}); {
		case other.Head() != id.Head():
			return false
		case other == id || p.log.Missing.Has(other):
		case id.Snap == 0 || other.Snap < id.Snap:
			older = append(older[max(0, len(older)+1-maxOffered):], s)
		default:
			newer = append(newer, s)
		}
		return len(newer) < maxOffered
	})
	return slices.Concat(offered, older, newer)
}

// serveCompare runs on a source, and leaves out the siblings that it does not have as they are offered.
func (p *PG) serveCompare(asked *comparison) (compared []sibling) {
	has := func(id pglog.ID, version pglog.Version) bool {
		// A copy that is missing at its own version has been found wrong.
		return !p.purging && p.statObject(id).Version == version && p.log.Missing[id].Need != version
	}
	if !has(asked.Object, asked.Version) {
		return nil
	}
	for _, s := range asked.Siblings {
		if other := asked.Object.At(s.Snap); has(other, s.Version) {
			ours, theirs := p.log.Shard.Stored(asked.Object), p.log.Shard.Stored(other)
			if keys, known := disk.OmapDifferences(p.node.Store, ours, theirs, maxOmapDifferences); known {
				s.Omap = &omapLoan{keys}
			}
			unlike := disk.Differences(p.node.Store, ours, theirs)
			s.Unlike = spans.Widen(spans.Union(unlike, p.log.Lost[asked.Object], p.log.Lost[other]), maxDifferences)
			compared = append(compared, s)
		}
	}
	return compared
}

// planLentOmap is planKeys for an omap that a sibling lends. It reports whether one does.
func (p *PG) planLentOmap(cut *piece, from string, room int) bool {
	loans := slices.DeleteFunc(slices.Clone(cut.Loans), func(l loan) bool { return l.Omap == nil })
	if len(loans) == 0 {
		return false
	}
	best := slices.MinFunc(loans, func(a, b loan) int { return len(a.Omap.Unlike) - len(b.Omap.Unlike) })
	if from == "" {
		p.trace(MarkOmapLent, "%s", cut.Object)
		cut.Steps = append(cut.Steps, object.Step{Kind: disk.StepCloneKeys, Space: object.Omap, Snap: best.Snap})
	}
	first, _ := slices.BinarySearch(best.Omap.Unlike, from)
	for index, key := range best.Omap.Unlike[first:] {
		if index > 0 && (index == maxPieceSteps || room < 0) {
			cut.Next = &position{Offset: cut.Size, Space: object.Omap, Key: key}
			break
		}
		step := p.keyStep(cut.Object, object.Omap, key)
		cut.Steps, room = append(cut.Steps, step), room-len(key)-len(step.Value)
	}
	return true
}

// takeLoans runs on the receiver, after the steps of each piece. The data is taken with the last.
func (p *PG) takeLoans(txn *journal.Txn, name journal.Object, arrived *piece) {
	untaken := spans.Union([]object.Range{{Length: p.storedSize(arrived.Size)}})
	for _, l := range arrived.Loans {
		lender := arrived.Object.At(l.Snap)
		if has := p.statObject(lender).Version; has != l.Version {
			disk.Check(fmt.Errorf("pg %s: %s takes data from %s at %s, but the disk has %s", p.id, arrived.Object, lender, l.Version, has))
		}
		if arrived.Next != nil {
			continue
		}
		for _, r := range spans.Intersect(l.Ranges, untaken) {
			txn.CloneRange(name, p.log.Shard.Stored(lender), r.Offset, r.Length)
		}
		untaken = spans.Subtract(untaken, l.Ranges)
	}
	if len(arrived.Loans) > 0 && arrived.Next == nil {
		p.trace(MarkLent, "%s", arrived.Object)
	}
}

// pullWithLoans begins a pull. Nothing else touches the recovery until it has a source.
func (p *PG) pullWithLoans(r *objectRecovery, source life, wanted want) {
	p.arrangeLoans(p.self(), wanted, source, func(loans []loan, end func()) {
		if wanted.Loans, r.endLoans = loans, end; source == p.lifeOf(source.peer) {
			p.pull(r, source, wanted)
		} else {
			p.recoverObject(r)
		}
	})
}

// returnLoans is called whenever a pull may have ended.
func (r *objectRecovery) returnLoans() {
	if end := r.endLoans; end != nil {
		r.endLoans = nil
		end()
	}
}
