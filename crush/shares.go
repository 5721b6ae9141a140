package crush

// Shares returns, by device id, the share of all inputs that each device would get if a rule placed count copies
// in exact proportion to weight times reweight. A failure domain that is too heavy for the rule gets what the rule
// allows, and the others divide the rest.
func (m *Map) Shares(rule int, count int, reweights []Weight) []float64 {
	d := divider{census: census{count: count, reweights: reweights}, shares: make([]float64, len(reweights))}
	left := count
	for _, s := range m.rules[rule].sequences() {
		d.known, d.weights = map[[2]int32]int{}, map[int32]float64{}
		start, steps := m.start(s.take), s.descent()
		copies := min(d.room(start, m.nodes[start], steps), left)
		d.divide(start, m.nodes[start], steps, float64(copies), 1)
		left -= copies
	}
	return d.shares
}

type divider struct {
	census
	weights map[int32]float64
	shares  []float64
}

// weigh returns the part of a bucket's weight that is in.
func (d *divider) weigh(item int32, n *node) float64 {
	if n == nil {
		if int(item) >= len(d.reweights) {
			return 0
		}
		return d.reweights[item].Float()
	}
	part, known := d.weights[item]
	if !known {
		for i, child := range n.items {
			part += float64(n.weights[i]) * d.weigh(child, n.children[i])
		}
		part /= float64(max(sum(n.weights), 1))
		d.weights[item] = part
	}
	return part
}

// claim is an item's wish for copies, and the most that it may have.
type claim struct {
	item         int32
	node         *node
	weight, most float64
}

// claims lists the items of a type under n, which has a part of the whole weight.
func (d *divider) claims(n *node, part float64, steps []step, seen map[int32]bool, found []claim) []claim {
	total := float64(sum(n.weights))
	for i, item := range n.items {
		if n.weights[i] == 0 || seen[item] {
			continue
		}
		seen[item] = true
		if child, weight := n.children[i], part*float64(n.weights[i])/total; child.kind() == steps[0].typeID {
			found = append(found, claim{item, child, weight * d.weigh(item, child), float64(d.room(item, child, steps[1:]))})
		} else if child != nil {
			found = d.claims(child, weight, steps, seen, found)
		}
	}
	return found
}

// divide hands out the copies of an item, which has any for a share of the inputs. Nothing under it can have more.
func (d *divider) divide(item int32, n *node, steps []step, copies, present float64) {
	if copies <= 0 {
		return
	}
	if n == nil {
		d.shares[item] += copies
		return
	}
	for open := d.claims(n, 1, steps, map[int32]bool{}, nil); len(open) > 0; {
		var weight float64
		for _, c := range open {
			weight += c.weight
		}
		if weight == 0 {
			return
		}
		each, rest := copies/weight, open[:0]
		for _, c := range open {
			if most := c.most * present; c.weight*each > most {
				d.divide(c.item, c.node, steps[1:], most, present)
				copies -= most
			} else {
				rest = append(rest, c)
			}
		}
		if len(rest) == len(open) {
			for _, c := range rest {
				d.divide(c.item, c.node, steps[1:], c.weight*each, c.weight*each/max(c.most, 1))
			}
			return
		}
		open = rest
	}
}
