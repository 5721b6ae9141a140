package stats

import (
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/autoscale"
)

// reviewEvery is how long the autoscaler's figures stand within one epoch.
const reviewEvery = time.Second

// scaling is the last review that had every report to go by.
type scaling struct {
	epoch  osdmap.Epoch
	madeAt time.Time
	scales []monclient.PoolScale
}

// stored returns what a pool holds. Sizes include holes, so it is bounded by what the OSDs hold.
func (t *Table) stored(pool *osdmap.Pool) uint64 {
	bytes, _, _ := t.contents(pool)
	var used uint64
	for _, osd := range t.osds {
		used += osd.report.UsedBytes
	}
	return min(bytes, uint64(float64(used)/min(pool.Rate(), float64(max(len(t.osds), 1)))))
}

// AutoscaleStatus returns the autoscaler's figures, and says whether they rest on reports of every OSD and PG.
func (t *Table) AutoscaleStatus() (scales []monclient.PoolScale, whole bool) {
	free := t.freeBytes()
	scales = autoscale.Review(t.current, autoscale.Facts{Stored: t.stored, Capacity: func(id osdmap.OSDID) uint64 {
		if record := t.osds[id]; record != nil {
			return record.report.UsedBytes + record.report.ReservedBytes + uint64(free[id])
		}
		return 0
	}})
	unheard := slices.ContainsFunc(t.current.OSDs, func(osd osdmap.OSD) bool { return osd.In() && t.osds[osd.ID] == nil })
	return scales, !unheard && !slices.ContainsFunc(t.current.Pools, func(pool osdmap.Pool) bool {
		_, _, reported := t.contents(&pool)
		return !reported
	})
}

// review returns recent figures, or none if reports are missing or no pool has asked for any.
func (t *Table) review(now time.Time) []monclient.PoolScale {
	if t.scaling.epoch != t.current.Epoch || now.Sub(t.scaling.madeAt) >= reviewEvery {
		t.scaling = scaling{}
		if !slices.ContainsFunc(t.current.Pools, func(pool osdmap.Pool) bool { return pool.Scaling != osdmap.Scaling{} }) {
			return nil
		}
		if scales, whole := t.AutoscaleStatus(); whole {
			t.scaling = scaling{t.current.Epoch, now, scales}
		}
	}
	return t.scaling.scales
}

// nextResize returns the pool that the autoscaler would resize now. It takes one at a time, and none while the PGs
// that then move might find no room.
func (t *Table) nextResize(now time.Time) (monclient.PoolScale, bool) {
	scales := t.review(now)
	index := slices.IndexFunc(scales, func(scale monclient.PoolScale) bool {
		return scale.WouldAdjust && scale.Mode == osdmap.AutoscaleOn.String()
	})
	cramped := func(osd osdmap.OSD) bool { return osd.In() && osd.Fullness >= osdmap.BackfillFull }
	if index < 0 || slices.ContainsFunc(t.current.OSDs, cramped) || t.unsettled(now) != "" {
		return monclient.PoolScale{}, false
	}
	return scales[index], true
}

func (c checks) scaling(t *Table, now time.Time) {
	var few, many, overcommitted, both findings
	for _, scale := range t.review(now) {
		name := shellWord(scale.Name)
		if scale.WouldAdjust && scale.Mode == osdmap.AutoscaleWarn.String() {
			found := map[bool]*findings{true: &few, false: &many}[scale.PGNum < scale.BestPGNum]
			found.add(name, "pool %q has %d PGs, and should have %d", scale.Name, scale.PGNum, scale.BestPGNum)
		}
		if scale.Overcommitted {
			overcommitted.add(name, "pool %q is expected to hold %s, which takes %s; its OSDs have %s for all their pools", scale.Name,
				humanize.IBytes(scale.TargetBytes), humanize.IBytes(uint64(scale.Rate*float64(scale.TargetBytes))), humanize.IBytes(scale.Capacity))
		}
	}
	for _, pool := range t.current.Pools {
		if pool.Scaling.TargetBytes > 0 && pool.Scaling.TargetRatio > 0 {
			both.add(shellWord(pool.Name), "pool %q has both target_size_bytes and target_size_ratio, and the ratio wins", pool.Name)
		}
	}
	const resize = "Run `shoal osd pool set NAME pg_autoscale_mode on`, or set pg_num yourself. `shoal osd pool autoscale-status` has the figures."
	c.warn("POOL_TOO_FEW_PGS", few, counted(few.count, "pool")+" with too few PGs", resize)
	c.warn("POOL_TOO_MANY_PGS", many, counted(many.count, "pool")+" with too many PGs", resize)
	c.warn("POOL_TARGET_SIZE_BYTES_OVERCOMMITTED", overcommitted, "the target_size_bytes of "+counted(overcommitted.count, "pool")+" overcommit the storage",
		"Add disks, or lower the target with `shoal osd pool set NAME target_size_bytes SIZE`; 0 removes it.")
	c.warn("POOL_HAS_TARGET_SIZE_BYTES_AND_RATIO", both, counted(both.count, "pool")+" with both target_size_bytes and target_size_ratio",
		"Run `shoal osd pool set NAME target_size_bytes 0`, or set the ratio to 0.")
}
