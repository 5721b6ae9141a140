package pglog

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"shoal/cluster/object"
)

func TestAUnionCoversEveryRangeWithinItsBound(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var union Dirty
		var all []object.Range
		for range rapid.IntRange(1, 600).Draw(t, "count") {
			next := object.Range{Offset: 512 * rapid.Int64Range(0, 1<<16).Draw(t, "offset"), Length: rapid.Int64Range(1, 600).Draw(t, "length")}
			all, union = append(all, next), union.Union(Dirty{Ranges: []object.Range{next}})
		}
		if len(union.Ranges) > maxDirtyRanges {
			t.Fatalf("%d ranges", len(union.Ranges))
		}
		for _, r := range all {
			if !slices.ContainsFunc(union.Ranges, func(u object.Range) bool { return u.Offset <= r.Offset && r.Offset+r.Length <= u.Offset+u.Length }) {
				t.Fatalf("%v is not covered", r)
			}
		}
	})
}

func TestTooManyKeysDirtyEverything(t *testing.T) {
	var union Dirty
	for index := 0; !union.All; index++ {
		if len(union.Keys) != index || union.Weight() > maxDirtyKeyBytes {
			t.Fatalf("%d keys became %d of weight %d", index, len(union.Keys), union.Weight())
		}
		key := Key{object.Omap, fmt.Sprintf("%0100d", index)}
		union = union.Union(Dirty{Keys: []Key{key, key}})
	}
}
