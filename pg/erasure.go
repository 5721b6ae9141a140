package pg

import (
	"slices"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/stripe"
)

// erasure keeps one shard of each object's data on every member, and all of its keys. docs/erasure.md explains it.
type erasure struct {
	pg   *PG
	code *stripe.Code
}

func (c erasure) sizeOn(who peer, size int64) int64 { return c.code.Length(int(who.Shard), size) }

// chooseHead takes the oldest, since a newer entry may have reached too few shards to be read. Every candidate
// has all that was acknowledged, unless its disk has lost some, so those that may have are passed over.
func (c erasure) chooseHead(infos map[peer]*pglog.Info, candidates []peer) pglog.Version {
	var settled pglog.Version
	for _, who := range candidates {
		if settled.Before(infos[who].Settled) {
			settled = infos[who].Settled
		}
	}
	candidates = slices.DeleteFunc(slices.Clone(candidates), func(who peer) bool { return infos[who].LastUpdate.Before(settled) })
	sound := slices.DeleteFunc(slices.Clone(candidates), func(who peer) bool { return infos[who].Doubtful })
	if c.code.Suffice(c.shardsOf(sound), anySize) {
		candidates = sound
	}
	// A loss of power can leave all of them in doubt. What is on as many as an acknowledged write takes may be one.
	slices.SortFunc(candidates, byHead(infos))
	for infos[candidates[0]].Doubtful && c.countShards(candidates[1:]) >= c.pg.pool.MinSize {
		candidates = candidates[1:]
	}
	return infos[candidates[0]].LastUpdate
}

func (c erasure) countShards(peers []peer) int {
	return len(slices.DeleteFunc(c.shardsOf(peers), func(kept bool) bool { return !kept }))
}

// anySize is that of an object which has data in every shard.
const anySize = osdmap.MaxShards * osdmap.MaxStripeUnit

// shardsOf says, for each shard, whether one of the peers keeps it.
func (c erasure) shardsOf(peers []peer) []bool {
	kept := make([]bool, c.code.Shards)
	for _, who := range peers {
		kept[who.Shard] = true
	}
	return kept
}

// chooseActing keeps the acting set, and fills its holes, until the whole up set can take over.
func (c erasure) chooseActing(infos map[peer]*pglog.Info, authority peer) osdmap.Temp {
	p, primary := c.pg, authority
	if follows(infos[p.self()], infos[authority]) {
		primary = p.self()
	}
	wanted := c.match(primary, veterans(infos), followersOf(infos, authority, primary))
	if next := p.upPrimary(); follows(infos[next], infos[authority]) {
		return c.preferUp(wanted, followersOf(infos, authority, next))
	}
	return wanted
}

func (c erasure) regroup(usable func(peer) bool) osdmap.Temp {
	return c.preferUp(c.match(c.pg.self(), nil, usable), usable)
}

func (c erasure) preferUp(otherwise osdmap.Temp, usable func(peer) bool) osdmap.Temp {
	p := c.pg
	if len(p.up) < osdmap.Filled(otherwise.OSDs) || slices.ContainsFunc(p.up, func(who peer) bool { return !usable(who) }) {
		return otherwise
	}
	return osdmap.Temp{PG: p.id, OSDs: p.place.Up, Lead: int(p.upPrimary().Shard)}
}

// match gives as many shards as it can an OSD of their own, so that min_size counts disks. A member of the acting set
// moves to another shard that it has only if that lets one more in.
func (c erasure) match(primary peer, others []peer, usable func(peer) bool) osdmap.Temp {
	p := c.pg
	set := slices.Repeat([]osdmap.OSDID{osdmap.NoOSD}, c.code.Shards)
	set[primary.Shard] = primary.OSD
	offers := slices.DeleteFunc(slices.Concat(p.acting, p.up, others), func(who peer) bool {
		return who.OSD == primary.OSD || who.Shard == primary.Shard || !usable(who)
	})
	for _, who := range p.acting {
		if slices.Contains(offers, who) {
			set[who.Shard] = who.OSD
		}
	}
	var tried []osdmap.OSDID
	var fill func(shard int) bool
	fill = func(shard int) bool {
		for _, who := range offers {
			if int(who.Shard) != shard || slices.Contains(tried, who.OSD) {
				continue
			}
			tried = append(tried, who.OSD)
			if taken := slices.Index(set, who.OSD); taken < 0 || fill(taken) {
				set[shard] = who.OSD
				return true
			}
		}
		return false
	}
	for shard := range set {
		if tried = nil; set[shard] == osdmap.NoOSD {
			fill(shard)
		}
	}
	return osdmap.Temp{PG: p.id, OSDs: set, Lead: int(primary.Shard)}
}
