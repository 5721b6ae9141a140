package pg

import (
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

const (
	// A step of trimming looks at so many objects, or deletes so many clones.
	trimLooks   = 2048
	trimDeletes = 64
	// A pass that had to leave a clone is repeated after a pause, which is longer while objects are missing.
	trimPause, trimPauseInRecovery = time.Second, 20 * time.Second
)

// trim is a primary's pass over the PG, which deletes the clones that serve no live snapshot. Each deletion is
// a write like any other. Only a finished pass is recorded, so a new interval begins again.
type trim struct {
	running bool
	// removed is the pool's count of removed snapshots when the pass began.
	removed uint64
	cursor  pglog.ID
	// stepping is set until a step's writes are committed, passed once the cursor is past every object, and
	// left if a clone could not be dealt with.
	stepping, passed, left bool
	deleted                int
	resumeAt               Time
}

func (p *PG) trimDue() bool {
	return p.trim.running || (p.log.Info.Clones > 0 && !p.log.Info.History.Trimmed.Covers(&p.pool, p.id.Seed))
}

// advanceTrim takes the next step, if one is due.
func (p *PG) advanceTrim() {
	t := &p.trim
	if !t.running && p.log.Info.Clones == 0 && p.serving() {
		// A clone is only ever made for live snapshots.
		p.log.Info.History.Trimmed = pglog.TrimmedTo(p.pool.SnapsRemoved, &p.pool, p.id.Seed)
	}
	if t.stepping || t.resumeAt != 0 || !p.serving() || !p.trimDue() || !p.mayTransfer() {
		return
	}
	transfer := p.beginTransfer(0)
	finish := func() {
		p.endTransfer(transfer)
		if t.stepping = false; t.passed {
			p.finishTrim()
		}
		p.later(p.repair)
	}
	if t.stepping = true; !t.running {
		// The store has to show the clones that were made before now.
		*t = trim{running: true, stepping: true, removed: p.pool.SnapsRemoved}
		p.afterSync(func() {
			p.giveUpDeadClones()
			finish()
		})
		return
	}
	doomed := p.findDeadClones()
	if len(doomed) == 0 {
		// This lets other events in.
		p.commit(new(journal.Txn), nil, finish)
	}
	for index, entry := range doomed {
		w := &write{entry: entry, live: p.live(entry.Object), steps: []object.Step{{Kind: object.StepDelete}}}
		if t.deleted++; index == len(doomed)-1 {
			w.done = finish
		}
		p.submit(new(journal.Txn), w)
	}
}

// findDeadClones moves the cursor on, and returns the entries that delete what it has passed.
func (p *PG) findDeadClones() (doomed []*pglog.Entry) {
	t, looked := &p.trim, 0
	for id := range p.log.Missing {
		t.left = t.left || id.Snap != 0
	}
	t.passed = true
	p.log.Objects(t.cursor, func(id pglog.ID, stored disk.Object) bool {
		if looked++; looked > trimLooks || len(doomed) == trimDeletes {
			t.passed = false
			return false
		}
		if t.cursor = id; id.Snap == 0 || p.isLive(osdmap.SnapID(id.Snap)) || slices.ContainsFunc(stored.Snaps.OrNone().Serves, p.isLive) {
			return true
		}
		if _, missing := p.missingAnywhere(id); missing || p.recovery.active[id] != nil || p.busy(id) || p.lending(id) {
			t.left = true
		} else {
			doomed = append(doomed, &pglog.Entry{Object: id, Prior: stored.Version, PriorSize: stored.Size, Deleted: true, Dirty: pglog.Dirty{All: true}})
		}
		return true
	})
	return doomed
}

// giveUpDeadClones deletes the unfound clones that serve no live snapshot, which would otherwise hold up scrubs, and reads
// of older snapshots. What one serves is known from its log entry, or else only that it is nothing newer than its name.
func (p *PG) giveUpDeadClones() {
	unfound := slices.DeleteFunc(sortedRecoveries(p.recovery.unfound), func(r *objectRecovery) bool {
		return r.id.Snap == 0 || p.isLive(osdmap.SnapID(r.id.Snap))
	})
	if len(unfound) == 0 || !p.serving() {
		return
	}
	logged := map[pglog.ID]*disk.Snaps{}
	for entry := range p.log.Entries() {
		if item, missing := p.missingAnywhere(entry.Object); missing && item.Need == entry.After().Version {
			logged[entry.Object] = entry.Snaps
		}
	}
	live := p.node.osdmap.Snapshots(p.id.Pool)
	for _, r := range unfound {
		needed := len(live) > 0 && uint64(live[0].ID) < r.id.Snap
		if snaps := logged[r.id]; snaps != nil {
			needed = slices.ContainsFunc(snaps.Serves, p.isLive)
		}
		if !needed {
			r.verdict = deleteVerdict
			p.resumeObject(r)
		}
	}
}

// isLive takes a snapshot that the map has not heard of for live, so that no clone is deleted on a guess.
func (p *PG) isLive(id osdmap.SnapID) bool {
	_, live := p.node.osdmap.Snapshot(p.id.Pool, id)
	return live || id > p.pool.SnapSeq
}

func (p *PG) finishTrim() {
	finished := p.trim
	p.trim = trim{}
	switch {
	case finished.left && p.needsRecovery():
		p.trim.resumeAt = p.node.now + trimPauseInRecovery
	case finished.left:
		p.trim.resumeAt = p.node.now + trimPause
	default:
		p.log.Info.History.Trimmed = pglog.TrimmedTo(finished.removed, &p.pool, p.id.Seed)
		p.shareHistory(false)
	}
	if finished.deleted > 0 {
		p.trace(MarkTrimmed, "%d clones", finished.deleted)
	}
}

func (p *PG) resumeTrim() {
	if at := p.trim.resumeAt; at != 0 && (p.node.now >= at || (!p.needsRecovery() && at-p.node.now > trimPause)) {
		p.trim.resumeAt = 0
		p.repair()
	}
}
