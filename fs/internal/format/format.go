// Package format defines how files are stored in a pool: the names of objects, their keys, and the
// records under those keys. It is pure. All objects are in the namespace "fs".
//
//	object            space  key         value
//	<inode>           attrs  i           Inode
//	                  attrs  s           Extent: truncate_seq and size (regular files)
//	                  attrs  t           Times
//	                  attrs  n           Hold: created, but perhaps never named
//	                  attrs  n/<link>    Hold: linked, but perhaps never under that name
//	                  attrs  c           the number of subdirectories (directories; absent if unknown)
//	                  attrs  e           the token of a lease: a session and a serial (directories)
//	                  attrs  p           Pending: an append that may not have reached its objects (regular files)
//	                  attrs  a           Extent: the end of the last Pending that was copied into this object
//	                  attrs  r           Hold: about to be removed, so closed to new names (directories)
//	                  attrs  u/<id>      Unlink: a removed name whose inode still counts it (directories)
//	                  omap   <name>      Entry (directories)
//	                  omap   <index>     empty: this Group of data objects may exist (regular files)
//	                  data               the file's object 0
//	<inode>.<index>   attrs  q           the highest truncate_seq that wrote or cut it
//	                  attrs  a           as in the head
//	                  data               the file's object <index>
//	numbers           attrs  next        Grant: the newest
//	                  omap   <first>     Grant: who was given each run of inode numbers
//	register          attrs  <session>   empty: the session may write in the pool, and answers a Question
//	                  omap   <session><serial>  Bookmark
//	orphans           omap   <inode>     Hold: has no name (format 1 only)
//
// The keys of content, locks and extended attributes are listed with KeyXattrs.
//
// Numbers are hexadecimal in names and 8 bytes, big-endian, in keys. A record is one byte of format version
// and a MessagePack map. Records are rewritten whole, so a new field needs a new version. Extent, Times and q
// are bare big-endian numbers, which OSDs can compare; the version of the Inode covers them.
package format

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"shoal/cluster/codec"
	"shoal/cluster/object"
)

// Version is the format that this package writes, and the newest that it reads.
const Version = 3

// Namespace keeps file objects apart from raw objects.
const Namespace = "fs"

// The keys of attributes.
const (
	KeyInode          = "i"
	KeyExtent         = "s"
	KeyTimes          = "t"
	KeyNew            = "n"
	KeyPending        = "p"
	KeyCopied         = "a"
	KeySeal           = "r"
	KeySequence       = "q"
	KeyNext           = "next"
	KeyLease          = "e"
	KeySubdirectories = "c"
	PrefixLink        = "n/"
	PrefixUnlink      = "u/"
)

const (
	// RootNumber is the inode of a pool's top directory.
	RootNumber = 1
	// NumberBits is the width of an inode number within its pool.
	NumberBits = 44
	// FirstLink is the id of the link that an inode is created with.
	FirstLink = 1
)

// The errors of decoding.
var (
	ErrCorrupt = errors.New("file metadata is damaged")
	ErrNewer   = errors.New("file metadata was written by a newer Shoal")
)

// The objects that each pool has one of.
var (
	Numbers  = object.Name{Namespace: Namespace, Name: "numbers"}
	Register = object.Name{Namespace: Namespace, Name: "register"}
	// Orphans is no longer written, but is swept in pools that have it.
	Orphans = object.Name{Namespace: Namespace, Name: "orphans"}
)

// Object names one of an inode's objects. Object 0, the head, also holds the inode.
func Object(inode uint64, index int64) object.Name {
	name := strconv.FormatUint(inode, 16)
	if index > 0 {
		name += "." + strconv.FormatInt(index, 16)
	}
	return object.Name{Namespace: Namespace, Name: name}
}

// ParseObject is the inverse of Object.
func ParseObject(name string) (inode uint64, index int64, valid bool) {
	head, tail, _ := strings.Cut(name, ".")
	inode, _ = strconv.ParseUint(head, 16, NumberBits)
	index, _ = strconv.ParseInt(tail, 16, 64)
	return inode, index, inode > 0 && Object(inode, index).Name == name
}

// Number encodes a number so that bytewise order is numeric order.
func Number(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

// ParseNumber is the inverse of Number.
func ParseNumber(raw []byte) (uint64, error) {
	if len(raw) != 8 {
		return 0, fmt.Errorf("%w: a number has %d bytes", ErrCorrupt, len(raw))
	}
	return binary.BigEndian.Uint64(raw), nil
}

// UnlinkKey is the key of an Unlink in its directory.
func UnlinkKey(id uint64) string { return PrefixUnlink + string(Number(id)) }

// HoldKey is the key, in an inode, of the Hold on a link whose name may not have been stored.
func HoldKey(link uint64) string {
	if link == FirstLink {
		return KeyNew
	}
	return PrefixLink + string(Number(link))
}

// MemberKey is the key, in the register's attributes, of a session that uses the pool.
func MemberKey(session uint64) string { return string(Number(session)) }

// BookmarkKey is the key of a Bookmark in the register's omap. It starts with the session's MemberKey.
func BookmarkKey(session, serial uint64) string { return MemberKey(session) + string(Number(serial)) }

// ParseSession returns the session that a member, a bookmark or a lease belongs to.
func ParseSession(raw []byte) (uint64, error) { return ParseNumber(raw[:min(len(raw), 8)]) }

// Record is any of the versioned values.
type Record any

// Encode returns the stored form of a record.
func Encode[R Record](record R) []byte {
	raw, err := codec.Append(append(make([]byte, 0, 128), Version), &record)
	if err != nil {
		panic(err)
	}
	return raw
}

// Decode reads a record.
func Decode[R Record](raw []byte) (R, error) {
	var record R
	switch {
	case len(raw) == 0 || raw[0] == 0:
		return record, fmt.Errorf("%w: a %T has no version", ErrCorrupt, record)
	case raw[0] > Version:
		return record, fmt.Errorf("%w: it has format %d and this program reads up to %d", ErrNewer, raw[0], Version)
	}
	if err := codec.Unmarshal(raw[1:], &record); err != nil {
		return record, fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return record, nil
}
