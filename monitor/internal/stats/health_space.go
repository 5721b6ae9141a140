package stats

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"shoal/cluster/osdmap"
)

const makeRoom = "Delete data, or add a disk with `shoal disk add PATH`. `shoal osd df` shows each OSD's use."

func (c checks) fullOSDs(t *Table) {
	var found [osdmap.Full + 1]findings
	shares := t.shares()
	for _, osd := range t.current.OSDs {
		if level := min(osd.Fullness, osdmap.Full); osd.Up && level > osdmap.NotFull {
			used := ""
			if share, known := shares[osd.ID]; known {
				used = fmt.Sprintf(": %.0f%% used", 100*share)
			}
			found[level].add(osd.ID.String(), "%s is %s%s", nameDisk(t.current, osd), level, used)
		}
	}
	near, backfill, full := found[osdmap.NearFull], found[osdmap.BackfillFull], found[osdmap.Full]
	c.warn("OSD_NEARFULL", near, counted(near.count, "nearfull osd"), makeRoom)
	c.warn("OSD_BACKFILLFULL", backfill, counted(backfill.count, "backfillfull osd"), makeRoom)
	c.fail("OSD_FULL", full, counted(full.count, "full osd")+": writes are refused, but reads and deletes work", makeRoom)

	var disordered findings
	ratios := []osdmap.Setting{osdmap.NearFullRatio, osdmap.BackfillFullRatio, osdmap.FullRatio, osdmap.FailsafeFullRatio}
	for index, higher := range ratios[1:] {
		if lower := ratios[index]; t.current.Value(lower) > t.current.Value(higher) {
			disordered.add(fmt.Sprint(lower.Name, " ", t.current.Value(higher)), "%s (%v) is above %s (%v)", lower.Name, t.current.Value(lower), higher.Name, t.current.Value(higher))
		}
	}
	c.warn("OSD_OUT_OF_ORDER_FULL", disordered, "the full ratios are out of order", "Run `shoal config set global NAME`, or raise the other ratio.")
}

// nearQuota is the share of a quota at which health warns.
const nearQuota = 0.9

func (c checks) fullPools(t *Table) {
	var full, near findings
	advice, anyFull := makeRoom, false
	for _, osd := range t.current.OSDs {
		anyFull = anyFull || osd.Fullness >= osdmap.Full
	}
	for _, pool := range t.current.Pools {
		var bytes, objects uint64
		if pool.QuotaBytes > 0 || pool.QuotaObjects > 0 {
			bytes, objects, _ = t.contents(&pool)
		}
		switch name := shellWord(pool.Name); {
		case pool.QuotaReached:
			if full.add(name, "pool %q has reached its quota: %s", pool.Name, describeQuota(pool, bytes, objects)); full.count == 1 {
				advice = raiseQuota
			}
		case anyFull && hasFullPG(t.current, pool):
			full.add(name, "pool %q has data on a full OSD", pool.Name)
		case pool.OverQuota(uint64(float64(bytes)/nearQuota), uint64(float64(objects)/nearQuota)):
			near.add(name, "pool %q is near its quota: %s", pool.Name, describeQuota(pool, bytes, objects))
		}
	}
	c.warn("POOL_FULL", full, counted(full.count, "pool")+" full", advice)
	c.warn("POOL_NEAR_FULL", near, counted(near.count, "pool")+" near quota", raiseQuota)
}

const raiseQuota = "Delete data, or raise the limit with `shoal osd pool set-quota NAME max_bytes SIZE` (or max_objects); 0 lifts it."

func hasFullPG(current *osdmap.Map, pool osdmap.Pool) bool {
	for seed := range pool.PGNum {
		if current.PGFull(osdmap.PGID{Pool: pool.ID, Seed: seed}) {
			return true
		}
	}
	return false
}

func describeQuota(pool osdmap.Pool, bytes, objects uint64) string {
	var parts []string
	if pool.QuotaBytes > 0 {
		parts = append(parts, humanize.IBytes(bytes)+" of "+humanize.IBytes(pool.QuotaBytes))
	}
	if pool.QuotaObjects > 0 {
		parts = append(parts, fmt.Sprintf("%d of %d objects", objects, pool.QuotaObjects))
	}
	return strings.Join(parts, ", ")
}

func (c checks) unevenHosts(t *Table) {
	var small findings
	if plan, known := t.planSpread(); known && !plan.fits() && t.Complete() {
		small.add(plan.smallest, "with each copy on a host of its own the cluster would hold %s, and it stores %s; the smallest host is %s",
			humanize.IBytes(uint64(plan.room)), humanize.IBytes(uint64(plan.stored)), plan.smallest)
	}
	c.warn("HOSTS_TOO_SMALL", small, "copies still share machines, because the data would not fit on the smaller ones",
		"Run `shoal disk add PATH` on NAME. To accept this instead, run `shoal config set global "+osdmap.AutoFailureDomain.Name+" false`.")
}
