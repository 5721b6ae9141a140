package stats

import (
	"fmt"
	"maps"
	"strings"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// maxDetail bounds the lines of one check.
const maxDetail = 50

// findings gathers the things that one check is about.
type findings struct {
	count  int64
	first  string
	detail []monclient.Message
}

func (f *findings) add(subject, format string, args ...any) {
	if f.count++; f.count == 1 {
		f.first = subject
	}
	if f.count <= maxDetail {
		f.detail = append(f.detail, monclient.Message{Message: fmt.Sprintf(format, args...)})
	}
}

type checks map[string]monclient.Check

// warn adds a check if anything was found. NAME in the advice stands for the first finding's subject.
func (c checks) warn(code string, found findings, summary, advice string) {
	if found.count == 0 {
		return
	}
	if found.count > maxDetail {
		found.detail = append(found.detail, monclient.Message{Message: fmt.Sprintf("and %d more", found.count-maxDetail)})
	}
	c[code] = monclient.Check{
		Severity: monclient.HealthWarn, Summary: monclient.Summary{Message: summary, Count: found.count},
		Detail: found.detail, Advice: strings.ReplaceAll(advice, "NAME", found.first),
	}
}

func counted(count int64, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

func (t *Table) health(status *monclient.Status, around Surroundings) monclient.Health {
	failing := checks{}
	maps.Copy(failing, around.Checks)
	failing.monitors(status)
	failing.osds(t.current, around)
	failing.flags(t.current.Flags)
	failing.pools(t.current)
	failing.pgs(t, status, around.Now)
	health := monclient.Health{Status: monclient.HealthOK, Checks: failing}
	for _, check := range failing {
		if health.Status != monclient.HealthErr {
			health.Status = check.Severity
		}
	}
	return health
}

func (c checks) monitors(status *monclient.Status) {
	var down findings
	for _, monitor := range status.Monitors {
		if !monitor.InQuorum {
			down.add("mon."+monitor.Name, "mon.%s at %s does not answer the leader", monitor.Name, monitor.Addr)
		}
	}
	c.warn("MON_DOWN", down, fmt.Sprintf("%d/%d mons down, quorum %s", down.count, len(status.Monitors), strings.Join(status.QuorumNames, ",")),
		"Run `shoal daemon start NAME` on its machine.")
}

func (c checks) osds(current *osdmap.Map, around Surroundings) {
	var down, flapping findings
	for _, osd := range current.OSDs {
		if !osd.Exists() || osd.Up {
			continue
		}
		name := osd.ID.String()
		if osd.In() {
			where := ""
			if host, ok := current.Crush.Ancestor(int32(osd.ID), "host"); ok {
				where = " on " + host
			}
			down.add(name, "%s%s has been down since epoch %d", name, where, osd.DownAt)
		}
		if delay := around.BootDelay(osd.ID); delay > 0 {
			flapping.add(name, "%s runs but flaps or cannot be reached, and is held down for up to %s more", name, delay.Round(time.Second))
		}
	}
	c.warn("OSD_DOWN", down, counted(down.count, "osd")+" down",
		"Run `shoal daemon start NAME` on its machine, or `shoal osd out NAME` to rebuild its data elsewhere now.")
	c.warn("OSD_FLAPPING", flapping, counted(flapping.count, "osd")+" held down for flapping",
		"Check its network and disk. To end the wait, run `shoal daemon stop NAME` and `shoal daemon start NAME`.")
}

func (c checks) flags(flags osdmap.Flags) {
	var set findings
	for name := range strings.SplitSeq(flags.String(), ",") {
		if name != "" {
			set.add(name, "%s is set", name)
		}
	}
	c.warn("OSDMAP_FLAGS", set, flags.String()+" flag(s) set", "Run `shoal osd unset NAME` once it is no longer needed.")
}

func (c checks) pools(current *osdmap.Map) {
	reweights := make([]crush.Weight, len(current.OSDs))
	for id, osd := range current.OSDs {
		reweights[id] = osd.Weight
	}
	var cramped, single findings
	advice := "Add a disk with `shoal disk add PATH`, or bring one back with `shoal osd in OSD`."
	for _, pool := range current.Pools {
		if room := current.Crush.Placeable(pool.Rule, pool.Size, reweights); room < pool.Size {
			rule, _ := current.Crush.Rule(pool.Rule)
			cramped.add(shellWord(pool.Name), "pool %q keeps %d copies, each on a different %s, and there is room for %d",
				pool.Name, pool.Size, rule.FailureDomain, room)
			if cramped.count == 1 && room > 0 {
				advice += fmt.Sprintf(" To keep fewer copies instead, run `shoal osd pool set NAME size %d`.", room)
			}
		}
		if pool.Size == 1 {
			single.add(shellWord(pool.Name), "pool %q keeps one copy, so losing any of its disks loses data", pool.Name)
		}
	}
	c.warn("TOO_FEW_OSDS", cramped, "too few OSDs or hosts are in for "+counted(cramped.count, "pool"), advice)
	c.warn("POOL_NO_REDUNDANCY", single, counted(single.count, "pool")+" with no redundancy", "Run `shoal osd pool set NAME size 3`.")
}

// shellWord makes a pool's name safe to paste into a shell.
func shellWord(name string) string {
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-") == "" {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

func (c checks) pgs(t *Table, status *monclient.Status, now time.Time) {
	var inactive, degraded, unfound, tooFull findings
	for pg := range t.current.PGs() {
		report, name := t.judge(pg, now), pg.String()
		if !report.state.Has(wire.Active) || report.state.Has(wire.Stale) {
			inactive.add(name, "pg %s is %s: %s", name, report.state, whyInactive(t.current, pg, report))
		}
		if report.state.Has(wire.Degraded | wire.Undersized) {
			degraded.add(name, "pg %s is %s, acting %d", name, report.state, t.current.Place(pg).Acting)
		}
		if report.stat.Unfound > 0 {
			unfound.add(name, "pg %s has %s", name, counted(report.stat.Unfound, "unfound object"))
		}
		if report.state.Has(wire.BackfillTooFull) {
			tooFull.add(name, "pg %s has no room on %d", name, t.current.Place(pg).Up)
		}
	}
	c.warn("PG_AVAILABILITY", inactive, "Reduced data availability: "+counted(inactive.count, "pg")+" inactive",
		"I/O to these PGs waits. Start any OSD that is down; `shoal pg query NAME` shows what blocks the first.")
	c.warn("PG_DEGRADED", degraded,
		fmt.Sprintf("Degraded data redundancy: %s and %s degraded", counted(degraded.count, "pg"), counted(status.PGMap.DegradedObjects, "object")),
		"Copies are rebuilt unaided when enough OSDs are up. `shoal wait clean` shows the progress.")
	c.warn("OBJECT_UNFOUND", unfound, counted(status.PGMap.UnfoundObjects, "object")+" unfound",
		"Start the OSDs that are down, which may hold them. If they are gone for good, run `shoal pg NAME mark_unfound_lost revert`.")
	c.warn("PG_BACKFILL_FULL", tooFull, "Low space hinders the backfill of "+counted(tooFull.count, "pg"),
		"Add a disk with `shoal disk add PATH`, or delete data.")
	if check, failing := c["OBJECT_UNFOUND"]; failing {
		// Nothing else here means that data may be gone.
		check.Severity, check.Summary.Count = monclient.HealthErr, status.PGMap.UnfoundObjects
		c["OBJECT_UNFOUND"] = check
	}
}

func whyInactive(current *osdmap.Map, pg osdmap.PGID, report judged) string {
	placement, pool := current.Place(pg), current.Pool(pg.Pool)
	switch {
	case len(placement.Acting) == 0:
		return "none of its OSDs is up"
	case report.epoch == 0 || report.state.Has(wire.Stale):
		return fmt.Sprintf("its primary, %s, has not reported on it", placement.Primary)
	case len(report.stat.BlockedBy) > 0:
		return fmt.Sprintf("it waits for %s", strings.Trim(fmt.Sprint(report.stat.BlockedBy), "[]"))
	case len(placement.Acting) < pool.MinSize:
		return fmt.Sprintf("%d of its OSDs are up, and min_size is %d", len(placement.Acting), pool.MinSize)
	case report.state.Has(wire.Incomplete):
		return "no OSD that is up has its whole history"
	}
	return "its OSDs are agreeing on its contents"
}
