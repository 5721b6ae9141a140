package disk

import (
	"encoding/binary"
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
)

// Object describes a stored object. Its Version is zero if it is absent.
type Object struct {
	Version  object.Version
	Size     int64
	Modified int64
}

// An object's info is a format byte, then the version's epoch and counter and the modification time,
// big-endian.
const (
	infoFormat = 1
	infoLength = 1 + 4 + 8 + 8
)

// Exists reports whether the object is there.
func (o Object) Exists() bool { return !o.Version.IsZero() }

// Stamp records the object's version and modification time.
func (o Object) Stamp(txn *journal.Txn, name journal.Object) {
	info := append(make([]byte, 0, infoLength), infoFormat)
	info = binary.BigEndian.AppendUint32(info, o.Version.Epoch)
	info = binary.BigEndian.AppendUint64(info, o.Version.Counter)
	txn.SetInfo(name, binary.BigEndian.AppendUint64(info, uint64(o.Modified)))
}

// Describe reads an object's row.
func Describe(name journal.Object, row journal.Stat) Object {
	if len(row.Info) != infoLength || row.Info[0] != infoFormat {
		Check(fmt.Errorf("%w: object %s has no readable version", journal.ErrCorrupt, name))
	}
	return Object{
		Version:  object.Version{Epoch: binary.BigEndian.Uint32(row.Info[1:]), Counter: binary.BigEndian.Uint64(row.Info[5:])},
		Size:     row.Size,
		Modified: int64(binary.BigEndian.Uint64(row.Info[13:])),
	}
}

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

// Change adds to a transaction the steps of a change that the primary has resolved. Data holds what they
// write, joined.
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
		default:
			Check(fmt.Errorf("a change to %s holds step kind %d, which this program cannot apply", name, step.Kind))
		}
	}
}
