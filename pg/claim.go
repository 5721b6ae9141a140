package pg

import (
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// tooFullRetry is how long a PG waits before it tries an OSD again that had no room.
const tooFullRetry = 5 * time.Second

// claim is a primary's set of reservations for a job: a local slot, then a remote one on each target in
// order of id. Local and remote slots are apart and every PG takes them in that order, so none can deadlock.
type claim struct {
	job   job
	token uint64
	// targets are the members to reserve, and the first asked of them have been asked.
	targets []peer
	asked   int
	held    bool
	// retryAt is set while fullOSD has no room.
	retryAt Time
	fullOSD osdmap.OSDID
}

// priority puts first what the operator forced, then PGs that cannot serve, then those with the fewest
// copies to spare. The pool's priority decides among equals, and recovery goes before backfill.
func (p *PG) priority() int {
	copies := len(p.acting)
	if len(p.log.Missing) > 0 {
		copies--
	}
	for _, m := range p.members {
		if m.backfill == nil && len(m.missing) > 0 {
			copies--
		}
	}
	priority := min(max(osdmap.MaxPoolSize-(copies-p.pool.Needed()+1), 0), 15)<<8 | (p.pool.RecoveryPriority+osdmap.MaxRecoveryPriority)<<1
	if p.claim.job == recoveryJob {
		priority |= 1
	}
	if copies < p.pool.Size {
		priority |= 1 << 12
	}
	if p.started == 0 {
		priority |= 1 << 13
	}
	if p.forced.Has(wire.ForcedBackfill) || (p.forced.Has(wire.ForcedRecovery) && p.claim.job == recoveryJob) {
		priority |= 1 << 14
	}
	return priority
}

func (p *PG) requestClaim(job job) {
	p.claim = claim{job: job, token: p.claim.token + 1}
	for _, m := range p.members {
		if (job == recoveryJob && len(m.missing) > 0) || (job == backfillJob && m.backfill != nil && !m.backfill.done) {
			p.claim.targets = append(p.claim.targets, m.peer)
		}
	}
	p.claim.targets = onePerOSD(p.claim.targets)
	p.node.localSlots.Request(p, p.priority())
}

// onePerOSD sorts peers in place and keeps the first on each OSD, since a PG that waited for an OSD twice could
// wait for itself.
func onePerOSD(peers []peer) []peer {
	slices.SortFunc(peers, peer.Compare)
	return slices.CompactFunc(peers, func(a, b peer) bool { return a.OSD == b.OSD })
}

func (p *PG) releaseClaim() {
	p.node.localSlots.Release(p)
	for _, target := range p.claim.targets[:p.claim.asked] {
		p.sendRepair(target, repairBody{Release: true}, nil)
	}
	p.claim = claim{token: p.claim.token + 1, retryAt: p.claim.retryAt, fullOSD: p.claim.fullOSD}
}

// yieldClaim goes to the back of the queue. Objects under way finish, and no work is lost.
func (p *PG) yieldClaim() {
	p.trace(MarkYield, "a more urgent PG goes first")
	p.releaseClaim()
	p.repair()
}

func (p *PG) reserveNext() {
	if p.claim.asked == len(p.claim.targets) {
		p.claim.held = true
		p.repair()
		return
	}
	request := &reservation{Token: p.claim.token, Priority: p.priority(), Backfill: p.claim.job == backfillJob}
	p.sendRepair(p.claim.targets[p.claim.asked], repairBody{Reserve: request}, nil)
	p.claim.asked++
}

func (p *PG) takeReserved(answer *reservation) {
	switch {
	case answer.Token != p.claim.token:
	case answer.TooFull:
		p.stopForRoom(p.claim.targets[p.claim.asked-1].OSD)
	default:
		p.reserveNext()
	}
}

// stopForRoom lets other PGs have the slots for a while.
func (p *PG) stopForRoom(full osdmap.OSDID) {
	if p.claim.retryAt == 0 {
		p.trace(MarkTooFull, "%s has no room", full)
		p.claim.retryAt, p.claim.fullOSD = p.node.now+tooFullRetry, full
	}
	p.releaseClaim()
	p.showState()
}

// takeReserve runs on a member.
func (p *PG) takeReserve(request *reservation) {
	p.remoteClaim = request
	p.node.remoteSlots.Request(p, request.Priority)
}

func (p *PG) answerReserve() {
	tooFull := p.remoteClaim.Backfill && p.node.headroom(p.node.usage(), forBackfill) <= 0
	p.sendRepair(p.primary, repairBody{Reserved: &reservation{Token: p.remoteClaim.Token, TooFull: tooFull}}, nil)
}

// grantSlots makes one move with the slots, and reports whether there was one to make.
func (n *Node) grantSlots() bool {
	if n.localSlots.Idle() && n.remoteSlots.Idle() {
		return false
	}
	limit := n.osdmap.Count(osdmap.MaxBackfills)
	if p, granted := n.localSlots.Grant(limit); granted {
		p.reserveNext()
	} else if p, granted := n.remoteSlots.Grant(limit); granted {
		p.answerReserve()
	} else if p, found := n.localSlots.Preempt(); found {
		p.yieldClaim()
	} else if p, found := n.remoteSlots.Preempt(); found {
		p.sendRepair(p.primary, repairBody{Yield: p.remoteClaim}, nil)
	} else {
		return false
	}
	return true
}
