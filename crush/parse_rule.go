package crush

import "slices"

// holding is what a rule has in hand between two steps.
type holding int

const (
	holdsNothing holding = iota
	holdsBuckets
	holdsDevices
)

func (p *parser) rule() {
	line := p.line
	r := rule{name: p.name("a rule name")}
	if _, taken := p.m.ruleNamed(r.name); taken {
		p.fail("rule %q is declared twice", r.name)
	}
	p.oneOf("{")
	p.oneOf("id", "ruleset")
	id := p.integer("a rule id", 0, maxRuleID)
	if other, taken := p.m.rules[id]; taken {
		p.fail("rule id %d is already used by %q", id, other.name)
	}
	p.oneOf("type")
	kind := p.word("a rule type")
	if r.erasure = kind == "erasure"; !r.erasure && kind != "replicated" {
		p.fail("rule type %q is not supported; use replicated or erasure", kind)
	}
	for _, size := range []string{"min_size", "max_size"} {
		if p.accept(size) {
			p.integer(size, 0, MaxCount)
		}
	}
	held := holdsNothing
	for p.oneOf("step", "}") == "step" {
		if len(r.steps) == maxSteps {
			p.fail("rule %q is over the limit of %d steps", r.name, maxSteps)
		}
		s := p.step()
		held = p.follow(held, s)
		r.steps = append(r.steps, s)
	}
	if held != holdsNothing || len(r.sequences()) == 0 {
		p.failAt(line, "rule %q does not end with step emit", r.name)
	}
	p.m.rules[id] = r
}

func (p *parser) step() step {
	name := p.word("a step")
	var s step
	for s.operation < operationCount && operationTable[s.operation].name != name {
		s.operation++
	}
	switch s.operation {
	case operationCount:
		p.fail("step %q is not supported", name)
	case opTake:
		p.take(&s)
	case opChoose, opChooseLeaf:
		s.indep = p.oneOf("firstn", "indep") == "indep"
		s.number = p.integer("the number to choose", -MaxCount, operationTable[s.operation].limit)
		p.oneOf("type")
		typeName := p.name("a type name")
		var known bool
		if s.typeID, known = p.typeIDs[typeName]; !known {
			p.fail("type %q is not declared", typeName)
		}
	case opEmit:
	default:
		s.number = p.integer(name, 0, operationTable[s.operation].limit)
	}
	return s
}

func (p *parser) take(s *step) {
	var name string
	name, s.item = p.knownItem()
	if !p.accept("class") {
		return
	}
	s.class = p.name("a class name")
	if !slices.Contains(p.m.classes, s.class) {
		p.fail("no device has the class %q", s.class)
	}
	if s.item >= 0 {
		p.fail("%q is a device; only a bucket can be taken by class", name)
	}
}

// follow refuses steps that could only lose their input or return buckets, so
// that a mistake shows here and Place returns nothing but devices.
func (p *parser) follow(held holding, s step) holding {
	switch {
	case s.operation == opTake:
		if held != holdsNothing {
			p.fail("step take discards the steps before it; add step emit")
		}
		if s.item < 0 {
			return holdsBuckets
		}
		return holdsDevices
	case s.chooses():
		if held != holdsBuckets {
			p.fail("there is no bucket to choose from; take or choose one first")
		}
		if s.operation == opChoose && s.typeID != deviceType {
			return holdsBuckets
		}
		return holdsDevices
	case s.operation == opEmit:
		if held != holdsDevices {
			p.fail("step emit has no devices to return; use chooseleaf, or choose the device type")
		}
		return holdsNothing
	}
	return held
}
