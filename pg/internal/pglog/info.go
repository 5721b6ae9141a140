package pglog

import (
	"slices"

	"shoal/cluster/osdmap"
)

// History is what members know of the PG as a whole. They merge it by taking maxima.
type History struct {
	Created osdmap.Epoch `msgpack:"created"`
	// Started is the last epoch in which every member activated: last_epoch_started.
	Started osdmap.Epoch `msgpack:"started"`
	// Clean is last_epoch_clean.
	Clean osdmap.Epoch `msgpack:"clean"`
	// Split is the last epoch in which the PG split. The log may have gaps before it.
	Split osdmap.Epoch `msgpack:"split"`

	Scrub     Stamp   `msgpack:"scrub"`
	DeepScrub Stamp   `msgpack:"deep_scrub"`
	Repair    Stamp   `msgpack:"repair"`
	Damage    Damage  `msgpack:"damage"`
	Trimmed   Trimmed `msgpack:"trimmed"`
}

// Merge takes in another member's history.
func (h *History) Merge(other History) {
	h.Created, h.Started, h.Clean = max(h.Created, other.Created), max(h.Started, other.Started), max(h.Clean, other.Clean)
	h.Split = max(h.Split, other.Split)
	h.Scrub, h.DeepScrub, h.Repair = h.Scrub.merge(other.Scrub), h.DeepScrub.merge(other.DeepScrub), h.Repair.merge(other.Repair)
	h.Trimmed = h.Trimmed.merge(other.Trimmed)
	if h.Damage.Revision.Before(other.Damage.Revision) {
		h.Damage = other.Damage
	}
}

// Info summarises one member's copy of a PG.
type Info struct {
	// The log holds the entries after Tail, up to LastUpdate.
	LastUpdate Version `msgpack:"last_update"`
	Tail       Version `msgpack:"tail"`
	// Runs holds the last version of each earlier epoch from Tail on, oldest first. With it, two infos
	// are enough to tell where their logs part. The slice is shared and never changed in place.
	Runs []Version `msgpack:"runs"`
	// Settled is an entry that every shard is known to have committed. None up to it can be rolled back.
	Settled Version `msgpack:"settled"`

	// Started is the last epoch in which this member activated: its own last_epoch_started.
	Started osdmap.Epoch `msgpack:"started"`
	// Levelled is the first epoch of the last interval in which this shard rolled back to the end of the chosen log, or
	// this copy, as primary, caught up with it.
	Levelled osdmap.Epoch `msgpack:"rewound"`
	// An Incomplete copy has only the objects up to LastBackfill.
	Incomplete   bool `msgpack:"incomplete"`
	LastBackfill ID   `msgpack:"last_backfill"`
	// Doubtful says that the disk cut a torn tail off its journal since this member last activated.
	Doubtful bool `msgpack:"doubtful"`

	// Objects and Bytes describe the heads of the whole PG at LastUpdate, and Clones counts the rest.
	Objects int64   `msgpack:"objects"`
	Bytes   int64   `msgpack:"bytes"`
	Clones  int64   `msgpack:"clones"`
	History History `msgpack:"history"`
}

// Holds reports whether backfill has reached an object, or is not needed.
func (i *Info) Holds(id ID) bool { return !i.Incomplete || id.Compare(i.LastBackfill) <= 0 }

// Current reports whether the log has all that was acknowledged, given the last epoch in which the PG can have started.
func (i *Info) Current(started osdmap.Epoch) bool {
	return i.Started >= started || i.Levelled > started
}

// Blank reports whether the member has never taken part in the PG.
func (i *Info) Blank() bool { return i.Started == 0 && i.LastUpdate.IsZero() }

func (i *Info) runEnds() []Version { return append(slices.Clip(i.Runs), i.LastUpdate) }

// Common returns the newest version that two logs share, as far as their infos can tell.
//
// One primary makes all the entries of an epoch, and a member takes them only in order and on top of that
// primary's log. Logs that share an entry therefore share everything before it.
func Common(a, b *Info) Version {
	theirs := b.runEnds()
	for _, end := range slices.Backward(a.runEnds()) {
		for _, other := range theirs {
			if other.Epoch == end.Epoch {
				return Version{Epoch: end.Epoch, Counter: min(end.Counter, other.Counter)}
			}
		}
	}
	return Version{}
}

// CanFollow reports whether the log alone can bring this member level with another: both logs must reach
// back to where they part. A blank member of a PG that has been written to is better off with backfill,
// which leaves the old members serving meanwhile.
func (i *Info) CanFollow(leader *Info) bool {
	if i.Blank() && !leader.LastUpdate.IsZero() {
		return false
	}
	common := Common(i, leader)
	return !common.Before(i.Tail) && !common.Before(leader.Tail)
}

// VersionAt returns the version of the entry with a counter.
func (i *Info) VersionAt(counter uint64) Version {
	for _, end := range i.Runs {
		if counter <= end.Counter {
			return Version{Epoch: end.Epoch, Counter: counter}
		}
	}
	return Version{Epoch: i.LastUpdate.Epoch, Counter: counter}
}

func (i *Info) advance(entry *Entry) {
	if entry.Version.Epoch != i.LastUpdate.Epoch && !i.LastUpdate.IsZero() {
		i.Runs = i.runEnds()
	}
	if i.LastUpdate = entry.Version; entry.Settled != nil && i.Settled.Before(*entry.Settled) {
		i.Settled = *entry.Settled
	}
	// No entry is made until every member has activated.
	i.History.Started = max(i.History.Started, osdmap.Epoch(entry.Version.Epoch))
	i.Count(entry.Object, entry.ObjectsAdded(), entry.Size-entry.PriorSize)
}

// Count adds to the statistics. A clone's bytes are left out, since it shares any part of them.
func (i *Info) Count(id ID, objects, bytes int64) {
	if id.Snap != 0 {
		i.Clones += objects
	} else {
		i.Objects, i.Bytes = i.Objects+objects, i.Bytes+bytes
	}
}

func (i *Info) keepRuns(keep func(end Version) bool) {
	i.Runs = slices.DeleteFunc(slices.Clone(i.Runs), func(end Version) bool { return !keep(end) })
}

// LastComplete returns the newest version up to which the member has every object, given what it is missing.
func (i *Info) LastComplete(missing MissingSet) Version {
	counter := i.LastUpdate.Counter
	for _, item := range missing {
		counter = min(counter, item.Need.Counter-1)
	}
	if counter == 0 || counter < i.Tail.Counter {
		return Version{}
	}
	return i.VersionAt(counter)
}
