package pglog

import "shoal/cluster/osdmap"

// Trimmed says that no clone in a range of hashes serves only snapshots that were among the first so many
// to be removed from the pool. That stays true, whatever PGs the range is later part of, unless the log is rolled back.
type Trimmed struct {
	Removed uint64 `msgpack:"r"`
	// The range is that of the hashes whose low Bits are Seed.
	Seed uint32 `msgpack:"s"`
	Bits int    `msgpack:"b"`
}

// TrimmedTo says so of a PG's range.
func TrimmedTo(removed uint64, pool *osdmap.Pool, seed uint32) Trimmed {
	if removed == 0 {
		return Trimmed{}
	}
	return Trimmed{removed, seed, pool.HashBits(seed)}
}

// Covers reports whether a PG has nothing to trim.
func (t Trimmed) Covers(pool *osdmap.Pool, seed uint32) bool {
	return t.Removed >= pool.SnapsRemoved && t.Bits <= pool.HashBits(seed) && seed&(1<<t.Bits-1) == t.Seed
}

func (t Trimmed) merge(other Trimmed) Trimmed {
	if other.Removed > t.Removed || (other.Removed == t.Removed && other.Bits < t.Bits) {
		return other
	}
	return t
}
