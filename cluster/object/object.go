// Package object describes operations on objects and their results. Clients build an Op and hand it to
// package client; OSDs execute it.
//
// An object has a name, a sparse run of bytes, and two ordered key spaces: attributes and omap. An Op is
// a list of steps on one object, which happen together or not at all.
package object

import (
	"cmp"
	"fmt"
)

// Limits. An operation past one of them fails with ErrTooLarge and changes nothing.
const (
	MaxNamespaceLength = 255
	MaxNameLength      = 1024
	MaxKeyLength       = 1024
	MaxValueLength     = 128 << 10
	// MaxSize is the offset at which an object's data ends at the latest.
	MaxSize  = 1 << 30
	MaxSteps = 4096
	// MaxData bounds the data that one operation writes, and again the data that it reads.
	MaxData = 8 << 20
	// MaxKeyBytes bounds the keys and values in one operation, and again those in its result. A listing
	// that reaches it stops early and says that there is more.
	MaxKeyBytes = 2 << 20
	// MaxKeptResult bounds what an operation that changes an object may also read, because its result is
	// kept for resends.
	MaxKeptResult = 16 << 10
	// MaxKeptSteps is how far into such an operation a read or an append may stand, for the same reason.
	MaxKeptSteps = 256
)

// Name names an object in a pool. Both parts may hold any bytes.
type Name struct {
	Namespace string `msgpack:"s"`
	Name      string `msgpack:"n"`
}

// Named returns the name of an object in the default namespace.
func Named(name string) Name { return Name{Name: name} }

// Check reports whether the name is within its limits.
func (n Name) Check() error {
	switch {
	case n.Name == "":
		return fmt.Errorf("%w: an object needs a name", ErrInvalid)
	case len(n.Name) > MaxNameLength:
		return fmt.Errorf("%w: an object's name has at most %d bytes", ErrTooLarge, MaxNameLength)
	case len(n.Namespace) > MaxNamespaceLength:
		return fmt.Errorf("%w: a namespace has at most %d bytes", ErrTooLarge, MaxNamespaceLength)
	}
	return nil
}

// Version is a place in a PG's log, and so the version of the object changed there. Epoch is the one in
// which the primary that made the entry activated the PG. The zero Version precedes all others.
type Version struct {
	Epoch   uint32 `msgpack:"e"`
	Counter uint64 `msgpack:"c"`
}

func (v Version) String() string { return fmt.Sprintf("%d'%d", v.Epoch, v.Counter) }

// IsZero reports whether this is the version of an object that does not exist.
func (v Version) IsZero() bool { return v == Version{} }

// Compare orders versions.
func (v Version) Compare(other Version) int {
	return cmp.Or(cmp.Compare(v.Epoch, other.Epoch), cmp.Compare(v.Counter, other.Counter))
}

// Before reports whether v is older than other.
func (v Version) Before(other Version) bool { return v.Compare(other) < 0 }

// Space is one of an object's two key spaces.
type Space uint8

// The key spaces. They behave alike: by custom Attrs describes the object and Omap is its content.
const (
	Attrs Space = iota
	Omap
)

// Range is a run of bytes in an object.
type Range struct {
	Offset int64 `msgpack:"o"`
	Length int64 `msgpack:"l"`
}

// Pair is a key with its value.
type Pair struct {
	Key   string `msgpack:"k"`
	Value []byte `msgpack:"v"`
}
