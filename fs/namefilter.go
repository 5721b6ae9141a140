package fs

import (
	"hash/maphash"
	"sync/atomic"

	"shoal/cluster/object"
)

const (
	// maxFilterBytes bounds the filters of all leases, which take 2 to 4 bytes for each name.
	maxFilterBytes = 32 << 20
	// firstFilterWords is the size of a filter's first layer, and namesPerWord how full a layer gets.
	firstFilterWords = 4096
	namesPerWord     = 4
	// filterPage is how many names a filter learns along with the read of one.
	filterPage = 512
)

var filterSeed = maphash.MakeSeed()

// nameFilter proves that a name is free in a leased directory that is too large to keep. It is a Bloom filter in
// layers of doubling size. Within the range that it covers, it has every name that is not in lease.names.
type nameFilter struct {
	layers [][]uint64
	// room is how many more names the last layer takes.
	room int
	// The filter covers the names below next or, if whole is set, all. One that has overflowed covers none.
	next              string
	whole, overflowed bool
}

// filterBits returns two places in a layer, and the bits that a name sets in each.
func filterBits(name string) (places, bits [2]uint64) {
	hash := maphash.String(filterSeed, name)
	for index := range places {
		places[index] = hash >> 32
		bits[index] = 1<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63) | 1<<(hash>>18&63)
		hash = maphash.Comparable(filterSeed, hash)
	}
	return places, bits
}

// lacks reports whether a name is certainly not in the directory, unless it is in lease.names.
func (n *nameFilter) lacks(name string) bool {
	return !n.overflowed && (n.whole || name < n.next) && !n.has(filterBits(name))
}

func (n *nameFilter) has(places, bits [2]uint64) bool {
	for _, layer := range n.layers {
		size := uint64(len(layer))
		if layer[places[0]%size]&bits[0] == bits[0] && layer[places[1]%size]&bits[1] == bits[1] {
			return true
		}
	}
	return false
}

// add takes any memory that it needs from a total that all filters share.
func (n *nameFilter) add(name string, total *atomic.Int64) {
	places, bits := filterBits(name)
	if n.overflowed || n.has(places, bits) {
		return
	}
	if n.room == 0 {
		words := firstFilterWords << len(n.layers)
		if total.Add(int64(8*words)) > maxFilterBytes {
			total.Add(-int64(8 * words))
			n.free(total)
			return
		}
		n.layers, n.room = append(n.layers, make([]uint64, words)), namesPerWord*words
	}
	layer := n.layers[len(n.layers)-1]
	for index, place := range places {
		layer[place%uint64(len(layer))] |= bits[index]
	}
	n.room--
}

func (n *nameFilter) free(total *atomic.Int64) {
	for _, layer := range n.layers {
		total.Add(-int64(8 * len(layer)))
	}
	*n = nameFilter{overflowed: true}
}

// cover extends the range over a page of the directory that starts at next.
func (n *nameFilter) cover(page object.Output) {
	if n.whole = !page.More; len(page.Pairs) > 0 {
		n.next = page.Pairs[len(page.Pairs)-1].Key + "\x00"
	}
}
