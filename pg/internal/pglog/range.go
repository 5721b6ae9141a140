package pglog

import (
	"maps"
	"math/bits"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
)

// The record of a PG says which range of hashes it covers, and the ranges on a disk do not overlap. A split or a
// merge takes several transactions, and the one that changes the range of the lowest PG decides it. Whatever a crash
// leaves on either side of that is a record within the range of a lower PG, or a key outside the range of its own.
// Both are void.

func (r *Record) pool() *osdmap.Pool { return &osdmap.Pool{ID: r.Shard.PG.Pool, PGNum: r.PGNum} }

// Covers reports whether an object belongs to the PG.
func (r *Record) Covers(id ID) bool { return r.pool().PGOf(id.Hash) == r.Shard.PG }

// HashBits is how many bits of a hash select the PG. The more, the narrower it is.
func (r *Record) HashBits() int { return r.pool().HashBits(r.Shard.PG.Seed) }

// Wider reports whether the pool has split the PG since the record was made.
func (r *Record) Wider(pool *osdmap.Pool) bool {
	return r.Shard.PG.Seed < pool.PGNum && r.HashBits() < pool.HashBits(r.Shard.PG.Seed)
}

// Narrower reports whether the pool has merged the PG with others since the record was made.
func (r *Record) Narrower(pool *osdmap.Pool) bool {
	return r.Shard.PG.Seed >= pool.PGNum || r.HashBits() > pool.HashBits(r.Shard.PG.Seed)
}

// InLower reports whether a lower PG covers the hash that equals this one's number. Find returns nil for a shard
// with no record.
func (s Shard) InLower(find func(Shard) *Record) bool {
	for lower := s; lower.PG.Seed > 0; {
		lower.PG.Seed &^= 1 << (bits.Len32(lower.PG.Seed) - 1)
		if other := find(lower); other != nil && other.Covers(ID{Hash: s.PG.Seed}) {
			return true
		}
	}
	return false
}

// Tidy clears away what is void, and returns the logs that are not.
func Tidy(logs []*Log, out *Batches) []*Log {
	records := make(map[Shard]*Record, len(logs))
	for _, l := range logs {
		records[l.Shard] = &l.Record
	}
	var valid []*Log
	for _, l := range logs {
		if l.Shard.InLower(func(shard Shard) *Record { return records[shard] }) {
			l.eraseKeys(out.Txn())
		} else {
			l.DropForeign(out)
			valid = append(valid, l)
		}
	}
	return valid
}

// eraseKeys leaves the objects, which another PG has taken over.
func (l *Log) eraseKeys(txn *journal.Txn) {
	for _, kind := range []byte{disk.KeyLogEntry, disk.KeyMissing, disk.KeyLost, keyReplaced} {
		txn.DeleteRange(l.Shard.keyRange(kind))
	}
	l.Erase(txn)
}

// DropForeign forgets the objects outside the PG's range. Their entries stay until they are trimmed, but no scan
// shows them.
func (l *Log) DropForeign(out *Batches) {
	for _, id := range sortedIDs(l.Missing) {
		if !l.Covers(id) {
			l.ClearMissing(out.Txn(), id)
		}
	}
	for _, id := range sortedIDs(l.Lost) {
		if !l.Covers(id) {
			l.SetLost(out.Txn(), id, nil)
		}
	}
	l.Undos = slices.DeleteFunc(l.Undos, func(r *Replaced) bool {
		if !l.Covers(r.Object) {
			out.Txn().Delete(l.undoKey(r.Counter))
		}
		return !l.Covers(r.Object)
	})
}

func sortedIDs[V any](set map[ID]V) []ID { return slices.SortedFunc(maps.Keys(set), ID.Compare) }
