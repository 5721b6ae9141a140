package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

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
