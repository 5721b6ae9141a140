package journal

import (
	"cmp"
	"fmt"
	"math/bits"
	"strings"
)

// Object names one stored object. Namespace and Name may hold any bytes.
type Object struct {
	Pool       int64
	Shard      int8 // The erasure shard, or -1 in a replicated pool.
	Hash       uint32
	Namespace  string
	Name       string
	Snap       uint64 // 0 is the head.
	Generation uint64 // 0 is the current object; others are staged or kept for rollback.
}

// Compare gives the order of the store's keys. The hash is compared with its
// bits reversed, which makes every placement group one contiguous range.
func (a Object) Compare(b Object) int {
	return cmp.Or(
		cmp.Compare(a.Pool, b.Pool),
		cmp.Compare(a.Shard, b.Shard),
		cmp.Compare(bits.Reverse32(a.Hash), bits.Reverse32(b.Hash)),
		strings.Compare(a.Namespace, b.Namespace),
		strings.Compare(a.Name, b.Name),
		cmp.Compare(a.Snap, b.Snap),
		cmp.Compare(a.Generation, b.Generation),
	)
}

// String describes the object for logs and errors, with its names quoted.
func (a Object) String() string {
	return fmt.Sprintf("%d/%d/%08x/%q/%q/%d/%d", a.Pool, a.Shard, a.Hash, a.Namespace, a.Name, a.Snap, a.Generation)
}

// Space selects one of an object's two ordered key spaces.
type Space uint8

// The values are stored on disk.
const (
	Attrs Space = 0
	Omap  Space = 1
)

// Stat is an object's row.
type Stat struct {
	Size int64
	Info []byte
}

// Range is a run of bytes within an object.
type Range struct{ Offset, Length int64 }

func (r Range) end() int64 { return r.Offset + r.Length }
