package format

import (
	"fmt"
	"math/bits"

	"shoal/cluster/object"
)

// Limits of a layout.
const (
	MaxFileSize    = 1 << 60
	minStripeUnit  = 4 << 10
	maxStripeCount = 1024
	maxGroup       = 16
)

// Layout deals a file out in units, round a set of StripeCount objects until they are full, and then
// round the next set.
type Layout struct {
	StripeUnit  int64 `msgpack:"u"`
	StripeCount int64 `msgpack:"c"`
	ObjectSize  int64 `msgpack:"s"`
}

// DefaultLayout is that of a pool's top directory.
var DefaultLayout = Layout{StripeUnit: 4 << 20, StripeCount: 1, ObjectSize: 4 << 20}

// Check reports whether the layout is usable.
func (l Layout) Check() error {
	if l.StripeUnit < minStripeUnit || l.StripeCount < 1 || l.StripeCount > maxStripeCount ||
		l.ObjectSize < l.StripeUnit || l.ObjectSize > object.MaxSize || l.ObjectSize%l.StripeUnit != 0 {
		return fmt.Errorf("%w: its layout is %+v", ErrCorrupt, l)
	}
	return nil
}

// Place is where a byte of a file is stored.
type Place struct {
	Index  int64
	Offset int64
	// Room is how many bytes of the file, from this one on, are adjacent in the object.
	Room int64
}

// Locate returns the place of the byte at an offset.
func (l Layout) Locate(offset int64) Place {
	unit, within := offset/l.StripeUnit, offset%l.StripeUnit
	stripe, column := unit/l.StripeCount, unit%l.StripeCount
	stripesPerSet := l.ObjectSize / l.StripeUnit
	return Place{
		Index:  stripe/stripesPerSet*l.StripeCount + column,
		Offset: stripe%stripesPerSet*l.StripeUnit + within,
		Room:   l.StripeUnit - within,
	}
}

// FileOffset is the inverse of Locate.
func (l Layout) FileOffset(index, offset int64) int64 {
	stripe := index/l.StripeCount*(l.ObjectSize/l.StripeUnit) + offset/l.StripeUnit
	return (stripe*l.StripeCount+index%l.StripeCount)*l.StripeUnit + offset%l.StripeUnit
}

// ObjectLength returns how much of an object lies within a file of some size.
func (l Layout) ObjectLength(index, size int64) int64 {
	end := l.Locate(size)
	row := end.Offset - end.Offset%l.StripeUnit
	switch set, endSet := index/l.StripeCount, end.Index/l.StripeCount; {
	case set < endSet:
		return l.ObjectSize
	case set > endSet:
		return 0
	case index < end.Index:
		return row + l.StripeUnit
	case index > end.Index:
		return row
	}
	return end.Offset
}

// Group is the data objects [First, End). A group is claimed in the head before any of its objects is
// written, so deleting a file costs in proportion to what was written, whatever its size.
type Group struct{ First, End int64 }

// GroupOf returns the group of a data object: 1, 2-3, 4-7, 8-15, and then sixteen at a time.
func GroupOf(index int64) Group {
	length := min(int64(1)<<(bits.Len64(uint64(index))-1), maxGroup)
	first := index - index%length
	return Group{first, first + length}
}

// Key returns the omap key that claims the group.
func (g Group) Key() string { return string(Number(uint64(g.First))) }

// ParseGroup is the inverse of Key.
func ParseGroup(key string) (Group, error) {
	first, err := ParseNumber([]byte(key))
	if err != nil || first == 0 || first > MaxFileSize {
		return Group{}, fmt.Errorf("%w: %q names no group of objects", ErrCorrupt, key)
	}
	return GroupOf(int64(first)), nil
}
