package crush

import (
	"maps"
	"slices"
)

// Device describes a leaf of the hierarchy.
type Device struct {
	ID    int32
	Name  string
	Class string // Empty if it has none.
	// Weight is its weight in the first bucket that holds it, or zero if none does.
	Weight Weight
}

// Bucket describes an inner node of the hierarchy.
type Bucket struct {
	ID      int32
	Name    string
	Type    string
	Weight  Weight   // The sum of Weights.
	Items   []int32  // Negative for buckets, otherwise devices.
	Weights []Weight // Parallel to Items.
}

// Rule describes a placement rule. If it has several take steps, Root, Class
// and FailureDomain are those of the first.
type Rule struct {
	ID            int
	Name          string
	Erasure       bool
	Root          string // The name of the item that it takes.
	Class         string // Empty if it uses devices of any class.
	FailureDomain string // The type across which it spreads copies.
}

// Device returns the device with an id.
func (m *Map) Device(id int32) (Device, bool) {
	device, ok := m.devices[id]
	return device, ok
}

// Devices returns all devices in order of id.
func (m *Map) Devices() []Device {
	return slices.SortedFunc(maps.Values(m.devices), func(a, b Device) int { return int(a.ID - b.ID) })
}

// Bucket returns the bucket with an id. Shadow buckets are not visible.
func (m *Map) Bucket(id int32) (Bucket, bool) {
	b, ok := m.buckets[id]
	if !ok {
		return Bucket{}, false
	}
	return Bucket{
		ID: id, Name: b.name, Type: m.types[b.typeID], Weight: Weight(sum(b.weights)),
		Items: slices.Clone(b.items), Weights: slices.Clone(b.weights),
	}, true
}

// Roots returns the ids of the buckets that no bucket holds, in the order -1, -2, ...
func (m *Map) Roots() []int32 {
	return slices.DeleteFunc(m.bucketIDs(), func(id int32) bool { return m.parents[id] != nil })
}

// Ancestor returns the name of the nearest bucket of a type above a device, in
// any hierarchy that holds it. For the device type it is the device's own name.
func (m *Map) Ancestor(device int32, typeName string) (name string, ok bool) {
	d, ok := m.devices[device]
	if !ok {
		return "", false
	}
	if m.deviceTypeName() == typeName {
		return d.Name, true
	}
	seen := map[int32]bool{}
	for queue := []int32{device}; len(queue) > 0; queue = queue[1:] {
		for _, parent := range m.parents[queue[0]] {
			if b := m.buckets[parent]; m.types[b.typeID] == typeName {
				return b.name, true
			}
			if !seen[parent] {
				seen[parent] = true
				queue = append(queue, parent)
			}
		}
	}
	return "", false
}

// deviceTypeName allows for a map that does not declare type 0.
func (m *Map) deviceTypeName() string {
	if name, ok := m.types[deviceType]; ok {
		return name
	}
	return "osd"
}

// Rule returns the rule with an id.
func (m *Map) Rule(id int) (Rule, bool) {
	r, ok := m.rules[id]
	if !ok {
		return Rule{}, false
	}
	first := r.sequences()[0]
	domain := m.deviceTypeName()
	if typeID := first.failureDomain(); typeID != deviceType {
		domain = m.types[typeID]
	}
	return Rule{
		ID: id, Name: r.name, Erasure: r.erasure,
		Root: m.itemName(first.take.item), Class: first.take.class, FailureDomain: domain,
	}, true
}

// RuleByName returns the rule with a name.
func (m *Map) RuleByName(name string) (Rule, bool) {
	if id, ok := m.ruleNamed(name); ok {
		return m.Rule(id)
	}
	return Rule{}, false
}

func (m *Map) ruleNamed(name string) (int, bool) {
	return keyOf(m.rules, func(r rule) bool { return r.name == name })
}

// Rules returns all rules in order of id.
func (m *Map) Rules() []Rule {
	var rules []Rule
	for _, id := range slices.Sorted(maps.Keys(m.rules)) {
		r, _ := m.Rule(id)
		rules = append(rules, r)
	}
	return rules
}

// DevicesOf returns, in order of id, the devices with weight that a rule could choose.
func (m *Map) DevicesOf(id int) []int32 {
	var devices []int32
	seen := map[int32]bool{}
	for _, s := range m.rules[id].sequences() {
		start := m.start(s.take)
		if root := m.nodes[start]; root != nil {
			root.visit(deviceType, seen, func(device int32, _ *node) { devices = append(devices, device) })
		} else if !seen[start] {
			seen[start], devices = true, append(devices, start)
		}
	}
	slices.Sort(devices)
	return devices
}
