package pg

import (
	"maps"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/pglog"
)

// missingPerMessage is about how many bytes of a missing set go in one message.
const missingPerMessage = 1 << 20

// activate starts to bring every member's log level with ours, which is now the authoritative one. Each
// member works out for itself what it is missing, and says so in its answer.
func (p *PG) activate(infos map[peer]*pglog.Info) {
	p.planStart(infos)
	p.trace(MarkActivated, "at %s with %s", p.log.Info.LastUpdate, describeSet(&p.pool, p.place.Acting))
	for _, who := range slices.Concat(p.acting, p.up) {
		if who == p.self() || p.member(who) != nil {
			continue
		}
		m := &member{peer: who, missing: pglog.MissingSet{}, committed: p.log.Info.LastUpdate.Counter}
		p.members = append(p.members, m)
		switch info := infos[who]; {
		case slices.Contains(p.acting, who):
			p.sendLog(m, pglog.Common(info, &p.log.Info), nil)
		case !info.Incomplete && info.CanFollow(&p.log.Info) && p.pool.IsErasure():
			// It is whole, and waits for another shard to be backfilled before the two change places.
			m.backfill = &backfill{passed: true, done: true, copied: p.log.Info.Objects}
			p.sendLog(m, pglog.Common(info, &p.log.Info), nil)
		case info.Incomplete && info.CanFollow(&p.log.Info):
			m.backfill = &backfill{cursor: info.LastBackfill, saved: info.LastBackfill}
			p.sendLog(m, pglog.Common(info, &p.log.Info), nil)
		default:
			m.backfill = &backfill{}
			p.sendLog(m, p.log.Info.LastUpdate, &restart{Info: p.log.Info, Results: p.log.Results.Clone()})
		}
	}
	txn := new(journal.Txn)
	p.noteStarted(p.started)
	p.log.Save(txn)
	p.commit(txn, nil, func() {
		p.activated = true
		p.finishActivation()
	})
}

func (p *PG) noteStarted(started osdmap.Epoch) {
	if started != 0 {
		p.log.Info.Started, p.log.Info.Doubtful = started, false
	}
}

func (p *PG) sendLog(m *member, after pglog.Version, restart *restart) {
	page := logPage{After: after}
	if after != p.log.Info.LastUpdate {
		page.Entries = p.log.PageToFollow(after)
		after = page.Entries[len(page.Entries)-1].Version
	}
	message := &activate{Page: page, Restart: restart, History: p.log.Info.History, Last: after == p.log.Info.LastUpdate, Started: p.started}
	if info := p.log.Info; message.Last && info.History.Split != 0 {
		message.Counts = &info
	}
	p.sendPeering(m.peer, peeringBody{Activate: message})
}

// takeActivate runs on a member.
func (p *PG) takeActivate(message *activate) {
	txn := new(journal.Txn)
	p.mergeHistory(message.History)
	if message.Restart != nil {
		p.log.Restart(txn, &message.Restart.Info, &message.Restart.Results)
	}
	// A record of trimming goes with the log that has its deletions.
	if p.log.Info.History.Trimmed = (pglog.Trimmed{}); message.Last {
		p.log.Info.History.Trimmed = message.History.Trimmed
		p.noteStarted(message.Started)
	}
	p.merge(txn, &message.Page)
	if message.Counts != nil && p.log.Info.TakeCounts(message.Counts) {
		p.log.Save(txn)
	}
	p.commit(txn, nil, func() {
		if p.activated = message.Last; p.activated {
			p.sendMissing()
		} else {
			p.sendPeering(p.primary, peeringBody{Merged: &merged{LastUpdate: p.log.Info.LastUpdate}})
		}
	})
}

func (p *PG) sendMissing() {
	var part []pglog.Missing
	var bytes int
	for _, item := range p.log.Missing.Sorted() {
		part = append(part, item)
		if bytes += 128 + len(item.Object.Namespace) + len(item.Object.Name) + item.Dirty.Weight(); bytes >= missingPerMessage {
			p.sendPeering(p.primary, peeringBody{Merged: &merged{LastUpdate: p.log.Info.LastUpdate, Missing: part}})
			part, bytes = nil, 0
		}
	}
	p.sendPeering(p.primary, peeringBody{Merged: &merged{LastUpdate: p.log.Info.LastUpdate, Missing: part, Done: true, Lost: p.someLost()}})
}

// someLost names objects with lost bytes, which the new members may be able to make up. More than
// maxFindings says that the list may be cut short.
func (p *PG) someLost() []pglog.ID {
	ids := slices.SortedFunc(maps.Keys(p.log.Lost), pglog.ID.Compare)
	return ids[:min(len(ids), maxFindings+1)]
}

func (p *PG) takeMerged(m *member, answer *merged) {
	if answer.LastUpdate.Counter < p.log.Info.LastUpdate.Counter {
		p.sendLog(m, answer.LastUpdate, nil)
		return
	}
	for _, item := range answer.Missing {
		m.missing[item.Object] = item
	}
	p.suspectLost(answer.Lost)
	m.activated = answer.Done
	p.finishActivation()
}

// finishActivation opens the PG once every member has persisted the log and its own last_epoch_started.
// Only then may the one in the history advance, which tells later primaries to look no further back.
func (p *PG) finishActivation() {
	if !p.activated || slices.ContainsFunc(p.members, func(m *member) bool { return !m.activated }) {
		return
	}
	p.phase = active
	p.writes.synced, p.writes.committed = p.log.Info.LastUpdate.Counter, p.log.Info.LastUpdate.Counter
	if history := &p.log.Info.History; history.Started == 0 && history.Scrub.Time == 0 {
		now := p.node.wallClock().UnixNano()
		history.Scrub.Time, history.DeepScrub.Time = now, now
	}
	p.beginRecovery()
	p.suspectFindings()
	p.suspectLost(p.someLost())
	p.seekUnnamedLost()
	if p.pool.IsErasure() {
		// With their logs level, whole shards that were left out of the acting set may now fit.
		p.admitBackfilled()
	}
	p.open()
}

// open lets clients in if the PG has started, and repairs it in any case.
func (p *PG) open() {
	p.log.Info.History.Started = max(p.log.Info.History.Started, p.started)
	// Becoming clean shares the history too.
	if p.noteClean(); !p.clean && p.started != 0 {
		p.shareHistory(len(p.recovery.pushes) == 0)
	}
	p.repair()
	p.resumeClients()
}

// shareHistory stores the history on every member. Idle says that the PG has just started or become clean.
func (p *PG) shareHistory(idle bool) {
	p.saveHistory(idle)
	history := p.log.Info.History
	for _, m := range p.members {
		p.sendPeering(m.peer, peeringBody{History: &history, Idle: idle})
	}
}

// saveHistory also drops what is staged if no object is under way: it is left from a transfer that was given up.
func (p *PG) saveHistory(idle bool) {
	txn := new(journal.Txn)
	if idle {
		p.log.DropStaged(txn)
	}
	p.log.Save(txn)
	p.node.commit(txn, nil, nil)
}
