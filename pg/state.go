package pg

import (
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// state sums a PG up as its primary sees it.
func (p *PG) state() wire.PGState {
	var state wire.PGState
	when := func(condition bool, bits wire.PGState) {
		if condition {
			state |= bits
		}
	}
	when(!slices.Equal(p.place.Up, p.place.Acting), wire.Remapped)
	when(p.log.Info.History.Damage.Objects() > 0, wire.Inconsistent)
	switch {
	case p.phase == down:
		return state | wire.Down
	case p.phase == incomplete:
		return state | wire.Incomplete
	case p.phase < active:
		when(p.log.Info.History.Started == 0 && p.log.Intervals.Since == p.pool.Created, wire.Creating)
		when(p.phase < activating, wire.Peering)
		when(p.phase == activating, wire.Activating)
		return state
	}
	when(p.started != 0, wire.Active)
	when(p.started == 0, wire.Peered)
	when(p.clean, wire.Clean)
	when(len(p.acting) < p.pool.Size, wire.Undersized|wire.Degraded)
	when(p.missingCopies() > 0, wire.Degraded)
	when(len(p.recovery.unfound) > 0, wire.RecoveryUnfound)

	switch recovering := len(p.recovery.queue) > 0 || len(p.recovery.active) > 0; {
	case recovering:
		when(p.claim.held, wire.Recovering)
		when(!p.claim.held, wire.RecoveryWait)
		when(p.needsBackfill(), wire.BackfillWait)
		when(p.claim.retryAt != 0, wire.RecoveryTooFull)
	case p.needsBackfill():
		when(p.claim.held, wire.Backfilling)
		when(!p.claim.held, wire.BackfillWait)
		when(p.claim.retryAt != 0, wire.BackfillTooFull)
	}
	when(p.started != 0 && p.trimDue(), wire.SnapTrim)
	if p.scrub.run != nil {
		state |= scrubStates[p.scrub.run.kind]
	}
	return state | p.forced
}

// missingCopies counts the objects missing on members of the acting set.
func (p *PG) missingCopies() int64 {
	count := len(p.log.Missing)
	for _, m := range p.members {
		if m.backfill == nil {
			count += len(m.missing)
		}
	}
	return int64(count)
}

// showState has a change of state logged and reported.
func (p *PG) showState() {
	state := p.state()
	p.noteTransition(transition{state: state, phase: p.phase})
	if state != p.shown {
		p.shown, p.node.monitor.reportDue = state, true
		p.trace(MarkState, "%s", state)
	}
}

func (p *PG) stat() wire.PGStat {
	info := &p.log.Info
	stat := wire.PGStat{
		PG: p.id, State: p.state(), Since: p.log.Intervals.Since, CleanAt: info.History.Clean,
		Objects: info.Objects, Bytes: info.Bytes, Clones: info.Clones, Unfound: int64(len(p.recovery.unfound)), BlockedBy: p.peering.blockedBy,
	}
	damage := &info.History.Damage
	stat.Scrubbed, stat.DeepScrubbed = info.History.Scrub.Time/int64(time.Second), info.History.DeepScrub.Time/int64(time.Second)
	stat.Inconsistent, stat.ScrubErrors = int64(damage.Objects()), int64(damage.Unlisted)
	for _, found := range damage.Findings {
		if stat.ScrubErrors += int64(len(found.Faults)); found.Unreadable {
			stat.Unreadable++
		}
	}
	if p.clean {
		stat.CleanAt = p.node.osdmap.Epoch
	}
	if p.phase != active {
		return stat
	}
	stat.Targets = p.targets()
	// A backfill target makes up for an absent copy if there is one, and otherwise takes over a misplaced one.
	absent := int64(p.pool.Size - len(p.acting))
	for _, m := range p.members {
		if m.backfill == nil {
			continue
		}
		left := max(0, info.Objects-m.backfill.copied)
		if absent > 0 {
			stat.Degraded, absent = stat.Degraded+left, absent-1
		} else {
			stat.Misplaced += left
		}
	}
	stat.Degraded += absent*info.Objects + p.missingCopies()
	return stat
}

// targets lists the members that objects still have to reach.
func (p *PG) targets() (targets []osdmap.OSDID) {
	if len(p.log.Missing) > 0 {
		targets = append(targets, p.node.ID)
	}
	for _, m := range p.members {
		if (len(m.missing) > 0 || (m.backfill != nil && !m.backfill.done)) && !slices.Contains(targets, m.OSD) {
			targets = append(targets, m.OSD)
		}
	}
	return targets
}
