package pglog

import (
	"cmp"
	"slices"

	"shoal/cluster/object"
	"shoal/pg/internal/spans"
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
	return Dirty{Ranges: spans.Widen(spans.Union(d.Ranges, other.Ranges), maxDirtyRanges), Keys: keys}
}

// Weight estimates the encoded size.
func (d Dirty) Weight() int {
	weight := 24 * len(d.Ranges)
	for _, key := range d.Keys {
		weight += len(key.Key) + 8
	}
	return weight
}
