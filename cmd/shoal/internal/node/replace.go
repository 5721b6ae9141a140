package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/google/uuid"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/journal"
	"shoal/pg/osd"
)

// isOldStore reports whether what ReadIdentity gave may be an earlier disk of an OSD.
func isOldStore(found osd.Identity, err error, of osd.Identity) bool {
	return errors.Is(err, journal.ErrCorrupt) || (err == nil && found.Cluster == of.Cluster && found.OSD == of.OSD)
}

// CheckReplacement refuses a path that cannot take over an OSD of this machine, and otherwise reports
// whether the OSD's old store would be erased there.
func (d Dir) CheckReplacement(settings *Settings, id osdmap.OSDID, path string) (erases bool, err error) {
	index := settings.DiskOf(id)
	if index < 0 {
		return false, fmt.Errorf("%s is not a disk of this machine: run this on its host, which `shoal osd tree` shows", id)
	}
	if disk := settings.Disks[index]; d.DiskAt(settings, path) == index {
		found, err := osd.ReadIdentity(path)
		if disk.Replaces && (found == settings.identity(disk) || errors.Is(err, osd.ErrUnformatted)) {
			return false, nil // Its format may have been cut short.
		}
		if isOldStore(found, err, settings.identity(disk)) {
			return true, nil
		}
	}
	others := settings.clone()
	others.Disks = slices.Delete(others.Disks, index, index+1)
	if old := d.absolute(settings.Disks[index].Path); within(old, path) && !within(path, old) {
		return false, fmt.Errorf("%q lies in the old disk, %q: choose another directory", path, old)
	}
	return false, d.checkNewDisk(others, path)
}

// replaceDisk starts an OSD afresh at a path. The caller has made sure that its data is elsewhere too.
//
// That holds only for now, so the steps that give the old disk up are never left to a later attempt: the map
// changes before anything is recorded here, and nothing else erases.
func (n *node) replaceDisk(ctx context.Context, id osdmap.OSDID, path string, mayErase bool) (*supervisor.Daemon, error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.prepareChangeLocked(ctx); err != nil {
		return nil, err
	}
	erases, err := n.dir.CheckReplacement(n.settings(), id, path)
	switch {
	case err != nil:
		return nil, err
	case erases && !mayErase:
		return nil, fmt.Errorf("the old disk has just come back at %q: see `shoal status`", path)
	case n.seen.IsUp(id):
		return nil, fmt.Errorf("%s is up again: see `shoal status`", id)
	}
	index := n.settings().DiskOf(id)
	disk := n.settings().Disks[index]
	if !disk.Replaces || n.dir.DiskAt(n.settings(), path) != index {
		disk = Disk{ID: uuid.NewString(), Path: n.dir.relative(path), OSD: id, Replaces: true}
	}
	disk.Era = n.seen.Era()
	if _, err = n.monitors().ReplaceDisk(ctx, id, disk.ID); err == nil {
		err = n.updateLocked(func(s *Settings) { s.Disks[index] = disk })
	}
	if err == nil {
		n.daemons.Remove(id.String())
		_ = os.Remove(n.dir.pullFile(id))
	}
	if err == nil && erases {
		err = journal.Erase(path, journal.Options{})
	}
	if err != nil {
		return nil, fmt.Errorf("%w; run the same command again to finish", err)
	}
	return n.runDiskLocked(ctx, index)
}
