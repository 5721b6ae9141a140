package osdmap

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"shoal/crush"
)

// Epoch numbers the maps of a cluster, from 1. Zero means "never".
type Epoch uint32

// OSDID names one disk and the daemon that serves it.
type OSDID int32

// NoOSD is a hole in a set, or the primary of an empty one.
const NoOSD = OSDID(crush.None)

func (id OSDID) String() string { return "osd." + strconv.Itoa(int(id)) }

// ParseOSDID reads "3" or "osd.3".
func ParseOSDID(text string) (OSDID, error) {
	number, err := strconv.ParseUint(strings.TrimPrefix(text, "osd."), 10, 31)
	if err != nil || number >= MaxOSDs {
		return NoOSD, fmt.Errorf("%q is not an OSD: write it as 3 or osd.3", text)
	}
	return OSDID(number), nil
}

// PoolID names a pool. Ids are never used twice.
type PoolID int64

// PGID names a placement group.
type PGID struct {
	Pool PoolID `msgpack:"p"`
	Seed uint32 `msgpack:"s"`
}

func (id PGID) String() string { return fmt.Sprintf("%d.%x", id.Pool, id.Seed) }

// Compare orders PGs by pool, then by number.
func (id PGID) Compare(other PGID) int {
	return cmp.Or(cmp.Compare(id.Pool, other.Pool), cmp.Compare(id.Seed, other.Seed))
}

// ParsePGID reads a PG id such as "1.2f".
func ParsePGID(text string) (PGID, error) {
	left, right, _ := strings.Cut(text, ".")
	pool, poolErr := strconv.ParseUint(left, 10, 63)
	seed, seedErr := strconv.ParseUint(right, 16, 32)
	if poolErr != nil || seedErr != nil {
		return PGID{}, fmt.Errorf("%q is not a PG: write the pool id, a dot and a hexadecimal number, as in 1.2f", text)
	}
	return PGID{PoolID(pool), uint32(seed)}, nil
}

// Shard is a position in an erasure-coded PG.
type Shard int8

// NoShard marks a whole copy, as replicated pools keep.
const NoShard Shard = -1
