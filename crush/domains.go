package crush

import "slices"

// maxLevels bounds the choose steps of a rule that Domains can describe.
const maxLevels = 16

// Domains knows what each step of one rule sees of each device, and so which placements serve the rule equally.
// It is immutable.
type Domains struct {
	levels int
	// paths holds, by device, the item that each level would pick on the way to it, or None if it is out of reach there.
	paths [][]int32
}

// descent returns the steps of a sequence as plain choices, the last of which picks devices.
func (s sequence) descent() (steps []step) {
	for _, choose := range s.chooses {
		steps = append(steps, choose)
		if choose.operation == opChooseLeaf && choose.typeID != deviceType {
			steps = append(steps, step{operation: opChoose, number: 1, typeID: deviceType})
		}
	}
	return steps
}

// Domains returns nil for a rule that is unknown, has over 16 choices, or can reach a device through two failure domains.
func (m *Map) Domains(rule int) *Domains {
	sequences := m.rules[rule].sequences()
	d := &Domains{}
	for _, s := range sequences {
		d.levels += len(s.descent())
	}
	if d.levels == 0 || d.levels > maxLevels {
		return nil
	}
	first := 0
	for _, s := range sequences {
		steps := s.descent()
		if root := m.nodes[m.start(s.take)]; root != nil && !d.trace(root, steps, first, nil, map[int32]bool{}) {
			return nil
		}
		first += len(steps)
	}
	return d
}

// trace records the paths under a bucket, and reports whether it met each item once.
func (d *Domains) trace(from *node, steps []step, first int, path []int32, met map[int32]bool) bool {
	once := true
	from.visit(steps[0].typeID, map[int32]bool{}, func(item int32, child *node) {
		if once = once && !met[item]; !once {
			return
		}
		met[item] = true
		if path := append(slices.Clip(path), item); child == nil {
			d.record(item, first, path)
		} else if len(steps) > 1 {
			once = d.trace(child, steps[1:], first, path, met)
		}
	})
	return once
}

func (d *Domains) record(device int32, first int, path []int32) {
	for int(device) >= len(d.paths) {
		d.paths = append(d.paths, nil)
	}
	if d.paths[device] == nil {
		d.paths[device] = slices.Repeat([]int32{None}, d.levels)
	}
	copy(d.paths[device][first:], path)
}

// Has reports whether the rule could choose a device.
func (d *Domains) Has(device int32) bool {
	return device >= 0 && int(device) < len(d.paths) && d.paths[device] != nil
}

// Outermost returns the item that the rule's first choice on the way to a device picks, or None.
func (d *Domains) Outermost(device int32) int32 {
	if d.Has(device) {
		for _, item := range d.paths[device] {
			if item != None {
				return item
			}
		}
	}
	return None
}

// company counts, at each level, the devices of a placement that are in one device's item. It is zero where that
// device is out of reach.
type company [maxLevels]uint16

func (d *Domains) companyOf(device int32, set []int32) (c company) {
	for level, item := range d.paths[device] {
		for _, other := range set {
			if item != None && d.paths[other][level] == item {
				c[level]++
			}
		}
	}
	return c
}

// Alike reports whether a placement serves the rule as well as a model does: each position is open to the same
// take steps, and the devices are grouped in the same way at every level. Neither may have a hole.
func (d *Domains) Alike(model, set []int32) bool {
	if len(model) != len(set) {
		return false
	}
	for position, device := range set {
		if !d.Has(device) || !d.Has(model[position]) {
			return false
		}
		for level, item := range d.paths[device] {
			if (item == None) != (d.paths[model[position]][level] == None) {
				return false
			}
		}
	}
	wanted := make([]company, 0, 8)
	for _, device := range model {
		wanted = append(wanted, d.companyOf(device, model))
	}
	for _, device := range set {
		match := slices.Index(wanted, d.companyOf(device, set))
		if match < 0 {
			return false
		}
		wanted = slices.Delete(wanted, match, match+1)
	}
	return true
}
