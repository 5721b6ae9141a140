package stats

import (
	"math"
	"net/netip"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// freeBytes returns what each OSD could take if all were filled together.
//
// The OSDs of a trial cluster share a file system with its monitors, and each reports all its free space
// as its own. localFree is the free space on the leader's file system, or zero if that is unknown. An OSD
// on loopback that claims no more than about that is taken to share it, and together those get no more than it has.
func (t *Table) freeBytes(localFree uint64) map[osdmap.OSDID]float64 {
	free := make(map[osdmap.OSDID]float64, len(t.osds))
	var sharing []osdmap.OSDID
	var claimed float64
	for id, osd := range t.osds {
		free[id] = float64(osd.free)
		// A report may be a few seconds of writing behind.
		plausible := float64(localFree)*1.05 + 4<<30
		address, err := netip.ParseAddrPort(t.current.OSD(id).Addr)
		if err == nil && address.Addr().IsLoopback() && localFree > 0 && free[id] <= plausible && t.current.OSD(id).In() {
			sharing = append(sharing, id)
			claimed += free[id]
		}
	}
	if claimed > float64(localFree) {
		for _, id := range sharing {
			free[id] *= float64(localFree) / claimed
		}
	}
	return free
}

// OSDUsage returns the space on every OSD.
func (t *Table) OSDUsage(localFree uint64) []monclient.OSDUsage {
	pgs := map[osdmap.OSDID]int{}
	for pg := range t.current.PGs() {
		for _, id := range t.current.Place(pg).Acting {
			pgs[id]++
		}
	}
	free := t.freeBytes(localFree)
	all := []monclient.OSDUsage{}
	for _, osd := range t.current.OSDs {
		if !osd.Exists() {
			continue
		}
		usage := monclient.OSDUsage{ID: osd.ID, Name: osd.ID.String(), Up: osd.Up, In: osd.In(), PGs: pgs[osd.ID]}
		if record := t.osds[osd.ID]; record != nil {
			usage.Reported, usage.UsedBytes, usage.AvailBytes = true, record.used, uint64(free[osd.ID])
			usage.TotalBytes = usage.UsedBytes + usage.AvailBytes
			usage.Utilization = 100 * float64(usage.UsedBytes) / float64(max(usage.TotalBytes, 1))
		}
		all = append(all, usage)
	}
	return all
}

// PoolUsage returns the usable space of a pool, or false if there is no such pool.
func (t *Table) PoolUsage(id osdmap.PoolID, localFree uint64) (monclient.PoolUsage, bool) {
	pool := t.current.Pool(id)
	if pool == nil {
		return monclient.PoolUsage{}, false
	}
	usage := monclient.PoolUsage{ID: id, Name: pool.Name}
	copies := map[osdmap.OSDID]float64{}
	for seed := range pool.PGNum {
		pg := osdmap.PGID{Pool: id, Seed: seed}
		if record := t.pgs[pg]; record != nil {
			usage.Objects += max(record.stat.Objects, 0)
			usage.UsedBytes += uint64(max(record.stat.Bytes, 0))
		}
		// Down OSDs count, so that free space does not leap while one is away.
		for _, osd := range t.current.Raw(pg) {
			copies[osd]++
		}
	}
	// An OSD with a copy of n of the pool's PGs receives n/pg_num of each byte written.
	free, avail := t.freeBytes(localFree), math.Inf(1)
	var occupied uint64
	for osd, count := range copies {
		if room, known := free[osd]; known {
			avail = min(avail, room*float64(pool.PGNum)/count)
			occupied += t.osds[osd].used
		}
	}
	if !math.IsInf(avail, 1) {
		usage.AvailBytes = uint64(min(avail, math.MaxInt64/2))
		// Sizes include holes, and a pool cannot hold more than its OSDs do.
		usage.UsedBytes = min(usage.UsedBytes, occupied)
	}
	return usage, true
}
