package node

import (
	"context"
	"fmt"
	"math"
	"path/filepath"

	"golang.org/x/sys/unix"

	"shoal/cluster/osdmap"
	"shoal/crush"
	"shoal/pg/osd"
)

const (
	tebibyte = 1 << 40
	// lightestBesideTrial keeps a small disk among trial ones from being so light that CRUSH never finds it.
	lightestBesideTrial = 1.0 / 8
)

// weighLocked returns a new disk's CRUSH weight: its size in TiB. Trial disks weigh 1 whatever their size,
// so among those it is its size in such disks.
func (n *node) weighLocked(ctx context.Context, disk Disk) (crush.Weight, error) {
	if disk.Path == "" {
		return crush.One, nil
	}
	path := n.dir.absolute(disk.Path)
	var space unix.Statfs_t
	if !exists(path) {
		path = filepath.Dir(path)
	}
	if err := unix.Statfs(path, &space); err != nil {
		return 0, fmt.Errorf("cannot measure %q: %w", path, err)
	}
	capped := func(blocks uint64) float64 {
		size := blocks * uint64(space.Frsize)
		if limit := n.settings().DiskSize; limit != 0 {
			size = min(size, limit)
		}
		return float64(size)
	}
	usages, err := n.monitors().OSDUsage(ctx)
	if err != nil {
		return 0, err
	}
	unit, allOne := 0.0, len(usages) > 0
	for _, usage := range usages {
		device, _ := n.seen.Crush.Device(int32(usage.ID))
		// OSDs on one file system each report only a share of it, which says nothing of a newcomer's size.
		if device.Weight == crush.One && usage.Up && n.settings().DiskSize == 0 && sharesFileSystem(n.seen.OSD(usage.ID), path) {
			return crush.One, nil
		}
		if allOne = allOne && device.Weight == crush.One; device.Weight == crush.One && usage.Reported {
			unit = max(unit, float64(usage.TotalBytes))
		}
	}
	switch {
	case unit > 0 && !near(unit, tebibyte):
		// An OSD reports what it holds and could still get, which for an empty one is what is free.
		if size := capped(space.Bavail); !near(size, unit) {
			return weightOf(max(size/unit, lightestBesideTrial)), nil
		}
		return crush.One, nil
	case unit == 0 && allOne:
		return crush.One, nil
	}
	return weightOf(capped(space.Blocks) / tebibyte), nil
}

// sharesFileSystem reports whether an OSD's disk can be seen from here, on the same file system as a path.
func sharesFileSystem(record osdmap.OSD, path string) bool {
	var one, other unix.Stat_t
	if unix.Stat(record.Path, &one) != nil || unix.Stat(path, &other) != nil || one.Dev != other.Dev {
		return false
	}
	found, err := osd.ReadIdentity(record.Path)
	return err == nil && found.Disk == record.Disk
}

func near(a, b float64) bool { return math.Abs(a-b) <= b/8 }

// weightOf keeps within what a CRUSH map can hold, with room for the sums of its buckets.
func weightOf(value float64) crush.Weight {
	const heaviest = 1000
	return crush.Weight(max(1, math.Round(min(value, heaviest)*float64(crush.One))))
}
