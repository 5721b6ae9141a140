package osdmap

import (
	"fmt"
	"slices"
)

// Fullness is how close an OSD is to having no room. Each level implies those before it.
type Fullness uint8

// The numbers are part of the stored map.
const (
	NotFull Fullness = iota
	// NearFull only warns.
	NearFull
	// BackfillFull takes no backfill.
	BackfillFull
	// Full takes no writes but those that free space.
	Full
)

func (f Fullness) String() string {
	return [...]string{"none", "nearfull", "backfillfull", "full"}[min(f, Full)]
}

// FullnessAt returns the level of an OSD of which a share, from 0 to 1, is used.
func (m *Map) FullnessAt(share float64) Fullness {
	switch {
	case share >= m.Value(FullRatio):
		return Full
	case share >= m.Value(BackfillFullRatio):
		return BackfillFull
	case share >= m.Value(NearFullRatio):
		return NearFull
	}
	return NotFull
}

// PGFull reports whether an OSD that serves a PG is full. One that is down, or only waits for backfill,
// holds nobody up.
func (m *Map) PGFull(pg PGID) bool {
	return slices.ContainsFunc(m.Place(pg).Acting, func(id OSDID) bool { return m.OSD(id).Fullness >= Full })
}

// SetFullness records the level of an OSD, of which a share is used.
func (d *Draft) SetFullness(id OSDID, level Fullness, share float64) {
	osd, err := d.osd(id)
	if err != nil || osd.Fullness == level {
		return
	}
	if level > osd.Fullness {
		d.note("%s is %s: %.0f%% used", id, level, 100*share)
	} else {
		d.note("%s is no longer %s: %.0f%% used", id, osd.Fullness, 100*share)
	}
	osd.Fullness = level
}

// OverQuota reports whether a pool that holds so much has reached a quota.
func (p *Pool) OverQuota(bytes, objects uint64) bool {
	return (p.QuotaBytes > 0 && bytes >= p.QuotaBytes) || (p.QuotaObjects > 0 && objects >= p.QuotaObjects)
}

// SetQuota sets a pool's "max_bytes" or "max_objects". Zero is no limit.
func (d *Draft) SetQuota(name, key string, limit uint64) error {
	pool, err := d.pool(name)
	if err != nil {
		return err
	}
	quota := map[string]*uint64{"max_bytes": &pool.QuotaBytes, "max_objects": &pool.QuotaObjects}[key]
	if quota == nil {
		return fmt.Errorf("there is no quota %q: choose max_bytes or max_objects", key)
	}
	if *quota != limit {
		*quota = limit
		d.note("pool %q has quota %s %d", name, key, limit)
	}
	if pool.QuotaBytes == 0 && pool.QuotaObjects == 0 {
		d.SetQuotaReached(pool.ID, false)
	}
	return nil
}

// SetQuotaReached records whether a pool holds as much as its quota allows.
func (d *Draft) SetQuotaReached(id PoolID, reached bool) {
	pool := d.next.Pool(id)
	if pool == nil || pool.QuotaReached == reached {
		return
	}
	if pool.QuotaReached = reached; reached {
		d.note("pool %q has reached its quota", pool.Name)
	} else {
		d.note("pool %q is below its quota", pool.Name)
	}
}
