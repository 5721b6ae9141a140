package pg

import (
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/reserve"
)

// job is a kind of background work, which needs reservations.
type job int

const (
	noJob job = iota
	recoveryJob
	backfillJob
)

// repair does what it can to make an active PG clean. It is run after anything that could let it go on.
func (p *PG) repair() {
	if p.phase != active {
		return
	}
	p.advanceStart()
	if next := p.nextJob(); next != p.claim.job {
		p.releaseClaim()
		if next != noJob && p.claim.retryAt == 0 {
			p.requestClaim(next)
		}
	}
	if p.claim.held && p.claim.job == recoveryJob {
		p.recoverQueued()
	}
	for _, m := range p.members {
		if m.backfill != nil {
			p.advanceBackfill(m)
		}
	}
	if !p.needsRecovery() {
		p.forced &^= wire.ForcedRecovery
	}
	if !p.needsBackfill() {
		p.forced &^= wire.ForcedBackfill
	}
	p.noteClean()
	p.advanceTrim()
	if p.advanceScrub(); p.clean {
		p.purgeStrays()
	}
	p.showState()
}

// nextJob puts recovery first: it is quick, and writes wait for it. Unfound objects hold up nothing.
func (p *PG) nextJob() job {
	flags := p.node.osdmap.Flags
	switch {
	case len(p.recovery.queue) > 0 || len(p.recovery.active) > 0:
		if !flags.Has(osdmap.NoRecover) {
			return recoveryJob
		}
	case p.needsBackfill() && !flags.Has(osdmap.NoBackfill|osdmap.NoRecover):
		return backfillJob
	}
	return noJob
}

func (p *PG) needsRecovery() bool {
	return len(p.log.Missing) > 0 || len(p.recovery.active) > 0 || slices.ContainsFunc(p.members, func(m *member) bool { return len(m.missing) > 0 })
}

func (p *PG) needsBackfill() bool {
	return slices.ContainsFunc(p.members, func(m *member) bool { return m.backfill != nil && !m.backfill.done })
}

// reconsiderRepairs acts on a map that leaves the interval as it is.
func (p *PG) reconsiderRepairs() {
	p.dropQuestionsToTheGone()
	p.reconsiderSources()
	p.repair()
}

// noteClean records that the acting set has every copy that the pool wants. From then on no earlier
// interval matters, and no other OSD need keep the PG.
func (p *PG) noteClean() {
	was := p.clean
	backfilled := slices.ContainsFunc(p.members, func(m *member) bool { return m.backfill != nil })
	p.clean = p.started != 0 && len(p.acting) >= p.pool.Size && !backfilled && !p.needsRecovery()
	if !p.clean || was {
		return
	}
	history := p.log.Info.History
	history.Clean = p.node.osdmap.Epoch
	p.mergeHistory(history)
	p.shareHistory(true)
}

// transfer is the pacer's account of one object under way.
type transfer struct {
	weight int64
	began  Time
}

// mayTransfer reports whether the pacer lets another object go. If not, repair runs again when it does.
func (p *PG) mayTransfer() bool {
	if p.node.pacer.Open(p.node.now) {
		return true
	}
	if !slices.Contains(p.node.paced, p) {
		p.node.paced = append(p.node.paced, p)
	}
	return false
}

func (n *Node) runPaced() bool {
	if len(n.paced) == 0 || !n.pacer.Open(n.now) {
		return false
	}
	p := n.paced[0]
	n.paced = slices.Delete(n.paced, 0, 1)
	p.repair()
	return true
}

func (p *PG) beginTransfer(size int64) *transfer {
	t := &transfer{reserve.Weight(size), p.node.now}
	p.node.pacer.Start(t.weight)
	p.recovery.transfers = append(p.recovery.transfers, t)
	return t
}

func (p *PG) endTransfer(t *transfer) {
	p.node.pacer.Finish(t.weight, t.began, p.node.now)
	p.recovery.transfers = slices.DeleteFunc(p.recovery.transfers, func(other *transfer) bool { return other == t })
}

// abandonRepairs gives back what the interval's repairs hold of the node. Members release their own slots.
func (p *PG) abandonRepairs() {
	for _, t := range p.recovery.transfers {
		p.node.pacer.Finish(t.weight, p.node.now, p.node.now)
	}
	p.node.localSlots.Release(p)
}

func (p *PG) receiveRepair(from peer, content *repairBody, payload *buffer.Buffer) {
	switch m := p.member(from); {
	case content.Pushed != nil:
		p.notePushed(from, *content.Pushed)
	case from == p.primary:
		p.serveRepair(content, payload)
	case p.phase != active:
	case content.Pulled != nil:
		p.takePulled(from, content.Pulled, payload)
	case content.Lacks != nil:
		p.takeLacks(from, content.Lacks)
	case m == nil:
	case content.Reserved != nil:
		p.takeReserved(content.Reserved)
	case content.Yield != nil && content.Yield.Token == p.claim.token:
		p.yieldClaim()
	case content.Scanned != nil && m.backfill != nil:
		p.takeScanned(m, content.Scanned)
	case content.Filled && m.backfill != nil:
		p.finishBackfill(m)
	}
}

// serveRepair does what the primary asks. A stray only gives up its objects.
func (p *PG) serveRepair(content *repairBody, payload *buffer.Buffer) {
	switch {
	case content.Pull != nil:
		p.afterSync(func() { p.servePull(*content.Pull) })
	case !p.activated:
	case content.Push != nil:
		p.storePiece(content.Push, payload, func() { p.sendRepair(p.primary, repairBody{Pushed: &content.Push.Object}, nil) })
	case content.Reserve != nil:
		p.takeReserve(content.Reserve)
	case content.Release:
		p.node.remoteSlots.Release(p)
	case content.Scan != nil:
		p.afterSync(func() { p.serveScan(*content.Scan) })
	case content.Progress != nil:
		p.takeProgress(content.Progress)
	}
}
