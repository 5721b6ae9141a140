package pglog

import (
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
)

// These serve the tools that read, export and import the PGs of a stopped OSD.

// Find reads the state of one PG, and returns nil if the store has none.
func Find(store disk.Store, shard Shard) *Log {
	log := New(store, shard, &osdmap.Pool{})
	if !disk.Load(store, shard.key(disk.KeyPG), &log.Record) {
		return nil
	}
	log.load()
	return log
}

// Install gives a log that was restarted from nothing the whole state of another copy.
func (l *Log) Install(txn *journal.Txn, record Record, results Results, entries []*Entry, missing []Missing) {
	l.Record, l.Results = record, results
	for _, entry := range entries {
		txn.Put(l.entryKey(entry.Version.Counter), disk.Encode(entry))
	}
	for _, item := range missing {
		l.SetMissing(txn, item)
	}
	l.checkpoint(txn)
}

// InstallPart is Install for a copy that may be wider than this PG. The store must show this PG's objects.
func (l *Log) InstallPart(txn *journal.Txn, record Record, results Results, entries []*Entry, missing []Missing) {
	hashBits := record.HashBits()
	record.Shard, record.PGNum = l.Shard, l.PGNum
	entries = slices.DeleteFunc(slices.Clone(entries), func(entry *Entry) bool { return !l.Covers(entry.Object) })
	missing = slices.DeleteFunc(slices.Clone(missing), func(item Missing) bool { return !l.Covers(item.Object) })
	if l.Install(txn, record, results, entries, missing); hashBits < l.HashBits() {
		l.narrow(hashBits, l.Missing)
		l.checkpoint(txn)
	}
}

// FindRecord reads no more of a PG than its record, and returns nil if the store has none.
func FindRecord(store disk.Store, shard Shard) *Record {
	if record := new(Record); disk.Load(store, shard.key(disk.KeyPG), record) {
		return record
	}
	return nil
}

// KeptFor returns the name under which a shard keeps what an entry replaced.
func (l *Log) KeptFor(r *Replaced) journal.Object {
	_, kept := l.names(r)
	return kept
}

// AdoptStaged takes the staged copy of an object for what an entry replaced.
func (l *Log) AdoptStaged(txn *journal.Txn, r *Replaced) {
	txn.Clone(l.KeptFor(r), l.Shard.Staged(r.Object))
	txn.Remove(l.Shard.Staged(r.Object))
	l.addUndo(txn, r)
}
