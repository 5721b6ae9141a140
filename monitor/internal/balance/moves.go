package balance

import (
	"cmp"
	"slices"

	"shoal/cluster/osdmap"
)

// direction is 1 for an OSD that has too few PGs, and -1 for one that has too many.
func (g goal) direction(id osdmap.OSDID) int {
	if g.off(id) > 0 {
		return -1
	}
	return 1
}

// partners lists the other OSDs that take part in a goal, from the one that is most off the other way.
func (p *planner) partners(g goal, id osdmap.OSDID) (partners []osdmap.OSDID) {
	for other := range osdmap.OSDID(len(g.count)) {
		if other != id && (g.fair[other] > 0 || g.count[other] > 0) {
			partners = append(partners, other)
		}
	}
	p.trials += len(partners) / 4
	sign := float64(-g.direction(id))
	slices.SortFunc(partners, func(a, b osdmap.OSDID) int {
		return cmp.Or(cmp.Compare(sign*g.off(a), sign*g.off(b)), cmp.Compare(sign*p.total.off(a), sign*p.total.off(b)), cmp.Compare(a, b))
	})
	return partners
}

// hop finds a copy that can go from one OSD to another, or the other way if direction is 1, in a PG that the
// earlier changes leave alone. For the total's sake, no pool may be made less even.
func (p *planner) hop(g goal, from, to osdmap.OSDID, direction int, earlier []change) (change, bool) {
	if direction > 0 {
		from, to = to, from
	}
	for _, one := range g.pools {
		if p.trials++; one.fair[to] == 0 || g.load != &one.load && (one.gain(from, -1) < 0 || one.gain(to, 1) < 0) {
			continue
		}
		if c, found := p.hopIn(one, from, to, earlier); found {
			return c, true
		}
	}
	return change{}, false
}

// hopIn prefers a move that ends an exception, and then one that keeps the primary.
func (p *planner) hopIn(one *pool, from, to osdmap.OSDID, earlier []change) (best change, found bool) {
	const endsException, keepsPrimary, other, none = 0, 1, 2, 3
	bestRank := none
	var trial []osdmap.OSDID
	for _, seed := range one.heldBy(from) {
		position, rank := slices.Index(one.sets[seed], from), other
		if crushed := p.current.Crushed(one.pg(seed)); position < len(crushed) && crushed[position] == to {
			rank = endsException
		} else if position > 0 {
			rank = keepsPrimary
		}
		if rank >= bestRank || slices.ContainsFunc(earlier, func(c change) bool { return c.pool == one && c.seed == seed }) {
			continue
		}
		trial = append(trial[:0], one.sets[seed]...)
		if trial[position] = to; p.allows(change{one, seed, trial}) {
			best, bestRank = change{one, seed, slices.Clone(trial)}, rank
		}
	}
	return best, bestRank != none
}

// moveDirectly moves one copy to or from an OSD.
func (p *planner) moveDirectly(g goal, id osdmap.OSDID) bool {
	direction := g.direction(id)
	for _, partner := range p.partners(g, id) {
		if p.spent() || g.gain(id, direction)+g.gain(partner, -direction) <= slack {
			continue
		}
		if c, found := p.hop(g, id, partner, direction, nil); found {
			return p.commit(c)
		}
	}
	return false
}

// moveAlongChain passes a copy on through OSDs that each gain one and lose one. It finds a shortest chain.
func (p *planner) moveAlongChain(g goal, id osdmap.OSDID) bool {
	type chain struct {
		end     osdmap.OSDID
		changes []change
	}
	direction, unreached := g.direction(id), p.partners(g, id)
	helps := func(partner osdmap.OSDID) bool { return g.gain(id, direction)+g.gain(partner, -direction) > slack }
	if !slices.ContainsFunc(unreached, helps) {
		return false
	}
	for queue := []chain{{end: id}}; len(queue) > 0; queue = queue[1:] {
		rest := unreached[:0]
		for _, partner := range unreached {
			if p.spent() {
				return false
			}
			c, found := p.hop(g, queue[0].end, partner, direction, queue[0].changes)
			if !found {
				rest = append(rest, partner)
				continue
			}
			changes := append(slices.Clip(queue[0].changes), c)
			if helps(partner) {
				return p.commit(changes...)
			}
			queue = append(queue, chain{partner, changes})
		}
		unreached = rest
	}
	return false
}
