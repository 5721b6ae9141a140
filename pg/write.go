package pg

import (
	"fmt"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/stripe"
)

// writes is a primary's pipeline. Writes commit in the order of the log.
type writes struct {
	queue []*write
	// synced is the counter of the newest entry on our own disk, and committed that on every member's.
	synced, committed uint64
	// settled is the last value of committed that the shards have been told.
	settled uint64
}

// write is an entry on its way to the members.
type write struct {
	entry *pglog.Entry
	live  *liveObject
	steps []object.Step
	data  *buffer.Buffer
	// shares, if set, holds each shard's part of the change until it is sent. Otherwise all get the steps and the data.
	shares []stripe.Share
	// request is nil for a change of the PG's own, and when the operator gave up on an object.
	request *Request
	// done, if set, runs once every member has synced it.
	done func()
}

// then adds to what runs once every member has synced the write.
func (w *write) then(work func()) {
	earlier := w.done
	w.done = func() {
		if earlier != nil {
			earlier()
		}
		work()
	}
}

func (w *write) shareOf(who peer) ([]object.Step, *buffer.Buffer) {
	if w.shares == nil {
		return w.steps, w.data
	}
	return w.shares[who.Shard].Steps, w.shares[who.Shard].Data
}

func (p *PG) submitFor(request *Request, live *liveObject, outcome outcome) {
	p.submitClone(outcome)
	p.attachIdleChanges(request, outcome.entry)
	p.node.monitor.report.Writes++
	p.node.monitor.report.WrittenBytes += uint64(request.Data.Len())
	w := &write{entry: outcome.entry, live: live, steps: outcome.steps, data: request.Data, request: request}
	w.shares = p.backend.spread(w)
	p.submit(p.node.newTxn(), w)
	request.booking.withdraw()
}

// submit gives an entry its version, and sends it to the members and our own disk at once.
func (p *PG) submit(txn *journal.Txn, w *write) {
	after := p.log.Info.LastUpdate
	w.entry.Version = pglog.Version{Epoch: uint32(p.started), Counter: after.Counter + 1}
	if p.pool.IsErasure() {
		w.entry.Settled = p.settled()
	}
	trimTo := p.log.TrimPoint(p.logLength(), p.writes.committed)
	for _, m := range p.members {
		message := &replicate{After: after, Entry: w.entry, TrimTo: trimTo, Unapplied: w.entry.LostAfter != nil || !m.holds(w.entry.Object)}
		var data *buffer.Buffer
		if !message.Unapplied {
			message.Steps, data = w.shareOf(m.peer)
		} else if m.holds(w.entry.Object) {
			m.missing.Follow(w.entry)
		}
		p.send(m.peer, body{Replicate: message}, data)
	}
	steps, data := w.shareOf(p.self())
	if w.entry.LostAfter != nil && p.pool.IsErasure() {
		p.log.AppendUnapplied(txn, w.entry)
	} else {
		p.apply(txn, w.entry, steps, data)
	}
	p.log.Trim(txn, trimTo)
	p.writes.queue, w.live.writes = append(p.writes.queue, w), append(w.live.writes, w)
	p.commit(txn, data, func() {
		p.writes.synced = w.entry.Version.Counter
		p.finishWrites()
	})
	for _, sent := range w.shares {
		sent.Data.Release()
	}
	w.shares = nil
}

// apply adds an entry and this member's share of its change to a transaction.
func (p *PG) apply(txn *journal.Txn, entry *pglog.Entry, steps []object.Step, data *buffer.Buffer) {
	name := p.log.Shard.Stored(entry.Object)
	if p.log.Shard.Coded() {
		p.log.KeepReplaced(txn, entry, steps)
	}
	disk.Change(txn, name, steps, data.Bytes())
	p.log.SetLost(txn, entry.Object, p.log.LostAfter(entry.Object, steps))
	if !entry.Deleted {
		entry.After().Stamp(txn, name)
	}
	p.log.Append(txn, entry)
}

// settled returns the newest entry that every shard has committed, for them to be told.
func (p *PG) settled() *pglog.Version {
	if p.writes.settled = p.writes.committed; p.writes.committed == 0 {
		return new(pglog.Version)
	}
	through := p.log.Info.VersionAt(p.writes.committed)
	return &through
}

// shareSettled lets the shards drop what the last writes replaced, when no further entry has told them so.
func (p *PG) shareSettled() {
	if !p.pool.IsErasure() || p.phase != active || p.started == 0 || p.writes.settled == p.writes.committed {
		return
	}
	through := p.settled()
	for _, m := range p.members {
		p.send(m.peer, body{Settled: through}, nil)
	}
	p.takeSettled(*through)
}

func (p *PG) takeSettled(through pglog.Version) {
	txn := new(journal.Txn)
	if p.log.Settle(txn, through); len(txn.Ops) > 0 {
		p.log.Save(txn)
		p.node.commit(txn, nil, nil)
	}
}

// logLength is longer while the PG is short of copies, so that an absent member has more time to return
// before it needs backfill.
func (p *PG) logLength() int {
	length := p.node.osdmap.Count(osdmap.MinLogEntries)
	if !p.clean {
		length = max(length, p.node.osdmap.Count(osdmap.MaxLogEntries))
	}
	return length
}

// finishWrites acknowledges the writes that every member has synced.
func (p *PG) finishWrites() {
	committed := p.writes.synced
	for _, m := range p.members {
		committed = min(committed, m.committed)
	}
	for len(p.writes.queue) > 0 && p.writes.queue[0].entry.Version.Counter <= committed {
		w := p.writes.queue[0]
		p.writes.queue[0], w.live.writes[0] = nil, nil
		p.writes.queue, w.live.writes = p.writes.queue[1:], w.live.writes[1:]
		p.writes.committed = w.entry.Version.Counter
		p.endDispute(w)
		p.noteRewritten(w.entry.Object)
		if w.request != nil {
			p.answer(w.request, w.entry.Result())
		} else if w.entry.LostAfter != nil {
			p.finishVerdict(w.entry)
		}
		if w.done != nil {
			w.done()
		}
		if w.live.holds > 0 && len(w.live.writes) == 0 {
			p.later(p.repair)
		}
		p.runObject(w.live)
	}
}

// replicate runs on a member.
func (p *PG) replicate(message *replicate, data *buffer.Buffer) {
	if message.After != p.log.Info.LastUpdate {
		// The link delivers in order, so this is a fault in the program. Going on would hide it.
		disk.Check(fmt.Errorf("pg %s: entry %s follows %s, but the log ends at %s", p.id, message.Entry.Version, message.After, p.log.Info.LastUpdate))
	}
	p.node.pacer.NoteClient(p.node.now)
	txn := p.node.newTxn()
	if message.Unapplied {
		p.log.AppendUnapplied(txn, message.Entry)
	} else {
		p.apply(txn, message.Entry, message.Steps, data)
	}
	p.log.Trim(txn, message.TrimTo)
	counter := message.Entry.Version.Counter
	p.commit(txn, data, func() { p.send(p.primary, body{Committed: &counter}, nil) })
}
