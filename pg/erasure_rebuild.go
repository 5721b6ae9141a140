package pg

import (
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/spans"
)

// draft asks any shard that has a version for the next piece of another shard: all of it but the data.
type draft struct {
	Wanted want         `msgpack:"w"`
	Shard  osdmap.Shard `msgpack:"s"`
}

// obtain has the primary push to itself first. No one shard can be pulled.
func (c erasure) obtain(r *objectRecovery) bool {
	p := c.pg
	if item, missing := p.missingAnywhere(r.id); missing && (r.fewShards || r.verdict != noVerdict) {
		c.search(r, item)
		return true
	}
	item, missing := p.log.Missing[r.id]
	if missing {
		p.pushMissing(r, p.self(), item)
	}
	return missing
}

// rebuild copies the data from an instance that has the same shard, or else makes it up from k others.
//
// In a tie, a shard made up from some of the others would fit them, and so outvote the rest. It is then copied even
// from an instance that is blamed, and what cannot be copied counts as lost until the tie is settled.
func (c erasure) rebuild(wanted want, to peer, then func(*piece, *buffer.Buffer, error)) {
	p, tied := c.pg, c.tied(wanted.Object)
	var alike []peer
	if tied {
		alike = slices.DeleteFunc(append(p.mightHave(wanted.Object), p.self()), func(who peer) bool { return who.Shard != to.Shard })
	}
	c.askForDraft(&draft{wanted, to.Shard}, slices.Concat(alike, c.everyone(wanted.Object)), func(drafted *piece) {
		if drafted == nil {
			then(nil, nil, errFewShards)
			return
		}
		cut, shard := *drafted, int(to.Shard)
		ranges := make([]spans.Set, c.code.Shards)
		ranges[shard] = spans.Subtract(spans.Union(cut.part().Ranges), lentBy(wanted.Loans))
		g := c.newGather(cut.Object, cut.Version, cut.Size, ranges)
		g.include(alike)
		g.collect(func() {
			defer g.Release()
			if g.tooFew(shard) {
				then(nil, nil, errFewShards)
				return
			}
			written, data := g.Pack(shard, ranges[shard])
			defer data.Release()
			others := slices.DeleteFunc(slices.Clone(cut.Steps), func(step object.Step) bool { return step.Kind == object.StepWrite })
			cut.Steps, cut.Lost = append(others, (&part{Ranges: written}).writes()...), spans.Intersect(g.Lacking(shard), ranges[shard])
			if tied {
				cut.Lost = spans.Subtract(ranges[shard], g.copied(shard))
			}
			then(&cut, data, nil)
		})
	})
}

func (c erasure) askForDraft(wanted *draft, sources []peer, then func(*piece)) {
	p := c.pg
	sources = slices.DeleteFunc(sources, func(who peer) bool { return !p.node.osdmap.IsUp(who.OSD) })
	if len(sources) == 0 {
		p.later(func() { then(nil) })
		return
	}
	p.ask(sources[0], question{Draft: wanted}, nil, func(r *response, _ *buffer.Buffer) {
		if r.Piece != nil {
			then(r.Piece)
		} else {
			c.askForDraft(wanted, sources[1:], then)
		}
	})
}

func (c erasure) serveDraft(d *draft, respond responder) {
	p, wanted := c.pg, d.Wanted
	stored := p.soundShard(wanted.Object)
	if !stored.Exists() || stored.Version != wanted.Version {
		respond(response{}, nil)
		return
	}
	cut, length := emptyPiece(wanted, stored).with(wanted.Loans), c.code.Length(int(d.Shard), stored.Size)
	changed := spans.Subtract(c.code.Columns(int(d.Shard), wanted.Dirty.Ranges), spans.From(length))
	wanted.Dirty.Ranges = nil
	if cut.First && spans.Total(changed) <= int64(p.node.PieceBytes) && p.planChanges(cut, wanted) {
		for _, r := range changed {
			cut.Steps = append(cut.Steps, object.Step{Kind: object.StepZero, Offset: r.Offset, Length: r.Length})
		}
		cut.Steps = append(cut.Steps, (&part{Ranges: changed}).writes()...)
		respond(response{Piece: cut}, nil)
		return
	}
	var from position
	if wanted.From != nil {
		from = *wanted.From
	}
	through := min(length, from.Offset+int64(p.node.PieceBytes))
	if through > from.Offset {
		cut.Steps = []object.Step{{Kind: object.StepWrite, Offset: from.Offset, Length: through - from.Offset}}
	}
	if through < length {
		cut.Next = &position{Offset: through}
	} else {
		p.planKeys(cut, from)
	}
	respond(response{Piece: cut}, nil)
}
