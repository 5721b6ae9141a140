// Package autoscale works out how many PGs each pool should have. It is pure.
//
// The pools whose rules reach the same OSDs form a subtree, which is to have mon_target_pg_per_osd copies and shards on
// each OSD when it is full. A pool gets the part of those that it takes, or is expected to take, of the raw space.
package autoscale

import (
	"fmt"
	"math"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

const (
	// threshold is the factor by which a count must be off to be changed.
	threshold = 3
	// LeastPGs is the fewest PGs that are proposed for a pool with no pg_num_min.
	LeastPGs = 8
)

// Facts are what the OSDs have reported.
type Facts struct {
	// Stored gives a pool's bytes, not counting copies or parity. Capacity gives an OSD's space, used and free.
	Stored   func(*osdmap.Pool) uint64
	Capacity func(osdmap.OSDID) uint64
}

type subtree struct {
	osds     int
	capacity uint64
	pools    []*monclient.PoolScale
}

// Review returns the figures of every pool, in the order of the map.
func Review(current *osdmap.Map, facts Facts) []monclient.PoolScale {
	scales := make([]monclient.PoolScale, len(current.Pools))
	byRule, byOSDs := map[int]*subtree{}, map[string]*subtree{}
	for index := range current.Pools {
		pool := &current.Pools[index]
		if byRule[pool.Rule] == nil {
			devices := current.Crush.DevicesOf(pool.Rule)
			key := fmt.Sprint(devices)
			if byOSDs[key] == nil {
				byOSDs[key] = measure(current, devices, facts)
			}
			byRule[pool.Rule] = byOSDs[key]
		}
		scales[index] = monclient.PoolScale{
			ID: pool.ID, Name: pool.Name, Mode: pool.Scaling.Mode.String(), StoredBytes: facts.Stored(pool), Rate: pool.Rate(),
			TargetBytes: pool.Scaling.TargetBytes, TargetRatio: pool.Scaling.TargetRatio, PGNumMin: pool.Scaling.PGNumMin, PGNum: pool.WantedPGNum(),
		}
		byRule[pool.Rule].pools = append(byRule[pool.Rule].pools, &scales[index])
	}
	for _, tree := range byOSDs {
		tree.divideSpace()
		tree.dividePGs(current)
	}
	return scales
}

// measure counts an OSD that is new or was marked out for being down, since it is expected to come.
func measure(current *osdmap.Map, devices []int32, facts Facts) *subtree {
	tree := &subtree{}
	for _, device := range devices {
		if osd := current.OSD(osdmap.OSDID(device)); osd.In() || osd.WeightOnBoot > 0 {
			tree.osds++
			tree.capacity += facts.Capacity(osd.ID)
		}
	}
	return tree
}

// divideSpace gives the pools with a target ratio what the targets in bytes leave.
func (t *subtree) divideSpace() {
	part := func(bytes uint64, scale *monclient.PoolScale) float64 {
		if t.capacity == 0 {
			return 0
		}
		return float64(bytes) * scale.Rate / float64(t.capacity)
	}
	var ratios, promised, expected float64
	for _, scale := range t.pools {
		scale.Capacity, scale.Ratio = t.capacity, part(scale.StoredBytes, scale)
		if ratios += scale.TargetRatio; scale.TargetRatio == 0 {
			scale.Ratio = max(scale.Ratio, part(scale.TargetBytes, scale))
			promised += part(scale.TargetBytes, scale)
		}
		expected += scale.Ratio
	}
	for _, scale := range t.pools {
		if scale.TargetRatio > 0 {
			scale.EffectiveRatio = scale.TargetRatio / ratios * max(1-promised, 0)
		}
		scale.Overcommitted = expected > 1 && scale.TargetRatio == 0 && scale.TargetBytes > scale.StoredBytes
	}
}

// dividePGs scales the pools' parts down if together they are more than the whole.
func (t *subtree) dividePGs(current *osdmap.Map) {
	var whole float64
	for _, scale := range t.pools {
		whole += max(scale.Ratio, scale.EffectiveRatio)
	}
	budget := float64(t.osds * current.Count(osdmap.TargetPGsPerOSD))
	for _, scale := range t.pools {
		scale.IdealPGNum = max(scale.Ratio, scale.EffectiveRatio) / max(whole, 1) * budget / float64(current.Pool(scale.ID).Size)
		least := scale.PGNumMin
		if least == 0 {
			least = LeastPGs
		}
		scale.BestPGNum = max(round(scale.IdealPGNum), least)
		far := scale.BestPGNum > threshold*scale.PGNum || threshold*scale.BestPGNum < scale.PGNum
		scale.WouldAdjust = t.osds > 0 && far || scale.PGNum < scale.PGNumMin
	}
}

// round returns the nearest power of two, or the next one up if that is over a quarter too low.
func round(ideal float64) uint32 {
	ideal = min(max(ideal, 1), osdmap.MaxPGsPerPool)
	below := uint32(1) << math.Ilogb(ideal)
	// Whatever is nearer to the power above is also this far over the one below.
	if float64(below) < 0.75*ideal {
		return 2 * below
	}
	return below
}
