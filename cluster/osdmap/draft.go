package osdmap

import (
	"maps"
	"slices"
	"time"

	"shoal/crush"
)

// Draft gathers the changes that will share the next epoch. A method that returns an error has changed
// nothing, and a change that is already in force is accepted and ignored. A Draft is for one goroutine.
type Draft struct {
	base *Map
	next *Map
	causes
}

// Draft starts the next epoch.
func (m *Map) Draft() *Draft {
	next := &Map{Header: m.Header, OSDs: slices.Clone(m.OSDs), Pools: slices.Clone(m.Pools), Crush: m.Crush, Access: m.Access}
	next.Epoch++
	next.exceptions, next.snapshots = m.exceptions, m.snapshots
	next.temps = make(map[PGID]Temp, len(m.temps))
	maps.Copy(next.temps, m.temps)
	return &Draft{base: m, next: next}
}

// Crush returns the CRUSH map with the draft's changes so far.
func (d *Draft) Crush() *crush.Map { return d.next.Crush }

// Preview returns the map as the draft has it so far, to see where PGs would belong. It has no hash and no pg_temp.
func (d *Draft) Preview() *Map {
	preview := *d.next
	preview.OSDs, preview.Pools, preview.temps = slices.Clone(preview.OSDs), slices.Clone(preview.Pools), nil
	preview.index(d.base)
	return &preview
}

// Try makes the changes of edit, unless that returns an error. It must leave the access record alone.
func (d *Draft) Try(edit func() error) error {
	next, causes := *d.next, d.causes
	next.OSDs, next.Pools, next.temps = slices.Clone(next.OSDs), slices.Clone(next.Pools), maps.Clone(next.temps)
	err := edit()
	if err != nil {
		*d.next, d.causes = next, causes
	}
	return err
}

// SetFlag sets or clears a cluster flag.
func (d *Draft) SetFlag(flag Flags, on bool) {
	switch was := d.next.Flags.Has(flag); {
	case on && !was:
		d.next.Flags |= flag
		d.note("%s set", flag)
	case !on && was:
		d.next.Flags &^= flag
		d.note("%s unset", flag)
	}
}

// SetMonitors records where the monitors listen.
func (d *Draft) SetMonitors(monitors []Monitor) {
	if !slices.Equal(monitors, d.next.Monitors) {
		d.next.Monitors = slices.Clone(monitors)
		d.note("the monitors changed")
	}
}

// SetCrush replaces the CRUSH map, which must keep the rule of every pool. A map that itself brings enough
// hosts, and still spreads the default rule across disks, is taken at its word.
func (d *Draft) SetCrush(replacement *crush.Map) error {
	_, could := d.next.CouldSpread()
	err := d.EditCrush(replacement, "the CRUSH map was replaced")
	if _, can := d.next.CouldSpread(); err == nil && can && !could {
		err = d.Set(AutoFailureDomain.Name, "false")
	}
	return err
}

// RaiseFloor moves Floor up as far as the reports allow. It does not by itself call for an epoch.
//
// cleanAt is the newest epoch in which a PG is known to have been clean, and seen is the newest map that
// an OSD is known to have; both are zero when unknown. An up OSD holds the floor so that it never finds a
// gap in the maps.
func (d *Draft) RaiseFloor(cleanAt func(PGID) Epoch, seen func(OSDID) Epoch) {
	floor := d.base.Epoch
	for _, osd := range d.base.OSDs {
		if osd.Up {
			floor = min(floor, seen(osd.ID))
		}
	}
	for pg := range d.base.PGs() {
		if floor <= d.next.Floor {
			return
		}
		floor = min(floor, max(cleanAt(pg), d.base.Pool(pg.Pool).Created))
	}
	d.next.Floor = max(d.next.Floor, floor)
}

// OldestNeeded returns the first epoch whose map must still be kept.
func (m *Map) OldestNeeded() Epoch {
	keep := Epoch(m.Count(MinMapEpochs))
	if m.Epoch <= keep {
		return 1
	}
	return max(1, min(m.Floor, m.Epoch-keep))
}

// Encode finishes the draft and returns the incremental that Apply takes.
func (d *Draft) Encode(now time.Time) []byte {
	d.next.Modified = now.UnixNano()
	d.next.index(d.base)
	d.reviewExceptions()
	excepted := changedExceptions(d.base.exceptions, d.next.exceptions)
	d.primeTemps(excepted)
	d.dropUselessTemps()
	d.cancelDisturbedMerges()

	change := Incremental{Header: d.next.Header, Parent: d.base.Hash[:], Causes: d.all(), Temps: d.changedTemps(), Exceptions: excepted}
	change.Snapshots = d.next.snapshotsNotIn(d.base)
	for _, gone := range d.base.snapshotsNotIn(d.next) {
		if d.next.Pool(gone.Pool) != nil {
			change.RemovedSnapshots = append(change.RemovedSnapshots, Snapshot{Pool: gone.Pool, ID: gone.ID})
		}
	}
	for _, osd := range d.next.OSDs {
		if osd != d.base.OSD(osd.ID) {
			change.OSDs = append(change.OSDs, osd)
		}
	}
	for _, pool := range d.next.Pools {
		if was := d.base.Pool(pool.ID); was == nil || *was != pool {
			change.Pools = append(change.Pools, pool)
		}
	}
	for _, pool := range d.base.Pools {
		if d.next.Pool(pool.ID) == nil {
			change.RemovedPools = append(change.RemovedPools, pool.ID)
		}
	}
	if d.next.Access != d.base.Access {
		change.Access = d.next.Access
	}
	// The first epoch spells its CRUSH map out, so that it does not depend on any program's default.
	if d.next.Crush != d.base.Crush || d.base.Epoch == 0 {
		change.Crush = d.next.Crush.Text()
	}
	return change.encode()
}
