package pglog

import (
	"iter"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
)

// Find reads the state of one PG, and returns nil if the store has none.
func Find(store disk.Store, shard Shard) *Log {
	log := New(store, shard, &osdmap.Pool{})
	if !disk.Load(store, shard.key(disk.KeyPG), &log.Record) {
		return nil
	}
	log.replay()
	log.loadMissing()
	log.loadLost()
	log.loadUndos()
	return log
}

// Entries yields the whole log, oldest first.
func (l *Log) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		l.scan(l.Info.Tail, func(entry *Entry, _ int) bool { return yield(entry) })
	}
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
