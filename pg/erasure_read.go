package pg

import (
	"maps"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// read asks just the shards that hold the bytes, or k others in place of one that is away. It has one round only:
// those questions reach each shard before any later write, and further ones would not.
func (c erasure) read(id pglog.ID, ranges []object.Range, then func(*buffer.Buffer, spans.Set)) {
	p, stored := c.pg, c.pg.statObject(id)
	g := c.newGather(id, stored.Version, stored.Size, c.code.Holding(ranges))
	p.node.tokens++
	token := p.node.tokens
	if p.reading == nil {
		p.reading = map[uint64]func(){}
	}
	p.reading[token] = func() { then(nil, spans.Union(ranges)) }
	finish := func() {
		defer g.Release()
		delete(p.reading, token)
		if g.decode(); len(g.Unreadable()) > 0 || slices.ContainsFunc(g.sources, func(s *source) bool { return len(s.bad) > 0 }) {
			then(nil, spans.Union(ranges))
			return
		}
		data := buffer.Get(int(spans.Total(ranges)))
		g.Read(ranges, data.Bytes())
		then(data, nil)
		data.Release()
	}
	if !g.round(finish) {
		p.later(finish)
	}
}

// abandonReads fails the reads of an interval that has ended, since their shards will not answer.
func (t *term) abandonReads() {
	for _, token := range slices.Sorted(maps.Keys(t.reading)) {
		t.reading[token]()
	}
}

func (c erasure) salvage(of part, request *Request, then func(*salvage)) {
	size := c.pg.statObject(of.Object).Size
	g := c.newGather(of.Object, of.Version, size, c.code.Holding(of.Ranges))
	request.gathering = true
	finish := func(extents spans.Set) {
		s := newSalvage(of, nil, g.Unreadable())
		g.Read(of.Ranges, s.data.Bytes)
		g.Release()
		s.extents, request.gathering = extents, false
		c.pg.later(func() { then(s) })
	}
	g.collect(func() {
		if slices.ContainsFunc(request.Steps, func(step object.Step) bool { return step.Kind == object.StepExtents }) {
			c.findExtents(of, size, finish)
		} else {
			finish(nil)
		}
	})
}

// findExtents learns which bytes of an object are not holes. A data shard that is away can have data only
// in the columns in which one of k others has.
func (c erasure) findExtents(of part, size int64, then func(spans.Set)) {
	holders := c.holders(of.Object)
	if !slices.Contains(c.shardsOf(holders)[:c.code.K], false) {
		holders = slices.DeleteFunc(holders, func(who peer) bool { return int(who.Shard) >= c.code.K })
	}
	c.pg.askEach(holders, question{Columns: &columns{Part: part{Object: of.Object, Version: of.Version}, Extents: true}}, func(responses []*response) {
		extents, held := make([]spans.Set, c.code.Shards), make([]bool, c.code.Shards)
		for index, r := range responses {
			extents[holders[index].Shard], held[holders[index].Shard] = spans.Union(r.Extents), r.Granted
		}
		possible := spans.From(0)
		if c.code.Suffice(held, size) {
			possible = spans.Union(extents...)
		}
		for shard := range c.code.K {
			if !held[shard] {
				extents[shard] = possible
			}
			extents[shard] = spans.Subtract(extents[shard], spans.From(c.code.Length(shard, size)))
		}
		then(c.code.Bytes(extents))
	})
}
