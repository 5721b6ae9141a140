package stats

import (
	"math"
	"slices"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// volume is space that fills as one: an OSD within its cap, or a file system that several OSDs share. Each of
// those reports all its free space as its own.
type volume struct {
	osds       []osdmap.OSDID
	used, free float64
}

// share returns how much is used, from 0 to 1. Other programs' files count only by the room that they take
// away, so a small cluster on a large and busy file system is not full while it has room to grow.
func (v *volume) share() float64 {
	return v.used / max(v.used+v.free, 1)
}

// room returns what can be added before a share is used.
func (v *volume) room(share float64) float64 { return max(share*(v.used+v.free)-v.used, 0) }

// volumes returns one for each OSD that has reported, and one for each file system that is shared.
func (t *Table) volumes() []*volume {
	var all []*volume
	shared, newest := map[string]*volume{}, map[string]*osdRecord{}
	for _, osd := range t.current.OSDs {
		record := t.osds[osd.ID]
		if record == nil {
			continue
		}
		report := &record.report
		all = append(all, &volume{[]osdmap.OSDID{osd.ID}, float64(report.UsedBytes), float64(report.FreeBytes)})
		if report.FileSystem == "" {
			continue
		}
		system := shared[report.FileSystem]
		if system == nil {
			system = &volume{}
			shared[report.FileSystem] = system
		}
		system.osds, system.used = append(system.osds, osd.ID), system.used+float64(report.UsedBytes)
		// What an OSD can win back from its own garbage is free to it alone.
		system.free += float64(report.FreeBytes - min(report.FreeBytes, report.FileSystemFree))
		if other := newest[report.FileSystem]; other == nil || record.at.After(other.at) {
			newest[report.FileSystem] = record
		}
	}
	for name, system := range shared {
		if system.free += float64(newest[name].report.FileSystemFree); len(system.osds) > 1 {
			all = append(all, system)
		}
	}
	return all
}

// shares returns how full each OSD that has reported is, which is as full as its fullest volume.
func (t *Table) shares() map[osdmap.OSDID]float64 {
	shares := make(map[osdmap.OSDID]float64, len(t.osds))
	for _, v := range t.volumes() {
		for _, id := range v.osds {
			shares[id] = max(shares[id], v.share())
		}
	}
	return shares
}

// freeBytes returns what each OSD could take if all that are in were filled together.
func (t *Table) freeBytes() map[osdmap.OSDID]float64 {
	free := make(map[osdmap.OSDID]float64, len(t.osds))
	for id, osd := range t.osds {
		free[id] = float64(osd.report.FreeBytes)
	}
	for _, v := range t.volumes() {
		in := slices.DeleteFunc(v.osds, func(id osdmap.OSDID) bool { return !t.current.OSD(id).In() })
		var claimed float64
		for _, id := range in {
			claimed += free[id]
		}
		for _, id := range in {
			if claimed > v.free {
				free[id] *= v.free / claimed
			}
		}
	}
	return free
}

// Usage returns the space of the cluster and of every pool.
func (t *Table) Usage() monclient.Usage {
	usage := t.rawUsage()
	volumes := t.volumes()
	for _, pool := range t.current.Pools {
		usage.Pools = append(usage.Pools, t.poolUsage(&pool, volumes))
	}
	return usage
}

func (t *Table) rawUsage() monclient.Usage {
	usage := monclient.Usage{Pools: []monclient.PoolUsage{}}
	for id, free := range t.freeBytes() {
		if t.current.OSD(id).In() {
			usage.UsedBytes += t.osds[id].report.UsedBytes
			usage.AvailBytes += uint64(free)
			usage.TotalBytes += t.osds[id].report.ReservedBytes
		}
	}
	usage.TotalBytes += usage.UsedBytes + usage.AvailBytes
	return usage
}

// PoolUsage returns the usable space of a pool, or false if there is no such pool.
func (t *Table) PoolUsage(id osdmap.PoolID) (monclient.PoolUsage, bool) {
	pool := t.current.Pool(id)
	if pool == nil {
		return monclient.PoolUsage{}, false
	}
	return t.poolUsage(pool, t.volumes()), true
}

// contents sums the reports on a pool's PGs, and says whether each has one.
func (t *Table) contents(pool *osdmap.Pool) (bytes, objects uint64, whole bool) {
	whole = true
	for seed := range pool.PGNum {
		record := t.pgs[osdmap.PGID{Pool: pool.ID, Seed: seed}]
		if record == nil || record.epoch == 0 {
			whole = false
			continue
		}
		bytes, objects = bytes+uint64(max(record.stat.Bytes, 0)), objects+uint64(max(record.stat.Objects, 0))
	}
	return bytes, objects, whole
}

func (t *Table) poolUsage(pool *osdmap.Pool, volumes []*volume) monclient.PoolUsage {
	bytes, objects, _ := t.contents(pool)
	usage := monclient.PoolUsage{
		ID: pool.ID, Name: pool.Name, Objects: int64(objects), UsedBytes: bytes, QuotaBytes: pool.QuotaBytes, QuotaObjects: pool.QuotaObjects,
	}
	copies := map[osdmap.OSDID]float64{}
	for seed := range pool.PGNum {
		if record := t.pgs[osdmap.PGID{Pool: pool.ID, Seed: seed}]; record != nil {
			usage.Clones += max(record.stat.Clones, 0)
		}
		// Down OSDs count, so that free space does not leap while one is away.
		for _, osd := range t.current.Raw(osdmap.PGID{Pool: pool.ID, Seed: seed}) {
			copies[osd]++
		}
	}
	// A volume with n copies of the pool's PGs receives n/pg_num of each byte written, or a k-th of that if they are shards.
	avail, occupied := math.Inf(1), 0.0
	for _, v := range volumes {
		count, room := 0.0, v.room(t.current.Value(osdmap.FullRatio))
		for _, id := range v.osds {
			count += copies[id]
		}
		if count == 0 {
			continue
		}
		if osd := t.current.OSD(v.osds[0]); len(v.osds) == 1 {
			if occupied += v.used; osd.Up && osd.Fullness >= osdmap.Full {
				room = 0
			}
		}
		avail = min(avail, room*float64(pool.PGNum)*float64(pool.Needed())/count)
	}
	if math.IsInf(avail, 1) || pool.QuotaReached {
		avail = 0
	}
	usage.AvailBytes = uint64(min(avail, math.MaxInt64/2))
	if pool.QuotaBytes > 0 {
		usage.AvailBytes = min(usage.AvailBytes, pool.QuotaBytes-min(bytes, pool.QuotaBytes))
	} else if occupied > 0 {
		// Sizes include holes, and a pool cannot hold more than its OSDs do.
		usage.UsedBytes = min(bytes, uint64(occupied))
	}
	return usage
}
