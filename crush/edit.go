package crush

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	defaultRoot = "default"
	hostType    = "host"
)

// New returns a map with modern tunables, the usual types, an empty root named
// "default", and rule 0, "replicated_rule", which spreads copies across devices.
func New() *Map {
	m := newEmpty()
	for i, t := range tunableTable {
		m.tunables[i] = t.modern
	}
	for id, name := range []string{
		"osd", hostType, "chassis", "rack", "row", "pdu", "pod", "room", "datacenter", "zone", "region", "root",
	} {
		m.types[int32(id)] = name
	}
	rootType, _ := m.typeNamed("root")
	root := m.addBucket(defaultRoot, rootType)
	m.rules[0] = simpleRule("replicated_rule", root.id, deviceType, "", false)
	if err := m.build(); err != nil {
		panic("crush: the initial map is invalid: " + err.Cause)
	}
	return m
}

// WithDevice returns a map in which a device has the given weight and class
// (empty for none) and is in the given host. A new device is named osd.ID, and a
// new host goes under the bucket "default". A device that is not in that host
// leaves all its buckets. With an empty host, a device stays where it is, or
// goes directly under "default" if it is in no bucket.
//
// A weight over 256 is rounded to the precision of the text format.
func (m *Map) WithDevice(id int32, weight Weight, class, host string) (*Map, error) {
	if id < 0 || id > maxDeviceID {
		return nil, fmt.Errorf("device id %d is not between 0 and %d", id, maxDeviceID)
	}
	if weight > maxWeight {
		return nil, fmt.Errorf("weight %.3f is over the limit of %d", weight.Float(), maxWeight/One)
	}
	if err := checkName(class); class != "" && err != nil {
		return nil, fmt.Errorf("device class: %w", err)
	}
	next := m.draft()
	device, exists := m.devices[id]
	if !exists {
		device = Device{ID: id, Name: fmt.Sprintf("osd.%d", id)}
		if _, taken := m.itemNamed(device.Name); taken {
			return nil, fmt.Errorf("the name %q is already used by another device or bucket", device.Name)
		}
	}
	device.Class = class
	next.devices[id] = device
	next.addClass(class)
	if host != "" || m.parents[id] == nil {
		home, err := next.home(host)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(home.items, id) {
			next.detach(id)
			next.attach(id, home)
		}
	}
	next.setWeight(id, weight.spellable())
	return next.finish()
}

// WithWeight returns a map in which a device, wherever it is, has a weight.
func (m *Map) WithWeight(name string, weight Weight) (*Map, error) {
	id, err := m.item(name)
	switch {
	case err != nil:
		return nil, err
	case id < 0:
		return nil, fmt.Errorf("%q is a bucket, whose weight is the sum of what it holds: reweight its devices", name)
	case m.parents[id] == nil:
		return nil, fmt.Errorf("%q is in no bucket, and so has no weight: move it into one first", name)
	}
	return m.WithDevice(id, weight, m.devices[id].Class, "")
}

// WithoutDevice returns a map that lacks a device. Its host stays, even if empty.
func (m *Map) WithoutDevice(id int32) (*Map, error) {
	device, ok := m.devices[id]
	if !ok {
		return nil, fmt.Errorf("device %d is not in the CRUSH map", id)
	}
	if taker, taken := m.ruleTaking(id); taken {
		return nil, fmt.Errorf("rule %q takes the device %q", taker, device.Name)
	}
	next := m.draft()
	next.detach(id)
	delete(next.devices, id)
	return next.finish()
}

// draft returns a copy of the declarations, to be changed and then finished.
func (m *Map) draft() *Map {
	next := &Map{
		tunables: m.tunables,
		types:    m.types,
		devices:  maps.Clone(m.devices),
		buckets:  make(map[int32]*bucket, len(m.buckets)),
		rules:    maps.Clone(m.rules),
		classes:  slices.Clone(m.classes),
	}
	for id, b := range m.buckets {
		clone := *b
		clone.items, clone.weights, clone.shadows = slices.Clone(b.items), slices.Clone(b.weights), maps.Clone(b.shadows)
		next.buckets[id] = &clone
	}
	return next
}

func (m *Map) finish() (*Map, error) {
	if len(m.buckets) == 0 && len(m.devices) == 0 {
		return nil, errors.New("the map would have no devices and no buckets")
	}
	if err := m.build(); err != nil {
		return nil, errors.New(err.Cause)
	}
	return m, nil
}

// home returns the bucket of a host, making it if need be, or the default root for no host.
func (m *Map) home(host string) (*bucket, error) {
	if id, exists := m.itemNamed(host); exists {
		if id >= 0 || m.types[m.buckets[id].typeID] != hostType {
			return nil, fmt.Errorf("%q is in the CRUSH map, but is not a host", host)
		}
		return m.buckets[id], nil
	}
	root, ok := m.itemNamed(defaultRoot)
	if !ok || root >= 0 {
		return nil, fmt.Errorf("the CRUSH map has no host %q and no bucket %q to add to", host, defaultRoot)
	}
	if host == "" {
		return m.buckets[root], nil
	}
	if err := checkName(host); err != nil {
		return nil, fmt.Errorf("host: %w", err)
	}
	typeID, ok := m.typeNamed(hostType)
	if !ok || typeID == deviceType {
		return nil, fmt.Errorf("the CRUSH map has no bucket type %q", hostType)
	}
	b := m.addBucket(host, typeID)
	m.attach(b.id, m.buckets[root])
	return b, nil
}

func (m *Map) addBucket(name string, typeID int32) *bucket {
	b := &bucket{id: m.freeIDs().next(), name: name, typeID: typeID, algorithm: straw2, shadows: map[string]int32{}}
	m.buckets[b.id] = b
	return b
}

// attach adds an item with no weight yet.
func (m *Map) attach(item int32, parent *bucket) {
	parent.items, parent.weights = append(parent.items, item), append(parent.weights, 0)
}

func (m *Map) detach(item int32) {
	m.setWeight(item, 0)
	for _, b := range m.buckets {
		if i := slices.Index(b.items, item); i >= 0 {
			b.items, b.weights = slices.Delete(b.items, i, i+1), slices.Delete(b.weights, i, i+1)
		}
	}
}

// setWeight sets an item's weight in every bucket that holds it, and sets each
// bucket above to the sum of its items. It goes level by level, because there
// can be exponentially many paths upwards.
func (m *Map) setWeight(item int32, weight Weight) {
	for changed := map[int32]Weight{item: weight}; len(changed) > 0; {
		above := map[int32]Weight{}
		for _, b := range m.buckets {
			touched := false
			for i, child := range b.items {
				if w, ok := changed[child]; ok && w != b.weights[i] {
					b.weights[i], touched = w, true
				}
			}
			if touched {
				// A sum over the limit must not wrap before build can refuse it.
				above[b.id] = Weight(min(sum(b.weights), uint64(maxWeight)+1))
			}
		}
		changed = above
	}
}
