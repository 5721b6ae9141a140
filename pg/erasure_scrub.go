package pg

import (
	"slices"

	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
	"shoal/pg/internal/stripe"
)

func (erasure) digest(s *sample, data []byte) { s.Folded = stripe.Fold(data) }

// compareData verifies the parity. It goes by the shards that could read the whole window, and that agree with most
// others on all but the data. Where it cannot tell which is wrong, data shards count as right.
func (c erasure) compareData(samples []sample, version pglog.Version) (undecided bool) {
	p := c.pg
	likes := func(s sample) (count int) {
		for _, other := range samples {
			if other.Version == version && other.outline() == s.outline() {
				count++
			}
		}
		return count
	}
	usual := slices.MaxFunc(samples, func(a, b sample) int { return likes(a) - likes(b) })
	listed, _ := p.findings(usual.Object)
	var trusted, blamed []int
	folds := make([][]byte, c.code.Shards)
	for index, s := range samples {
		who := p.acting[index]
		switch folds[who.Shard] = s.Folded; {
		case s.outline() != usual.outline() || len(s.Bad) > 0:
		case listed.Blames(who.OSD) && !listed.Tied:
			blamed = append(blamed, int(who.Shard))
		default:
			trusted = append(trusted, int(who.Shard))
		}
	}
	wrong, certain := c.code.Misfits(append(trusted, blamed...), folds)
	for index, who := range p.acting {
		if slices.Contains(wrong, int(who.Shard)) {
			samples[index].Data = uint32(1 + index)
		}
	}
	return !certain && slices.ContainsFunc(wrong, func(shard int) bool { return !slices.Contains(blamed, shard) })
}

// tied reports whether an object's shards do not fit, and neither a scrub nor the operator has said which are wrong.
func (c erasure) tied(id pglog.ID) bool {
	listed, finding := c.pg.findings(id)
	return (listed.Tied || finding.Tied) && !c.pg.scrub.replaced[id]
}

func (c erasure) mend(e *exam, right sample, _ spans.Set) {
	p := c.pg
	wanted := make([]spans.Set, c.code.Shards)
	var shunned []peer
	for index, was := range e.before {
		if was.agrees(right) {
			wanted[p.acting[index].Shard] = spans.Union(was.Bad)
		} else {
			shunned = append(shunned, p.acting[index])
		}
	}
	g := c.newGather(e.found.Object, right.Version, right.Size, wanted)
	g.shunned = shunned
	g.exhaust(func() {
		defer g.Release()
		unmended := len(p.acting)
		for _, who := range p.acting {
			g.mendShard(who, wanted[who.Shard], func(spans.Set) {
				if unmended--; unmended == 0 {
					p.sampleWindow(e)
				}
			})
		}
	})
}

func (c erasure) unreadable(samples []sample, right sample) bool {
	bad := slices.Repeat([]spans.Set{spans.From(0)}, c.code.Shards)
	var damaged spans.Set
	for index, s := range samples {
		if s.agrees(right) {
			bad[c.pg.acting[index].Shard], damaged = spans.Union(s.Bad), spans.Union(damaged, s.Bad)
		}
	}
	return len(c.code.Beyond(damaged, bad, right.Size)) > 0
}

// canSpare wants enough shards left to rebuild the wrong ones from, unless those hold nothing.
func (c erasure) canSpare(wrong []peer, samples []sample, right sample) bool {
	var others []peer
	empty := true
	for index, who := range c.pg.acting {
		if !slices.Contains(wrong, who) {
			others = append(others, who)
		} else if !samples[index].Version.IsZero() {
			empty = false
		}
	}
	return empty || right.Version.IsZero() || c.code.Suffice(c.shardsOf(others), right.Size)
}
