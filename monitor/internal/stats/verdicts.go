package stats

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// judgeAll gathers the PGs for which obstacle gives a reason. It may also say that a report could end that.
func (t *Table) judgeAll(now time.Time, fine string, obstacle func(osdmap.PGID, judged) (reason string, pending bool)) monclient.Verdict {
	verdict := monclient.Verdict{Pending: true, PGs: []string{}}
	for pg := range t.current.PGs() {
		reason, pending := obstacle(pg, t.judge(pg, now))
		if reason == "" {
			continue
		}
		if verdict.NumPGs++; verdict.NumPGs <= maxDetail {
			verdict.PGs = append(verdict.PGs, pg.String())
		}
		if verdict.Reason == "" || (verdict.Pending && !pending) {
			verdict.Reason = fmt.Sprintf("pg %s %s", pg, reason)
		}
		verdict.Pending = verdict.Pending && pending
	}
	switch {
	case verdict.NumPGs == 0:
		verdict.OK, verdict.Pending, verdict.Reason = true, false, fine
	case verdict.NumPGs > 1:
		verdict.Reason += fmt.Sprintf(" (%d pgs stand in the way)", verdict.NumPGs)
	}
	return verdict
}

const unreported = "has not been reported on in the newest epoch"

// OKToStop says whether every PG would keep min_size whole copies without some OSDs, and a good one of each object.
func (t *Table) OKToStop(ids []osdmap.OSDID, now time.Time) monclient.Verdict {
	stopping := func(id osdmap.OSDID) bool { return slices.Contains(ids, id) }
	return t.judgeAll(now, "every pg would keep serving", func(pg osdmap.PGID, report judged) (string, bool) {
		pool, acting := t.current.Pool(pg.Pool), osdmap.Members(t.current.Place(pg).Acting)
		serves := slices.ContainsFunc(acting, stopping)
		if !serves && (len(acting) == 0 || !slices.ContainsFunc(ids, t.current.IsUp)) {
			return "", false
		}
		whole, compared := t.wholeCopies(pg, report)
		settling := report.state.Has(wire.Peering | wire.Activating | wire.Creating)
		left, needed := len(slices.DeleteFunc(slices.Clone(whole), stopping)), pool.MinSize
		switch {
		case !report.current:
			return unreported, true
		case !serves && compared && len(whole) == 0:
			return "is whole on none of its OSDs, and may need objects from one that it has left", false
		case !serves && compared && len(whole) < pool.Needed():
			return "is whole on too few of its OSDs to be read, and may need shards from one that it has left", false
		case !serves && !settling:
		case !report.state.Has(wire.Active):
			return "is " + report.state.String(), settling
		case left < needed:
			return fmt.Sprintf("would be whole on %s, and min_size is %d", counted(int64(left), "OSD"), needed), false
		case left < pool.Needed()+wrongCopies(report.stat):
			return fmt.Sprintf("is damaged, and might keep no good copy of an object: run `shoal pg repair %s`", pg), false
		}
		return "", false
	})
}

// SafeToDestroy says whether every PG has all its copies on other OSDs. One that is not clean may yet need an
// OSD that it has left, and one with damage may have its only good copy there.
func (t *Table) SafeToDestroy(ids []osdmap.OSDID, now time.Time) monclient.Verdict {
	return t.judgeAll(now, "every pg has all its copies elsewhere", func(pg osdmap.PGID, report judged) (string, bool) {
		for _, id := range slices.Concat(t.current.Raw(pg), t.current.Place(pg).Acting) {
			if slices.Contains(ids, id) {
				return "is placed on " + id.String(), false
			}
		}
		switch {
		case !report.current:
			return unreported, true
		case !report.state.Has(wire.Clean) || report.state.Has(wire.Undersized|wire.Degraded) || report.stat.Unreadable > 0:
			return "is " + report.state.String(), false
		}
		return "", false
	})
}
