package pg

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// maxTransitions bounds those that an OSD remembers of each PG.
const maxTransitions = 48

// transition is the start of a stretch in one state and phase.
type transition struct {
	at    Time
	epoch osdmap.Epoch
	// role is empty on the primary, which alone has a state and a phase.
	role  string
	state wire.PGState
	phase phase
	cause string
}

// noteTransition adds to the PG's record if something has changed, or if an interval has begun.
func (p *PG) noteTransition(next transition) {
	var last transition
	if len(p.transitions) > 0 {
		last = p.transitions[len(p.transitions)-1]
	}
	if p.cause == "" && last.role == next.role && last.state == next.state && last.phase == next.phase {
		return
	}
	next.at, next.epoch, next.cause, p.cause = p.node.now, p.node.osdmap.Epoch, p.cause, ""
	if next.cause == "" && next.phase != last.phase {
		next.cause = p.phaseCause()
	} else if next.cause == "" {
		next.cause = p.stateCause(last.state, next.state)
	}
	if len(p.transitions) == maxTransitions {
		p.transitions = slices.Delete(p.transitions, 0, 1)
	}
	p.transitions = append(p.transitions, next)
}

func (p *PG) phaseCause() string {
	switch blockers := explain.Names(p.peering.blockedBy); p.phase {
	case gettingInfo:
		return "asking " + blockers + " about their logs"
	case down:
		return blockers + " may have taken writes that no running OSD has"
	case awaitingWitness:
		return "the only witnesses cut a torn journal; hoping for " + blockers
	case incomplete:
		return "no running OSD has a whole and recent copy"
	case awaitingTemp:
		return fmt.Sprintf("asking the monitors for the acting set %s", describeSet(&p.pool, p.wantActing.OSDs))
	case gettingLog:
		return fmt.Sprintf("%s has the best log", p.peering.choice.Authority)
	case awaitingUpThru:
		return "the log is settled; the monitors have to record that this primary is up"
	case awaitingLeases:
		return "an earlier primary may still be answering reads"
	case activating:
		return "sending the members the log"
	}
	return "every member has stored the log"
}

func (p *PG) stateCause(was, is wire.PGState) string {
	gained, lost := is&^was, was&^is
	for _, reason := range []struct {
		holds bool
		text  string
	}{
		{gained.Has(wire.Inconsistent), "a damaged copy was found"},
		{gained.Has(wire.RecoveryUnfound), "no running OSD has some objects"},
		{gained.Has(wire.BackfillTooFull | wire.RecoveryTooFull), p.claim.fullOSD.String() + " has no room"},
		{gained.Has(wire.Clean), "every copy is in place"},
		{gained.Has(wire.Recovering | wire.Backfilling), "its turn came"},
		{lost.Has(wire.Inconsistent), "the damage is gone"},
		{gained.Has(wire.Scrubbing|wire.Deep|wire.Repair) && p.scrub.run != nil && p.scrub.run.ordered, "the operator asked for it"},
		{gained.Has(wire.Scrubbing | wire.Deep), "a scrub was due"},
		{lost.Has(wire.Scrubbing), "the scrub ended"},
		{lost.Has(wire.Recovering) && !is.Has(wire.RecoveryWait), "recovery ended"},
		{lost.Has(wire.Backfilling) && !is.Has(wire.BackfillWait), "backfill ended"},
		{lost.Has(wire.Recovering | wire.Backfilling), "it made way for another PG, or a flag was set"},
		{(gained | lost).Has(wire.ForcedRecovery | wire.ForcedBackfill), "the operator changed its priority"},
		{lost.Has(wire.BackfillTooFull | wire.RecoveryTooFull), "trying the full OSD again"},
	} {
		if reason.holds {
			return reason.text
		}
	}
	return "the set of missing objects changed"
}

// intervalCause says what in a map ended a PG's interval.
func intervalCause(before, after *osdmap.Map, id osdmap.PGID) string {
	if after.Pool(id.Pool) == nil {
		return "the pool was removed"
	}
	if cause := reshapeCause(before.Pool(id.Pool), after.Pool(id.Pool), id); cause != "" {
		return cause
	}
	was, is := before.Place(id), after.Place(id)
	var causes []string
	for _, osd := range slices.Compact(slices.Sorted(slices.Values(osdmap.Members(slices.Concat(was.Up, was.Acting, is.Up, is.Acting, before.Raw(id)))))) {
		switch old, now := before.OSD(osd), after.OSD(osd); {
		case old.Up && !now.Up:
			causes = append(causes, fmt.Sprintf("%s went down", osd))
		case now.Up && now.UpFrom != old.UpFrom:
			causes = append(causes, fmt.Sprintf("%s came up", osd))
		case old.In() && !now.In():
			causes = append(causes, fmt.Sprintf("%s was marked out", osd))
		case !old.In() && now.In():
			causes = append(causes, fmt.Sprintf("%s was marked in", osd))
		}
	}
	if old, now := before.Pool(id.Pool), after.Pool(id.Pool); old.Size != now.Size || old.MinSize != now.MinSize {
		causes = append(causes, fmt.Sprintf("the pool's size is now %d and its min_size %d", now.Size, now.MinSize))
	}
	pool := after.Pool(id.Pool)
	otherwise := fmt.Sprintf("the acting set changed from %s to %s", describeSet(pool, was.Acting), describeSet(pool, is.Acting))
	if slices.Equal(was.Acting, is.Acting) && was.Primary != is.Primary {
		otherwise = fmt.Sprintf("%s became the primary", is.Primary)
	}
	if !slices.Equal(was.Up, is.Up) {
		otherwise = fmt.Sprintf("placement changed from %s to %s", describeSet(pool, was.Up), describeSet(pool, is.Up))
	}
	return cmp.Or(strings.Join(causes, ", "), otherwise)
}

func (p *PG) describeTransitions() []explain.Transition {
	described := make([]explain.Transition, len(p.transitions))
	until, wall := p.node.now, p.node.wallClock()
	for index, t := range slices.Backward(p.transitions) {
		described[index] = explain.Transition{
			Time: wall.Add(t.at - p.node.now).UTC(), Epoch: t.epoch, State: t.role, Seconds: (until - t.at).Round(time.Microsecond).Seconds(), Cause: t.cause,
		}
		if until = t.at; t.role == "" {
			described[index].State, described[index].Step = t.state.String(), phaseNames[t.phase]
		}
	}
	return described
}
