package pg

import (
	"slices"
	"time"

	"shoal/pg/internal/interval"
)

// leaseLength is how long a member promises, by its own clock, that no other primary will take writes. It
// is shorter than it takes to find a frozen OSD, so only a failure found faster has to wait for it.
const leaseLength = 2 * time.Second

// Two clocks may differ in rate by a tenth. The holder of a lease counts it short, and whoever waits for
// one to end counts it long.
func shrunk(d time.Duration) time.Duration    { return d - d/10 }
func stretched(d time.Duration) time.Duration { return d + d/10 }

// lease is a primary's right to answer from its own copy alone. It is renewed only while there are reads,
// so an idle PG sends nothing.
type lease struct {
	until Time
	// asking is set while the renewal numbered round, begun at askedAt, awaits its grants.
	asking  bool
	round   uint64
	askedAt Time
}

// readable reports whether the lease holds now. If not, waiting requests run again when it does.
func (p *PG) readable() bool {
	if !p.lease.asking && p.lease.until-p.node.now < leaseLength/2 {
		p.lease.asking, p.lease.askedAt = true, p.node.now
		p.lease.round++
		p.granted = p.node.now + leaseLength
		round := p.lease.round
		for _, m := range p.members {
			if m.leased = m.backfill != nil; !m.leased {
				p.send(m.peer, body{Lease: &round}, nil)
			}
		}
		p.finishRenewal()
	}
	return p.node.now < p.lease.until
}

func (p *PG) finishRenewal() bool {
	if slices.ContainsFunc(p.members, func(m *member) bool { return !m.leased }) {
		return false
	}
	p.lease.asking, p.lease.until = false, p.lease.askedAt+shrunk(leaseLength)
	return true
}

func (p *PG) grantLease(round uint64) {
	p.granted = p.node.now + leaseLength
	p.send(p.primary, body{Leased: &round}, nil)
}

func (p *PG) noteLeased(m *member, round uint64) {
	if round != p.lease.round {
		return
	}
	if m.leased = true; p.finishRenewal() {
		p.runAllObjects()
	}
}

// earlierLeasesEnd returns when no earlier primary can still be answering reads.
//
// A lease takes a grant from every acting member, so any witness of an interval bounds its leases. The wait
// comes before activation, so intervals from before last_epoch_started have been waited out already.
func (p *PG) earlierLeasesEnd(priors []interval.Prior) (end Time) {
	for _, prior := range priors {
		if !prior.MayStillRead(p.node.osdmap) {
			continue
		}
		end = max(end, p.peering.leasesEnd)
		if len(prior.Witnesses) == 0 {
			end = max(end, p.began+stretched(leaseLength))
		}
	}
	return end
}
