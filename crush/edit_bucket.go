package crush

import (
	"fmt"
	"maps"
	"slices"
)

// WithBucket returns a map with a new, empty bucket that nothing holds yet.
func (m *Map) WithBucket(name, typeName string) (*Map, error) {
	next := m.draft()
	if _, err := next.newBucket(name, typeName); err != nil {
		return nil, err
	}
	return next.finish()
}

func (m *Map) bucketType(name string) (int32, error) {
	typeID, ok := m.typeNamed(name)
	if !ok || typeID == deviceType {
		return 0, fmt.Errorf("%q is not a type of bucket in the CRUSH map, as host, rack and root usually are", name)
	}
	return typeID, nil
}

func (m *Map) newBucket(name, typeName string) (*bucket, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	if _, taken := m.itemNamed(name); taken {
		return nil, fmt.Errorf("the name %q is already used by a device or bucket", name)
	}
	typeID, err := m.bucketType(typeName)
	if err != nil {
		return nil, err
	}
	return m.addBucket(name, typeID), nil
}

func (m *Map) item(name string) (int32, error) {
	id, ok := m.itemNamed(name)
	if !ok {
		return 0, fmt.Errorf("the CRUSH map has no device or bucket named %q", name)
	}
	return id, nil
}

// WithoutBucket returns a map that lacks a bucket, which must be empty and taken by no rule.
func (m *Map) WithoutBucket(name string) (*Map, error) {
	id, err := m.item(name)
	switch {
	case err != nil:
		return nil, err
	case id >= 0:
		return nil, fmt.Errorf("%q is a device, not a bucket", name)
	case len(m.buckets[id].items) > 0:
		return nil, fmt.Errorf("the bucket %q is not empty: move or remove what it holds first", name)
	}
	if taker, taken := m.ruleTaking(id); taken {
		return nil, fmt.Errorf("rule %q takes the bucket %q", taker, name)
	}
	next := m.draft()
	next.detach(id)
	delete(next.buckets, id)
	return next.finish()
}

// WithMove returns a map in which a device or bucket, with its weight, is at a location, which names a bucket
// for each of some types. The item goes into the lowest. One that does not exist is made, and goes into the
// next; one that exists stays where it is.
func (m *Map) WithMove(name string, location map[string]string) (*Map, error) {
	item, err := m.item(name)
	if err != nil {
		return nil, err
	}
	weight, itemType := m.devices[item].Weight, deviceType
	if item < 0 {
		weight, itemType = Weight(sum(m.buckets[item].weights)), m.buckets[item].typeID
	}
	levels := map[int32]string{}
	for _, typeName := range slices.Sorted(maps.Keys(location)) {
		typeID, err := m.bucketType(typeName)
		if err != nil {
			return nil, err
		}
		if typeID <= itemType {
			return nil, fmt.Errorf("%q is a %s, which cannot go into a %s", name, m.types[itemType], typeName)
		}
		levels[typeID] = location[typeName]
	}
	if len(levels) == 0 {
		return nil, fmt.Errorf("say where %q is to go, as in root=default or rack=r1", name)
	}
	next := m.draft()
	home, err := next.locate(levels)
	switch {
	case err != nil:
		return nil, err
	case slices.Equal(m.parents[item], []int32{home.id}):
		return m, nil
	case next.holds(item, home.id, map[int32]bool{}):
		return nil, fmt.Errorf("%q cannot go into %q, which it holds", name, home.name)
	}
	next.detach(item)
	next.attach(item, home)
	next.setWeight(item, weight)
	return next.finish()
}

// locate returns the lowest bucket of a location, making those that are missing.
func (m *Map) locate(levels map[int32]string) (lowest *bucket, err error) {
	var below *bucket
	for _, typeID := range slices.Sorted(maps.Keys(levels)) {
		id, exists := m.itemNamed(levels[typeID])
		found := m.buckets[id]
		if !exists {
			if found, err = m.newBucket(levels[typeID], m.types[typeID]); err != nil {
				return nil, err
			}
		} else if found == nil || found.typeID != typeID {
			return nil, fmt.Errorf("%q is in the CRUSH map, but is not a %s", levels[typeID], m.types[typeID])
		}
		if below == nil {
			lowest = found
		} else {
			m.attach(below.id, found)
		}
		if below = found; exists {
			break
		}
	}
	return lowest, nil
}

// holds reports whether an item is another, or has it anywhere beneath.
func (m *Map) holds(item, other int32, seen map[int32]bool) bool {
	if item == other || item >= 0 || seen[item] {
		return item == other
	}
	seen[item] = true
	return slices.ContainsFunc(m.buckets[item].items, func(child int32) bool { return m.holds(child, other, seen) })
}
