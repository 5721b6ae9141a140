// Package disk is the PG code's view of a store's index.
//
// An OSD that cannot read its own index can do nothing safely, so look-ups here return no error: they
// panic with a Fault, which the node catches at the edge of the event and turns into its own end.
package disk

import (
	"fmt"

	"shoal/cluster/codec"
	"shoal/journal"
)

// Store is the reading side of a journal.Store. It shows synced transactions only.
type Store interface {
	Stat(o journal.Object) (journal.Stat, bool, error)
	Key(o journal.Object, space journal.Space, key []byte) ([]byte, bool, error)
	Keys(o journal.Object, space journal.Space, from []byte, visit func(key, value []byte) bool) error
	Objects(from journal.Object, visit func(journal.Object, journal.Stat) bool) error
	Extents(o journal.Object, offset, length int64) ([]journal.Range, error)
	Pin(o journal.Object, ranges []journal.Range) (Reading, error)
	Get(key []byte) ([]byte, bool, error)
	Scan(start, end []byte, visit func(key, value []byte) bool) error
}

// Reading is data frozen by Pin. It may be read later, on any goroutine.
type Reading interface {
	Into(destination []byte) error
	Close()
}

// Fault is the panic that ends a node.
type Fault struct{ Err error }

// Check panics with a Fault if there is an error.
func Check(err error) {
	if err != nil {
		panic(Fault{err})
	}
}

// Must returns a value, or panics with a Fault.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Encode returns the stored form of a record.
func Encode(record any) []byte { return Must(codec.Marshal(record)) }

// Decode reads what Encode wrote.
func Decode(encoded []byte, record any) {
	if err := codec.Unmarshal(encoded, record); err != nil {
		Check(fmt.Errorf("%w: a stored %T is unreadable: %w", journal.ErrCorrupt, record, err))
	}
}

// Load decodes the record under a key, and reports whether there is one.
func Load(store Store, key []byte, record any) bool {
	encoded, found, err := store.Get(key)
	Check(err)
	if found {
		Decode(encoded, record)
	}
	return found
}

// The first byte of a metadata key says what it holds; docs/peering.md lists the rest of each.
const (
	KeySuperblock  = 's'
	KeyWholeMap    = 'w'
	KeyIncremental = 'i'
	KeyPG          = 'p'
	KeyResults     = 'r'
	KeyLogEntry    = 'l'
	KeyMissing     = 'm'
	KeyLost        = 'x'
)
