package pglog

import (
	"slices"

	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/spans"
)

// Divergence is what was done about an object's divergent entries: those in this log that the
// authoritative one lacks. None of them was ever acknowledged.
type Divergence int

// The five cases, in the order in which they are tried. A shard tries RolledBack first.
const (
	// Superseded: the authoritative log has a newer entry for the object, which will be fetched.
	Superseded Divergence = iota
	// Uncreated: the entries created the object, so it is deleted.
	Uncreated
	// StillMissing: the object was missing already, and is now needed at the version before them.
	StillMissing
	// RolledBack: every entry could be undone in place.
	RolledBack
	// Discarded: the copy is no good, and is missing at the version before them.
	Discarded
)

// Merge makes this log agree with an authoritative one as far as a page of it. The page holds the entries
// after a version that both logs have. Merge reports how each object with divergent entries was settled.
//
// A log may take several pages to come level. Each leaves a state that could have arisen from writes, so
// stopping between two is safe, though it can leave an object unfound; see docs/peering.md.
func (l *Log) Merge(txn *journal.Txn, after Version, page []*Entry) []Divergence {
	if after == l.Info.LastUpdate && len(page) == 0 {
		l.Save(txn)
		return nil
	}
	var cases []Divergence
	if after != l.Info.LastUpdate {
		cases = l.rewind(txn, after, page)
	}
	for _, entry := range page {
		if l.advance(entry); !entry.StandIn() {
			txn.Put(l.entryKey(entry.Version.Counter), disk.Encode(entry))
		}
	}
	l.follow(txn, slices.DeleteFunc(slices.Clone(page), (*Entry).StandIn))
	l.checkpoint(txn)
	return cases
}

func (l *Log) rewind(txn *journal.Txn, to Version, page []*Entry) []Divergence {
	var order []ID
	divergent := map[ID][]*Entry{}
	l.scan(to, func(entry *Entry, _ int) bool {
		if divergent[entry.Object] == nil {
			order = append(order, entry.Object)
		}
		divergent[entry.Object] = append(divergent[entry.Object], entry)
		l.Info.Count(entry.Object, -entry.ObjectsAdded(), entry.PriorSize-entry.Size)
		return true
	})
	txn.DeleteRange(l.entryKey(to.Counter+1), l.entryKey(l.Info.LastUpdate.Counter+1))
	if l.Info.LastUpdate = to; to.Before(l.Info.Settled) {
		l.Info.Settled = to
	}
	l.Info.keepRuns(func(end Version) bool { return end.Epoch < to.Epoch })
	l.Results.dropAll(func(k *Kept) bool { return to.Before(k.At) })

	var cases []Divergence
	for _, id := range order {
		if l.Info.Holds(id) {
			superseded := slices.ContainsFunc(page, func(entry *Entry) bool { return entry.Object == id })
			cases = append(cases, l.settle(txn, divergent[id], superseded))
		}
	}
	l.dropUndos(txn, func(r *Replaced) bool { return r.Counter > to.Counter })
	return cases
}

// settle deals with one object's divergent entries, oldest first.
func (l *Log) settle(txn *journal.Txn, entries []*Entry, superseded bool) Divergence {
	first := entries[0]
	name := l.Shard.Stored(first.Object)
	switch {
	case l.canRestore(entries):
		l.restore(txn, entries)
		return RolledBack
	case superseded:
		l.needPrior(txn, entries)
		return Superseded
	case first.Prior.IsZero():
		l.Remove(txn, first.Object)
		l.ClearMissing(txn, first.Object)
		return Uncreated
	case l.Missing.Has(first.Object):
		l.needPrior(txn, entries)
		return StillMissing
	case !l.Shard.Coded() && !slices.ContainsFunc(entries, func(entry *Entry) bool { return entry.Undo == nil }):
		txn.Truncate(name, first.PriorSize)
		l.SetLost(txn, first.Object, spans.Subtract(l.Lost[first.Object], spans.From(first.PriorSize)))
		disk.Object{Version: first.Prior, Modified: first.Undo.Modified, Snaps: first.Undo.Snaps}.Stamp(txn, name)
		return RolledBack
	}
	l.needPrior(txn, entries)
	return Discarded
}

// needPrior marks an object missing at the version before its divergent entries. Its bytes stay until the
// right ones arrive: should every other copy be lost, they are the best that the operator can revert to.
func (l *Log) needPrior(txn *journal.Txn, entries []*Entry) {
	first, last := entries[0], entries[len(entries)-1]
	item, wasMissing := l.Missing[first.Object]
	if !wasMissing {
		item = Missing{Object: first.Object, Have: last.After().Version}
	}
	item.Need, item.Size = first.Prior, first.PriorSize
	if item.Have == item.Need {
		l.ClearMissing(txn, first.Object)
		return
	}
	if !wasMissing || item.Have.IsZero() || item.Need.Before(item.Have) {
		item.Dirty = Dirty{All: true}
	}
	if item.Need.Before(item.Born) {
		item.Born = Version{}
	}
	l.SetMissing(txn, item)
}
