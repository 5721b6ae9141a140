package osdmap

import "math/bits"

// A PG holds the hashes whose low bits equal its number. Read with their bits reversed, as disks sort them,
// those are one range. A split gives the upper part of a range to new PGs, and a merge takes it back.

// HashBits returns how many low bits of a hash say that it belongs to a PG of the pool.
func (p *Pool) HashBits(seed uint32) int { return hashBits(seed, p.PGNum) }

func hashBits(seed, count uint32) int {
	most := bits.Len32(count - 1)
	if most == 0 {
		return 0
	}
	if half := uint32(1) << (most - 1); seed%half >= count-half {
		return most - 1
	}
	return most
}

// HashAfter returns the first hash past a PG in the order in which objects are listed, unless the PG is the last.
func (p *Pool) HashAfter(seed uint32) (hash uint32, more bool) {
	next := uint64(bits.Reverse32(seed)) + 1<<(32-p.HashBits(seed))
	return bits.Reverse32(uint32(next)), next < 1<<32
}

// sameRange reports whether a PG exists, and holds the same hashes, under two counts.
func sameRange(seed, one, other uint32) bool {
	return seed < min(one, other) && hashBits(seed, one) == hashBits(seed, other)
}

// Offspring returns the PGs of the pool that hold what one PG did under a smaller count, that PG first.
func (p *Pool) Offspring(seed, count uint32) []uint32 {
	var seeds []uint32
	for stride := uint32(1) << hashBits(seed, count); seed < p.PGNum; seed += stride {
		seeds = append(seeds, seed)
	}
	return seeds
}
