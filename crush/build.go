package crush

import (
	"fmt"
	"maps"
	"slices"
)

// builder derives the mapper's nodes from a map's declarations.
type builder struct {
	*Map
	ids *idSource
}

// build checks the limits that span declarations and fills in the derived
// fields. It is the last change made to a Map.
func (m *Map) build() *ParseError {
	if err := m.link(); err != nil {
		return err
	}
	m.nodes = make(map[int32]*node, len(m.buckets)*(1+len(m.classes)))
	b := builder{m, m.freeIDs()}
	// Shadow ids feed the hash, so those not given are handed out in crushtool's
	// order: lowest root first, classes as they appeared, children before parents.
	for _, root := range slices.Backward(m.Roots()) {
		for _, class := range append([]string{""}, m.classes...) {
			if _, err := b.node(m.buckets[root], class, 1); err != nil {
				return err
			}
		}
	}
	for _, declared := range m.buckets {
		declared.line = 0
	}
	// The text does not keep the order of classes, so later edits must not see it.
	slices.Sort(m.classes)
	m.text = m.format()
	if len(m.text) > MaxTextBytes {
		return &ParseError{Cause: fmt.Sprintf("written out in full, the map is over the limit of %d bytes", MaxTextBytes)}
	}
	return nil
}

// link records the parents of each item and the weight of each device.
func (m *Map) link() *ParseError {
	if len(m.buckets) > maxBuckets || len(m.classes) > maxClasses {
		return &ParseError{Cause: fmt.Sprintf("a map is limited to %d buckets and %d device classes", maxBuckets, maxClasses)}
	}
	m.parents = make(map[int32][]int32, len(m.devices)+len(m.buckets))
	items := 0
	for _, id := range m.bucketIDs() {
		b := m.buckets[id]
		if items += len(b.items); items > maxItems {
			return b.fail("takes the map over the limit of %d items", maxItems)
		}
		for i, item := range b.items {
			if item >= 0 && m.parents[item] == nil {
				device := m.devices[item]
				device.Weight = b.weights[i]
				m.devices[item] = device
			}
			m.parents[item] = append(m.parents[item], id)
		}
	}
	return nil
}

// node returns the node of a bucket, restricted to a class unless that is empty.
func (b builder) node(declared *bucket, class string, level int) (*node, *ParseError) {
	id := declared.id
	if class != "" {
		id = declared.shadows[class]
	}
	n, built := b.nodes[id]
	if level > maxDepth || built && level+n.depth-1 > maxDepth {
		return nil, declared.fail("is part of a hierarchy over the limit of %d levels of buckets", maxDepth)
	}
	if built {
		return n, nil
	}
	n = &node{id: id, typeID: declared.typeID, depth: 1}
	for i, item := range declared.items {
		weight := declared.weights[i]
		var child *node
		if item < 0 {
			var err *ParseError
			if child, err = b.node(b.buckets[item], class, level+1); err != nil {
				return nil, err
			}
			item, n.depth = child.id, max(n.depth, child.depth+1)
			if class != "" {
				weight = Weight(sum(child.weights))
			}
		} else if class != "" && b.devices[item].Class != class {
			continue
		}
		n.items, n.weights, n.children = append(n.items, item), append(n.weights, weight), append(n.children, child)
	}
	if sum(n.weights) > uint64(maxWeight) {
		return nil, declared.fail("weighs more than the limit of %d", maxWeight/One)
	}
	if declared.algorithm == straw {
		n.straws = strawLengths(n.weights, b.tunables[strawVersion])
	}
	n.even = areEven(n.weights)
	if n.id == 0 {
		n.id = b.ids.next()
		declared.shadows[class] = n.id
	}
	b.nodes[n.id] = n
	return n, nil
}

func (b *bucket) fail(format string, arguments ...any) *ParseError {
	return &ParseError{Line: b.line, Cause: fmt.Sprintf("bucket %q ", b.name) + fmt.Sprintf(format, arguments...)}
}

// bucketIDs lists the declared buckets in the order -1, -2, ...
func (m *Map) bucketIDs() []int32 {
	ids := slices.Sorted(maps.Keys(m.buckets))
	slices.Reverse(ids)
	return ids
}

// idSource hands out unused bucket ids in the order -1, -2, ...
type idSource struct {
	used map[int32]bool
	last int32
}

func (s *idSource) next() int32 {
	for s.last--; s.used[s.last]; {
		s.last--
	}
	return s.last
}

func (m *Map) freeIDs() *idSource {
	used := map[int32]bool{}
	for id, b := range m.buckets {
		used[id] = true
		for _, shadow := range b.shadows {
			used[shadow] = true
		}
	}
	return &idSource{used: used}
}
