package pg

import (
	"errors"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

const (
	// scanPage is how many of its objects a target lists at a time.
	scanPage = 256
	// progressEvery is the most objects that are pushed between two saves of last_backfill.
	progressEvery = 8
)

// backfill walks the PG in hash order and makes a target's objects equal to ours.
//
// Writes up to the cursor reach the target whole, and later ones as log entries alone. So its objects past
// the cursor never change, and a listing of them stays true. The cursor passes an object only when no write
// to it is in flight, and writes to it then wait until the target has it.
type backfill struct {
	cursor pglog.ID
	// saved is the target's last_backfill, and unsaved counts the objects dealt with since.
	saved   pglog.ID
	unsaved int

	// theirs lists the target's objects after the cursor; all of them if listedAll.
	theirs    []listed
	listedAll bool
	scanning  bool

	// awaited is the next object, held while its writes in flight finish.
	awaited *liveObject
	// pushing holds, for each push under way in order, the cursor just before it.
	pushing []pglog.ID
	// retreat, if set, is where the cursor returns to when the pushes end, because one failed.
	retreat *pglog.ID
	// fewShards holds the objects that could not be rebuilt, which are left to recovery.
	fewShards []pglog.ID

	// hurry is a clone that a rollback waits for. Up to it the cursor moves without a reservation, and the
	// target takes as much as it would of a client's writes. If that was too little, it is full until fullUntil.
	hurry     pglog.ID
	fullUntil Time

	begun bool
	// passed is set once the cursor is past every object, and done once the target has synced that.
	passed, done bool
	// copied counts the heads dealt with in this interval.
	copied int64
}

// holds reports whether writes to an object go to the member whole.
func (m *member) holds(id pglog.ID) bool {
	switch b := m.backfill; {
	case b == nil || b.passed:
		return true
	case b.retreat != nil:
		// The target lacks the object whose push failed. A write would give its wrong bytes the right version.
		return id.Compare(*b.retreat) <= 0
	default:
		return id.Compare(b.cursor) <= 0
	}
}

func (p *PG) advanceBackfill(m *member) {
	b := m.backfill
	defer func() {
		if clone := b.hurry; clone.Snap != 0 && (m.holds(clone) || !m.holds(clone.Head()) || p.node.now < b.fullUntil) {
			b.hurry = pglog.ID{}
			p.wakeHead(clone)
		}
	}()
	// The hold is let go only afterwards, so that a stream of writes cannot keep the cursor waiting for ever.
	if awaited := b.awaited; awaited != nil {
		b.awaited = nil
		defer p.release(awaited)
	}
	if b.retreat != nil && len(b.pushing) == 0 && !b.scanning {
		b.cursor, b.retreat, b.theirs, b.listedAll = *b.retreat, nil, nil, false
	}
	if b.passed || b.scanning || b.retreat != nil || !p.mayBackfill(b) {
		return
	}
	if !b.begun {
		b.begun = true
		if b.cursor == (pglog.ID{}) {
			p.trace(MarkBackfill, "to %s", m.peer)
		} else {
			p.trace(MarkResumed, "to %s after %s", m.peer, b.cursor)
		}
	}
	for p.mayBackfill(b) && p.backfillNext(m) {
	}
}

func (p *PG) mayBackfill(b *backfill) bool {
	return (p.claim.held && p.claim.job == backfillJob) || (b.cursor.Compare(b.hurry) < 0 && p.node.now >= b.fullUntil)
}

// hurryBackfills has a clone sent to the targets that have only its head so far. It is not settled while there are
// any, and returns a refusal if one has no room.
func (p *PG) hurryBackfills(clone pglog.ID) (refusal *object.Result, settled bool) {
	settled = true
	for _, m := range p.members {
		if !m.holds(clone.Head()) || m.holds(clone) {
			continue
		}
		if p.node.now < m.backfill.fullUntil {
			return noSpaceOn(m.OSD), true
		}
		if settled = false; m.backfill.hurry != clone {
			p.trace(MarkHurried, "%s to %s", clone, m.peer)
			m.backfill.hurry = clone
			p.later(p.repair)
		}
	}
	return nil, settled
}

// backfillNext deals with one object, and reports whether it can go on to another.
func (p *PG) backfillNext(m *member) bool {
	b := m.backfill
	if len(b.theirs) == 0 && !b.listedAll {
		p.saveProgress(m)
		b.scanning = true
		after := b.cursor
		p.sendRepair(m.peer, repairBody{Scan: &after}, nil)
		return false
	}
	id, found := p.nextToBackfill(b)
	if !found {
		if b.passed = len(b.pushing) == 0; b.passed {
			p.sendRepair(m.peer, repairBody{Progress: &progress{Done: true}}, nil)
		}
		return false
	}
	if live := p.clients.objects[id]; live != nil && len(live.writes) > 0 {
		live.holds++
		b.awaited = live
		return false
	}
	var theirs pglog.Version
	if len(b.theirs) > 0 && b.theirs[0].Object == id {
		theirs = b.theirs[0].Version
	}
	if !p.backfillObject(m, id, theirs) {
		return false
	}
	if b.cursor = id; !theirs.IsZero() {
		b.theirs = b.theirs[1:]
	}
	if id.Snap == 0 {
		b.copied++
	}
	return true
}

// nextToBackfill returns the first object after the cursor that either side has, or is about to have.
func (p *PG) nextToBackfill(b *backfill) (next pglog.ID, found bool) {
	consider := func(id pglog.ID) {
		if id.Compare(b.cursor) > 0 && (!found || id.Compare(next) < 0) {
			next, found = id, true
		}
	}
	if len(b.theirs) > 0 {
		consider(b.theirs[0].Object)
	}
	for _, w := range p.writes.queue {
		consider(w.entry.Object)
	}
	for id := range p.log.Missing {
		consider(id)
	}
	p.log.Objects(b.cursor, func(id pglog.ID, _ disk.Object) bool {
		consider(id)
		return false
	})
	return next, found
}

// backfillObject starts what the target needs for one object, or reports that it cannot yet.
func (p *PG) backfillObject(m *member, id pglog.ID, theirs pglog.Version) bool {
	b, why := m.backfill, forBackfill
	if id.Compare(b.hurry) <= 0 {
		why = forGrowth
		p.recoverNow(id)
	}
	if item, missing := p.log.Missing[id]; missing {
		return p.recovery.unfound[id] != nil && p.backfillUnfound(m, item, theirs)
	}
	switch ours := p.statObject(id); {
	case ours.Version == theirs:
	case !ours.Exists():
		p.sendRepair(m.peer, repairBody{Progress: &progress{Remove: &id}}, nil)
	case slices.Contains(b.fewShards, id):
		return p.backfillUnfound(m, pglog.Missing{Object: id, Need: ours.Version, Size: ours.Size}, theirs)
	case !p.mayTransfer():
		return false
	default:
		live, before, transfer := p.live(id), b.cursor, p.beginTransfer(ours.Size)
		live.holds++
		b.pushing = append(b.pushing, before)
		p.push(m.peer, want{Object: id, Version: ours.Version}, ours.Size, why, func(err error) {
			b.pushing = slices.DeleteFunc(b.pushing, func(other pglog.ID) bool { return other == before })
			if err != nil && (b.retreat == nil || before.Compare(*b.retreat) < 0) {
				b.retreat = &before
			}
			if errors.Is(err, errNoRoom) && why == forGrowth {
				b.fullUntil = p.node.now + tooFullRetry
			}
			if errors.Is(err, errFewShards) {
				b.fewShards = append(b.fewShards, id)
			}
			if b.unsaved++; b.unsaved >= progressEvery || p.claim.job != backfillJob || len(b.pushing) == 0 {
				p.saveProgress(m)
			}
			p.endTransfer(transfer)
			p.release(live)
			p.later(p.repair)
		})
	}
	return true
}

// backfillUnfound passes an object that we cannot come by, so that it does not deny the rest their copies. It
// joins the target's missing set, which covers only what is before last_backfill, so that moves with it.
func (p *PG) backfillUnfound(m *member, item pglog.Missing, theirs pglog.Version) bool {
	if theirs == item.Need && p.pool.IsErasure() {
		return true
	}
	if len(m.backfill.pushing) > 0 {
		return false
	}
	m.backfill.fewShards = slices.DeleteFunc(m.backfill.fewShards, func(id pglog.ID) bool { return id == item.Object })
	if p.recovery.unfound[item.Object] == nil {
		p.recovery.queue = append(p.recovery.queue, item.Object)
		p.later(p.repair)
	}
	item.Have, item.Dirty = theirs, pglog.Dirty{All: true}
	m.missing[item.Object], m.backfill.saved = item, item.Object
	p.sendRepair(m.peer, repairBody{Progress: &progress{Missing: &item, Through: &item.Object}}, nil)
	return true
}

// saveProgress tells the target how far it is whole, which is where backfill resumes in another interval.
func (p *PG) saveProgress(m *member) {
	b := m.backfill
	through := b.cursor
	if len(b.pushing) > 0 {
		through = b.pushing[0]
	}
	if b.retreat == nil && through != b.saved {
		b.saved, b.unsaved = through, 0
		p.sendRepair(m.peer, repairBody{Progress: &progress{Through: &through}}, nil)
	}
}

func (p *PG) takeScanned(m *member, page *scanned) {
	m.backfill.theirs, m.backfill.listedAll, m.backfill.scanning = page.Objects, !page.More, false
	p.repair()
}

func (p *PG) finishBackfill(m *member) {
	m.backfill.done = true
	p.trace(MarkBackfilled, "to %s", m.peer)
	p.admitBackfilled()
	p.repair()
}

// serveScan runs on the target.
func (p *PG) serveScan(after pglog.ID) {
	page := new(scanned)
	p.log.Objects(after, func(id pglog.ID, stored disk.Object) bool {
		if page.More = len(page.Objects) == scanPage; !page.More {
			page.Objects = append(page.Objects, listed{id, stored.Version})
		}
		return !page.More
	})
	p.sendRepair(p.primary, repairBody{Scanned: page}, nil)
}

// takeProgress runs on the target.
func (p *PG) takeProgress(news *progress) {
	txn := new(journal.Txn)
	if news.Remove != nil {
		p.log.Remove(txn, *news.Remove)
	}
	if news.Missing != nil {
		p.log.SetMissing(txn, *news.Missing)
	}
	if news.Through != nil {
		p.log.Info.LastBackfill = *news.Through
		p.log.Save(txn)
	}
	if news.Done {
		p.log.Info.Incomplete, p.log.Info.LastBackfill = false, pglog.ID{}
		p.log.Save(txn)
	}
	p.commit(txn, nil, func() {
		if news.Done {
			p.sendRepair(p.primary, repairBody{Filled: true}, nil)
		}
	})
}
