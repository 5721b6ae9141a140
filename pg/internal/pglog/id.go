package pglog

import (
	"encoding/binary"
	"fmt"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
)

// Version is a place in the log.
type Version = object.Version

// ID names an object within its PG. The zero ID sorts before every object.
type ID struct {
	Hash      uint32 `msgpack:"h"`
	Namespace string `msgpack:"s"`
	Name      string `msgpack:"n"`
	// Snap is zero for the head.
	Snap uint64 `msgpack:"p"`
}

// IDOf returns the id of an object's head.
func IDOf(name object.Name) ID {
	return ID{Hash: osdmap.HashObject(name.Namespace, name.Name), Namespace: name.Namespace, Name: name.Name}
}

// Compare gives the order in which the store keeps objects and backfill walks them.
func (id ID) Compare(other ID) int { return Shard{}.Stored(id).Compare(Shard{}.Stored(other)) }

// Head returns the id of the same object's head.
func (id ID) Head() ID { return id.At(0) }

// At returns the id of one of the same object's clones.
func (id ID) At(snap uint64) ID {
	id.Snap = snap
	return id
}

func (id ID) String() string {
	switch {
	case id.Snap != 0:
		return fmt.Sprintf("%s@%d", id.Head(), id.Snap)
	case id.Namespace == "":
		return fmt.Sprintf("%q", id.Name)
	}
	return fmt.Sprintf("%q/%q", id.Namespace, id.Name)
}

// Shard names one OSD's part of a PG.
type Shard struct {
	PG    osdmap.PGID  `msgpack:"pg"`
	Index osdmap.Shard `msgpack:"index"`
}

// Compare orders shards by PG, then by index.
func (s Shard) Compare(other Shard) int {
	if order := s.PG.Compare(other.PG); order != 0 {
		return order
	}
	return int(s.Index) - int(other.Index)
}

// Coded reports whether the shard is one of an erasure code, and not a whole copy.
func (s Shard) Coded() bool { return s.Index != osdmap.NoShard }

// Stored returns the name under which the shard keeps an object.
func (s Shard) Stored(id ID) journal.Object {
	return journal.Object{Pool: int64(s.PG.Pool), Shard: int8(s.Index), Hash: id.Hash, Namespace: id.Namespace, Name: id.Name, Snap: id.Snap}
}

// Staged returns the name under which an object is put together while it arrives in pieces.
func (s Shard) Staged(id ID) journal.Object {
	name := s.Stored(id)
	name.Generation = 1
	return name
}

func (s Shard) key(kind byte) []byte {
	key := binary.BigEndian.AppendUint64(append(make([]byte, 0, 24), kind), uint64(s.PG.Pool))
	return append(binary.BigEndian.AppendUint32(key, s.PG.Seed), byte(s.Index))
}

// keyRange returns the bounds of the shard's keys of one kind. Each has a zero byte after the prefix.
func (s Shard) keyRange(kind byte) (start, end []byte) {
	return append(s.key(kind), 0), append(s.key(kind), 1)
}
