package disk

import (
	"encoding/binary"
	"fmt"
	"slices"

	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
)

// Object describes a stored object. Its Version is zero if it is absent.
type Object struct {
	Version object.Version
	// Size is that of the whole object, even on a shard.
	Size     int64
	Modified int64
	Snaps    *Snaps
}

// Snaps is an object's snapshot metadata, and nil if no snapshot has touched it. It is never changed in place.
type Snaps struct {
	// A head was last written after these snapshots, the newest of each kind, so it is in none up to them.
	Pool        osdmap.SnapID `msgpack:"p"`
	SelfManaged osdmap.SnapID `msgpack:"m"`
	// A clone Serves these snapshots, in rising order. It holds what the head did at version Of.
	Serves []osdmap.SnapID `msgpack:"s"`
	Of     object.Version  `msgpack:"v"`
}

// OrNone returns the zero Snaps in place of nil.
func (s *Snaps) OrNone() Snaps {
	if s == nil {
		return Snaps{}
	}
	return *s
}

// Equal takes nil for the zero Snaps.
func (s *Snaps) Equal(other *Snaps) bool {
	a, b := s.OrNone(), other.OrNone()
	return a.Pool == b.Pool && a.SelfManaged == b.SelfManaged && a.Of == b.Of && slices.Equal(a.Serves, b.Serves)
}

// An object's info has big-endian numbers. Only a shard has the size, and only format 2 the Snaps.
//
//	| format | epoch (4) | counter (8) | modified (8) | size (8) | Snaps |
const (
	plainInfo  = 1
	snapsInfo  = 2
	infoLength = 1 + 4 + 8 + 8
)

// Exists reports whether the object is there.
func (o Object) Exists() bool { return !o.Version.IsZero() }

// Stamp records all that describes the object, but for the size of a whole copy.
func (o Object) Stamp(txn *journal.Txn, name journal.Object) {
	info := append(make([]byte, 0, infoLength+8), plainInfo)
	info = binary.BigEndian.AppendUint32(info, o.Version.Epoch)
	info = binary.BigEndian.AppendUint64(info, o.Version.Counter)
	info = binary.BigEndian.AppendUint64(info, uint64(o.Modified))
	if name.Shard >= 0 {
		info = binary.BigEndian.AppendUint64(info, uint64(o.Size))
	}
	if o.Snaps != nil {
		info[0] = snapsInfo
		info = Must(codec.Append(info, o.Snaps))
	}
	txn.SetInfo(name, info)
}

// Describe reads an object's row.
func Describe(name journal.Object, row journal.Stat) Object {
	info, fixed := row.Info, infoLength
	if name.Shard >= 0 {
		fixed += 8
	}
	if (len(info) != fixed || info[0] != plainInfo) && (len(info) <= fixed || info[0] != snapsInfo) {
		Check(fmt.Errorf("%w: object %s has no readable version", journal.ErrCorrupt, name))
	}
	o := Object{
		Version:  object.Version{Epoch: binary.BigEndian.Uint32(info[1:]), Counter: binary.BigEndian.Uint64(info[5:])},
		Size:     row.Size,
		Modified: int64(binary.BigEndian.Uint64(info[13:])),
	}
	if name.Shard >= 0 {
		o.Size = int64(binary.BigEndian.Uint64(info[infoLength:]))
	}
	if info[0] == snapsInfo {
		o.Snaps = new(Snaps)
		Decode(info[fixed:], o.Snaps)
	}
	return o
}
