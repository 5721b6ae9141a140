// Package balance plans the exceptions that bring each OSD near its fair share of PGs: first of every pool, and then of
// all pools together.
//
// A plan only ever lowers the sum of the squares by which OSDs lie outside their tolerance, so plans that follow each
// other come to an end. The package is pure, and equal arguments give equal plans.
package balance

import (
	"math"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/crush"
)

const (
	// An OSD may be off its share by tolerance of it, or by one PG.
	tolerance = 0.05
	// slack keeps rounding from counting as a fault or as a gain.
	slack = 1e-6
	// maxTrials bounds the placements that one plan considers, and so its time.
	maxTrials = 2 << 20
)

// Limits say how much one plan may move.
type Limits struct {
	// Moves bounds the copies of PGs that move, and Objects the copies of objects in them. The first change is made whatever it holds.
	Moves   int
	Objects int64
	// Contents says what a PG holds, and Room how many bytes an OSD can take. Both are nil if the PGs that may move are empty.
	Contents func(osdmap.PGID) (objects int64, bytes uint64)
	Room     func(osdmap.OSDID) uint64
	// Only, unless it is zero, is the one pool whose PGs may move.
	Only osdmap.PoolID
}

// load is the PGs that the OSDs have and should have, by id.
type load struct {
	count []int
	fair  []float64
}

func (l *load) off(id osdmap.OSDID) float64 { return float64(l.count[id]) - l.fair[id] }

// excess returns how far an OSD would lie outside its tolerance with some more PGs.
func (l *load) excess(id osdmap.OSDID, more int) float64 {
	if beyond := math.Abs(l.off(id)+float64(more)) - max(1, tolerance*l.fair[id]); beyond > slack {
		return beyond
	}
	return 0
}

// gain returns by how much some more PGs on an OSD would lower the sum that plans minimise.
func (l *load) gain(id osdmap.OSDID, more int) float64 {
	now, then := l.excess(id, 0), l.excess(id, more)
	return now*now - then*then
}

// pool is one pool as the plan leaves it so far.
type pool struct {
	*osdmap.Pool
	load
	domains *crush.Domains
	sets    [][]osdmap.OSDID
	// held lists the PGs of each OSD. It is made for the first search.
	held [][]uint32
}

func (p *pool) pg(seed uint32) osdmap.PGID { return osdmap.PGID{Pool: p.ID, Seed: seed} }

func (p *pool) heldBy(id osdmap.OSDID) []uint32 {
	if p.held == nil {
		p.held = make([][]uint32, len(p.count))
		for seed, set := range p.sets {
			for _, member := range osdmap.Members(set) {
				p.held[member] = append(p.held[member], uint32(seed))
			}
		}
	}
	return p.held[id]
}

type planner struct {
	Limits
	current *osdmap.Map
	// pools are those whose PGs may move. total counts the others too.
	pools []*pool
	total load
	// taken is the room that the plan has used on each OSD.
	taken          []uint64
	trials, copies int
	objects        int64
}

// survey leaves out the pools whose PGs are not each placed by themselves.
func survey(current *osdmap.Map) (pools []*pool, total load) {
	type policy struct {
		rule, size int
		erasure    bool
	}
	shares, domains := map[policy][]float64{}, map[int]*crush.Domains{}
	total = load{make([]int, len(current.OSDs)), make([]float64, len(current.OSDs))}
	for index := range current.Pools {
		p := &pool{Pool: &current.Pools[index]}
		if p.PGPNum != p.PGNum {
			continue
		}
		key := policy{p.Rule, p.Size, p.IsErasure()}
		if shares[key] == nil {
			shares[key], domains[p.Rule] = current.Shares(p.Pool), current.Crush.Domains(p.Rule)
		}
		p.domains, p.sets = domains[p.Rule], make([][]osdmap.OSDID, p.PGNum)
		p.load = load{make([]int, len(current.OSDs)), make([]float64, len(current.OSDs))}
		for seed := range p.PGNum {
			p.sets[seed] = current.Raw(p.pg(seed))
			for _, id := range osdmap.Members(p.sets[seed]) {
				p.count[id]++
			}
		}
		for id, share := range shares[key] {
			p.fair[id] = share * float64(p.PGNum)
			total.count[id] += p.count[id]
			total.fair[id] += p.fair[id]
		}
		pools = append(pools, p)
	}
	return pools, total
}

// Share is an OSD's PGs in all pools, against what its weight calls for.
type Share struct {
	PGs  int
	Fair float64
	// Even says that it is within the tolerance, in all and in each pool.
	Even bool
}

// Shares returns a Share for each OSD id.
func Shares(current *osdmap.Map) []Share {
	pools, total := survey(current)
	shares := make([]Share, len(current.OSDs))
	for index := range shares {
		id := osdmap.OSDID(index)
		uneven := total.excess(id, 0) > 0 || slices.ContainsFunc(pools, func(p *pool) bool { return p.excess(id, 0) > 0 })
		shares[id] = Share{total.count[id], total.fair[id], !uneven}
	}
	return shares
}

// Plan returns the exceptions to make next, with an empty set for one that is to end. It returns none when it can do no more.
func Plan(current *osdmap.Map, limits Limits) (exceptions []osdmap.Exception) {
	limits.Moves = min(limits.Moves, osdmap.MaxExceptions-len(current.Exceptions()))
	p := &planner{Limits: limits, current: current, taken: make([]uint64, len(current.OSDs))}
	p.pools, p.total = survey(current)
	p.pools = slices.DeleteFunc(p.pools, func(one *pool) bool { return one.domains == nil || limits.Only != 0 && one.ID != limits.Only })

	// The cheap ways come first, so that an OSD that cannot be helped does not use up the trials of the others.
	ways := []func(goal, osdmap.OSDID) bool{p.moveDirectly, p.moveAlongChain, p.regroup}
	for _, way := range ways {
		for _, one := range p.pools {
			p.even(goal{&one.load, []*pool{one}}, way)
		}
	}
	for _, way := range ways {
		p.even(goal{&p.total, p.pools}, way)
	}

	for _, one := range p.pools {
		for seed, set := range one.sets {
			if pg := one.pg(uint32(seed)); !slices.Equal(set, current.Raw(pg)) {
				if slices.Equal(set, current.Crushed(pg)) {
					set = nil
				}
				exceptions = append(exceptions, osdmap.Exception{PG: pg, OSDs: set})
			}
		}
	}
	return exceptions
}

// goal is a load to even out, with the pools that may be used for it.
type goal struct {
	*load
	pools []*pool
}

// even helps the OSD that is furthest out, for as long as one can be helped in some way.
func (p *planner) even(g goal, way func(goal, osdmap.OSDID) bool) {
	helpless := make([]bool, len(g.count))
	for !p.spent() {
		worst, most := osdmap.NoOSD, 0.0
		for id := range osdmap.OSDID(len(g.count)) {
			if excess := g.excess(id, 0); excess > most && !helpless[id] {
				worst, most = id, excess
			}
		}
		if worst == osdmap.NoOSD {
			return
		}
		helpless[worst] = !way(g, worst)
	}
}

func (p *planner) spent() bool { return p.trials >= maxTrials || p.copies >= p.Moves }

// change gives one PG another set.
type change struct {
	pool *pool
	seed uint32
	set  []osdmap.OSDID
}

func (p *planner) contents(one *pool, seed uint32) (objects int64, bytes uint64) {
	if p.Contents != nil {
		objects, bytes = p.Contents(one.pg(seed))
	}
	return objects, one.ShareOf(bytes)
}

// allows reports whether the rule allows a change, and its new OSDs have the room.
func (p *planner) allows(c change) bool {
	p.trials++
	if p.Room != nil {
		_, bytes := p.contents(c.pool, c.seed)
		for position, id := range c.set {
			if id != osdmap.NoOSD && !c.pool.Holds(c.pool.sets[c.seed], position, id) && p.Room(id) <= p.taken[id]+bytes {
				return false
			}
		}
	}
	return p.current.Allows(c.pool.domains, c.pool.pg(c.seed), c.set)
}

// commit makes changes to different PGs together, or ends the plan if they would take it past its limits.
func (p *planner) commit(changes ...change) bool {
	copies, objects := p.copies, p.objects
	for _, c := range changes {
		held, bytes := p.contents(c.pool, c.seed)
		for position, id := range c.set {
			if !c.pool.Holds(c.pool.sets[c.seed], position, id) {
				copies, objects = copies+1, objects+held
				p.taken[id] += bytes
			}
		}
	}
	if p.copies > 0 && (copies > p.Moves || objects > max(p.Objects, p.objects)) {
		p.Moves = 0
		return false
	}
	p.copies, p.objects = copies, objects
	for _, c := range changes {
		for _, id := range c.pool.sets[c.seed] {
			rest := slices.DeleteFunc(c.pool.heldBy(id), func(seed uint32) bool { return seed == c.seed })
			c.pool.held[id] = rest
			c.pool.count[id]--
			p.total.count[id]--
		}
		for _, id := range c.set {
			c.pool.held[id] = append(c.pool.held[id], c.seed)
			c.pool.count[id]++
			p.total.count[id]++
		}
		c.pool.sets[c.seed] = c.set
	}
	return true
}
