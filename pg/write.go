package pg

import (
	"fmt"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// writes is a primary's pipeline. Writes commit in the order of the log.
type writes struct {
	queue []*write
	// synced is the counter of the newest entry on our own disk, and committed that on every member's.
	synced, committed uint64
}

// write is an entry on its way to the members.
type write struct {
	entry *pglog.Entry
	live  *liveObject
	steps []object.Step
	data  *buffer.Buffer
	// request is nil when the operator gave up on an object.
	request *Request
}

func (p *PG) submitFor(request *Request, live *liveObject, outcome outcome) {
	p.attachIdleChanges(request, outcome.entry)
	p.node.monitor.report.Writes++
	p.node.monitor.report.WrittenBytes += uint64(request.Data.Len())
	p.submit(new(journal.Txn), &write{entry: outcome.entry, live: live, steps: outcome.steps, data: request.Data, request: request})
	request.booking.withdraw()
}

// submit gives an entry its version, and sends it to the members and our own disk at once.
func (p *PG) submit(txn *journal.Txn, w *write) {
	after := p.log.Info.LastUpdate
	w.entry.Version = pglog.Version{Epoch: uint32(p.started), Counter: after.Counter + 1}
	trimTo := p.log.TrimPoint(p.logLength(), p.writes.committed)
	for _, m := range p.members {
		message := &replicate{After: after, Entry: w.entry, TrimTo: trimTo, Unapplied: w.request == nil || !m.holds(w.entry.Object)}
		var data *buffer.Buffer
		if !message.Unapplied {
			message.Steps, data = p.backend.share(w, m)
		} else if m.holds(w.entry.Object) {
			m.missing.Follow(w.entry)
		}
		p.send(m.peer, body{Replicate: message}, data)
	}
	steps, data := p.backend.share(w, nil)
	p.apply(txn, w.entry, steps, data)
	p.log.Trim(txn, trimTo)
	p.writes.queue, w.live.writes = append(p.writes.queue, w), append(w.live.writes, w)
	p.commit(txn, data, func() {
		p.writes.synced = w.entry.Version.Counter
		p.finishWrites()
	})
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
		} else {
			p.finishVerdict(w.entry)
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
	txn := new(journal.Txn)
	if message.Unapplied {
		p.log.AppendUnapplied(txn, message.Entry)
	} else {
		p.apply(txn, message.Entry, message.Steps, data)
	}
	p.log.Trim(txn, message.TrimTo)
	counter := message.Entry.Version.Counter
	p.commit(txn, data, func() { p.send(p.primary, body{Committed: &counter}, nil) })
}
