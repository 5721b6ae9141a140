package pg

import (
	"slices"

	"shoal/journal"
	"shoal/pg/internal/pglog"
)

// inquiry asks which version of an object an instance has. The response's Piece describes it.
type inquiry struct {
	Object pglog.ID `msgpack:"o"`
	// Log is the primary's. A stray first rolls back the entries that this lacks, which may uncover the version wanted.
	Log pglog.Info `msgpack:"l"`
}

func (p *PG) serveInquiry(asked *inquiry, respond responder) {
	info := &p.log.Info
	if common := pglog.Common(info, &asked.Log); !p.placed(p.self()) && common != info.LastUpdate && info.CanFollow(&asked.Log) && !common.Before(info.Settled) {
		p.trace(MarkStrayRewound, "to %s", common)
		txn := new(journal.Txn)
		if common == asked.Log.LastUpdate {
			p.noteRewind(common)
		}
		p.log.Merge(txn, common, nil)
		p.node.commit(txn, nil, nil)
	}
	p.afterSync(func() {
		respond(response{Piece: emptyPiece(want{Object: asked.Object}, p.soundShard(asked.Object))}, nil)
	})
}

// search asks every instance about an object that could not be rebuilt. It is unfound unless that turns up more shards.
func (c erasure) search(r *objectRecovery, item pglog.Missing) {
	p := c.pg
	asked, lives := c.everyone(r.id), map[life]pglog.Version{}
	// One that comes up from now on has not been tried. One that is blamed need not be.
	for _, who := range p.mightHave(r.id) {
		lives[p.lifeOf(who)] = pglog.Version{}
	}
	p.askEach(asked, question{Inquiry: &inquiry{r.id, p.log.Info}}, func(responses []*response) {
		r.lacking, r.fewShards = lives, false
		whole := c.wholeVersions(asked, responses)
		_, more := p.untried(r)
		switch {
		case slices.ContainsFunc(whole, func(version *piece) bool { return version.Version == item.Need }):
			if r.verdict != noVerdict {
				r.verdict = noVerdict
				p.later(p.resumeClients)
			}
			p.recoverObject(r)
		case more:
			c.search(r, item)
		case r.verdict == noVerdict:
			p.markUnfound(r, item)
		default:
			c.carryOutVerdict(r, item, slices.DeleteFunc(whole, func(version *piece) bool { return version.Version.Before(item.Born) }))
		}
	})
}

// wholeVersions returns, oldest first, the versions of which enough shards are left.
func (c erasure) wholeVersions(asked []peer, responses []*response) (whole []*piece) {
	holders := map[pglog.Version][]peer{}
	for index, r := range responses {
		if r.Piece == nil || r.Piece.Version.IsZero() {
			continue
		}
		version := r.Piece.Version
		if holders[version] = append(holders[version], asked[index]); c.code.Suffice(c.shardsOf(holders[version]), r.Piece.Size) {
			whole = append(whole, r.Piece)
		}
	}
	slices.SortStableFunc(whole, func(a, b *piece) int { return a.Version.Compare(b.Version) })
	return whole
}

// carryOutVerdict logs the loss of an object, or its return to the newest version that can be rebuilt. The entry changes
// no shard: it only says which version is needed from now on, and recovery does the rest.
func (c erasure) carryOutVerdict(r *objectRecovery, item pglog.Missing, whole []*piece) {
	p := c.pg
	entry := &pglog.Entry{Object: r.id, Prior: item.Need, PriorSize: item.Size, Dirty: pglog.Dirty{All: true}}
	if r.verdict == deleteVerdict || len(whole) == 0 {
		p.forget(entry, item)
	} else {
		best := whole[len(whole)-1]
		p.trace(MarkReverted, "%s from %s to %s", r.id, item.Need, best.Version)
		entry.Size, entry.Modified, entry.Snaps, entry.LostAfter, entry.Revives = best.Size, best.Modified, best.Snaps, &best.Version, &best.Version
	}
	for _, m := range p.members {
		// A target follows such an entry only as far as it has saved its progress, so backfill comes by again.
		if b := m.backfill; b != nil && !b.passed && m.holds(r.id) && b.saved.Compare(r.id) < 0 {
			saved := b.saved
			b.retreat = &saved
		}
	}
	p.submit(new(journal.Txn), &write{entry: entry, live: p.live(r.id)})
}
