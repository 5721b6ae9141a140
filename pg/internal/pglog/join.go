package pglog

import (
	"slices"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
)

// Handshake is what the maps say of a merge: its PGs were frozen from the epoch First to Last, and clean by then. It is
// zero for an OSD that has missed those maps.
type Handshake struct{ First, Last osdmap.Epoch }

// Join makes one copy out of those that are Narrower than their pool allows and now belong to one PG. They are given
// in order, and are of no further use. The store must show all that has been written to it. No object is touched.
//
// If the parts cover the PG and each has activated since the freeze, then they are final, and every member that has
// such parts makes the same copy. Its log is empty, and ends at a version after all of theirs. Otherwise the copy is
// incomplete, and backfill keeps those of its objects that are still right.
func Join(parts []*Log, pool *osdmap.Pool, handshake Handshake, out *Batches) *Log {
	first := parts[0]
	shard := Shard{pool.PGOf(first.Shard.PG.Seed), first.Shard.Index}
	joined := New(first.store, shard, pool)
	joined.Intervals = first.Intervals
	final := areFinal(parts, joined, handshake)
	if first.Shard != shard {
		// Keys must not be left without a record, so this one starts as narrow as can be.
		joined.PGNum, joined.Info.Incomplete = osdmap.MaxPGsPerPool, true
		joined.checkpoint(out.Txn())
	}
	for _, part := range parts {
		part.DropStaged(out.Txn())
		part.DropUndos(out.Txn())
		for _, id := range sortedIDs(part.Lost) {
			joined.SetLost(out.Txn(), id, part.Lost[id])
		}
		if final {
			for _, id := range sortedIDs(part.Missing) {
				joined.SetMissing(out.Txn(), part.Missing[id])
			}
		}
	}
	joined.PGNum, joined.Info = pool.PGNum, Info{History: joinEpochs(parts, handshake)}
	if txn := out.Txn(); final {
		joined.takeOver(parts, handshake.Last)
		txn.DeleteRange(shard.keyRange(disk.KeyLogEntry))
		joined.checkpoint(txn)
	} else {
		joined.Restart(txn, &Info{}, &Results{})
	}
	for _, part := range parts {
		if part.Shard != shard {
			part.eraseKeys(out.Txn())
		}
	}
	return joined
}

func areFinal(parts []*Log, joined *Log, handshake Handshake) bool {
	var hashes uint64
	for _, part := range parts {
		if handshake.First == 0 || part.Info.Incomplete || part.Info.Started < handshake.First || part.Info.Started > handshake.Last {
			return false
		}
		hashes += 1 << (32 - part.HashBits())
	}
	return hashes == 1<<(32-joined.HashBits())
}

// joinEpochs gives the history that any OSD can vouch for. The handshake proves that the PGs started and were clean.
func joinEpochs(parts []*Log, handshake Handshake) History {
	history := History{Created: parts[0].Info.History.Created, Started: handshake.Last, Clean: handshake.Last}
	for _, part := range parts {
		theirs := &part.Info.History
		history.Created, history.Started, history.Clean = min(history.Created, theirs.Created), max(history.Started, theirs.Started), max(history.Clean, theirs.Clean)
		history.Split = max(history.Split, theirs.Split)
	}
	return history
}

// takeOver sums up final parts. No entry was made in the epoch, so its new head is like no version before or after it.
func (l *Log) takeOver(parts []*Log, epoch osdmap.Epoch) {
	info, history := &l.Info, &l.Info.History
	info.Started, info.LastUpdate.Epoch, history.Damage.Revision.Epoch = epoch, uint32(epoch), uint32(epoch)
	history.Scrub, history.DeepScrub, history.Repair = parts[0].Info.History.Scrub, parts[0].Info.History.DeepScrub, parts[0].Info.History.Repair
	l.Results = parts[0].Results.Clone()
	for index, part := range parts {
		theirs := &part.Info
		info.LastUpdate.Counter = max(info.LastUpdate.Counter, theirs.LastUpdate.Counter)
		info.Objects, info.Bytes, info.Doubtful = info.Objects+theirs.Objects, info.Bytes+theirs.Bytes, info.Doubtful || theirs.Doubtful
		info.Clones += theirs.Clones
		history.Damage.join(theirs.History.Damage)
		if index > 0 {
			history.Scrub.join(theirs.History.Scrub)
			history.DeepScrub.join(theirs.History.DeepScrub)
			history.Repair.join(theirs.History.Repair)
			l.Results.join(&part.Results)
		}
	}
	info.Tail, info.Settled = info.LastUpdate, info.LastUpdate
}

// join makes the PG due for a scrub as soon as either part was. It keeps its own count, which is how someone who
// has ordered a scrub knows that it is done.
func (s *Stamp) join(other Stamp) {
	s.Time, s.Objects, s.Repaired = min(s.Time, other.Time), s.Objects+other.Objects, s.Repaired+other.Repaired
	if other.Wanted > other.Count {
		s.Wanted = max(s.Wanted, s.Count+1)
	}
}

// join adds up the revisions, so that a member which had heard of more changes still has the greater.
func (d *Damage) join(other Damage) {
	d.Revision.Counter += other.Revision.Counter
	d.Findings, d.Unlisted = slices.Concat(d.Findings, other.Findings), d.Unlisted+other.Unlisted
}
