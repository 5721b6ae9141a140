package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// A clone is an object like any other, with a log entry, a version and a place in the missing set. It lists
// the snapshots that it serves, and is named after the newest. Nothing else records that it exists, so it
// needs no head, and comes and goes without changing one. An object is in a snapshot as:
//
//  1. the clone that serves the snapshot, if there is one;
//  2. otherwise the head, if that was last written before the snapshot;
//  3. otherwise nothing.
//
// A change to a head in case 2 is preceded by an entry that clones it. That entry alone leaves every snapshot
// as it was, so the two need not be atomic.

// precedes reports whether a head was last written before a snapshot. The two kinds are counted apart: a writer
// can learn of a self-managed snapshot after the pool has had a newer one.
func precedes(head *disk.Snaps, snapshot osdmap.Snapshot) bool {
	if snapshot.Name == "" {
		return head.OrNone().SelfManaged < snapshot.ID
	}
	return head.OrNone().Pool < snapshot.ID
}

func serves(clone *disk.Snaps, id osdmap.SnapID) bool {
	_, found := slices.BinarySearch(clone.OrNone().Serves, id)
	return found
}

func noSnapshot(id osdmap.SnapID) object.Result {
	return object.Result{Code: object.ErrNoSnapshot, Detail: fmt.Sprintf("snapshot %d has been removed, or was never made", id)}
}

// visitClones visits an object's clones that could serve a snapshot from some id on, those on their way to the
// disk included, until visit returns false. If none has ended the walk, it returns one that we lack, if any.
func (p *PG) visitClones(head pglog.ID, from osdmap.SnapID, visit func(pglog.ID, *disk.Snaps) bool) (lacked pglog.ID) {
	wanted := func(id pglog.ID) bool { return id.Snap >= uint64(from) && id.Head() == head }
	for _, w := range p.writes.queue {
		if wanted(w.entry.Object) && !w.entry.Deleted && w.entry.LostAfter == nil && !visit(w.entry.Object, w.entry.Snaps) {
			return pglog.ID{}
		}
	}
	ended := false
	p.log.Objects(head.At(uint64(from)-1), func(id pglog.ID, stored disk.Object) bool {
		ended = wanted(id) && !p.log.Missing.Has(id) && !visit(id, stored.Snaps)
		return wanted(id) && !ended
	})
	if ended {
		return pglog.ID{}
	}
	for id := range p.log.Missing {
		if wanted(id) && (lacked.Snap == 0 || id.Snap < lacked.Snap) {
			lacked = id
		}
	}
	return lacked
}

// cloneFor returns the clone that serves a snapshot, or else one that we lack and that might, or else the head.
func (p *PG) cloneFor(head pglog.ID, snapshot osdmap.SnapID) pglog.ID {
	found := head
	if lacked := p.visitClones(head, snapshot, func(id pglog.ID, snaps *disk.Snaps) bool {
		if serves(snaps, snapshot) {
			found = id
		}
		return found == head
	}); lacked.Snap != 0 {
		return lacked
	}
	return found
}

// divert deals with a read of a snapshot, unless it is in the queue of the object that has the answer.
func (p *PG) divert(live *liveObject, request *Request) (diverted bool) {
	if _, exists := p.node.osdmap.Snapshot(p.id.Pool, request.Snap); !exists {
		p.answer(request, noSnapshot(request.Snap))
		return true
	}
	id := p.cloneFor(live.id.Head(), request.Snap)
	if id != live.id {
		p.requeue(id, request)
	}
	return id != live.id
}

// requeue has a request that changes nothing wait with another object's.
func (p *PG) requeue(id pglog.ID, request *Request) {
	live := p.live(id)
	live.queue = append(live.queue, request)
	p.later(func() { p.wake(id) })
}

// versionAt returns the version that a snapshot has of the object that divert has led to, which is zero if it has none.
func (p *PG) versionAt(id pglog.ID, stored disk.Object, snap osdmap.SnapID) pglog.Version {
	switch snapshot, _ := p.node.osdmap.Snapshot(p.id.Pool, snap); {
	case id.Snap != 0:
		return stored.Snaps.OrNone().Of
	case precedes(stored.Snaps, snapshot):
		return stored.Version
	}
	return pglog.Version{}
}

// await has the change at the front of a head's queue wait for one of its clones.
func (e *evaluation) await(clone pglog.ID) {
	e.waits, e.live.awaits = true, clone
	e.pg.recoverNow(clone)
}

// wakeHead is told when anything has happened to an object, in case it is a clone that is awaited.
func (p *PG) wakeHead(id pglog.ID) {
	if head := p.clients.objects[id.Head()]; id.Snap != 0 && head != nil && head.awaits == id {
		head.awaits = pglog.ID{}
		p.later(func() { p.wake(id.Head()) })
	}
}

// busy reports whether an object has writes in flight, or is held.
func (p *PG) busy(id pglog.ID) bool {
	live := p.clients.objects[id]
	return live != nil && (len(live.writes) > 0 || live.holds > 0)
}

// preserve stamps a change with the snapshots that it follows, and plans a clone for those that still need the head.
func (e *evaluation) preserve() {
	p, stamp := e.pg, e.before.Snaps.OrNone()
	ofPool := p.node.osdmap.PoolSnapIDs(p.id.Pool)
	first, _ := slices.BinarySearch(ofPool, stamp.Pool+1)
	unserved := slices.Clone(ofPool[first:])
	if len(unserved) > 0 {
		stamp.Pool = unserved[len(unserved)-1]
	}
	for _, id := range e.request.Context {
		if id <= e.before.Snaps.OrNone().SelfManaged {
			continue
		}
		if snapshot, live := p.node.osdmap.Snapshot(p.id.Pool, id); live && snapshot.Name == "" {
			unserved, stamp.SelfManaged = append(unserved, id), max(stamp.SelfManaged, id)
		}
	}
	if e.entry.Snaps = e.before.Snaps; len(unserved) == 0 {
		return
	}
	if e.entry.Snaps = &stamp; !e.before.Exists() {
		return
	}
	// A clone can be there already: its write may have been divergent, or the head deleted and made anew.
	slices.Sort(unserved)
	unserved = slices.Compact(unserved)
	lacked := p.visitClones(e.live.id, unserved[0], func(_ pglog.ID, snaps *disk.Snaps) bool {
		unserved = slices.DeleteFunc(unserved, func(id osdmap.SnapID) bool { return serves(snaps, id) })
		return len(unserved) > 0
	})
	if len(unserved) == 0 {
		p.trace(MarkCloneFound, "%s", e.live.id)
		return
	}
	id := e.live.id.At(uint64(unserved[len(unserved)-1]))
	switch {
	case lacked.Snap != 0:
		e.await(lacked)
	case p.busy(id):
		e.await(id)
	default:
		e.clone = &pglog.Entry{
			Object: id, Size: e.before.Size, Modified: e.before.Modified, Dirty: pglog.Dirty{All: true},
			Snaps: &disk.Snaps{Serves: unserved, Of: e.before.Version},
		}
	}
}

// submitClone goes just before a change. Every member that holds the clone holds the head, which sorts before it.
func (p *PG) submitClone(outcome outcome) {
	if entry := outcome.clone; entry != nil {
		p.inheritDamage(entry.Object, entry.Object.Head())
		p.submit(new(journal.Txn), &write{entry: entry, live: p.live(entry.Object), steps: []object.Step{{Kind: object.StepRollback}}})
	}
	if len(outcome.steps) > 0 && outcome.steps[0].Kind.IsRollback() {
		p.inheritDamage(outcome.entry.Object, outcome.entry.Object.At(outcome.steps[0].Snap))
	}
}

// inheritDamage blames the same copies of an object as of the one that it is about to be cloned from.
func (p *PG) inheritDamage(to, from pglog.ID) {
	p.noteCopy(to, from)
	listed, finding := p.findings(from)
	if len(listed.Faults)+len(finding.Faults) == 0 {
		return
	}
	inherited, _ := p.findings(to)
	inherited.Object, inherited.Faults = to, slices.Clone(inherited.Faults)
	for _, source := range []pglog.Finding{listed, finding} {
		inherited.Tied, inherited.Unreadable = inherited.Tied || source.Tied, inherited.Unreadable || source.Unreadable
		for _, fault := range source.Faults {
			inherited.Add(fault)
		}
	}
	p.record(inherited)
}

// rollBack resolves a rollback into a copy of a clone, or into a plain change.
func (e *evaluation) rollBack(index int, step object.Step) object.Code {
	p := e.pg
	snapshot, exists := p.node.osdmap.Snapshot(p.id.Pool, osdmap.SnapID(step.Snap))
	if !exists {
		e.result.Detail = noSnapshot(osdmap.SnapID(step.Snap)).Detail
		return object.ErrNoSnapshot
	}
	switch id := p.cloneFor(e.live.id, snapshot.ID); {
	case id.Snap != 0:
		return e.copyClone(id, step.Kind)
	case e.before.Exists() && precedes(e.before.Snaps, snapshot):
		return 0
	case step.Kind == object.StepRollbackData:
		return e.change(index, object.Step{Kind: object.StepTruncate})
	}
	return e.change(index, object.Step{Kind: object.StepDelete})
}

// copyClone waits until every member that will apply the change has the clone.
func (e *evaluation) copyClone(id pglog.ID, kind object.StepKind) object.Code {
	p := e.pg
	var refusal *object.Result
	settled := p.available(id, true) && !p.busy(id)
	if settled {
		refusal, settled = p.hurryBackfills(id)
	}
	if settled && refusal == nil {
		refusal, settled = p.disputed(id, e.request)
	}
	if !settled {
		e.await(id)
		return object.ErrIO
	} else if refusal != nil {
		e.result.Detail = refusal.Detail
		return refusal.Code
	}
	p.trace(MarkRollback, "%s", id)
	e.exists, e.size, e.dirty.All = true, p.statObject(id).Size, true
	e.steps = append(e.steps, object.Step{Kind: kind, Snap: id.Snap})
	return 0
}

// rollingBack reports whether the writes in flight leave an object in a state that only the disk can tell.
func (live *liveObject) rollingBack() bool {
	return slices.ContainsFunc(live.writes, (*write).isCopy)
}

// isCopy reports whether a write makes a clone of its head, or a head of its clone.
func (w *write) isCopy() bool { return len(w.steps) > 0 && w.steps[0].Kind.IsRollback() }

// snapshotFlaw says what is wrong with a clone's metadata, whether or not its copies agree.
func (p *PG) snapshotFlaw(s sample) string {
	snaps := s.Snaps.OrNone()
	switch last := len(snaps.Serves) - 1; {
	case s.Object.Snap == 0 || s.Version.IsZero():
		return ""
	case last < 0 || uint64(snaps.Serves[last]) != s.Object.Snap || !slices.IsSorted(snaps.Serves) || snaps.Of.IsZero():
		return "has a clone whose list of snapshots does not fit its name"
	case snaps.Serves[last] > p.pool.SnapSeq:
		return fmt.Sprintf("has a clone for snapshot %d, which was never made", s.Object.Snap)
	}
	// The clone of an older snapshot is found first, so this one is the impostor.
	var flaw string
	p.visitClones(s.Object.Head(), snaps.Serves[0], func(id pglog.ID, other *disk.Snaps) bool {
		if id.Snap < s.Object.Snap && slices.ContainsFunc(snaps.Serves, func(snap osdmap.SnapID) bool { return serves(other, snap) }) {
			flaw = fmt.Sprintf("has a clone for a snapshot that %s serves too", id)
		}
		return flaw == "" && id != s.Object
	})
	return flaw
}
