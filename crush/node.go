package crush

// node is a bucket, or its shadow for one device class, as the mapper walks it.
type node struct {
	id       int32
	typeID   int32
	items    []int32
	weights  []Weight
	children []*node  // Parallel to items; nil for a device.
	straws   []uint32 // Set in a straw bucket only.
	even     bool     // Whether pickEven applies.
	depth    int
}

// kind returns the type of a child, which is nil for a device.
func (n *node) kind() int32 {
	if n == nil {
		return deviceType
	}
	return n.typeID
}

// pick returns the index of the item that attempt r draws for the input x.
func (n *node) pick(x, r uint32) int {
	switch {
	case len(n.items) == 1:
		return 0
	case n.straws != nil:
		return n.pickStraw(x, r)
	case n.even:
		return n.pickEven(x, r)
	default:
		return n.pickStraw2(x, r)
	}
}

// pickShuffled returns entry r of a Fisher-Yates shuffle of the indexes, which
// lets the legacy tunables try every item. It follows that one entry backwards
// through the swaps, so the shuffle needs no memory.
func (n *node) pickShuffled(x, r uint32) int {
	size := len(n.items)
	index := int(r % uint32(size))
	for low := index; low >= 0; low-- {
		high := low + int(hash3(x, uint32(n.id), uint32(low))%uint32(size-low))
		switch index {
		case low:
			index = high
		case high:
			index = low
		}
	}
	return index
}

// descend follows attempt r down to an item of a type. It returns undecided if
// it meets an empty bucket, and None if it reaches a device without passing the type.
func (n *node) descend(x, r uint32, typeID int32) (int32, *node) {
	for len(n.items) > 0 {
		index := n.pick(x, r)
		child := n.children[index]
		if child.kind() == typeID {
			return n.items[index], child
		}
		if child == nil {
			return None, nil
		}
		n = child
	}
	return undecided, nil
}
