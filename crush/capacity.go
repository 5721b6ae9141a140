package crush

import "slices"

// Placeable returns how many of count copies a rule has room for, given the
// failure domains that hold a device which is in and has weight. A result below
// count means that the hierarchy is too small for the rule. Otherwise Place can
// still fall short for some inputs, when it runs out of tries.
func (m *Map) Placeable(rule int, count int, reweights []Weight) int {
	if count < 1 || count > MaxCount {
		return 0
	}
	total := 0
	for _, s := range m.rules[rule].sequences() {
		c := census{count: count, reweights: reweights, known: map[[2]int32]int{}}
		start := m.start(s.take)
		total += c.room(start, m.nodes[start], s.descent())
	}
	return min(total, count)
}

// census counts the room under the buckets of one take step.
type census struct {
	count     int
	reweights []Weight
	known     map[[2]int32]int // By bucket and steps left; buckets can have many parents.
}

// room returns the most devices that the steps can yield from an item.
func (c *census) room(item int32, n *node, steps []step) int {
	if n == nil {
		if int(item) < len(c.reweights) && c.reweights[item] > 0 {
			return 1
		}
		return 0
	}
	key := [2]int32{item, int32(len(steps))}
	if total, ok := c.known[key]; ok {
		return total
	}
	var rooms []int
	n.visit(steps[0].typeID, map[int32]bool{}, func(item int32, child *node) {
		rooms = append(rooms, c.room(item, child, steps[1:]))
	})
	slices.Sort(rooms)
	total, wanted := 0, max(steps[0].wanted(c.count), 0)
	for _, room := range rooms[max(len(rooms)-wanted, 0):] {
		total = min(total+room, c.count)
	}
	c.known[key] = total
	return total
}

// visit calls found once for each item of a type that has weight under n.
func (n *node) visit(typeID int32, seen map[int32]bool, found func(int32, *node)) {
	for i, item := range n.items {
		if n.weights[i] == 0 || seen[item] {
			continue
		}
		seen[item] = true
		if child := n.children[i]; child.kind() == typeID {
			found(item, child)
		} else if child != nil {
			child.visit(typeID, seen, found)
		}
	}
}
