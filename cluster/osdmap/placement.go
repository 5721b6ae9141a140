package osdmap

import (
	"iter"
	"maps"
	"math/bits"
	"slices"
	"sync/atomic"

	"shoal/crush"
)

// Placement says which OSDs hold a PG in one epoch. The primaries are NoOSD when the sets have no member.
// In an erasure pool both sets have a position for every shard, and NoOSD where no OSD that is up has it.
type Placement struct {
	// Up is where the PG belongs, and Acting is who serves it meanwhile.
	Up, Acting         []OSDID
	UpPrimary, Primary OSDID
	// Lead is the position of Primary in Acting: its shard in an erasure pool, and otherwise zero.
	Lead int
}

// Has reports whether an OSD is in the up or the acting set.
func (p Placement) Has(id OSDID) bool {
	return id != NoOSD && (slices.Contains(p.Acting, id) || slices.Contains(p.Up, id))
}

// HashObject returns the hash that places an object.
func HashObject(namespace, name string) uint32 {
	if namespace == "" {
		return crush.HashName(name)
	}
	return crush.HashName(namespace + "\x1f" + name)
}

// stableMod reduces a hash to below n in such a way that raising n splits one PG at a time.
func stableMod(hash, n uint32) uint32 {
	mask := uint32(1)<<bits.Len32(n-1) - 1
	if hash&mask < n {
		return hash & mask
	}
	return hash & (mask >> 1)
}

// PGOf returns the PG that holds the objects with a hash.
func (p *Pool) PGOf(hash uint32) PGID { return PGID{p.ID, stableMod(hash, p.PGNum)} }

func (p *Pool) crushInput(seed uint32) uint32 {
	return crush.Hash2(stableMod(seed, p.PGPNum), uint32(p.ID))
}

// PGs yields every PG in order.
func (m *Map) PGs() iter.Seq[PGID] {
	return func(yield func(PGID) bool) {
		for _, pool := range m.Pools {
			for seed := range pool.PGNum {
				if !yield(PGID{pool.ID, seed}) {
					return
				}
			}
		}
	}
}

// HasPG reports whether a PG exists in this map.
func (m *Map) HasPG(pg PGID) bool {
	pool := m.Pool(pg.Pool)
	return pool != nil && pg.Seed < pool.PGNum
}

// rawSets remembers CRUSH's answers for one pool. Most epochs change none of CRUSH's inputs, and share
// the table of the epoch before.
type rawSets []atomic.Pointer[[]OSDID]

// index prepares the placement tables, keeping those of an earlier map that still hold.
func (m *Map) index(earlier *Map) {
	m.reweights = make([]crush.Weight, len(m.OSDs))
	for id := range m.OSDs {
		m.reweights[id] = m.OSDs[id].Weight
	}
	m.indexByDisk(earlier)
	m.indexSpareDisks(earlier)
	m.placements = make(map[PoolID]rawSets, len(m.Pools))
	for _, pool := range m.Pools {
		if earlier != nil && sameRawSets(earlier, m, pool.ID) {
			m.placements[pool.ID] = earlier.placements[pool.ID]
		} else {
			m.placements[pool.ID] = make(rawSets, pool.PGNum)
		}
	}
}

func sameRawSets(a, b *Map, id PoolID) bool {
	one, other := a.Pool(id), b.Pool(id)
	return one != nil && other != nil && a.Crush == b.Crush && a.TopUp == b.TopUp && slices.Equal(a.reweights, b.reweights) &&
		one.Size == other.Size && one.Rule == other.Rule && one.PGNum == other.PGNum && one.PGPNum == other.PGPNum
}

// SamePlacement reports whether every PG belongs in the same place in two consecutive maps. It may miss that they do.
func SamePlacement(before, after *Map) bool {
	return len(before.Pools) == len(after.Pools) && maps.EqualFunc(before.exceptions, after.exceptions, slices.Equal) &&
		!slices.ContainsFunc(after.Pools, func(pool Pool) bool { return !sameRawSets(before, after, pool.ID) })
}

// Raw returns where a PG belongs: CRUSH's choice, which skips OSDs that are out but not those that are down, or
// the exception to it. In an erasure pool it has a position for every shard, and may have holes.
func (m *Map) Raw(pg PGID) []OSDID {
	if len(m.exceptions) > 0 && m.HasPG(pg) {
		if osds := m.exceptions[PGID{pg.Pool, stableMod(pg.Seed, m.Pool(pg.Pool).PGPNum)}]; osds != nil {
			return osds
		}
	}
	return m.Crushed(pg)
}

// Crushed returns CRUSH's choice for a PG, whatever exception there is to it.
func (m *Map) Crushed(pg PGID) []OSDID {
	table := m.placements[pg.Pool]
	if int64(pg.Seed) >= int64(len(table)) {
		return nil
	}
	if known := table[pg.Seed].Load(); known != nil {
		return *known
	}
	pool := m.Pool(pg.Pool)
	raw := make([]OSDID, 0, pool.Size)
	for _, device := range m.Crush.Place(pool.Rule, pool.crushInput(pg.Seed), pool.Size, m.reweights) {
		// A hand-written rule can name one device twice, or one that is out; neither is another copy.
		if id := OSDID(device); m.OSD(id).In() && !slices.Contains(raw, id) {
			raw = append(raw, id)
		} else if pool.IsErasure() {
			raw = append(raw, NoOSD)
		}
	}
	for pool.IsErasure() && len(raw) < pool.Size {
		raw = append(raw, NoOSD)
	}
	raw = slices.Clip(m.topUp(raw, pool, pool.crushInput(pg.Seed)))
	table[pg.Seed].Store(&raw)
	return raw
}

// Place returns the up and acting sets of a PG. They are empty if the PG does not exist.
func (m *Map) Place(pg PGID) Placement {
	pool := m.Pool(pg.Pool)
	if pool == nil {
		return Placement{UpPrimary: NoOSD, Primary: NoOSD}
	}
	up, lead := m.upSet(pool, pg)
	place := Placement{Up: up, Acting: up, UpPrimary: memberAt(up, lead), Lead: lead}
	if temp, exists := m.temps[pg]; exists {
		if acting := m.onlyUp(pool, temp.OSDs); Filled(acting) > 0 {
			if place.Acting, place.Lead = acting, temp.Lead; memberAt(acting, temp.Lead) == NoOSD {
				place.Lead = firstMember(acting)
			}
		}
	}
	place.Primary = memberAt(place.Acting, place.Lead)
	return place
}

func memberAt(set []OSDID, position int) OSDID {
	if position < 0 || position >= len(set) {
		return NoOSD
	}
	return set[position]
}

// firstMember returns the first position that is not a hole, or zero.
func firstMember(set []OSDID) int {
	return max(slices.IndexFunc(set, func(id OSDID) bool { return id != NoOSD }), 0)
}

// onlyUp drops the OSDs that are down. In an erasure pool they leave holes.
func (m *Map) onlyUp(pool *Pool, set []OSDID) []OSDID {
	down := func(id OSDID) bool { return !m.IsUp(id) }
	if !slices.ContainsFunc(set, down) {
		return set
	}
	set = slices.Clone(set)
	if !pool.IsErasure() {
		return slices.Clip(slices.DeleteFunc(set, down))
	}
	for position, id := range set {
		if down(id) {
			set[position] = NoOSD
		}
	}
	return slices.Clip(set)
}

// upSet drops the down OSDs, and gives the position of the first that is willing to be primary. An OSD with
// affinity a is willing for that share of its PGs. In a replicated pool it comes to the front.
func (m *Map) upSet(pool *Pool, pg PGID) (up []OSDID, lead int) {
	up = m.onlyUp(pool, m.Raw(pg))
	willing := slices.IndexFunc(up, func(id OSDID) bool {
		if id == NoOSD {
			return false
		}
		affinity := m.OSDs[id].PrimaryAffinity
		return affinity >= crush.One || crush.Weight(crush.Hash2(pool.crushInput(pg.Seed), uint32(id))>>16) < affinity
	})
	switch {
	case willing < 0:
		return up, firstMember(up)
	case willing == 0 || pool.IsErasure():
		return up, willing
	}
	return slices.Concat(up[willing:willing+1], up[:willing], up[willing+1:]), 0
}

// SameInterval reports whether a PG is in one interval in two consecutive maps: it has the same sets, primaries
// and sizes, none of its members has restarted, and it has not been split or merged.
func SameInterval(before, after *Map, pg PGID) bool {
	one, other := before.Pool(pg.Pool), after.Pool(pg.Pool)
	if one == nil || other == nil || one.Size != other.Size || one.MinSize != other.MinSize || reshaped(one, other, pg.Seed) {
		return false
	}
	was, is := before.Place(pg), after.Place(pg)
	restarted := func(id OSDID) bool { return id != NoOSD && before.OSDs[id].UpFrom != after.OSDs[id].UpFrom }
	return slices.Equal(was.Up, is.Up) && slices.Equal(was.Acting, is.Acting) && was.Lead == is.Lead && was.UpPrimary == is.UpPrimary &&
		!slices.ContainsFunc(is.Up, restarted) && !slices.ContainsFunc(is.Acting, restarted)
}
