package pg

import (
	"cmp"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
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
// gets no other sibling, which also lets each lend to the next.
func (p *PG) arrangeLoans(to peer, wanted want, then func(loans []loan, end func())) {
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
				asked := &comparison{wanted.Object, wanted.Version, p.chooseLenders(wanted.Object, offer.Siblings)}
				sources := slices.DeleteFunc(append([]peer{p.self()}, p.mightHave(wanted.Object)...), func(who peer) bool { return who == to })
				p.compareSiblings(asked, sources, nil, func(loans []loan) { then(loans, end) })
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
		case p.suspicious(id) || p.suspicious(lender) || p.log.Missing.Has(lender):
			p.trace(MarkApart, "%s: it or %s is missing or damaged", id, lender)
		case p.statObject(lender).Version != s.Version:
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

// testimony is where one instance finds a sibling unlike an object.
type testimony struct {
	sibling
	shard osdmap.Shard
}

// compareSiblings asks the likeliest instance of each shard, and the rest only if those do not have enough.
func (p *PG) compareSiblings(asked *comparison, sources []peer, heard []testimony, then func([]loan)) {
	var loans []loan
	for _, s := range asked.Siblings {
		if l, known := p.loanOf(s, heard); known {
			loans = append(loans, l)
		}
	}
	var first, rest []peer
	for _, who := range sources {
		switch {
		case !p.node.osdmap.IsUp(who.OSD):
		case slices.ContainsFunc(first, func(other peer) bool { return other.Shard == who.Shard }):
			rest = append(rest, who)
		default:
			first = append(first, who)
		}
	}
	if len(loans) == len(asked.Siblings) || len(first) == 0 {
		if len(loans) < len(asked.Siblings) {
			p.trace(MarkApart, "%s: too few OSDs have both it and a sibling", asked.Object)
		}
		then(loans)
		return
	}
	p.askEach(first, question{Compare: asked}, func(responses []*response) {
		for index, r := range responses {
			for _, compared := range r.Siblings {
				heard = append(heard, testimony{compared, first[index].Shard})
			}
		}
		p.compareSiblings(asked, rest, heard, then)
	})
}

// loanOf goes by the shards that find the most in common, if enough of them have answered.
func (p *PG) loanOf(offered sibling, heard []testimony) (l loan, known bool) {
	l = loan{Snap: offered.Snap, Version: offered.Version, Ranges: spans.Subtract(spans.From(0), offered.Unlike)}
	var shards []osdmap.Shard
	slices.SortStableFunc(heard, func(a, b testimony) int { return cmp.Compare(spans.Total(a.Unlike), spans.Total(b.Unlike)) })
	for _, t := range heard {
		if t.Snap == offered.Snap && len(shards) < p.pool.Needed() && !slices.Contains(shards, t.shard) {
			shards, l.Ranges, l.Omap = append(shards, t.shard), spans.Subtract(l.Ranges, t.Unlike), cmp.Or(l.Omap, t.Omap)
		}
	}
	return l, len(shards) == p.pool.Needed()
}

// pullWithLoans begins a pull. Nothing else touches the recovery until it has a source.
func (p *PG) pullWithLoans(r *objectRecovery, source life, wanted want) {
	p.arrangeLoans(p.self(), wanted, func(loans []loan, end func()) {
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
