package pglog

import (
	"cmp"
	"slices"

	"shoal/cluster/object"
)

// Past these bounds, ranges are widened and keys give way to All.
const (
	maxDirtyRanges   = 256
	maxDirtyKeyBytes = 16 << 10
)

// Dirty says which parts of an object may differ between two of its versions. Its slices are sorted,
// shared, and never changed in place.
type Dirty struct {
	All    bool           `msgpack:"a"`
	Ranges []object.Range `msgpack:"r"`
	Keys   []Key          `msgpack:"k"`
}

// Key names one of an object's keys.
type Key struct {
	Space object.Space `msgpack:"s"`
	Key   string       `msgpack:"k"`
}

// Union returns what is dirty in either. The other's slices need not be sorted.
func (d Dirty) Union(other Dirty) Dirty {
	if d.All || other.All {
		return Dirty{All: true}
	}
	keys := slices.Concat(d.Keys, other.Keys)
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Key, b.Key)) })
	keys = slices.Compact(keys)
	var keyBytes int
	for _, key := range keys {
		keyBytes += len(key.Key) + 8
	}
	if keyBytes > maxDirtyKeyBytes {
		return Dirty{All: true}
	}
	ranges := slices.Concat(d.Ranges, other.Ranges)
	slices.SortFunc(ranges, func(a, b object.Range) int { return cmp.Compare(a.Offset, b.Offset) })
	ranges = join(ranges, 0)
	for gap := int64(4096); len(ranges) > maxDirtyRanges; gap *= 2 {
		ranges = join(ranges, gap)
	}
	return Dirty{Ranges: ranges, Keys: keys}
}

// join merges, in place, sorted ranges that are at most gap apart.
func join(ranges []object.Range, gap int64) []object.Range {
	joined := ranges[:0]
	for _, next := range ranges {
		last := len(joined) - 1
		switch {
		case next.Length == 0:
		case last >= 0 && next.Offset <= joined[last].Offset+joined[last].Length+gap:
			joined[last].Length = max(joined[last].Length, next.Offset+next.Length-joined[last].Offset)
		default:
			joined = append(joined, next)
		}
	}
	return joined
}

// Weight estimates the encoded size.
func (d Dirty) Weight() int {
	weight := 24 * len(d.Ranges)
	for _, key := range d.Keys {
		weight += len(key.Key) + 8
	}
	return weight
}
