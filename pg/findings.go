package pg

import (
	"log/slog"
	"slices"

	"shoal/cluster/explain"
	"shoal/pg/internal/pglog"
)

const (
	// maxFindings bounds the damaged objects that a PG lists, and maxRepairs the repairs that it remembers.
	maxFindings = 100
	maxRepairs  = 20
)

// findings returns what is known to be wrong with an object: from its last examination, and from one under way.
func (p *PG) findings(id pglog.ID) (listed, finding pglog.Finding) {
	damage := &p.log.Info.History.Damage
	if index := damage.Index(id); index >= 0 {
		listed = damage.Findings[index]
	}
	if e := p.scrub.exam; e != nil && e.found.Object == id {
		finding = e.found
	}
	return listed, finding
}

// record replaces what the PG's history says of an object. A finding with no faults clears it.
func (p *PG) record(found pglog.Finding) {
	damage := p.log.Info.History.Damage
	damage.Findings = slices.Clone(damage.Findings)
	switch index := damage.Index(found.Object); {
	case len(found.Faults) == 0 && index < 0:
		return
	case len(found.Faults) == 0:
		damage.Findings = slices.Delete(damage.Findings, index, index+1)
		p.announce(slog.LevelInfo, MarkResolved, "%s is consistent again", found.Object)
	case index >= 0 && damage.Findings[index].Unreadable == found.Unreadable && damage.Findings[index].Tied == found.Tied &&
		slices.Equal(damage.Findings[index].Faults, found.Faults):
		return
	case index >= 0:
		damage.Findings[index] = found
	case len(damage.Findings) < maxFindings:
		damage.Findings = append(damage.Findings, found)
	default:
		if run := p.scrub.run; run != nil {
			run.unlisted++
		}
		damage.Unlisted = max(damage.Unlisted, 1)
	}
	if found.Unreadable {
		p.announce(slog.LevelError, MarkUnreadable, "no good copy of part of %s", describeFinding(found))
	} else if len(found.Faults) > 0 {
		p.announce(slog.LevelError, MarkInconsistent, "inconsistent: %s", describeFinding(found))
	}
	p.setDamage(damage)
}

func (p *PG) setDamage(damage pglog.Damage) {
	damage.Revision = pglog.Version{Epoch: uint32(p.node.osdmap.Epoch), Counter: damage.Revision.Counter + 1}
	p.log.Info.History.Damage, p.node.monitor.reportDue = damage, true
	p.shareHistory(false)
	p.later(p.repair)
}

func (p *PG) noteRepaired(was pglog.Finding) {
	p.announce(slog.LevelWarn, MarkRepaired, "repaired from a good copy: %s", describeFinding(was))
	p.repairs = append(p.repairs[max(0, len(p.repairs)+1-maxRepairs):], was)
	p.node.monitor.report.RepairedObjects++
	if run := p.scrub.run; run != nil {
		run.repaired++
	}
}

func describeFinding(found pglog.Finding) explain.Damage {
	damage := explain.Damage{Object: describeID(found.Object), Unreadable: found.Unreadable}
	for _, fault := range found.Faults {
		damage.Faults = append(damage.Faults, explain.Fault(fault))
	}
	return damage
}
