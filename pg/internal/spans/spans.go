// Package spans treats ranges of an object as sets of bytes. A set is sorted, and its ranges neither touch
// nor are empty. No function changes a list of ranges that it is given.
package spans

import (
	"cmp"
	"slices"

	"shoal/cluster/object"
)

// Set is a set of bytes.
type Set = []object.Range

func end(r object.Range) int64 { return r.Offset + r.Length }

// Union returns the set that any ranges cover.
func Union(lists ...[]object.Range) Set { return Join(slices.Concat(lists...), 0) }

// Join is the Union of ranges that also covers the gaps between them, up to some length.
func Join(ranges []object.Range, gap int64) (joined Set) {
	for _, next := range slices.SortedFunc(slices.Values(ranges), func(a, b object.Range) int { return cmp.Compare(a.Offset, b.Offset) }) {
		switch last := len(joined) - 1; {
		case next.Length <= 0:
		case last >= 0 && next.Offset <= end(joined[last])+gap:
			joined[last].Length = max(joined[last].Length, end(next)-joined[last].Offset)
		default:
			joined = append(joined, next)
		}
	}
	return joined
}

// Widen returns a set of at most limit ranges that covers another.
func Widen(set Set, limit int) Set {
	for gap := int64(4096); len(set) > limit; gap *= 2 {
		set = Join(set, gap)
	}
	return set
}

// Subtract returns the bytes of a that are not in b.
func Subtract(a, b Set) (left Set) {
	for _, r := range a {
		for len(b) > 0 && b[0].Offset < end(r) {
			if b[0].Offset > r.Offset {
				left = append(left, object.Range{Offset: r.Offset, Length: b[0].Offset - r.Offset})
			}
			from := max(r.Offset, end(b[0]))
			if r = (object.Range{Offset: from, Length: end(r) - from}); r.Length <= 0 {
				break
			}
			b = b[1:]
		}
		if r.Length > 0 {
			left = append(left, r)
		}
	}
	return left
}

// Intersect returns the bytes that are in both.
func Intersect(a, b Set) Set { return Subtract(a, Subtract(a, b)) }

// From returns every byte of an object from an offset on.
func From(offset int64) Set { return Set{{Offset: offset, Length: object.MaxSize}} }

// Total returns the sum of the lengths.
func Total(ranges []object.Range) (total int64) {
	for _, r := range ranges {
		total += r.Length
	}
	return total
}

// Data is the bytes of some ranges, one after another. The ranges may overlap and come in any order.
type Data struct {
	Ranges []object.Range
	Bytes  []byte
}

// Make returns zeros for some ranges.
func Make(ranges []object.Range) Data { return Data{ranges, make([]byte, Total(ranges))} }

// each visits the parts of the data that lie in a set.
func (d Data) each(within Set, visit func(part object.Range, bytes []byte)) {
	var at int64
	for _, r := range d.Ranges {
		for _, part := range Intersect(Set{r}, within) {
			visit(part, d.Bytes[at+part.Offset-r.Offset:][:part.Length])
		}
		at += r.Length
	}
}

// Take copies the bytes of a set that both hold.
func (d Data) Take(from Data, within Set) {
	d.each(within, func(wanted object.Range, into []byte) {
		from.each(Set{wanted}, func(part object.Range, bytes []byte) { copy(into[part.Offset-wanted.Offset:], bytes) })
	})
}

// Clear zeroes the bytes of a set.
func (d Data) Clear(within Set) { d.each(within, func(_ object.Range, bytes []byte) { clear(bytes) }) }
