package stats

import (
	"slices"

	"shoal/cluster/osdmap"
)

// margin is how far below a ratio an OSD must fall to leave its level, so that one which hovers there does
// not make an epoch with every report.
const margin = 0.005

// Decide makes the changes that the reports call for: fullness, quotas and the default failure domain.
func (t *Table) Decide(draft *osdmap.Draft) {
	// An operator who moves a ratio means that very figure.
	ratios := [...]float64{t.current.Value(osdmap.NearFullRatio), t.current.Value(osdmap.BackfillFullRatio), t.current.Value(osdmap.FullRatio)}
	slack := margin
	if ratios != t.ratios {
		t.ratios, slack = ratios, 0
	}
	shares := t.shares()
	for _, osd := range t.current.OSDs {
		share, reported := shares[osd.ID]
		if !reported || !osd.Up {
			continue
		}
		level := max(t.current.FullnessAt(share), min(osd.Fullness, t.current.FullnessAt(share+slack)))
		if t.osds[osd.ID].report.Full {
			level = osdmap.Full
		}
		draft.SetFullness(osd.ID, level, share)
	}
	for _, pool := range t.current.Pools {
		if pool.QuotaBytes == 0 && pool.QuotaObjects == 0 {
			continue
		}
		// A new leader that lacks some reports can tell that a quota is reached, but not that it is not.
		if bytes, objects, whole := t.contents(&pool); whole || pool.OverQuota(bytes, objects) {
			draft.SetQuotaReached(pool.ID, pool.OverQuota(bytes, objects))
		}
	}
	if plan, known := t.planSpread(); known && plan.fits() {
		draft.SpreadAcrossHosts()
	}
}

// spread is what keeping each copy on a host of its own would ask of the hosts, in bytes of one copy.
type spread struct {
	stored, room float64
	smallest     string
}

func (s spread) fits() bool { return s.stored < s.room }

// planSpread weighs the move of the default rule to hosts, if that could be made and every OSD has reported.
// A small host must then hold as much as a large one, so the data may not fit.
func (t *Table) planSpread() (plan spread, known bool) {
	copies, could := t.current.CouldSpread()
	if !could {
		return plan, false
	}
	free := t.freeBytes()
	var sizes []float64
	var used float64
	for host, ids := range t.current.DefaultHosts(true) {
		var size float64
		for _, id := range ids {
			if record := t.osds[id]; record != nil {
				used += float64(record.report.UsedBytes)
				size += float64(record.report.UsedBytes) + free[id]
			} else if t.current.IsUp(id) {
				return plan, false
			}
		}
		if len(sizes) == 0 || size < slices.Min(sizes) || (size == slices.Min(sizes) && host < plan.smallest) {
			plan.smallest = host
		}
		sizes = append(sizes, size)
	}
	var data float64
	for _, pool := range t.current.Pools {
		if bytes, _, _ := t.contents(&pool); pool.Rule == osdmap.DefaultRule {
			data += float64(bytes)
		}
	}
	// Sizes include holes, and the space in use may not yet include every copy.
	plan.stored = max(used/float64(copies), min(data, used))
	plan.room = spreadCapacity(sizes, copies) * t.current.Value(osdmap.NearFullRatio)
	return plan, true
}

// spreadCapacity returns how much data fits if no host may hold two of its copies. The k largest hosts can
// take one copy each at most, and the others must take the rest.
func spreadCapacity(sizes []float64, copies int) float64 {
	slices.Sort(sizes)
	var total float64
	for _, size := range sizes {
		total += size
	}
	capacity := total / float64(copies)
	for k := 1; k < copies; k++ {
		total -= sizes[len(sizes)-k]
		capacity = min(capacity, total/float64(copies-k))
	}
	return capacity
}
