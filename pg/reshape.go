package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/pglog"
)

// Each OSD splits and merges its own copies as it passes the map that changes pg_num, whether it is a member, a stray
// or long out of date. It goes by the range in each copy's record, and not by the map before, so the same code serves
// after a gap in the maps, a crash half-way or an import. docs/pg-count.md has the argument.

// The marks of splits and merges.
const (
	MarkSplit         Mark = "split"
	MarkMerged        Mark = "merged"
	MarkMergedPartial Mark = "merged: left to backfill"
	MarkReshapeTidied Mark = "split or merge was cut short"
)

// misfits returns the PGs that a map splits or merges.
func (n *Node) misfits(m *osdmap.Map) (misfits []*PG) {
	for _, p := range n.ordered {
		if pool := m.Pool(p.id.Pool); pool != nil && pool.PGNum != p.log.PGNum && (p.log.Wider(pool) || p.log.Narrower(pool)) {
			misfits = append(misfits, p)
		}
	}
	return misfits
}

// suspend ends the interval ahead of the map that does. With no primary, the PG heeds nobody and writes nothing more.
func (p *PG) suspend() {
	p.endInterval()
	p.place, p.up, p.acting = osdmap.Placement{UpPrimary: osdmap.NoOSD, Primary: osdmap.NoOSD}, nil, nil
	p.primary.OSD, p.purging = osdmap.NoOSD, false
}

func (n *Node) batches() *pglog.Batches {
	return &pglog.Batches{Limit: n.PieceBytes, Commit: func(txn *journal.Txn) { n.commit(txn, nil, nil) }}
}

// reshape fits suspended PGs to the next map, and returns what has become of them.
func (n *Node) reshape(misfits []*PG, step wire.MapStep) (fitted []*PG) {
	out := n.batches()
	var targets []pglog.Shard
	groups := map[pglog.Shard][]*PG{}
	for _, p := range misfits {
		pool := step.Map.Pool(p.id.Pool)
		if p.log.Wider(pool) {
			fitted = append(fitted, p.split(pool, step.Map.Epoch, out)...)
			continue
		}
		target := pglog.Shard{PG: pool.PGOf(p.id.Seed), Index: p.log.Shard.Index}
		if groups[target] == nil {
			targets = append(targets, target)
		}
		groups[target] = append(groups[target], p)
	}
	for _, target := range targets {
		fitted = append(fitted, n.join(groups[target], step, out))
	}
	out.Flush()
	return fitted
}

func (p *PG) split(pool *osdmap.Pool, epoch osdmap.Epoch, out *pglog.Batches) []*PG {
	state := fmt.Sprintf("at %s with %d missing", p.log.Info.LastUpdate, len(p.log.Missing))
	if p.log.Info.Incomplete {
		state += ", incomplete"
	}
	family := []*PG{p}
	for _, log := range p.log.Split(pool, epoch, out) {
		child := p.node.addPG(log)
		child.granted, child.forced = p.granted, p.forced
		family = append(family, child)
	}
	p.repairs = slices.DeleteFunc(p.repairs, func(found pglog.Finding) bool { return !p.log.Covers(found.Object) })
	p.trace(MarkSplit, "into %d %s", len(family), state)
	return family
}

func (n *Node) join(parts []*PG, step wire.MapStep, out *pglog.Batches) *PG {
	id := parts[0].id.Pool
	var handshake pglog.Handshake
	if was := n.osdmap.Pool(id); step.Incremental != nil && was != nil && was.Frozen(parts[0].id.Seed) && step.Map.Pool(id).PGNum < was.PGNum {
		handshake = pglog.Handshake{First: was.Merge.Since, Last: n.osdmap.Epoch}
	}
	var logs []*pglog.Log
	var granted Time
	for _, p := range parts {
		logs, granted = append(logs, p.log), max(granted, p.granted)
		n.removePG(p)
	}
	joined := n.addPG(pglog.Join(logs, step.Map.Pool(id), handshake, out))
	if joined.granted = granted; joined.id == parts[0].id {
		joined.transitions, joined.repairs = parts[0].transitions, parts[0].repairs
	}
	if joined.log.Info.Incomplete {
		joined.trace(MarkMergedPartial, "from %d parts that are not all of it, or not its last state", len(parts))
	} else {
		joined.trace(MarkMerged, "from %d parts at %s with %d objects", len(parts), joined.log.Info.LastUpdate, joined.log.Info.Objects)
	}
	return joined
}

// reshapeCause says how a map changes the range of a PG, if it does.
func reshapeCause(before, after *osdmap.Pool, id osdmap.PGID) string {
	was, is := before.PGOf(id.Seed), after.PGOf(id.Seed)
	switch wasBits, isBits := before.HashBits(was.Seed), after.HashBits(is.Seed); {
	case was != is && wasBits < isBits:
		return "it was split off pg " + was.String()
	case wasBits < isBits:
		return "it was split"
	case wasBits > isBits:
		return "it was merged"
	case before.Merge != after.Merge && after.Frozen(id.Seed):
		return "it is about to be merged"
	case before.Merge != after.Merge && before.Frozen(id.Seed):
		return "its merge was put off"
	}
	return ""
}
