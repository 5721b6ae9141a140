package balance

import (
	"cmp"
	"slices"

	"shoal/cluster/osdmap"
)

// regroup tries the groupSources best groups to move, and for each the first groupTrials ways to seat it in each bucket.
const groupSources, groupTrials = 16, 200

// group is the copies of a PG that lie in one of the rule's outermost buckets.
type group struct {
	seed      uint32
	positions []int
	// gain is that of taking them away.
	gain float64
}

// regroup moves copies that a rule keeps together, as with two in each of two racks, to another bucket.
func (p *planner) regroup(g goal, id osdmap.OSDID) bool {
	for _, one := range g.pools {
		if !one.domains.Has(int32(id)) {
			continue
		}
		// A move for the total's sake must not make the pool less even.
		gain := func(id osdmap.OSDID, more int) (float64, bool) {
			return g.gain(id, more), g.load == &one.load || one.gain(id, more) >= 0
		}
		sources := p.groupsToMove(one, id, g.direction(id), gain)
		if len(sources) == 0 {
			continue
		}
		buckets := bucketsToFill(g, one, gain)
		for _, source := range sources {
			for _, bucket := range buckets {
				if p.spent() {
					return false
				}
				trials := groupTrials
				if c := (change{one, source.seed, slices.Clone(one.sets[source.seed])}); p.seat(g, c, source.positions, bucket, source.gain, &trials) {
					return p.commit(c)
				}
			}
		}
	}
	return false
}

type gainFunc func(id osdmap.OSDID, more int) (gain float64, allowed bool)

// groupsToMove returns groups that hold an OSD with too many PGs, or whose PG could come to one with too few.
func (p *planner) groupsToMove(one *pool, id osdmap.OSDID, direction int, gainOf gainFunc) (groups []group) {
	bucket := func(id osdmap.OSDID) int32 { return one.domains.Outermost(int32(id)) }
	for seed, set := range one.sets {
		near := slices.ContainsFunc(set, func(other osdmap.OSDID) bool { return bucket(other) == bucket(id) })
		if p.trials++; direction < 0 && !slices.Contains(set, id) || direction > 0 && near || slices.Contains(set, osdmap.NoOSD) {
			continue
		}
		for first, leader := range set {
			found, movable := group{seed: uint32(seed)}, direction > 0 || bucket(leader) == bucket(id)
			for position, other := range set {
				if bucket(other) == bucket(leader) {
					gain, allowed := gainOf(other, -1)
					found.positions, found.gain, movable = append(found.positions, position), found.gain+gain, movable && allowed
				}
			}
			if movable && len(found.positions) > 1 && found.positions[0] == first {
				groups = append(groups, found)
			}
		}
	}
	slices.SortStableFunc(groups, func(a, b group) int { return cmp.Compare(b.gain, a.gain) })
	return groups[:min(len(groups), groupSources)]
}

// bucketsToFill lists the OSDs of each outermost bucket. Those that most need a PG come first, and so do their buckets.
func bucketsToFill(g goal, one *pool, gainOf gainFunc) (buckets [][]osdmap.OSDID) {
	var takers []osdmap.OSDID
	for id := range osdmap.OSDID(len(one.fair)) {
		if _, allowed := gainOf(id, 1); allowed && one.fair[id] > 0 {
			takers = append(takers, id)
		}
	}
	slices.SortStableFunc(takers, func(a, b osdmap.OSDID) int {
		return cmp.Or(cmp.Compare(g.gain(b, 1), g.gain(a, 1)), cmp.Compare(g.off(a), g.off(b)))
	})
	indexes := map[int32]int{}
	for _, id := range takers {
		bucket := one.domains.Outermost(int32(id))
		if _, known := indexes[bucket]; !known {
			indexes[bucket], buckets = len(buckets), append(buckets, nil)
		}
		buckets[indexes[bucket]] = append(buckets[indexes[bucket]], id)
	}
	return buckets
}

// seat fills some positions of a change's set from takers, in such a way that the change is allowed and gains.
func (p *planner) seat(g goal, c change, positions []int, takers []osdmap.OSDID, gain float64, trials *int) bool {
	if len(positions) == 0 {
		*trials--
		return gain > slack && p.allows(c)
	}
	for index, id := range takers {
		// No later taker gains more than this one.
		if *trials <= 0 || gain+float64(len(positions))*g.gain(id, 1) <= slack {
			break
		}
		if c.set[positions[0]] = id; !slices.Contains(c.pool.sets[c.seed], id) && p.seat(g, c, positions[1:], takers[index+1:], gain+g.gain(id, 1), trials) {
			return true
		}
	}
	return false
}
