package format

import (
	"encoding/binary"
	"fmt"
)

// More keys of a head's attributes.
//
//	x          XattrIndex: the extended attributes
//	x/<name>   the value of one
//	b          Allocation: how much of a sparse file is data
//	v          empty: a count found no data and no claim. Whatever stores either erases it
//	d          the truncate_seq of the last cut that removed dead writers' bytes
//	k          LockTable
//	w          the revision: a random number that is replaced whenever the file's bytes are changed
//	g          the client that last wrote the object (data objects)
//	h          SnapshotTable
//	j/<page>   Runs (joined files)
//	z/<mark>   a count that rises while the writer with this Mark lives; Abandoned once it has given up
const (
	KeyXattrs     = "x"
	PrefixXattr   = "x/"
	KeyAllocation = "b"
	KeyVoid       = "v"
	KeySwept      = "d"
	KeyLocks      = "k"
	KeyRevision   = "w"
	KeyWriter     = "g"
	KeySnapshots  = "h"
	// PrefixMark sorts after all other keys, so that a listing of marks has nothing else.
	PrefixMark = "z/"
)

// Allocation is how many bytes of a file are not holes. It holds for one truncate_seq; a file with none that
// holds counts as all data. The value of each claim has the Counts that add up to it.
type Allocation struct {
	Sequence uint64
	// Bytes is a multiple of BlockSize. Zero stands for SomeData unless the head has KeyVoid.
	Bytes int64
	// Head is the part of Bytes that is in the head.
	Head uint32
}

const (
	// BlockSize is the unit in which data is counted.
	BlockSize = 512
	// SomeData stands for bytes that may have been written and not yet counted. Programs take a file with no
	// blocks for one big hole, and do not read it.
	SomeData = 1
)

// Encode returns the stored form, which sorts by Sequence and then Bytes.
func (a Allocation) Encode() []byte {
	return binary.BigEndian.AppendUint32(Extent{a.Sequence, a.Bytes}.Encode(), a.Head)
}

// DecodeAllocation reads an Allocation, and reports whether it holds under a truncate_seq.
func DecodeAllocation(raw []byte, sequence uint64) (a Allocation, holds bool) {
	if len(raw) == 20 {
		if extent, err := DecodeExtent(raw[:16]); err == nil && extent.Sequence == sequence {
			return Allocation{sequence, extent.Size, binary.BigEndian.Uint32(raw[16:])}, true
		}
	}
	return Allocation{Sequence: sequence}, false
}

// Counts is the bytes of data in each object of a Group.
type Counts [maxGroup]uint32

// Encode returns the stored form.
func (c *Counts) Encode() (raw []byte) {
	for _, count := range c {
		raw = binary.BigEndian.AppendUint32(raw, count)
	}
	return raw
}

// DecodeCounts reads the value of a claim, which is empty until its objects are counted.
func DecodeCounts(raw []byte) (counts Counts) {
	for index := range min(len(raw)/4, len(counts)) {
		counts[index] = binary.BigEndian.Uint32(raw[4*index:])
	}
	return counts
}

// Mark names a writer that may have stored bytes past a file's size.
type Mark struct{ Session, ID uint64 }

// Abandoned is the count of a mark whose writer will never commit its bytes.
const Abandoned = 1<<64 - 1

// Key returns the key of the mark.
func (m Mark) Key() string { return PrefixMark + string(Number(m.Session)) + string(Number(m.ID)) }

// ParseMark is the inverse of Key.
func ParseMark(key string) (Mark, error) {
	if len(key) != len(PrefixMark)+16 || key[:len(PrefixMark)] != PrefixMark {
		return Mark{}, fmt.Errorf("%w: %q names no writer", ErrCorrupt, key)
	}
	raw := []byte(key[len(PrefixMark):])
	return Mark{binary.BigEndian.Uint64(raw), binary.BigEndian.Uint64(raw[8:])}, nil
}

// reservationTag stands where a record has its version, so that programs from before reservations refuse one.
const reservationTag = 0x80

// Reservation returns the value of KeyPending by which a writer keeps the end of the file for a large append.
func (m Mark) Reservation() []byte { return append([]byte{reservationTag}, m.Key()...) }

// IsReservation tells such a value from a Pending.
func IsReservation(raw []byte) bool { return len(raw) > 0 && raw[0] == reservationTag }

// XattrIndex has the length of each extended attribute's value, by name. An empty one is not stored.
type XattrIndex map[string]int

// SnapshotTable is a file's snapshots, in order of id. It changes together with the Inode, which has their ids.
type SnapshotTable []Snapshot

// Snapshot is a self-managed snapshot of one file's bytes.
type Snapshot struct {
	ID      uint64 `msgpack:"i"`
	Name    string `msgpack:"n"`
	Size    int64  `msgpack:"s"`
	Created Time   `msgpack:"c"`
	// Holder is the session that is taking or removing the snapshot, or zero. If that ends, anyone removes it.
	Holder uint64 `msgpack:"h"`
}

const ownerPattern = "inode %x session %d"

// SnapshotOwner is what the map says of the id that a session got for a file's snapshot.
func SnapshotOwner(inode, session uint64) string { return fmt.Sprintf(ownerPattern, inode, session) }

// ParseSnapshotOwner is the inverse of SnapshotOwner.
func ParseSnapshotOwner(owner string) (inode, session uint64, valid bool) {
	_, err := fmt.Sscanf(owner, ownerPattern, &inode, &session)
	return inode, session, err == nil && inode < 1<<NumberBits && SnapshotOwner(inode, session) == owner
}

// LockTable is the locks on a file. It is replaced by compare-and-swap.
type LockTable struct {
	Locks []Lock `msgpack:"l"`
	// Changes counts the tables before this one.
	Changes uint64 `msgpack:"c"`
	// Epoch is that of a map in which every session has ended whose locks were taken away. Whoever is granted a
	// lock first gets that map, so that no OSD serves it and then the old holder.
	Epoch uint32 `msgpack:"e"`
}

// Lock is held by an owner in a session, on the bytes from Start to Last.
type Lock struct {
	Session   uint64 `msgpack:"s"`
	Owner     uint64 `msgpack:"o"`
	Start     int64  `msgpack:"a"`
	Last      int64  `msgpack:"z"`
	Exclusive bool   `msgpack:"x"`
	// Whole marks a lock of flock(2), which never meets those of fcntl(2).
	Whole   bool   `msgpack:"w"`
	Process uint32 `msgpack:"p"`
}
