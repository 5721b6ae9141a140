// Package pglog is the durable state of one member of a PG: its info, log, missing set and table of
// results, and the rules for bringing its log level with another.
//
// Methods change the state in memory at once, and add the same change to a transaction. Entries are not
// held in memory, so methods that read them need every earlier transaction to have been synced. A Log is for one
// goroutine at a time.
//
// The invariant: each object that the copy holds (Info.Holds) is on disk as the log's newest entry for it
// left it, or else is in the missing set.
package pglog

import (
	"encoding/binary"
	"iter"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/spans"
)

const (
	// saveEvery is the most entries between two checkpoints. Loading replays those after the last.
	saveEvery = 128
	// A page of the log closes at either bound.
	pageEntries = 1000
	pageBytes   = 1 << 20
	// trimBatch is the most entries by which a log outgrows its length before it is trimmed.
	trimBatch = 256
)

// Record is the part of the state that is stored under one key.
type Record struct {
	Shard Shard `msgpack:"shard"`
	// PGNum is the pool's PG count, which bounds this PG's objects even after the pool has gone.
	PGNum     uint32           `msgpack:"pg_num"`
	Info      Info             `msgpack:"info"`
	Intervals interval.History `msgpack:"intervals"`
	// Staged lists the objects of which some pieces have arrived.
	Staged []ID `msgpack:"staged"`
}

// Log is one member's state.
type Log struct {
	Record
	Results Results
	Missing MissingSet
	// Lost holds the bytes of stored objects that are only zeros in place of what no copy could give.
	Lost map[ID]spans.Set
	// Undos holds, oldest first, what a shard keeps of the objects that its newest entries have changed.
	Undos []*Replaced

	store   disk.Store
	unsaved int
}

// New returns the state of a member that has nothing. It is not stored until Save.
func New(store disk.Store, shard Shard, pool *osdmap.Pool) *Log {
	record := Record{Shard: shard, PGNum: pool.PGNum, Info: Info{History: History{Created: pool.Created}}}
	return &Log{Record: record, Missing: MissingSet{}, Lost: map[ID]spans.Set{}, store: store}
}

// LoadAll reads the state of every PG in a store, in order.
func LoadAll(store disk.Store) []*Log {
	var logs []*Log
	disk.Check(store.Scan([]byte{disk.KeyPG}, []byte{disk.KeyPG + 1}, func(_, value []byte) bool {
		log := &Log{Missing: MissingSet{}, Lost: map[ID]spans.Set{}, store: store}
		disk.Decode(value, &log.Record)
		logs = append(logs, log)
		return true
	}))
	for _, log := range logs {
		log.load()
	}
	return logs
}

// load reads all that goes with the record.
func (l *Log) load() {
	l.replay()
	l.loadMissing()
	l.loadLost()
	l.loadUndos()
}

// savedResults is the stored table of results. It can be large, so it is saved less often than the record.
type savedResults struct {
	At      Version `msgpack:"at"`
	Results Results `msgpack:"results"`
}

// replay brings the results and the info, each from where it was saved, to the end of the log.
func (l *Log) replay() {
	var saved savedResults
	disk.Load(l.store, l.Shard.key(disk.KeyResults), &saved)
	l.Results = saved.Results
	l.scan(saved.At, func(entry *Entry, _ int) bool {
		if l.Info.LastUpdate.Before(entry.Version) {
			l.Info.advance(entry)
		}
		l.Results.advance(entry)
		l.unsaved++
		return true
	})
}

// Save stores the record.
func (l *Log) Save(txn *journal.Txn) { txn.Put(l.Shard.key(disk.KeyPG), disk.Encode(&l.Record)) }

// checkpoint stores the record and the results, so that neither needs any entry so far.
func (l *Log) checkpoint(txn *journal.Txn) {
	l.Save(txn)
	txn.Put(l.Shard.key(disk.KeyResults), disk.Encode(&savedResults{l.Info.LastUpdate, l.Results}))
	l.unsaved = 0
}

func (l *Log) entryKey(counter uint64) []byte {
	return binary.BigEndian.AppendUint64(append(l.Shard.key(disk.KeyLogEntry), 0), counter)
}

func (l *Log) advance(entry *Entry) {
	l.Info.advance(entry)
	l.Results.advance(entry)
	l.unsaved++
}

// Append adds an entry whose change the caller puts in the same transaction.
func (l *Log) Append(txn *journal.Txn, entry *Entry) {
	txn.Put(l.entryKey(entry.Version.Counter), disk.Encode(entry))
	if entry.Settled != nil {
		l.Settle(txn, *entry.Settled)
	}
	if l.advance(entry); l.unsaved >= saveEvery {
		l.checkpoint(txn)
	}
}

func (l *Log) scan(after Version, visit func(entry *Entry, size int) bool) {
	_, end := l.Shard.keyRange(disk.KeyLogEntry)
	disk.Check(l.store.Scan(l.entryKey(after.Counter+1), end, func(_, value []byte) bool {
		entry := new(Entry)
		disk.Decode(value, entry)
		return !l.Covers(entry.Object) || visit(entry, len(value))
	}))
}

// Entries yields the whole log, oldest first.
func (l *Log) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		l.scan(l.Info.Tail, func(entry *Entry, _ int) bool { return yield(entry) })
	}
}

// Page returns the next entries after a version, which must not be before the tail.
func (l *Log) Page(after Version) []*Entry {
	var page []*Entry
	var bytes int
	l.scan(after, func(entry *Entry, size int) bool {
		page, bytes = append(page, entry), bytes+size
		return len(page) < pageEntries && bytes < pageBytes
	})
	return page
}

// Newest returns the last stored entry for an object, or nil. It reads the whole log.
func (l *Log) Newest(id ID) (newest *Entry) {
	l.scan(l.Info.Tail, func(entry *Entry, _ int) bool {
		if entry.Object == id {
			newest = entry
		}
		return true
	})
	return newest
}

// TrimPoint returns the tail that leaves the log about keep entries long, or the zero Version if it is not
// yet worth trimming. Entries after committed stay, because they could still turn out to be divergent.
func (l *Log) TrimPoint(keep int, committed uint64) Version {
	head, tail := l.Info.LastUpdate.Counter, l.Info.Tail.Counter
	to := min(committed, head-min(head, uint64(keep)))
	if to <= tail+uint64(min(keep/8, trimBatch)) {
		return Version{}
	}
	return l.Info.VersionAt(to)
}

// Trim drops the entries up to a version.
func (l *Log) Trim(txn *journal.Txn, to Version) {
	if !l.Info.Tail.Before(to) {
		return
	}
	txn.DeleteRange(l.entryKey(l.Info.Tail.Counter), l.entryKey(to.Counter+1))
	l.Info.Tail = to
	l.Info.keepRuns(func(end Version) bool { return !end.Before(to) })
	l.checkpoint(txn)
}

// Restart empties the log and makes it continue from another member's, for backfill to follow. The
// objects stay, since backfill skips those that are still right.
func (l *Log) Restart(txn *journal.Txn, from *Info, results *Results) {
	txn.DeleteRange(l.Shard.keyRange(disk.KeyLogEntry))
	txn.DeleteRange(l.Shard.keyRange(disk.KeyMissing))
	clear(l.Missing)
	l.DropUndos(txn)
	l.Info = Info{
		LastUpdate: from.LastUpdate, Tail: from.LastUpdate, Incomplete: true,
		Objects: from.Objects, Bytes: from.Bytes, Clones: from.Clones, History: l.Info.History,
	}
	l.Results = results.Clone()
	l.checkpoint(txn)
}

// Erase removes the record of a PG that has been restarted from nothing and has no objects left.
func (l *Log) Erase(txn *journal.Txn) {
	txn.Delete(l.Shard.key(disk.KeyPG))
	txn.Delete(l.Shard.key(disk.KeyResults))
}

// SetStaged records whether part of an object lies staged, so that it cannot be left behind.
func (l *Log) SetStaged(txn *journal.Txn, id ID, staged bool) {
	l.Staged = slices.DeleteFunc(l.Staged, func(other ID) bool { return other == id })
	if staged {
		l.Staged = append(l.Staged, id)
	}
	l.Save(txn)
}

// DropStaged removes the objects that arrived in part. The caller saves the record.
func (l *Log) DropStaged(txn *journal.Txn) {
	for _, id := range l.Staged {
		txn.Remove(l.Shard.Staged(id))
	}
	l.Staged = nil
}

// Objects visits in order the PG's stored objects that come after an id.
func (l *Log) Objects(after ID, visit func(ID, disk.Object) bool) {
	from := after
	if first := (ID{Hash: l.Shard.PG.Seed}); from.Compare(first) < 0 {
		from = first
	}
	disk.Check(l.store.Objects(l.Shard.Stored(from), func(name journal.Object, row journal.Stat) bool {
		id := ID{name.Hash, name.Namespace, name.Name, name.Snap}
		if !l.Covers(id) {
			return false
		}
		return id == after || name.Generation != 0 || visit(id, disk.Describe(name, row))
	}))
}
