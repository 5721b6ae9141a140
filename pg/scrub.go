package pg

import (
	"log/slog"
	"maps"
	"math/bits"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
)

// scrubKind says how much a scrub does. Each does all that those before it do.
type scrubKind int

const (
	noScrub scrubKind = iota
	shallowScrub
	deepScrub
	repairScrub
)

var (
	scrubNames  = [...]string{shallowScrub: "scrub", deepScrub: "deep scrub", repairScrub: "repair"}
	scrubStates = [...]wire.PGState{
		shallowScrub: wire.Scrubbing, deepScrub: wire.Scrubbing | wire.Deep, repairScrub: wire.Scrubbing | wire.Deep | wire.Repair,
	}
)

// scrub is a primary's state for finding damage. A scrub compares the copies a chunk at a time with no regard
// to writes, and only names suspects. Each is then examined with writes held off, and that alone is believed.
type scrub struct {
	// due is what the schedule calls for.
	due scrubKind
	// priority is that of our claim on one of the OSD's slots, if there is one, and held says that we have it.
	priority int
	held     bool
	run      *scrubRun

	suspects []pglog.ID
	exam     *exam
	// rewritten holds the damaged objects that clients have changed, to be examined again at recheckAt.
	rewritten []pglog.ID
	recheckAt Time
	// replaced holds the objects of which a copy has been replaced, which is done only once for each scrub.
	replaced map[pglog.ID]bool
	// moreLost says that a member has lost bytes in more objects than it named.
	moreLost bool
}

type scrubRun struct {
	kind    scrubKind
	ordered bool
	cursor  pglog.ID
	// surveying is set while a chunk is out, and passed once the cursor is past every object.
	surveying, passed bool
	checked, repaired int64
	unlisted          int
	// copies holds the objects that were made from unchecked ones, and that no chunk is sure to show as they are now.
	// They become suspects only when a chunk has moved the cursor, so that a stream of rollbacks cannot hold it still.
	copies []pglog.ID
}

func (p *PG) stamp(kind scrubKind) *pglog.Stamp {
	history := &p.log.Info.History
	return [...]*pglog.Stamp{shallowScrub: &history.Scrub, deepScrub: &history.DeepScrub, repairScrub: &history.Repair}[kind]
}

// orderScrub records the operator's wish in the history, so that it outlasts this primary.
func (p *PG) orderScrub(kind scrubKind) {
	stamp := p.stamp(kind)
	stamp.Wanted = max(stamp.Wanted, stamp.Count+1)
	if run := p.scrub.run; run != nil && !run.ordered {
		p.scrub.run = nil
	} else if run != nil && run.kind >= kind {
		// That one may have passed what the operator has in mind.
		stamp.Wanted = stamp.Count + 2
	}
	p.shareHistory(false)
	p.repair()
}

// scrubBlocker says why no scrub can begin.
func (p *PG) scrubBlocker() string {
	switch {
	case p.phase != active:
		return "the PG has not finished peering"
	case len(p.recovery.unfound) > 0:
		return "the PG has unfound objects"
	case p.needsRecovery() || slices.ContainsFunc(p.members, func(m *member) bool { return m.backfill != nil }):
		return "the PG has to finish recovery and backfill first"
	}
	return ""
}

func (p *PG) wantedScrub() (kind scrubKind, ordered bool) {
	for kind := repairScrub; kind > noScrub; kind-- {
		if stamp := p.stamp(kind); stamp.Wanted > stamp.Count {
			return kind, true
		}
	}
	if p.scheduleAllows(p.scrub.due) {
		return p.scrub.due, false
	}
	return noScrub, false
}

func (p *PG) scheduleAllows(kind scrubKind) bool {
	flags := p.node.osdmap.Flags
	return p.clean && ((kind == shallowScrub && !flags.Has(osdmap.NoScrub)) || (kind == deepScrub && !flags.Has(osdmap.NoDeepScrub)))
}

func (n *Node) scheduleScrubs() {
	if n.now-n.scheduledAt < time.Second {
		return
	}
	n.scheduledAt = n.now
	now := n.wallClock()
	for _, p := range n.ordered {
		if p.phase == active {
			p.scheduleScrub(now)
		}
	}
}

// scheduleScrub makes each PG due at a point of its own in the last quarter of the interval,
// which spreads out those that were made together.
func (p *PG) scheduleScrub(now time.Time) {
	overdue := func(kind scrubKind, setting osdmap.Setting) bool {
		interval, age := p.node.osdmap.Duration(setting), now.Sub(time.Unix(0, p.stamp(kind).Time))
		early := time.Duration(float64(interval) / 4 * float64(bits.Reverse32(p.id.Seed)) / (1 << 32))
		// A stamp from the future was made by a wrong clock.
		return interval > 0 && p.scheduleAllows(kind) && (age >= interval-early || age < -interval)
	}
	due := noScrub
	switch {
	case !p.node.localSlots.Idle() || !p.node.remoteSlots.Idle():
		// Recovery goes first.
	case overdue(deepScrub, osdmap.DeepScrubInterval):
		due = deepScrub
	case overdue(shallowScrub, osdmap.ScrubInterval):
		due = shallowScrub
	}
	if due != p.scrub.due {
		p.scrub.due = due
		p.repair()
	}
}

// advanceScrub does what it can for the scrub and the suspects.
func (p *PG) advanceScrub() {
	s := &p.scrub
	if s.run != nil && (len(p.recovery.unfound) > 0 || (!s.run.ordered && !p.scheduleAllows(s.run.kind) && !p.needsRecovery())) {
		s.run = nil
	}
	p.claimScrubSlot()
	p.advanceExam()
	switch run := s.run; {
	case run == nil || !s.held || run.surveying || s.exam != nil || len(s.suspects) > 0:
	case run.passed:
		p.finishScrub(run)
	case p.mayTransfer():
		p.surveyChunk(run)
	}
}

// claimScrubSlot puts what the operator ordered before the schedule.
func (p *PG) claimScrubSlot() {
	s := &p.scrub
	kind, ordered := p.wantedScrub()
	if s.run != nil {
		kind, ordered = s.run.kind, s.run.ordered
	} else if kind != noScrub && p.scrubBlocker() != "" {
		kind = noScrub
	}
	var priority int
	if kind != noScrub {
		if priority = 1; ordered {
			priority = 2
		}
	}
	if priority != s.priority {
		p.releaseScrubSlot()
		if s.priority = priority; priority != 0 {
			p.node.scrubSlots.Request(p, priority)
		}
	}
	if s.held && s.run == nil {
		s.run, s.replaced = &scrubRun{kind: kind, ordered: ordered}, nil
		p.trace(MarkScrub, "%s", scrubNames[kind])
		p.suspectFindings()
	}
}

func (p *PG) releaseScrubSlot() {
	p.node.scrubSlots.Release(p)
	p.scrub.priority, p.scrub.held = 0, false
}

// grantScrubSlot makes one move with the slots. A scrub that makes way keeps its place in the PG.
func (n *Node) grantScrubSlot() bool {
	if n.scrubSlots.Idle() {
		return false
	}
	p, moved := n.scrubSlots.Grant(n.osdmap.Count(osdmap.MaxScrubs))
	if moved {
		p.scrub.held = true
	} else if p, moved = n.scrubSlots.Preempt(); moved {
		p.releaseScrubSlot()
	} else {
		return false
	}
	p.repair()
	return true
}

func (p *PG) surveyChunk(run *scrubRun) {
	run.surveying = true
	for _, w := range p.writes.queue {
		if run.kind >= deepScrub && w.isCopy() {
			run.copies = append(run.copies, w.entry.Object)
		}
	}
	transfer := p.beginTransfer(int64(p.node.PieceBytes))
	p.askCopies(question{Survey: &survey{After: run.cursor, Deep: run.kind >= deepScrub}}, func(responses []*response) {
		if p.endTransfer(transfer); p.scrub.run == run {
			p.compareChunk(run, responses)
		}
		p.repair()
	})
}

// compareChunk moves the cursor as far as every member has got, and suspects whatever is not plainly sound.
func (p *PG) compareChunk(run *scrubRun, responses []*response) {
	run.surveying, run.passed = false, true
	copies := map[pglog.ID][]sample{}
	for _, r := range responses {
		for _, s := range r.Samples {
			copies[s.Object] = append(copies[s.Object], s)
		}
		if last := len(r.Samples) - 1; r.More && last >= 0 && (run.passed || r.Samples[last].Object.Compare(run.cursor) < 0) {
			run.cursor, run.passed = r.Samples[last].Object, false
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(copies), pglog.ID.Compare) {
		if !run.covers(id) {
			break
		}
		run.checked++
		first := copies[id][0]
		if len(copies[id]) == len(responses) {
			p.backend.compareData(copies[id], first.Version)
		}
		doubtful := func(s sample) bool {
			return s.outline() != first.outline() || s.Data != first.Data || len(s.Bad) > 0 || s.Next != nil
		}
		if len(copies[id]) < len(responses) || slices.ContainsFunc(copies[id], doubtful) || p.snapshotFlaw(first) != "" {
			p.suspect(id)
		}
	}
	for _, id := range run.copies {
		if run.covers(id) {
			p.suspect(id)
		}
	}
	run.copies = nil
}

func (run *scrubRun) covers(id pglog.ID) bool { return run.passed || id.Compare(run.cursor) <= 0 }

// noteCopy is told before an object takes the bytes of another, and with them any damage. If the other has yet to be
// checked, mending it would leave the copy bad.
func (p *PG) noteCopy(to, from pglog.ID) {
	switch run := p.scrub.run; {
	case p.scrub.examines(from):
		p.suspect(to)
	case run == nil || run.kind < deepScrub || slices.Contains(run.copies, to):
	case run.covers(from) && !slices.Contains(run.copies, from):
	case run.covers(to) || run.surveying:
		run.copies = append(run.copies, to)
	}
}

func (p *PG) finishScrub(run *scrubRun) {
	for kind := shallowScrub; kind <= run.kind; kind++ {
		stamp := p.stamp(kind)
		*stamp = pglog.Stamp{Count: stamp.Count + 1, Wanted: stamp.Wanted, Time: p.node.wallClock().UnixNano(), Objects: run.checked, Repaired: run.repaired}
	}
	damage := p.log.Info.History.Damage
	if run.kind >= deepScrub {
		damage.Unlisted = run.unlisted
	}
	const outcome = "%s ends: %d objects checked, %d repaired, %d inconsistent"
	if args := []any{scrubNames[run.kind], run.checked, run.repaired, damage.Objects()}; run.ordered || run.repaired > 0 {
		p.announce(slog.LevelInfo, MarkScrubbed, outcome, args...)
	} else {
		p.trace(MarkScrubbed, outcome, args...)
	}
	p.scrub.run, p.scrub.due = nil, noScrub
	p.releaseScrubSlot()
	p.setDamage(damage)
}
