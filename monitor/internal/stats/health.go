package stats

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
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

// fail is warn for what refuses writes, or may have lost data.
func (c checks) fail(code string, found findings, summary, advice string) {
	c.warn(code, found, summary, advice)
	if check, failing := c[code]; failing {
		check.Severity = monclient.HealthErr
		c[code] = check
	}
}

// recount is for a check whose summary counts something other than its lines.
func (c checks) recount(code string, count int64) {
	if check, failing := c[code]; failing {
		check.Summary.Count = count
		c[code] = check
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
	failing.osds(t, around)
	failing.hosts(t.current)
	failing.slowOps(t, around.Now)
	failing.clocks(t, around)
	failing.fullOSDs(t)
	failing.fullPools(t)
	failing.unevenHosts(t)
	failing.damage(t)
	failing.flags(t.current.Flags)
	failing.pools(t.current)
	failing.scaling(t, around.Now)
	failing.pgs(t, status, around.Now)
	health := monclient.Health{Status: monclient.HealthOK, Checks: failing}
	for _, check := range failing {
		if health.Status != monclient.HealthErr {
			health.Status = check.Severity
		}
	}
	return health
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
	var cramped, single findings
	var summary, advice string
	for _, pool := range current.Pools {
		if room := current.Room(&pool); room < pool.Size {
			domain, mend := crampedBy(current, pool, room)
			cause := fmt.Sprintf("pool %q keeps %d %s, each on a different %s, and there is room for %d", pool.Name, pool.Size, pool.Pieces(), domain, room)
			if cramped.add(shellWord(pool.Name), "%s", cause); cramped.count == 1 {
				summary, advice = cause, mend
			}
		}
		if pool.Size == 1 {
			single.add(shellWord(pool.Name), "pool %q keeps one copy, so losing any of its disks loses data", pool.Name)
		}
	}
	c.warn("TOO_FEW_OSDS", cramped, "too few OSDs or hosts are in for "+counted(cramped.count, "pool")+": "+summary, advice)
	c.warn("POOL_NO_REDUNDANCY", single, counted(single.count, "pool")+" with no redundancy", "Run `shoal osd pool set NAME size 3`.")
}

// crampedBy says what a pool has too few of, and what mends that.
func crampedBy(current *osdmap.Map, pool osdmap.Pool, room int) (domain, advice string) {
	const machine = "a machine with `shoal token create` and `shoal up --join TOKEN --disk PATH`"
	rule, _ := current.Crush.Rule(pool.Rule)
	switch domain = rule.FailureDomain; {
	case domain == "osd" || current.ToppedUp(&pool):
		domain, advice = strings.TrimSpace(rule.Class+" disk"), "Add a disk with `shoal disk add PATH`, or "+machine+"."
	case domain == "host":
		advice = "Add " + machine + "."
	default:
		advice = fmt.Sprintf("Put a host in another %s with `shoal osd crush move HOST %[1]s=BUCKET root=%s`.", domain, rule.Root)
	}
	if domain == rule.FailureDomain {
		advice += fmt.Sprintf(" To let %s share a %s, run `shoal osd crush rule create-%s by_disk %s osd` and `shoal osd pool set NAME crush_rule by_disk`.",
			pool.Pieces(), domain, either(pool.IsErasure(), "erasure", "replicated"), rule.Root)
	}
	if out := slices.IndexFunc(current.OSDs, func(osd osdmap.OSD) bool { return osd.Up && !osd.In() }); out >= 0 {
		advice += fmt.Sprintf(" `shoal osd in %d` brings one back.", out)
	}
	if room > 0 && !pool.IsErasure() {
		advice += fmt.Sprintf(" To keep fewer copies instead, run `shoal osd pool set NAME size %d`.", room)
	}
	return domain, advice
}

// shellWord makes a pool's name safe to paste into a shell.
func shellWord(name string) string {
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-") == "" {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

func (c checks) pgs(t *Table, status *monclient.Status, now time.Time) {
	var inactive, degraded, unfound, tooFull, stuck findings
	var shortOfShards string
	for pg := range t.current.PGs() {
		report := t.judge(pg, now)
		if report.state == wire.Active|wire.Clean && report.stat.Unfound == 0 {
			continue
		}
		name := pg.String()
		if !report.state.Has(wire.Active) || report.state.Has(wire.Stale) {
			inactive.add(name, "pg %s is %s: %s", name, report.state, whyInactive(t.current, pg, report))
			if pool, up := t.current.Pool(pg.Pool), osdmap.Filled(t.current.Place(pg).Acting); shortOfShards == "" && pool.IsErasure() && up < pool.MinSize {
				shortOfShards = fmt.Sprintf("; pg %s has %d of its %d shards up, and pool %q needs %d to serve (min_size)", name, up, pool.Size, pool.Name, pool.MinSize)
			}
		}
		if report.state.Has(wire.Degraded | wire.Undersized) {
			degraded.add(name, "pg %s is %s, acting %s", name, report.state, spaced(t.current.Place(pg).Acting))
		}
		if report.stat.Unfound > 0 {
			unfound.add(name, "pg %s has %s", name, counted(report.stat.Unfound, "unfound object"))
		}
		if report.state.Has(wire.RecoveryTooFull) {
			stuck.add(name, "pg %s has no room on %s", name, spaced(t.current.Place(pg).Acting))
		}
		if report.state.Has(wire.BackfillTooFull) {
			tooFull.add(name, "pg %s has no room on %s", name, spaced(t.current.Place(pg).Up))
		}
	}
	c.warn("PG_AVAILABILITY", inactive, "Reduced data availability: "+counted(inactive.count, "pg")+" inactive"+shortOfShards,
		"I/O to these PGs waits. Start any OSD that is down; `shoal pg explain NAME` and `shoal pg query NAME` show what blocks the first.")
	c.warn("PG_DEGRADED", degraded,
		fmt.Sprintf("Degraded data redundancy: %s and %s degraded", counted(degraded.count, "pg"), counted(status.PGMap.DegradedObjects, "object")),
		"Copies are rebuilt unaided when enough OSDs are up. `shoal wait clean` shows the progress.")
	c.fail("OBJECT_UNFOUND", unfound, counted(status.PGMap.UnfoundObjects, "object")+" unfound",
		"Start the OSDs that are down, which may hold them. If they are gone for good, run `shoal pg NAME mark_unfound_lost revert`.")
	c.recount("OBJECT_UNFOUND", status.PGMap.UnfoundObjects)
	c.warn("PG_BACKFILL_FULL", tooFull, "Low space hinders the backfill of "+counted(tooFull.count, "pg"), makeRoom)
	c.fail("PG_RECOVERY_FULL", stuck, "Full OSDs block the recovery of "+counted(stuck.count, "pg"), makeRoom)
}

func (c checks) damage(t *Table) {
	var damaged, wrong findings
	var errors, unreadable int64
	for pg := range t.current.PGs() {
		record := t.pgs[pg]
		if record == nil || (!record.stat.State.Has(wire.Inconsistent) && record.stat.ScrubErrors <= 0) {
			continue
		}
		stat, name := record.stat, pg.String()
		damaged.add(name, "pg %s is %s, acting %s: %s damaged, %d with no good copy", name, stat.State, spaced(t.current.Place(pg).Acting),
			counted(stat.Inconsistent, "object"), stat.Unreadable)
		if unreadable += stat.Unreadable; stat.ScrubErrors > 0 {
			errors += stat.ScrubErrors
			wrong.add(name, "pg %s has %s", name, counted(stat.ScrubErrors, "scrub error"))
		}
	}
	summary := "Possible data damage: " + counted(damaged.count, "pg") + " inconsistent"
	if unreadable > 0 {
		summary += ", " + counted(unreadable, "object") + " with no good copy"
	}
	c.fail("PG_DAMAGED", damaged, summary, "Run `shoal pg repair NAME`. `shoal pg explain NAME` says which copy is wrong and why.")
	c.fail("OSD_SCRUB_ERRORS", wrong, counted(errors, "scrub error"), "Run `shoal pg repair NAME`. If one disk keeps failing, run `shoal disk replace OSD PATH`.")
	c.recount("OSD_SCRUB_ERRORS", errors)
}

func whyInactive(current *osdmap.Map, pg osdmap.PGID, report judged) string {
	placement, pool := current.Place(pg), current.Pool(pg.Pool)
	switch up := osdmap.Filled(placement.Acting); {
	case up == 0:
		return "none of its OSDs is up"
	case up < pool.Needed():
		return tooFewShards(current, pg, up)
	case report.epoch == 0 || report.state.Has(wire.Stale):
		return fmt.Sprintf("its primary, %s, has not reported on it", placement.Primary)
	case len(report.stat.BlockedBy) > 0:
		return fmt.Sprintf("it waits for %s", strings.Trim(fmt.Sprint(report.stat.BlockedBy), "[]"))
	case up < pool.MinSize:
		return fmt.Sprintf("%d of its OSDs are up, and min_size is %d", up, pool.MinSize)
	case report.state.Has(wire.Incomplete):
		return "no OSD that is up has its whole history"
	}
	return "its OSDs are agreeing on its contents"
}

func tooFewShards(current *osdmap.Map, pg osdmap.PGID, up int) string {
	pool := current.Pool(pg.Pool)
	why := fmt.Sprintf("%d of its %d shards are up, and it takes %d to read the data", up, pool.Size, pool.Needed())
	if down := slices.DeleteFunc(slices.Clone(osdmap.Members(current.Raw(pg))), current.IsUp); len(down) > 0 {
		why += "; it waits for " + strings.Trim(fmt.Sprint(down), "[]")
	}
	return why
}

// spaced writes a set as in "[2 NONE 0]".
func spaced(set []osdmap.OSDID) string { return strings.ReplaceAll(osdmap.FormatSet(set), ",", " ") }
