package pglog

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"shoal/journal"
	"shoal/pg/internal/disk"
)

// Missing describes an object that a member's disk has fallen behind on.
type Missing struct {
	Object ID `msgpack:"o"`
	// Need is the version that the log calls for, and Size its size.
	Need Version `msgpack:"n"`
	Size int64   `msgpack:"s"`
	// Have is the version on disk, if any, and Dirty says where it may differ from Need.
	Have  Version `msgpack:"h"`
	Dirty Dirty   `msgpack:"d"`
	// Born, if known, is the entry that created a head. An older copy is of a namesake since deleted. Clones have none.
	Born Version `msgpack:"b"`
}

// MissingSet holds a member's missing objects.
type MissingSet map[ID]Missing

// Has reports whether an object is missing.
func (s MissingSet) Has(id ID) bool {
	_, missing := s[id]
	return missing
}

// Sorted returns the set in the order of the log.
func (s MissingSet) Sorted() []Missing {
	return slices.SortedFunc(maps.Values(s), func(a, b Missing) int {
		return cmp.Or(a.Need.Compare(b.Need), a.Object.Compare(b.Object))
	})
}

// Follow accounts for an entry whose change was not applied.
func (s MissingSet) Follow(entry *Entry) {
	item, known := s[entry.Object]
	if !known {
		item = Missing{Object: entry.Object, Have: entry.Prior}
	}
	if entry.Prior.IsZero() && entry.Object.Snap == 0 {
		item.Born = entry.Version
	}
	item.Need, item.Size, item.Dirty = entry.After().Version, entry.Size, item.Dirty.Union(entry.Dirty)
	// The disk can already hold this version, if one peering took it for divergent and the next did not.
	if entry.Deleted || item.Have == item.Need {
		delete(s, entry.Object)
	} else {
		s[entry.Object] = item
	}
}

func (l *Log) missingKey(id ID) []byte { return l.objectKey(disk.KeyMissing, id) }

func (l *Log) objectKey(kind byte, id ID) []byte {
	key := binary.BigEndian.AppendUint32(append(l.Shard.key(kind), 0), id.Hash)
	key = binary.BigEndian.AppendUint64(key, id.Snap)
	return append(append(append(key, byte(len(id.Namespace))), id.Namespace...), id.Name...)
}

func (l *Log) loadMissing() {
	start, end := l.Shard.keyRange(disk.KeyMissing)
	disk.Check(l.store.Scan(start, end, func(_, value []byte) bool {
		var item Missing
		disk.Decode(value, &item)
		l.Missing[item.Object] = item
		return true
	}))
}

// SetMissing records an object as missing.
func (l *Log) SetMissing(txn *journal.Txn, item Missing) {
	l.Missing[item.Object] = item
	txn.Put(l.missingKey(item.Object), disk.Encode(&item))
}

// Recovered records on disk that an object is no longer missing. The caller takes it out of Missing once
// the transaction is synced, since until then the object cannot be read.
func (l *Log) Recovered(txn *journal.Txn, id ID) {
	if l.Missing.Has(id) {
		txn.Delete(l.missingKey(id))
	}
}

// ClearMissing records that an object is no longer missing.
func (l *Log) ClearMissing(txn *journal.Txn, id ID) {
	l.Recovered(txn, id)
	delete(l.Missing, id)
}

// follow accounts for entries that come without their changes. A deletion or a clone is carried out; any other change
// leaves the object missing. Only each object's last state is stored, however many entries name it.
func (l *Log) follow(txn *journal.Txn, entries []*Entry) {
	var touched []ID
	wasMissing := map[ID]bool{}
	for _, entry := range entries {
		if !l.Info.Holds(entry.Object) {
			continue
		}
		if _, seen := wasMissing[entry.Object]; !seen {
			touched, wasMissing[entry.Object] = append(touched, entry.Object), l.Missing.Has(entry.Object)
		}
		if l.cloneLocally(txn, entry) {
			continue
		}
		if l.Missing.Follow(entry); entry.Deleted {
			l.Remove(txn, entry.Object)
		}
	}
	for _, id := range touched {
		if item, missing := l.Missing[id]; missing {
			l.SetMissing(txn, item)
		} else if wasMissing[id] {
			txn.Delete(l.missingKey(id))
		}
	}
}

// cloneLocally carries out an entry that makes a clone, from the head that this copy has. Otherwise recovery or a
// deletion could replace the head first, and leave what a snapshot holds with fewer copies than it was acknowledged
// with. If the head has fallen behind, the clone is missing by as much, and can be reverted to.
func (l *Log) cloneLocally(txn *journal.Txn, entry *Entry) bool {
	head := entry.Object.Head()
	if entry.Object == head || !entry.Prior.IsZero() || entry.Deleted {
		return false
	}
	made := entry.After()
	switch behind, missing := l.Missing[head]; {
	case !missing:
		delete(l.Missing, entry.Object)
	case l.Shard.Coded() || behind.Have.IsZero() || behind.Have.Before(behind.Born) || l.writtenAfter(behind, entry):
		return false
	default:
		made.Version, made.Snaps = behind.Have, &disk.Snaps{Serves: entry.Snaps.Serves, Of: behind.Have}
		// The store does not show a head that this transaction rolls back. The clone then has the entry's time.
		if stored := disk.Stat(l.store, l.Shard.Stored(head)); stored.Version == behind.Have {
			made.Modified = stored.Modified
		}
		l.Missing[entry.Object] = Missing{Object: entry.Object, Need: entry.Version, Size: entry.Size, Have: behind.Have, Dirty: behind.Dirty}
	}
	name := l.Shard.Stored(entry.Object)
	txn.Clone(name, l.Shard.Stored(head))
	made.Stamp(txn, name)
	l.SetLost(txn, entry.Object, l.Lost[head])
	return true
}

// writtenAfter reports whether a missing head may hold a divergent write that followed one of a clone's snapshots. It is
// then no stand-in for the clone, and must not replace the one that was made for that write.
func (l *Log) writtenAfter(head Missing, clone *Entry) bool {
	if !head.Dirty.All {
		return false
	}
	// The store still shows a write that this transaction rolls back, but at another version.
	stored := disk.Stat(l.store, l.Shard.Stored(head.Object))
	follows := stored.Snaps.OrNone()
	return stored.Version == head.Have && max(follows.Pool, follows.SelfManaged) >= clone.Snaps.Serves[0]
}

// AppendUnapplied adds an entry that comes without its change.
func (l *Log) AppendUnapplied(txn *journal.Txn, entry *Entry) {
	l.follow(txn, []*Entry{entry})
	l.Append(txn, entry)
}
