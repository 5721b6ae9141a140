package crush

import (
	"fmt"
	"slices"
)

// WithRule returns a map with a new rule, and the rule's id. The rule puts each
// copy in a different bucket of the type failureDomain under root, on devices of
// the class unless that is empty. An erasure rule keeps positions stable.
func (m *Map) WithRule(name, root, failureDomain, class string, erasure bool) (*Map, int, error) {
	if err := checkName(name); err != nil {
		return nil, 0, fmt.Errorf("rule name: %w", err)
	}
	if _, taken := m.ruleNamed(name); taken {
		return nil, 0, fmt.Errorf("rule %q already exists", name)
	}
	rootID, ok := m.itemNamed(root)
	if !ok || rootID >= 0 {
		return nil, 0, fmt.Errorf("there is no bucket named %q", root)
	}
	typeID, ok := m.typeNamed(failureDomain)
	if !ok {
		return nil, 0, fmt.Errorf("failure domain %q is not a type in the CRUSH map", failureDomain)
	}
	if class != "" && !slices.Contains(m.classes, class) {
		return nil, 0, fmt.Errorf("no device has the class %q", class)
	}
	for id := range maxRuleID + 1 {
		if _, taken := m.rules[id]; !taken {
			next := m.draft()
			next.rules[id] = simpleRule(name, rootID, typeID, class, erasure)
			next, err := next.finish()
			return next, id, err
		}
	}
	return nil, 0, fmt.Errorf("the map is at its limit of %d rules", maxRuleID+1)
}

func simpleRule(name string, root, typeID int32, class string, erasure bool) rule {
	r := rule{name: name, erasure: erasure}
	if erasure {
		// A hole is a missing shard, so try harder before leaving one.
		r.steps = []step{{operation: opSetLeafTries, number: 5}, {operation: opSetTries, number: 100}}
	}
	choose := step{operation: opChooseLeaf, typeID: typeID, indep: erasure}
	if typeID == deviceType {
		choose.operation = opChoose
	}
	r.steps = append(r.steps, step{operation: opTake, item: root, class: class}, choose, step{operation: opEmit})
	return r
}

// WithoutRule returns a map that lacks a rule.
func (m *Map) WithoutRule(name string) (*Map, error) {
	id, ok := m.ruleNamed(name)
	if !ok {
		return nil, fmt.Errorf("the CRUSH map has no rule %q", name)
	}
	next := m.draft()
	delete(next.rules, id)
	return next.finish()
}

// IsSimple reports whether a rule is a replicated one as WithRule makes them.
func (m *Map) IsSimple(id int) bool { return m.isSimple(id, false) }

// IsSimpleErasure reports whether a rule is an erasure one as WithRule makes them.
func (m *Map) IsSimpleErasure(id int) bool { return m.isSimple(id, true) }

func (m *Map) isSimple(id int, erasure bool) bool {
	r, ok := m.rules[id]
	if !ok || r.erasure != erasure {
		return false
	}
	first := r.sequences()[0]
	return slices.Equal(r.steps, simpleRule(r.name, first.take.item, first.failureDomain(), first.take.class, erasure).steps)
}

// WithFailureDomain returns a map in which a simple rule spreads copies across another type. An empty
// name means devices.
func (m *Map) WithFailureDomain(id int, typeName string) (*Map, error) {
	erasure := m.rules[id].erasure
	if !m.isSimple(id, erasure) {
		return nil, fmt.Errorf("rule %d is not a simple rule", id)
	}
	typeID, ok := m.typeNamed(typeName)
	if !ok && typeName != "" {
		return nil, fmt.Errorf("failure domain %q is not a type in the CRUSH map", typeName)
	}
	next, take := m.draft(), m.rules[id].sequences()[0].take
	next.rules[id] = simpleRule(m.rules[id].name, take.item, typeID, take.class, erasure)
	return next.finish()
}

// ruleTaking returns the name of the first rule that starts at a device or bucket.
func (m *Map) ruleTaking(item int32) (name string, ok bool) {
	for _, r := range m.Rules() {
		if slices.ContainsFunc(m.rules[r.ID].steps, func(s step) bool { return s.operation == opTake && s.item == item }) {
			return r.Name, true
		}
	}
	return "", false
}
