package disk

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/spans"
)

// Stat looks an object up.
func Stat(store Store, name journal.Object) Object {
	row, found, err := store.Stat(name)
	Check(err)
	if !found {
		return Object{}
	}
	return Describe(name, row)
}

// Key looks one of an object's keys up.
func Key(store Store, name journal.Object, space object.Space, key string) ([]byte, bool) {
	value, found, err := store.Key(name, journal.Space(space), []byte(key))
	Check(err)
	return value, found
}

// pairOverhead is what a pair costs in a message beyond its own bytes.
const pairOverhead = 16

// Keys lists an object's keys from one on, and reports whether there are more. It takes their size out
// of *room, and stops at the limit or when the next would not fit.
func Keys(store Store, name journal.Object, space object.Space, from string, limit int, room *int) (pairs []object.Pair, more bool) {
	Check(store.Keys(name, journal.Space(space), []byte(from), func(key, value []byte) bool {
		cost := len(key) + len(value) + pairOverhead
		if more = len(pairs) >= limit || cost > *room; !more {
			*room -= cost
			pairs = append(pairs, object.Pair{Key: string(key), Value: slices.Clone(value)})
		}
		return !more
	}))
	return pairs, more
}

// Extents lists the parts of a range that are not holes.
func Extents(store Store, name journal.Object, within object.Range) []object.Range {
	if within.Length <= 0 {
		return nil
	}
	var ranges []object.Range
	for _, extent := range Must(store.Extents(name, within.Offset, within.Length)) {
		ranges = append(ranges, object.Range(extent))
	}
	return ranges
}

// sharer is a Store that can tell what two objects have in common; see journal.Store.Shared.
type sharer interface {
	Shared(a, b journal.Object) ([]journal.Range, error)
	KeyDifferences(a, b journal.Object, space journal.Space, room int) ([]string, bool, error)
}

// OmapDifferences returns the omap keys in which two objects may differ, if they share the rest and those fit in room.
func OmapDifferences(store Store, a, b journal.Object, room int) (keys []string, known bool) {
	if store, can := store.(sharer); can {
		var err error
		keys, known, err = store.KeyDifferences(a, b, journal.Omap, room)
		Check(err)
	}
	return keys, known
}

// StepCloneKeys, which only recovery uses, replaces a key space with that of the sibling that Snap names.
const StepCloneKeys object.StepKind = 128

// Differences returns the bytes that are neither shared between two objects nor holes in both.
func Differences(store Store, a, b journal.Object) spans.Set {
	var shared spans.Set
	if store, can := store.(sharer); can {
		for _, r := range Must(store.Shared(a, b)) {
			shared = append(shared, object.Range(r))
		}
	}
	all := spans.From(0)[0]
	return spans.Subtract(spans.Union(Extents(store, a, all), Extents(store, b, all)), shared)
}

// Change adds to a transaction the steps of a change that the primary has resolved. Data holds what they
// write, joined. In a resolved rollback, Snap names the source: a clone, or the head when a clone is made.
func Change(txn *journal.Txn, name journal.Object, steps []object.Step, data []byte) {
	for _, step := range steps {
		space := journal.Space(step.Space)
		switch step.Kind {
		case object.StepWrite:
			txn.Write(name, step.Offset, data[:step.Length])
			data = data[step.Length:]
		case object.StepTruncate:
			txn.Truncate(name, step.Offset)
		case object.StepZero:
			txn.Zero(name, step.Offset, step.Length)
		case object.StepDelete:
			txn.Remove(name)
		case object.StepSetKey:
			txn.SetKey(name, space, []byte(step.Key), step.Value)
		case object.StepDeleteKey:
			txn.DeleteKey(name, space, []byte(step.Key))
		case object.StepClearKeys:
			txn.ClearKeys(name, space)
		case StepCloneKeys:
			txn.CloneKeys(name, Sibling(name, step.Snap), space)
		case object.StepRollback:
			txn.Clone(name, Sibling(name, step.Snap))
		case object.StepRollbackData:
			txn.Truncate(name, 0)
			txn.CloneRange(name, Sibling(name, step.Snap), 0, journal.MaxObjectBytes)
		default:
			Check(fmt.Errorf("a change to %s holds step kind %d, which this program cannot apply", name, step.Kind))
		}
	}
}

// Sibling returns the name of the head, or of a clone, of the same object.
func Sibling(name journal.Object, snap uint64) journal.Object {
	name.Snap, name.Generation = snap, 0
	return name
}
