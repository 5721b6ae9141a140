package pg

import (
	"errors"
	"maps"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// recovery is a primary's state for repairing the objects that the log names. Each such object is in one
// of queue, active and unfound; the queue may also name objects that have since been dealt with.
type recovery struct {
	queue   []pglog.ID
	active  map[pglog.ID]*objectRecovery
	unfound map[pglog.ID]*objectRecovery
	// stalled holds the objects in the queue that clients wait for, and that a member has no room for at all.
	stalled map[pglog.ID]bool

	// These serve backfill too.
	pushes    map[pushKey]*push
	transfers []*transfer
	// turns holds, by receiver and head, the copy that may take loans and then those that wait to.
	turns map[pushKey][]func()
}

// objectRecovery repairs one object: the primary pulls it if need be, and then pushes it.
type objectRecovery struct {
	id pglog.ID
	// transfer is nil when a client waits for the object, which then goes ahead of the pacer.
	transfer *transfer

	// source is the OSD life being pulled from, and wanted what it was asked for.
	source life
	wanted want
	// storing is set while a piece is on its way to our disk.
	storing bool
	// endLoans is set during a pull; see arrangeLoans.
	endLoans func()
	// lacking holds the OSDs that have said that they lack the object, with the version that they have.
	lacking map[life]pglog.Version
	verdict verdict

	pushing int
	// fewShards is set once too few shards have been found to rebuild it from.
	fewShards bool
	// noRoom is set once a member has been too full for it.
	noRoom bool
}

// life is an instance of the PG between one boot of its OSD and the next.
type life struct {
	peer
	upFrom osdmap.Epoch
}

// lifeOf returns the zero life for an OSD that is down.
func (p *PG) lifeOf(who peer) life {
	if !p.node.osdmap.IsUp(who.OSD) {
		return life{}
	}
	return life{who, p.node.osdmap.OSD(who.OSD).UpFrom}
}

func (p *PG) beginRecovery() {
	p.recovery = recovery{active: map[pglog.ID]*objectRecovery{}, unfound: map[pglog.ID]*objectRecovery{}, pushes: map[pushKey]*push{}}
	all := maps.Clone(p.log.Missing)
	for _, m := range p.members {
		maps.Copy(all, m.missing)
	}
	for _, item := range all.Sorted() {
		p.recovery.queue = append(p.recovery.queue, item.Object)
	}
}

// missingAnywhere returns some member's record of an object that it is missing.
func (p *PG) missingAnywhere(id pglog.ID) (pglog.Missing, bool) {
	item, missing := p.log.Missing[id]
	for index := 0; !missing && index < len(p.members); index++ {
		item, missing = p.members[index].missing[id]
	}
	return item, missing
}

func (p *PG) awaitsRecovery(id pglog.ID) (pglog.Missing, bool) {
	item, missing := p.missingAnywhere(id)
	return item, missing && p.recovery.active[id] == nil && p.recovery.unfound[id] == nil
}

func (p *PG) recoverQueued() {
	for len(p.recovery.queue) > 0 {
		if item, due := p.awaitsRecovery(p.recovery.queue[0]); due {
			if !p.mayTransfer() {
				return
			}
			p.resumeObject(&objectRecovery{id: item.Object, transfer: p.beginTransfer(bytesToRecover(item))})
		}
		if p.recovery.queue = p.recovery.queue[1:]; len(p.recovery.queue) == 0 {
			p.later(p.repair)
		}
	}
}

func bytesToRecover(item pglog.Missing) (bytes int64) {
	if item.Dirty.All {
		return item.Size
	}
	for _, dirty := range item.Dirty.Ranges {
		bytes += dirty.Length
	}
	return bytes
}

// recoverNow repairs an object that a client waits for, without a reservation. The room that the OSD has
// for requests bounds how many there can be.
func (p *PG) recoverNow(id pglog.ID) {
	if _, due := p.awaitsRecovery(id); due && !p.recovery.stalled[id] {
		p.resumeObject(&objectRecovery{id: id})
	}
}

// resumeObject makes a recovery active. Its first step comes after the present one, whatever that is.
func (p *PG) resumeObject(r *objectRecovery) {
	delete(p.recovery.unfound, r.id)
	p.recovery.active[r.id] = r
	p.later(func() { p.recoverObject(r) })
}

// recoverObject takes the next step for an object that has none under way.
func (p *PG) recoverObject(r *objectRecovery) {
	if r.returnLoans(); r.noRoom {
		p.stallObject(r)
		return
	}
	if p.backend.obtain(r) {
		return
	}
	for _, m := range p.members {
		if item, missing := m.missing[r.id]; missing {
			p.pushMissing(r, m.peer, item)
		}
	}
	p.wake(r.id)
	if r.pushing == 0 {
		p.pauseObject(r)
		if r.lacking != nil || r.verdict != noVerdict {
			// It was hard to find, so clients may have been told to back off.
			p.resumeClients()
		}
	}
}

func (p *PG) pushMissing(r *objectRecovery, to peer, item pglog.Missing) {
	r.pushing++
	p.push(to, want{Object: r.id, Version: item.Need, Have: item.Have, Dirty: item.Dirty}, bytesToRecover(item), r.purpose(), func(err error) {
		r.noRoom, r.fewShards = r.noRoom || errors.Is(err, errNoRoom), r.fewShards || errors.Is(err, errFewShards)
		if m := p.member(to); err == nil && m != nil {
			delete(m.missing, r.id)
		}
		if r.pushing--; r.pushing == 0 {
			p.recoverObject(r)
		}
	})
}

func (r *objectRecovery) purpose() purpose {
	if r.transfer == nil {
		return forWaitingClient
	}
	return forUpkeep
}

// stallObject puts an object back in the queue, to be tried again with the claim.
func (p *PG) stallObject(r *objectRecovery) {
	if r.purpose() == forWaitingClient && p.claim.retryAt != 0 {
		if p.recovery.stalled == nil {
			p.recovery.stalled = map[pglog.ID]bool{}
		}
		p.recovery.stalled[r.id] = true
	}
	p.pauseObject(r)
	p.recovery.queue = append(p.recovery.queue, r.id)
	p.wake(r.id)
}

func (p *PG) pauseObject(r *objectRecovery) {
	if r.returnLoans(); r.transfer != nil {
		p.endTransfer(r.transfer)
		r.transfer = nil
	}
	delete(p.recovery.active, r.id)
	p.later(p.repair)
}

// mightHave lists the other instances that could hold a missing object, the likeliest first. A copy is known by
// its version alone, so there is no need to know their logs.
func (p *PG) mightHave(id pglog.ID) []peer {
	var likely, unlikely []peer
	for _, m := range p.members {
		if m.holds(id) && !m.missing.Has(id) && !p.blamed(id, m.peer) {
			likely = append(likely, m.peer)
		} else {
			unlikely = append(unlikely, m.peer)
		}
	}
	if len(likely) > 1 {
		turn := int(id.Hash>>16) % len(likely)
		likely = slices.Concat(likely[turn:], likely[:turn])
	}
	for _, who := range slices.Concat(p.strays, unlikely, p.log.Intervals.Peers()) {
		if who != p.self() && !slices.Contains(likely, who) {
			likely = append(likely, who)
		}
	}
	return likely
}

// untried returns an OSD that is up and has not yet said that it lacks the object.
func (p *PG) untried(r *objectRecovery) (life, bool) {
	for _, who := range p.mightHave(r.id) {
		source := p.lifeOf(who)
		if _, tried := r.lacking[source]; !tried && source != (life{}) {
			return source, true
		}
	}
	return life{}, false
}

func (p *PG) findObject(r *objectRecovery, item pglog.Missing) {
	if source, found := p.untried(r); found {
		p.pullWithLoans(r, source, want{Object: r.id, Version: item.Need, Have: item.Have, Dirty: item.Dirty})
	} else if r.verdict != noVerdict {
		p.carryOutVerdict(r, item)
	} else {
		p.markUnfound(r, item)
	}
}

func (p *PG) markUnfound(r *objectRecovery, item pglog.Missing) {
	p.trace(MarkUnfound, "%s at %s", r.id, item.Need)
	p.pauseObject(r)
	p.recovery.unfound[r.id] = r
}

func (p *PG) pull(r *objectRecovery, source life, wanted want) {
	r.source, r.wanted = source, wanted
	p.sendRepair(source.peer, repairBody{Pull: &wanted}, nil)
}

// pulling returns the recovery that awaits an OSD's answer about an object.
func (p *PG) pulling(from peer, id pglog.ID) *objectRecovery {
	if r := p.recovery.active[id]; r != nil && r.source == p.lifeOf(from) && !r.storing {
		return r
	}
	return nil
}

func (p *PG) takePulled(from peer, arrived *piece, data *buffer.Buffer) {
	r := p.pulling(from, arrived.Object)
	if r == nil || arrived.Version != r.wanted.Version || arrived.First != (r.wanted.From == nil) {
		return
	}
	r.storing = true
	if len(arrived.Lost) == 0 {
		p.storePulled(r, arrived, data)
		return
	}
	p.trace(MarkDamaged, "%s on %s %s", r.id, from, describeBad(arrived.Lost))
	s := newSalvage(arrived.part(), data, spans.Union(arrived.Lost))
	others := slices.DeleteFunc(p.mightHave(r.id), func(who peer) bool { return who == from })
	p.fillFromOlder(s, r.wanted, append(others, from, p.self()), func() {
		p.noteUnreadable(from.OSD, s)
		p.suspect(r.id)
		filled := *arrived
		filled.Lost = s.bad
		p.storePulled(r, &filled, buffer.Wrap(s.data.Bytes))
	})
}

func (p *PG) storePulled(r *objectRecovery, arrived *piece, data *buffer.Buffer) {
	if r.verdict == noVerdict && !p.node.fits(p.node.usage(), roomWanted{int64(data.Len()), r.purpose()}) {
		p.stopForRoom(p.node.ID)
		p.stallObject(r)
		return
	}
	p.storePiece(arrived.with(r.wanted.Loans), data, func() {
		r.storing, r.wanted.From = false, arrived.Next
		if arrived.Next != nil && r.source == p.lifeOf(r.source.peer) {
			p.pull(r, r.source, r.wanted)
			return
		}
		r.source = life{}
		p.recoverObject(r)
	})
}

func (p *PG) takeLacks(from peer, has *listed) {
	if r := p.pulling(from, has.Object); r != nil {
		if r.lacking == nil {
			r.lacking = map[life]pglog.Version{}
		}
		r.lacking[r.source], r.source = has.Version, life{}
		p.recoverObject(r)
	}
}

// servePull runs on the source.
func (p *PG) servePull(wanted want) {
	term, upFrom := p.term, p.node.upFrom
	p.cutPiece(wanted, func(cut *piece, data *buffer.Buffer, err error) {
		if p.term != term || p.node.upFrom != upFrom {
			return
		}
		if err == nil {
			p.sendRepair(p.primary, repairBody{Pulled: cut}, data)
			return
		}
		has := &listed{Object: wanted.Object}
		// Whatever a purge has left so far is about to go, so it is not offered.
		if !p.purging {
			has.Version = p.statObject(wanted.Object).Version
		}
		p.sendRepair(p.primary, repairBody{Lacks: has}, nil)
	})
}

// reconsiderSources gives up on pulls from OSDs that have gone, and asks those that have come.
func (p *PG) reconsiderSources() {
	for _, r := range sortedRecoveries(p.recovery.active) {
		if r.source != (life{}) && r.source != p.lifeOf(r.source.peer) && !r.storing {
			r.source = life{}
			p.recoverObject(r)
		}
	}
	for _, r := range sortedRecoveries(p.recovery.unfound) {
		if _, found := p.untried(r); found {
			delete(p.recovery.unfound, r.id)
			p.recovery.queue = append(p.recovery.queue, r.id)
			p.sendResumes()
		}
	}
}

func sortedRecoveries(set map[pglog.ID]*objectRecovery) []*objectRecovery {
	return slices.SortedFunc(maps.Values(set), func(a, b *objectRecovery) int { return a.id.Compare(b.id) })
}

// markAstray treats our own copy of an object as missing, because it is not the version that the log calls for.
func (p *PG) markAstray(id pglog.ID, cause error) {
	if p.log.Missing.Has(id) {
		return
	}
	p.trace(MarkDamaged, "%s: %v", id, cause)
	item, known := p.missingAnywhere(id)
	if !known {
		stored := p.statObject(id)
		item = pglog.Missing{Object: id, Need: stored.Version, Size: stored.Size}
	}
	item.Have, item.Dirty = pglog.Version{}, pglog.Dirty{All: true}
	txn := new(journal.Txn)
	p.log.SetMissing(txn, item)
	p.node.commit(txn, nil, nil)
	p.recovery.queue = append(p.recovery.queue, id)
}
