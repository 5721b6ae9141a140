package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/pglog"
)

// verdict is what the operator has decided for an unfound object.
type verdict int

const (
	noVerdict verdict = iota
	// revertVerdict falls back on the newest version that any OSD has, and deletes the object if there is none.
	revertVerdict
	deleteVerdict
)

// unprobed returns the OSDs that are down and might have an unfound object, unless they were declared lost.
func (p *PG) unprobed() []osdmap.OSDID {
	return slices.DeleteFunc(p.log.Intervals.Holders(), func(id osdmap.OSDID) bool {
		osd := p.node.osdmap.OSD(id)
		return osd.Up || osd.LostAt >= osd.DownAt
	})
}

// giveUp passes a verdict on every unfound object, and returns how many there are.
func (p *PG) giveUp(decision verdict) (int, error) {
	unfound := sortedRecoveries(p.recovery.unfound)
	if absent := p.unprobed(); len(unfound) > 0 && len(absent) > 0 {
		return 0, fmt.Errorf("%v may still have the unfound objects: bring them back, or declare them lost with `shoal osd lost`", absent)
	}
	for _, r := range unfound {
		r.verdict = decision
		p.resumeObject(r)
	}
	return len(unfound), nil
}

func (p *PG) verdictsPending() bool {
	for _, r := range p.recovery.active {
		if r.verdict != noVerdict {
			return true
		}
	}
	return false
}

// fallback returns the newest version that can be had, and who has it; the zero life is this OSD.
func (p *PG) fallback(r *objectRecovery, item pglog.Missing) (best pglog.Version, holder life) {
	if !item.Have.Before(item.Born) {
		best = item.Have
	}
	for _, osd := range p.mightHave(r.id) {
		if has := r.lacking[p.lifeOf(osd)]; best.Before(has) && !has.Before(item.Born) {
			best, holder = has, p.lifeOf(osd)
		}
	}
	return best, holder
}

// carryOutVerdict logs the loss as an entry of its own, so that every member, present or not, follows it.
func (p *PG) carryOutVerdict(r *objectRecovery, item pglog.Missing) {
	best, holder := p.fallback(r, item)
	entry := &pglog.Entry{Object: r.id, Prior: item.Need, PriorSize: item.Size, Dirty: pglog.Dirty{All: true}}
	w := &write{entry: entry}
	switch {
	case r.verdict == deleteVerdict || best.IsZero():
		p.forget(entry, item)
		w.steps = []object.Step{{Kind: object.StepDelete}}
	case holder != (life{}):
		p.pullWithLoans(r, holder, want{Object: r.id, Version: best})
		return
	default:
		p.trace(MarkReverted, "%s from %s to %s", r.id, item.Need, best)
		stored := p.statObject(r.id)
		entry.Size, entry.Modified, entry.Snaps, entry.LostAfter = stored.Size, stored.Modified, stored.Snaps, &best
	}
	txn := new(journal.Txn)
	p.log.ClearMissing(txn, r.id)
	w.live = p.live(r.id)
	p.submit(txn, w)
}

// forget makes an entry the deletion of an unfound object.
func (p *PG) forget(entry *pglog.Entry, item pglog.Missing) {
	p.trace(MarkForgotten, "%s at %s", item.Object, item.Need)
	entry.Deleted, entry.LostAfter = true, &pglog.Version{}
	if !item.Born.IsZero() {
		entry.LostAfter = &pglog.Version{Epoch: item.Born.Epoch, Counter: item.Born.Counter - 1}
	}
}

// finishVerdict goes on once every member has the entry: a reverted object still has to be pushed.
func (p *PG) finishVerdict(entry *pglog.Entry) {
	r := p.recovery.active[entry.Object]
	r.verdict = noVerdict
	p.later(func() {
		p.recoverObject(r)
		p.resumeClients()
	})
}
