package osdmap

import (
	"slices"
	"testing"
)

func TestRangesAgreeWithPlacement(t *testing.T) {
	const most = 70
	for count := uint32(1); count <= most; count++ {
		pool := &Pool{PGNum: count}
		var walked []uint32
		for hash, more := uint32(0), true; more; hash, more = pool.HashAfter(pool.PGOf(hash).Seed) {
			if hash >= count {
				t.Fatalf("with %d PGs, a range begins at hash %d", count, hash)
			}
			walked = append(walked, hash)
		}
		if slices.Sort(walked); len(walked) != int(count) || len(slices.Compact(walked)) != int(count) {
			t.Fatalf("a walk over %d PGs visits %d", count, walked)
		}
		for fewer := uint32(1); fewer <= count; fewer++ {
			for parent := range fewer {
				var want []uint32
				for hash := range uint32(256) {
					if stableMod(hash, fewer) == parent {
						want = append(want, stableMod(hash, count))
					}
				}
				slices.Sort(want)
				want = slices.Compact(want)
				if got := pool.Offspring(parent, fewer); !slices.Equal(got, want) || sameRange(parent, fewer, count) != (len(want) == 1) {
					t.Fatalf("from %d PGs to %d, PG %d becomes %d, not %d", fewer, count, parent, got, want)
				}
			}
		}
	}
}
