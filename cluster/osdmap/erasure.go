package osdmap

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Limits and defaults of an erasure profile.
const (
	MaxShards         = 20
	MaxStripeUnit     = 1 << 20
	DefaultStripeUnit = 16 << 10
)

// Vandermonde names the Reed-Solomon code over GF(256) whose matrix is a Vandermonde one made systematic.
const Vandermonde = "reed_sol_van"

// Erasure is how a pool cuts objects into shards. It is zero for a replicated pool, and never changes.
type Erasure struct {
	// Shards 0 to K-1 hold the data, and the M after them parity.
	K int `msgpack:"k"`
	M int `msgpack:"m"`
	// StripeUnit is how many consecutive bytes of an object go to one shard.
	StripeUnit int    `msgpack:"stripe_unit"`
	Matrix     string `msgpack:"matrix"`
}

// ParseErasure reads a profile such as "4+2".
func ParseErasure(text string) (Erasure, error) {
	left, right, _ := strings.Cut(text, "+")
	k, kErr := strconv.ParseUint(left, 10, 16)
	m, mErr := strconv.ParseUint(right, 10, 16)
	if kErr != nil || mErr != nil {
		return Erasure{}, fmt.Errorf("%.64q is not an erasure profile: write the data and the parity shards, as in 4+2", text)
	}
	profile := Erasure{K: int(k), M: int(m)}.withDefaults()
	return profile, profile.check()
}

func (e Erasure) String() string { return fmt.Sprintf("%d+%d", e.K, e.M) }

func (e Erasure) withDefaults() Erasure {
	e.StripeUnit, e.Matrix = cmp.Or(e.StripeUnit, DefaultStripeUnit), cmp.Or(e.Matrix, Vandermonde)
	return e
}

func (e Erasure) check() error {
	switch {
	case e.K < 2:
		return fmt.Errorf("%s has too few data shards: take at least 2, or make a replicated pool", e)
	case e.M < 1:
		return fmt.Errorf("%s has no parity, so one lost disk would lose data: take at least %d+1", e, e.K)
	case e.K > MaxShards || e.M > MaxShards || e.K+e.M > MaxShards:
		return fmt.Errorf("%s has too many shards: a pool has at most %d", e, MaxShards)
	case e.StripeUnit < 1 || e.StripeUnit > MaxStripeUnit:
		return fmt.Errorf("the stripe unit cannot be %d: it lies between 1 and %d", e.StripeUnit, MaxStripeUnit)
	case e.Matrix != Vandermonde:
		return fmt.Errorf("there is no erasure code %.64q: the only one is %s", e.Matrix, Vandermonde)
	}
	return nil
}

// defaultMinSize leaves a write one shard to spare, unless that would make every shard necessary.
func (e Erasure) defaultMinSize() int { return e.K + min(e.M-1, 1) }

// IsErasure reports whether the pool keeps shards rather than copies. Size then counts the shards.
func (p *Pool) IsErasure() bool { return p.Erasure.K > 0 }

// Needed returns how many of a PG's copies or shards it takes to read the data.
func (p *Pool) Needed() int { return max(p.Erasure.K, 1) }

// Rate returns the raw space that the pool takes for each byte stored.
func (p *Pool) Rate() float64 { return float64(p.Size) / float64(p.Needed()) }

// RawBytes returns what so many bytes stored take with their copies or parity.
func (p *Pool) RawBytes(bytes uint64) uint64 { return p.ShareOf(bytes) * uint64(p.Size) }

// ShareOf returns what one copy or shard takes of so many bytes stored.
func (p *Pool) ShareOf(bytes uint64) uint64 {
	return (bytes + uint64(p.Needed()) - 1) / uint64(p.Needed())
}

// Pieces returns the word for what the pool keeps: "copies" or "shards".
func (p *Pool) Pieces() string {
	if p.IsErasure() {
		return "shards"
	}
	return "copies"
}

// ShardAt returns the shard that is kept at a position in one of the pool's sets.
func (p *Pool) ShardAt(position int) Shard {
	if p.IsErasure() {
		return Shard(position)
	}
	return NoShard
}

// Holds reports whether a set gives an OSD what it would keep at a position of another set: any copy will do,
// but only the same shard.
func (p *Pool) Holds(set []OSDID, position int, id OSDID) bool {
	if p.IsErasure() {
		return position < len(set) && set[position] == id
	}
	return slices.Contains(set, id)
}

// Members returns a set without its holes.
func Members(set []OSDID) []OSDID {
	if !slices.Contains(set, NoOSD) {
		return set
	}
	return slices.Clip(slices.DeleteFunc(slices.Clone(set), func(id OSDID) bool { return id == NoOSD }))
}

// Filled returns how many positions of a set are not holes.
func Filled(set []OSDID) (count int) {
	for _, id := range set {
		if id != NoOSD {
			count++
		}
	}
	return count
}

// FormatSet writes a set as in "[2,NONE,0]".
func FormatSet(set []OSDID) string {
	names := make([]string, len(set))
	for position, id := range set {
		if names[position] = strconv.Itoa(int(id)); id == NoOSD {
			names[position] = "NONE"
		}
	}
	return "[" + strings.Join(names, ",") + "]"
}
