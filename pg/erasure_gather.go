package pg

import (
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
	"shoal/pg/internal/stripe"
)

// maxShardExtents bounds the extents that a shard lists of one object. Past it they widen.
const maxShardExtents = 4 * maxExtents

// columns asks a shard for part of an object. Granted in the response says that the shard has the version.
type columns struct {
	Part part `msgpack:"p"`
	// Oldest, if not zero, is a version from which the writes in flight lead to that of Part without changing
	// these columns, so that any of their versions will do.
	Oldest pglog.Version `msgpack:"o"`
	// Extents asks which columns are not holes, in place of data.
	Extents bool `msgpack:"e"`
}

func (c *columns) accepts(version pglog.Version) bool {
	newest := c.Part.Version
	if c.Oldest.IsZero() {
		return version == newest
	}
	// Only this primary has made entries in its epoch, so none of them is divergent.
	return version == c.Oldest || (version.Epoch == newest.Epoch && c.Oldest.Before(version) && !newest.Before(version))
}

// soundShard describes this instance's shard of an object, as absent if it may not be used to make up others.
func (p *PG) soundShard(id pglog.ID) disk.Object {
	stored, excess := p.statShard(id)
	// One that is missing at its own version has been found wrong.
	if p.purging || excess != 0 || p.log.Missing[id].Need == stored.Version {
		return disk.Object{}
	}
	return stored
}

// whenSettled runs work once no transaction of an earlier interval can change an object under it. A member answers at
// once, and so before any write that its primary sent later.
func (p *PG) whenSettled(work func()) {
	if p.activated {
		work()
	} else {
		p.afterSync(work)
	}
}

func (p *PG) serveColumns(wanted *columns, respond responder) {
	id := wanted.Part.Object
	switch stored := p.soundShard(id); {
	case !stored.Exists() || !wanted.accepts(stored.Version):
		respond(response{}, nil)
	case wanted.Extents:
		extents := disk.Extents(p.node.Store, p.log.Shard.Stored(id), object.Range{Length: p.storedSize(stored.Size)})
		respond(response{Granted: true, Extents: spans.Widen(spans.Union(extents, p.log.Lost[id]), maxShardExtents)}, nil)
	default:
		p.readStored(id, wanted.Part.Ranges, func(data *buffer.Buffer, bad spans.Set) { respond(response{Granted: true, Bad: bad}, data) })
	}
}

// gather fetches columns of one version of an object. Every response is for that version, so shards of different
// versions never meet.
type gather struct {
	*stripe.Gathering
	erasure
	of   columns
	size int64
	// sources are those that may be asked, and wide says that they include the unlikely ones.
	sources []*source
	wide    bool
	// shunned may not be asked.
	shunned []peer
}

type source struct {
	peer
	asked, bad spans.Set
	has, lacks bool
}

func (c erasure) newGather(id pglog.ID, version pglog.Version, size int64, wanted []spans.Set) *gather {
	g := &gather{Gathering: c.code.Gather(size, wanted), erasure: c, of: columns{Part: part{Object: id, Version: version}}, size: size}
	g.include(c.holders(id))
	return g
}

// include adds to the sources.
func (g *gather) include(peers []peer) {
	for _, who := range peers {
		if !slices.ContainsFunc(g.sources, func(s *source) bool { return s.peer == who }) {
			g.sources = append(g.sources, &source{peer: who})
		}
	}
}

// holders returns the members of the acting set that should have an object, the primary first.
func (c erasure) holders(id pglog.ID) []peer {
	p := c.pg
	holders := make([]peer, 0, len(p.acting))
	if !p.log.Missing.Has(id) && !p.blamed(id, p.self()) {
		holders = append(holders, p.self())
	}
	for _, m := range p.members {
		if m.backfill == nil && !m.missing.Has(id) && !p.blamed(id, m.peer) {
			holders = append(holders, m.peer)
		}
	}
	return holders
}

// everyone returns all the instances that are up and might have an object, the likeliest first.
func (c erasure) everyone(id pglog.ID) []peer {
	p, all := c.pg, c.holders(id)
	for _, who := range append(p.mightHave(id), p.self()) {
		if p.node.osdmap.IsUp(who.OSD) && !p.blamed(id, who) && !slices.Contains(all, who) {
			all = append(all, who)
		}
	}
	return all
}

// round asks for what is still lacking, and reports whether there was anything to ask. If so, then runs later.
func (g *gather) round(then func()) bool {
	order := make([]int, 0, len(g.sources))
	for _, s := range g.sources {
		if !slices.Contains(order, int(s.Shard)) {
			order = append(order, int(s.Shard))
		}
	}
	var awaited int
	g.Seek(order, func(shard int, wanted spans.Set) (asked spans.Set) {
		for _, s := range g.sources {
			if int(s.Shard) != shard || s.lacks || slices.Contains(g.shunned, s.peer) || !g.pg.node.osdmap.IsUp(s.OSD) {
				continue
			}
			if fresh := spans.Subtract(spans.Subtract(wanted, asked), s.asked); len(fresh) > 0 {
				asked, awaited = spans.Union(asked, fresh), awaited+1
				g.fetch(s, fresh, func() {
					if awaited--; awaited == 0 {
						then()
					}
				})
			}
		}
		return asked
	})
	return awaited > 0
}

func (g *gather) fetch(s *source, wanted spans.Set, then func()) {
	s.asked = spans.Union(s.asked, wanted)
	request := g.of
	request.Part.Ranges = wanted
	g.pg.ask(s.peer, question{Columns: &request}, nil, func(r *response, data *buffer.Buffer) {
		if !r.Granted || int64(data.Len()) != spans.Total(wanted) {
			s.lacks = true
		} else {
			bad := spans.Intersect(spans.Union(r.Bad), wanted)
			s.has, s.bad = true, spans.Union(s.bad, bad)
			g.Take(int(s.Shard), wanted, bad, data)
		}
		then()
	})
}

// exhaust goes on until all is known or nobody is left to ask, and then runs then, if the interval lasts. The caller
// keeps new writes away from the object meanwhile.
func (g *gather) exhaust(then func()) {
	if g.round(func() { g.exhaust(then) }) {
		return
	}
	if g.wide || len(g.Short()) == 0 {
		for _, s := range g.sources {
			g.Want(int(s.Shard), s.bad)
		}
		g.decode()
		then()
		return
	}
	// Those that were asked are asked once more, since an error may pass.
	g.wide = true
	for _, s := range g.sources {
		s.asked = nil
	}
	g.include(g.everyone(g.of.Part.Object))
	g.exhaust(then)
}

func (g *gather) decode() {
	if g.Decode() {
		g.pg.trace(MarkDecoded, "%s", g.of.Part.Object)
	}
}

// tooFew reports whether a shard's columns are lacking for want of shards, and not because of bad bytes.
func (g *gather) tooFew(shard int) bool {
	lacking, held := g.Lacking(shard), make([]bool, g.code.Shards)
	for _, s := range g.sources {
		held[s.Shard] = held[s.Shard] || s.has
	}
	if len(lacking) == 0 || held[shard] {
		return false
	}
	var known int
	for other := range held {
		if held[other] || g.code.Length(other, g.size) <= lacking[0].Offset {
			known++
		}
	}
	return known < g.code.K
}

// copied returns the columns of a shard that some instance of it has given.
func (g *gather) copied(shard int) (columns spans.Set) {
	for _, s := range g.sources {
		if int(s.Shard) == shard && s.has && !s.lacks {
			columns = spans.Union(columns, spans.Subtract(s.asked, s.bad))
		}
	}
	return columns
}

// mendShard has a member write over those of its bad columns that are known now.
func (g *gather) mendShard(who peer, bad spans.Set, then func(mended spans.Set)) {
	s := newSalvage(part{g.of.Part.Object, g.of.Part.Version, bad}, nil, g.Lacking(int(who.Shard)))
	into := s.data.Bytes
	for _, r := range bad {
		g.Into(int(who.Shard), r, into)
		into = into[r.Length:]
	}
	g.pg.mendCopy(who, bad, s, then)
}

// collect is exhaust for clients and recovery. It also mends the bad bytes that it meets, and reports those that it cannot.
func (g *gather) collect(then func()) {
	p, id := g.pg, g.of.Part.Object
	holders := g.holders(id)
	g.exhaust(func() {
		repaired, awaited := pglog.Finding{Object: id}, 1
		done := func() {
			if awaited--; awaited > 0 {
				return
			}
			if len(repaired.Faults) > 0 {
				p.noteRepaired(repaired)
			}
			then()
		}
		for _, s := range g.sources {
			member := slices.Contains(holders, s.peer)
			if member && s.lacks {
				p.suspect(id)
			}
			if len(s.bad) == 0 {
				continue
			}
			p.trace(MarkDamaged, "%s on %s %s", id, s.peer, describeBad(s.bad))
			beyond := spans.Intersect(s.bad, g.Lacking(int(s.Shard)))
			if p.noteUnreadable(s.OSD, &salvage{part: g.of.Part, bad: beyond}); !member || slices.Equal(beyond, s.bad) || g.tied(id) {
				continue
			}
			p.suspect(id)
			awaited++
			g.mendShard(s.peer, s.bad, func(mended spans.Set) {
				if len(mended) > 0 {
					repaired.Add(readFault(s.OSD, mended))
				}
				done()
			})
		}
		done()
	})
}
