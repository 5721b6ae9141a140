// Package stripe is the arithmetic of erasure pools: where an object's bytes lie in its shards, what a change does to
// each, and how bytes are made up from other shards. It does no I/O. A Code may be used from any goroutine.
//
// An object is dealt out to the k data shards one unit at a time. With k = 2, m = 1 and 2.5 units of data:
//
//	column   0        1 unit
//	shard 0  | unit 0 | u2 |
//	shard 1  | unit 1 |
//	shard 2  | parity | p  |
//
// An offset in a shard is called a column. Each column is a code word by itself, in which a shard that ends before
// it counts as zero. So nothing is padded, and any range of columns can be coded apart from the rest.
package stripe

import (
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/spans"
)

// Code is one erasure profile. Shards below K hold data, and the rest parity.
type Code struct {
	K, Shards int
	unit      int64
	encoder   reedsolomon.Encoder
}

var codes sync.Map

// For returns the code of a profile.
func For(profile osdmap.Erasure) (*Code, error) {
	if known, found := codes.Load(profile); found {
		return known.(*Code), nil
	}
	if profile.Matrix != osdmap.Vandermonde || profile.StripeUnit < 1 {
		return nil, fmt.Errorf("this program lacks the erasure code %q with units of %d bytes: run a newer Shoal", profile.Matrix, profile.StripeUnit)
	}
	// The cache of inverted matrices is not bounded, but a cluster sees few patterns of loss.
	encoder, err := reedsolomon.New(profile.K, profile.M, reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, fmt.Errorf("erasure profile %s: %w", profile, err)
	}
	known, _ := codes.LoadOrStore(profile, &Code{profile.K, profile.K + profile.M, int64(profile.StripeUnit), encoder})
	return known.(*Code), nil
}

// must is for the library's errors, which all mean that it was given shards of the wrong shape.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func end(r object.Range) int64 { return r.Offset + r.Length }

func between(from, to int64) object.Range { return object.Range{Offset: from, Length: to - from} }

// Length returns how long a shard of an object of some size is.
func (c *Code) Length(shard int, size int64) int64 {
	if shard >= c.K {
		shard = 0
	}
	width := int64(c.K) * c.unit
	return size/width*c.unit + min(max(size%width-int64(shard)*c.unit, 0), c.unit)
}

// Columns returns those of a shard that hold, or depend on, some bytes of the object.
func (c *Code) Columns(shard int, ranges []object.Range) spans.Set {
	first, last := shard, shard
	if shard >= c.K {
		first, last = 0, c.K-1
	}
	var columns []object.Range
	for _, r := range ranges {
		for index := first; index <= last; index++ {
			if part := between(c.Length(index, r.Offset), c.Length(index, end(r))); part.Length > 0 {
				columns = append(columns, part)
			}
		}
	}
	if len(columns) < 2 {
		return columns
	}
	return spans.Union(columns)
}

// Bytes returns those of the object that lie in some columns of each data shard.
func (c *Code) Bytes(columns []spans.Set) spans.Set {
	var ranges []object.Range
	for shard, set := range columns[:c.K] {
		for _, r := range set {
			for at := r.Offset; at < end(r); {
				length := min(end(r)-at, c.unit-at%c.unit)
				ranges = append(ranges, object.Range{Offset: (at/c.unit*int64(c.K)+int64(shard))*c.unit + at%c.unit, Length: length})
				at += length
			}
		}
	}
	return spans.Union(ranges)
}

// eachUnit visits a range of the object in order, cut where it passes to another shard.
func (c *Code) eachUnit(r object.Range, visit func(shard int, columns object.Range)) {
	for at := r.Offset; at < end(r); {
		unit, length := at/c.unit, min(end(r)-at, c.unit-at%c.unit)
		visit(int(unit%int64(c.K)), object.Range{Offset: unit/int64(c.K)*c.unit + at%c.unit, Length: length})
		at += length
	}
}

// Suffice reports whether some shards are enough to rebuild an object. It takes fewer than k if the object is so
// small that some data shards are empty, and one for its keys in any case.
func (c *Code) Suffice(held []bool, size int64) bool {
	var known, holders int
	for shard, has := range held {
		if has {
			holders++
		}
		if has || c.Length(shard, size) == 0 {
			known++
		}
	}
	return holders > 0 && known >= c.K
}

// tally counts how many shards know each of some columns, up to k.
type tally []spans.Set

func (c *Code) newTally(columns spans.Set) tally {
	t := make(tally, c.K+1)
	t[0] = columns
	return t
}

func (t tally) add(known spans.Set) {
	for count := len(t) - 1; count > 0; count-- {
		if len(t[count-1]) > 0 {
			t[count] = spans.Union(t[count], spans.Intersect(t[count-1], known))
		}
	}
}

// short returns the columns that fewer than k shards know.
func (t tally) short() spans.Set { return spans.Subtract(t[0], t[len(t)-1]) }

// Beyond returns which of some columns cannot be rebuilt, given those that are bad in each shard.
func (c *Code) Beyond(columns spans.Set, bad []spans.Set, size int64) spans.Set {
	t := c.newTally(columns)
	for shard := range c.Shards {
		t.add(spans.Subtract(columns, spans.Subtract(bad[shard], spans.From(c.Length(shard, size)))))
	}
	return t.short()
}
