package crush

import "slices"

// undecided marks an indep position that is still being tried.
const undecided = None - 1

// Place returns up to count devices for the input x under a rule.
//
// reweights is indexed by device id: One is in, zero is out, and a value between
// keeps that share of the device's inputs. A device beyond the slice is out.
//
// When devices run short a firstn rule returns fewer, and an indep rule leaves
// None in their positions. The result is nil for an unknown rule, and for a
// count outside 1 to MaxCount.
func (m *Map) Place(rule int, x uint32, count int, reweights []Weight) []int32 {
	r, ok := m.rules[rule]
	if !ok || count < 1 || count > MaxCount {
		return nil
	}
	var small [3 * 16]int32
	scratch := small[:]
	if 3*count > len(small) {
		scratch = make([]int32, 3*count)
	}
	working, picked, leaves := scratch[:0], scratch[count:2*count], scratch[2*count:3*count]
	s := search{x: x, reweights: reweights, tunables: m.tunables, tries: m.tunables[totalTries] + 1}
	result := make([]int32, 0, count)
	for _, step := range r.steps {
		switch step.operation {
		case opTake:
			working = append(working[:0], m.start(step))
		case opChoose, opChooseLeaf:
			filled := 0
			for _, item := range working {
				if item < 0 {
					filled += s.choose(m.nodes[item], step, step.wanted(count), picked[filled:], leaves[filled:])
				}
			}
			if step.operation == opChooseLeaf {
				working = append(working[:0], leaves[:filled]...)
			} else {
				working = append(working[:0], picked[:filled]...)
			}
		case opEmit:
			result = append(result, working[:min(len(working), count-len(result))]...)
			working = working[:0]
		default:
			s.set(step)
		}
	}
	return result
}

// search is the state of one call of Place.
type search struct {
	x         uint32
	reweights []Weight
	tunables  tunables
	tries     int
	leafTries int // Zero until a step sets it.
}

func (s *search) set(step step) {
	switch n := step.number; {
	case step.operation == opSetTries && n > 0:
		s.tries = n
	case step.operation == opSetLeafTries && n > 0:
		s.leafTries = n
	case step.operation == opSetLocalTries:
		s.tunables[localTries] = n
	case step.operation == opSetLocalFallbackTries:
		s.tunables[localFallbackTries] = n
	case step.operation == opSetVaryR:
		s.tunables[varyR] = n
	case step.operation == opSetStable:
		s.tunables[stable] = n
	}
}

func (s *search) isOut(device int32) bool {
	if int(device) >= len(s.reweights) {
		return true
	}
	reweight := s.reweights[device]
	return reweight < One && Weight(Hash2(s.x, uint32(device))&drawMask) >= reweight
}

// selection is what a search looks for, and where the finds go.
type selection struct {
	typeID int32
	tries  int
	offset int     // Added to every attempt number.
	picked []int32 // Items of the type.
	leaves []int32 // A device under each of them; nil if none is wanted.
}

// choose runs one step under one bucket and returns how many positions it filled.
func (s *search) choose(from *node, step step, wanted int, picked, leaves []int32) int {
	if wanted <= 0 {
		return 0
	}
	want := selection{typeID: step.typeID, tries: s.tries, picked: picked}
	if step.operation == opChooseLeaf {
		want.leaves = leaves
	}
	if step.indep {
		want.picked = picked[:min(wanted, len(picked))]
		s.fillIndep(from, &want, wanted)
		return len(want.picked)
	}
	filled := 0
	for replica := 0; replica < wanted && filled < len(picked); replica++ {
		if s.findFirstN(from, &want, replica, filled) {
			filled++
		}
	}
	return filled
}

// findFirstN tries to fill one position with an item unlike those before it.
func (s *search) findFirstN(from *node, want *selection, replica, position int) bool {
	fallback := s.tunables[localFallbackTries]
	in, failures, localFailures := from, 0, 0
	for {
		collided := false
		if size := len(in.items); size > 0 {
			r := replica + want.offset + failures
			var index int
			if fallback > 0 && localFailures >= size/2 && localFailures > fallback {
				index = in.pickShuffled(s.x, uint32(r))
			} else {
				index = in.pick(s.x, uint32(r))
			}
			item, child := in.items[index], in.children[index]
			if child.kind() != want.typeID {
				if child == nil {
					return false
				}
				in = child
				continue
			}
			collided = slices.Contains(want.picked[:position], item)
			if !collided && s.acceptFirstN(item, child, want, r, position) {
				want.picked[position] = item
				return true
			}
		}
		failures++
		localFailures++
		retryHere := collided && localFailures <= s.tunables[localTries] ||
			fallback > 0 && localFailures <= len(in.items)+fallback
		if !retryHere {
			if failures >= want.tries {
				return false
			}
			in, localFailures = from, 0
		}
	}
}

// acceptFirstN reports whether an item is usable, finding its leaf if one is wanted.
func (s *search) acceptFirstN(item int32, child *node, want *selection, r, position int) bool {
	if child == nil {
		if want.leaves != nil {
			want.leaves[position] = item
		}
		return !s.isOut(item)
	}
	if want.leaves == nil {
		return true
	}
	leaf := selection{typeID: deviceType, tries: s.tries, picked: want.leaves}
	if s.leafTries > 0 {
		leaf.tries = s.leafTries
	} else if s.tunables[descendOnce] != 0 {
		leaf.tries = 1
	}
	if shift := s.tunables[varyR]; shift > 0 {
		leaf.offset = r >> (shift - 1)
	}
	replica := position
	if s.tunables[stable] != 0 {
		replica = 0
	}
	return s.findFirstN(child, &leaf, replica, position)
}

// fillIndep gives every open position one attempt per round. Each position has
// its own series of attempt numbers, so a failure in one rarely moves another.
func (s *search) fillIndep(from *node, want *selection, stride int) {
	for i := range want.picked {
		want.picked[i] = undecided
		if want.leaves != nil {
			want.leaves[i] = None
		}
	}
	open := len(want.picked)
	for round := 0; open > 0 && round < want.tries; round++ {
		for position, item := range want.picked {
			if item == undecided && s.attemptIndep(from, want, position, position+stride*round, stride) {
				open--
			}
		}
	}
	for i, item := range want.picked {
		if item == undecided {
			want.picked[i] = None
		}
	}
}

// attemptIndep reports whether attempt r settled a position, if only as a hole.
func (s *search) attemptIndep(from *node, want *selection, position, r, stride int) bool {
	item, child := from.descend(s.x, uint32(r), want.typeID)
	if item == undecided || item != None && slices.Contains(want.picked, item) {
		return false
	}
	if want.leaves != nil {
		// As in Ceph, a device is noted before it is checked. So `chooseleaf indep`
		// of the device type can return an out device once its tries are used up.
		want.leaves[position] = item
		if child != nil {
			want.leaves[position] = s.leafIndep(child, position+r, stride)
			if want.leaves[position] == None {
				return false
			}
		}
	}
	if child == nil && item != None && s.isOut(item) {
		return false
	}
	want.picked[position] = item
	return true
}

func (s *search) leafIndep(from *node, r, stride int) int32 {
	for round := range max(s.leafTries, 1) {
		device, _ := from.descend(s.x, uint32(r+stride*round), deviceType)
		if device != undecided && !s.isOut(device) {
			return device
		}
	}
	return None
}
