package spans

import (
	"math/rand/v2"
	"slices"
	"testing"

	"shoal/cluster/object"
)

const size = 48

func anyRanges(random *rand.Rand) (ranges []object.Range) {
	for range random.IntN(6) {
		ranges = append(ranges, object.Range{Offset: random.Int64N(size - 8), Length: random.Int64N(9)})
	}
	return ranges
}

func mask(ranges []object.Range) (bits uint64) {
	for _, r := range ranges {
		bits |= (1<<r.Length - 1) << r.Offset
	}
	return bits
}

func TestSetsAgreeWithBitMasks(t *testing.T) {
	for seed := range uint64(5000) {
		random := rand.New(rand.NewPCG(seed, 0))
		raw := anyRanges(random)
		a, b := Union(raw), Union(anyRanges(random))
		check := func(what string, got Set, want uint64) {
			if mask(got) != want || !slices.Equal(got, Union(got)) {
				t.Fatalf("seed %d: the %s of %v and %v is not %v", seed, what, a, b, got)
			}
		}
		check("union", Union(raw, b), mask(raw)|mask(b))
		check("difference", Subtract(a, b), mask(a)&^mask(b))
		check("intersection", Intersect(a, b), mask(a)&mask(b))

		// Each byte holds its own offset, plus one.
		numbered := func(ranges []object.Range, only uint64) (bytes []byte) {
			for _, r := range ranges {
				for at := r.Offset; at < end(r); at++ {
					bytes = append(bytes, byte(at+1)*byte(only>>at&1))
				}
			}
			return bytes
		}
		into, within := Make(raw), Union(anyRanges(random))
		into.Take(Data{b, numbered(b, mask(b))}, within)
		if want := numbered(raw, mask(b)&mask(within)); !slices.Equal(into.Bytes, want) {
			t.Fatalf("seed %d: took %v, not %v", seed, into.Bytes, want)
		}
	}
}
