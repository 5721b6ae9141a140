package disk

import (
	"encoding/binary"

	"shoal/cluster/osdmap"
)

// StoreFormat is the version of everything that the PG code keeps in a store. Version 2 added the records
// of lost bytes, without which their zeros would pass for data. Version 3 added erasure shards, clones, and
// the logs of PGs that have split.
const StoreFormat = 3

// Superblock is the record under KeySuperblock.
type Superblock struct {
	Format int `msgpack:"format"`
	// The store has the whole map of Oldest, unless that is zero, and each incremental up to Newest.
	Oldest osdmap.Epoch `msgpack:"oldest"`
	Newest osdmap.Epoch `msgpack:"newest"`
}

// MapKey returns the key of a whole map or an incremental.
func MapKey(kind byte, epoch osdmap.Epoch) []byte {
	return binary.BigEndian.AppendUint32([]byte{kind}, uint32(epoch))
}
