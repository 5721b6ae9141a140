package pglog

import (
	"slices"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
)

// Split divides a copy that is Wider than its pool allows, and returns the new PGs' parts. The store must show all
// that has been written to it. No object is touched.
//
// Each part keeps the head, the tail and the runs of the log, and only the entries of its own objects. So two members
// compare after the split as they did before it, however far behind one of them was.
func (l *Log) Split(pool *osdmap.Pool, epoch osdmap.Epoch, out *Batches) (children []*Log) {
	l.DropStaged(out.Txn())
	l.Info.History.Split = epoch
	bySeed := map[uint32]*Log{}
	for _, seed := range pool.Offspring(l.Shard.PG.Seed, l.PGNum)[1:] {
		child := New(l.store, Shard{osdmap.PGID{Pool: pool.ID, Seed: seed}, l.Shard.Index}, pool)
		child.Info, child.Intervals, child.Results = l.Info, l.Intervals, l.Results
		child.Info.History.Created, child.Intervals.Past = epoch, slices.Clone(l.Intervals.Past)
		children, bySeed[seed] = append(children, child), child
	}
	heir := func(id ID) *Log { return bySeed[pool.PGOf(id.Hash).Seed] }
	for _, child := range children {
		// The record goes first, so that no key is ever left without one.
		child.narrow(l.HashBits(), l.Missing)
		child.checkpoint(out.Txn())
	}
	for entry := range l.Entries() {
		if child := heir(entry.Object); child != nil {
			out.Txn().Put(child.entryKey(entry.Version.Counter), disk.Encode(entry))
		}
	}
	for _, id := range sortedIDs(l.Missing) {
		if child := heir(id); child != nil {
			child.SetMissing(out.Txn(), l.Missing[id])
		}
	}
	for _, id := range sortedIDs(l.Lost) {
		if child := heir(id); child != nil {
			child.SetLost(out.Txn(), id, l.Lost[id])
		}
	}
	for _, r := range l.Undos {
		if child := heir(r.Object); child != nil {
			child.addUndo(out.Txn(), r)
		}
	}
	was := l.HashBits()
	l.PGNum = pool.PGNum
	l.narrow(was, l.Missing)
	l.checkpoint(out.Txn())
	l.DropForeign(out)
	return children
}

// narrow cuts the results and the info down to the record's range, given the width and the missing set that they
// went with. LastBackfill needs no change, since all PGs order objects alike.
func (l *Log) narrow(hashBits int, missing MissingSet) {
	l.Results = l.Results.only(l.Covers)
	damage := &l.Info.History.Damage
	damage.Findings = slices.DeleteFunc(slices.Clone(damage.Findings), func(found Finding) bool { return !l.Covers(found.Object) })
	if l.Info.Incomplete {
		// It cannot count what it does not have. The primary tells it when it activates.
		shift := l.HashBits() - hashBits
		l.Info.Objects, l.Info.Bytes, l.Info.Clones = l.Info.Objects>>shift, l.Info.Bytes>>shift, l.Info.Clones>>shift
		return
	}
	l.Info.Objects, l.Info.Bytes, l.Info.Clones = 0, 0, 0
	for id, item := range missing {
		if l.Covers(id) {
			l.Info.Count(id, 1, item.Size)
		}
	}
	l.Objects(ID{}, func(id ID, stored disk.Object) bool {
		if !missing.Has(id) {
			l.Info.Count(id, 1, stored.Size)
		}
		return true
	})
}

// TakeCounts adopts the statistics of a whole copy whose log ends at the same place, and reports whether they differed.
func (i *Info) TakeCounts(from *Info) bool {
	differed := i.Objects != from.Objects || i.Bytes != from.Bytes || i.Clones != from.Clones
	i.Objects, i.Bytes, i.Clones = from.Objects, from.Bytes, from.Clones
	return differed
}

// StandIn reports whether the entry only marks the end of a run whose last entry went to another PG in a split. It
// changes no object, and is never stored.
func (e *Entry) StandIn() bool { return e.Object == ID{} }

// PageToFollow is Page for another member to Merge. It is empty only at the end of the log, and has stand-ins.
func (l *Log) PageToFollow(after Version) []*Entry {
	page := l.Page(after)
	through := l.Info.LastUpdate
	if len(page) > 0 {
		through = page[len(page)-1].Version
	}
	for _, end := range l.Info.runEnds() {
		index, stored := slices.BinarySearchFunc(page, end, func(entry *Entry, end Version) int { return entry.Version.Compare(end) })
		if !stored && after.Before(end) && !through.Before(end) && l.Info.mayLack(end) {
			page = slices.Insert(page, index, &Entry{Version: end, Deleted: true})
		}
	}
	return page
}

// Adjoins reports whether one stored entry, or the tail, can be followed by another.
func (i *Info) Adjoins(last, next Version) bool {
	return last.Epoch <= next.Epoch && last.Counter < next.Counter && (last.Counter+1 == next.Counter || i.mayLack(i.VersionAt(next.Counter-1)))
}

// EndsAt reports whether a stored entry, or the tail, can be the last.
func (i *Info) EndsAt(last Version) bool {
	return last == i.LastUpdate || last.Before(i.LastUpdate) && last.Counter < i.LastUpdate.Counter && i.mayLack(i.LastUpdate)
}

// mayLack reports whether a split can have taken the entry with a version out of the log.
func (i *Info) mayLack(version Version) bool { return osdmap.Epoch(version.Epoch) < i.History.Split }
