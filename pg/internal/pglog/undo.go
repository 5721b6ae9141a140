package pglog

import (
	"encoding/binary"
	"iter"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/spans"
)

// A write that reached fewer than k shards can be neither read nor finished. So a shard keeps what each entry
// replaces, in a generation of the object that shares its extents, until every shard has committed the entry.

// keyReplaced starts the metadata keys of Replaced records.
const keyReplaced = 'u'

// Replaced says what the generation of one entry holds, besides the object's info and size.
type Replaced struct {
	Counter uint64 `msgpack:"c"`
	Object  ID     `msgpack:"o"`
	// Whole says that it holds all of the object. Otherwise it holds Ranges and Keys.
	Whole  bool      `msgpack:"w"`
	Ranges spans.Set `msgpack:"r"`
	Keys   []Key     `msgpack:"k"`
	// Lost is what Log.Lost said of the object.
	Lost spans.Set `msgpack:"l"`
}

// names returns the object and its generation. Generation 1 is for staging, and counters start at 1.
func (l *Log) names(r *Replaced) (current, kept journal.Object) {
	current = l.Shard.Stored(r.Object)
	kept = current
	kept.Generation = r.Counter + 1
	return current, kept
}

func (l *Log) undoKey(counter uint64) []byte {
	return binary.BigEndian.AppendUint64(append(l.Shard.key(keyReplaced), 0), counter)
}

func (l *Log) loadUndos() {
	start, end := l.Shard.keyRange(keyReplaced)
	disk.Check(l.store.Scan(start, end, func(_, value []byte) bool {
		r := new(Replaced)
		disk.Decode(value, r)
		l.Undos = append(l.Undos, r)
		return true
	}))
}

// copy makes one generation equal to the other in all that the entry changes.
func (r *Replaced) copy(txn *journal.Txn, to, from journal.Object) {
	if r.Whole {
		txn.Clone(to, from)
		return
	}
	txn.CloneInfo(to, from)
	for _, part := range r.Ranges {
		txn.CloneRange(to, from, part.Offset, part.Length)
	}
	for _, key := range r.Keys {
		txn.CloneKey(to, from, journal.Space(key.Space), []byte(key.Key))
	}
}

// KeepReplaced saves what a shard's steps for an entry are about to replace. A creation replaces nothing.
func (l *Log) KeepReplaced(txn *journal.Txn, entry *Entry, steps []object.Step) {
	if entry.Prior.IsZero() {
		return
	}
	r := &Replaced{Counter: entry.Version.Counter, Object: entry.Object, Lost: l.Lost[entry.Object]}
	for _, step := range steps {
		switch step.Kind {
		case object.StepWrite, object.StepZero:
			r.Ranges = append(r.Ranges, object.Range{Offset: step.Offset, Length: step.Length})
		case object.StepTruncate:
			r.Ranges = append(r.Ranges, spans.From(step.Offset)...)
		case object.StepSetKey, object.StepDeleteKey:
			r.Keys = append(r.Keys, Key{step.Space, step.Key})
		default:
			r.Whole = true
		}
	}
	// No shard is longer than its object, and the old size cuts off whatever lies past it.
	if r.Ranges = spans.Subtract(spans.Union(r.Ranges), spans.From(entry.PriorSize)); r.Whole {
		r.Ranges, r.Keys = nil, nil
	}
	current, kept := l.names(r)
	r.copy(txn, kept, current)
	l.addUndo(txn, r)
}

func (l *Log) addUndo(txn *journal.Txn, r *Replaced) {
	txn.Put(l.undoKey(r.Counter), disk.Encode(r))
	l.Undos = append(l.Undos, r)
}

func (l *Log) undoOf(entry *Entry) *Replaced {
	if index := slices.IndexFunc(l.Undos, func(r *Replaced) bool { return r.Counter == entry.Version.Counter }); index >= 0 {
		return l.Undos[index]
	}
	return nil
}

// canRestore reports whether a shard has applied each of an object's entries, and still has what they replaced.
func (l *Log) canRestore(entries []*Entry) bool {
	first := entries[0]
	return l.Shard.Coded() && !first.Prior.IsZero() && !l.Missing.Has(first.Object) &&
		!slices.ContainsFunc(entries, func(entry *Entry) bool { return !entry.Prior.IsZero() && l.undoOf(entry) == nil })
}

func (l *Log) restore(txn *journal.Txn, entries []*Entry) {
	for _, entry := range slices.Backward(entries) {
		if entry.Prior.IsZero() {
			l.Remove(txn, entry.Object)
			continue
		}
		r := l.undoOf(entry)
		current, kept := l.names(r)
		r.copy(txn, current, kept)
		l.SetLost(txn, entry.Object, r.Lost)
	}
}

func (l *Log) dropUndos(txn *journal.Txn, unwanted func(*Replaced) bool) {
	l.Undos = slices.DeleteFunc(l.Undos, func(r *Replaced) bool {
		if !unwanted(r) {
			return false
		}
		_, kept := l.names(r)
		txn.Remove(kept)
		txn.Delete(l.undoKey(r.Counter))
		return true
	})
}

// Settle lets go of what the entries up to a version replaced, since every shard has committed them.
func (l *Log) Settle(txn *journal.Txn, through Version) {
	if l.Info.Settled.Before(through) {
		l.Info.Settled = through
	}
	l.dropUndos(txn, func(r *Replaced) bool { return r.Counter <= through.Counter })
}

// Unsettled yields the entries that some shards may not have committed, oldest first.
func (l *Log) Unsettled() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		l.scan(l.Info.Settled, func(entry *Entry, _ int) bool { return yield(entry) })
	}
}

// DropUndos lets go of all that the entries replaced.
func (l *Log) DropUndos(txn *journal.Txn) { l.dropUndos(txn, func(*Replaced) bool { return true }) }
