package pg

import (
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/pglog"
)

// Once a PG has started, its log can no longer be rolled back. But the last entries of the chosen log may never have been
// acknowledged, and lie on just k shards, while the other shards hold the versions before them. One more lost disk would
// then leave k of neither. So unless min_size members are known to have those entries' data, the PG stays peered until
// it has recovered them.

// securingAtOnce bounds the objects that are recovered at a time for a PG to start.
const securingAtOnce = 8

// lateStart is a primary's state on the way from peered to active.
type lateStart struct {
	// objects are those still to be recovered, and the first begun of them are under way.
	objects []pglog.ID
	begun   int
	// epoch is set once the members have been told to start, and awaited counts those that have not yet.
	epoch   osdmap.Epoch
	awaited int
}

// planStart decides, on activation, whether the PG starts now, later or not in this interval.
func (p *PG) planStart(infos map[peer]*pglog.Info) {
	if len(p.acting) < p.pool.MinSize {
		return
	}
	last := p.lastStarted(infos)
	present := slices.DeleteFunc(slices.Clone(p.acting), func(who peer) bool { return infos[who].Started < last || infos[who].Doubtful })
	if !p.pool.IsErasure() || len(present) >= p.pool.MinSize {
		p.started = p.node.osdmap.Epoch
		return
	}
	p.lateStart = new(lateStart)
	for entry := range p.log.Unsettled() {
		p.lateStart.objects = append(p.lateStart.objects, entry.Object)
	}
}

// advanceStart tries each object once. One that is unfound, or finds no room, must not keep the rest from clients.
func (p *PG) advanceStart() {
	s := p.lateStart
	if s == nil || s.epoch != 0 {
		return
	}
	for len(s.objects) > 0 {
		switch {
		case s.begun > 0 && p.recovery.active[s.objects[0]] == nil:
			s.objects, s.begun = s.objects[1:], s.begun-1
		case s.begun == min(len(s.objects), securingAtOnce):
			return
		default:
			if id := s.objects[s.begun]; !p.available(id, false) {
				p.trace(MarkSecuring, "%s", id)
				p.recoverNow(id)
			}
			s.begun++
		}
	}
	s.epoch, s.awaited = p.node.osdmap.Epoch, 1+len(p.members)
	for _, m := range p.members {
		p.sendPeering(m.peer, peeringBody{Start: s.epoch})
	}
	p.takeStart(s.epoch)
}

// takeStart runs on every member, the primary too.
func (p *PG) takeStart(epoch osdmap.Epoch) {
	txn := new(journal.Txn)
	p.noteStarted(epoch)
	p.log.Save(txn)
	p.commit(txn, nil, func() { p.sendPeering(p.primary, peeringBody{Started: true}) })
}

func (p *PG) countStarted() {
	if p.lateStart.awaited--; p.lateStart.awaited == 0 {
		p.started, p.lateStart = p.lateStart.epoch, nil
		p.open()
	}
}
