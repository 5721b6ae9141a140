package osdmap

import "math/bits"

// Merge is the state of a pool's merge handshake. It is zero when no PG is about to merge, and must stay comparable.
type Merge struct {
	// Pending is the pg_num that the pool is about to have.
	Pending uint32 `msgpack:"pending"`
}

// reshaped reports whether the change from one record of a pool to the next splits or merges a PG, which starts a
// new interval for it.
func reshaped(before, after *Pool, seed uint32) bool {
	fewer, more := min(before.PGNum, after.PGNum), max(before.PGNum, after.PGNum)
	if fewer == more {
		return false
	}
	if seed >= fewer {
		return true
	}
	step := uint32(1) << bits.Len32(fewer-1)
	if half := step / 2; seed < half && seed+half >= fewer {
		step = half
	}
	return seed+step < more
}
