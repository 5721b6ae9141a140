package interval

import (
	"cmp"
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
)

// Peer names one instance of a PG: an OSD, and the shard that the instance keeps. An OSD has several instances of
// an erasure-coded PG while shards change places.
type Peer struct {
	OSD   osdmap.OSDID
	Shard osdmap.Shard
}

func (p Peer) String() string {
	if p.Shard == osdmap.NoShard {
		return p.OSD.String()
	}
	return fmt.Sprintf("%s (shard %d)", p.OSD, p.Shard)
}

// Compare orders peers by OSD, then by shard.
func (p Peer) Compare(other Peer) int {
	return cmp.Or(cmp.Compare(p.OSD, other.OSD), cmp.Compare(p.Shard, other.Shard))
}

// Peers returns the members of an up or acting set in order, without its holes.
func Peers(set []osdmap.OSDID, erasure bool) []Peer {
	peers := make([]Peer, 0, len(set))
	for position, osd := range set {
		switch {
		case osd == osdmap.NoOSD:
		case erasure:
			peers = append(peers, Peer{osd, osdmap.Shard(position)})
		default:
			peers = append(peers, Peer{osd, osdmap.NoShard})
		}
	}
	return peers
}

// Distinct sorts peers in place, and drops repeats.
func Distinct(peers []Peer) []Peer {
	slices.SortFunc(peers, Peer.Compare)
	return slices.Compact(peers)
}

// OSDs returns the OSDs of some peers, in order of id and each once.
func OSDs(peers []Peer) (osds []osdmap.OSDID) {
	for _, peer := range peers {
		osds = append(osds, peer.OSD)
	}
	slices.Sort(osds)
	return slices.Compact(osds)
}
