package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/pg/osd"
)

func (s *Settings) identity(disk Disk) osd.Identity {
	return osd.Identity{Cluster: s.Cluster, OSD: disk.OSD, Disk: disk.ID}
}

// DiskAt returns the position in Disks of the disk recorded at a path, or -1.
func (d Dir) DiskAt(settings *Settings, path string) int {
	return slices.IndexFunc(settings.Disks, func(disk Disk) bool { return disk.Path != "" && resolved(d.absolute(disk.Path)) == resolved(path) })
}

// planDisk makes sure that the settings have the disk at a path. One that is known there stays as it is, and
// one that was known elsewhere is followed.
func (d Dir) planDisk(settings *Settings, path string) error {
	if d.DiskAt(settings, path) >= 0 {
		return nil
	}
	if found, err := osd.ReadIdentity(path); err == nil {
		if index := settings.DiskOf(found.OSD); index >= 0 && found == settings.identity(settings.Disks[index]) {
			return d.followDisk(&settings.Disks[index], found, path)
		}
	}
	if err := d.checkNewDisk(settings, path); err != nil {
		return err
	}
	settings.Disks = append(settings.Disks, Disk{ID: uuid.NewString(), Path: d.relative(path)})
	return nil
}

func (d Dir) followDisk(disk *Disk, identity osd.Identity, path string) error {
	old := d.absolute(disk.Path)
	if found, _ := osd.ReadIdentity(old); found == identity {
		return fmt.Errorf("%q is a copy of %s, which is at %q: choose an empty directory", path, disk.OSD, old)
	}
	disk.Path = d.relative(path)
	return nil
}

// checkNewDisk refuses a path that cannot become a disk. It leaves nothing behind.
func (d Dir) checkNewDisk(settings *Settings, path string) error {
	if err := settings.checkReachable(); err != nil {
		return err
	}
	if !utf8.ValidString(path) {
		return fmt.Errorf("%q cannot be remembered, because it is not UTF-8: choose another path", path)
	}
	for _, other := range slices.Concat(d.ownPaths(settings), []string{d.absolute(settings.Mount)}, d.mountPaths()) {
		if within(other, path) {
			return fmt.Errorf("%q lies in %q, which the cluster already uses: choose a directory on another disk", path, other)
		}
		if within(path, other) {
			return fmt.Errorf("%q would hold %q, which the cluster already uses: choose an empty directory", path, other)
		}
	}
	if identity, err := osd.ReadIdentity(path); err == nil {
		return fmt.Errorf("%q is already %s of cluster %s: choose an empty directory, or empty this one if that OSD has been removed", path, identity.OSD, identity.Cluster)
	}
	entries, err := os.ReadDir(path)
	if errors.Is(err, os.ErrNotExist) {
		// A missing parent is more likely a typing error or an absent file system than a wish.
		if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil && filepath.Dir(path) != string(d) {
			return fmt.Errorf("cannot make the disk's directory in %q (%w): check the path", filepath.Dir(path), err)
		}
		return nil
	}
	if err != nil {
		return fmt.Errorf("%w: a disk is a directory, so put a file system on the device and mount it first", err)
	}
	for _, entry := range entries {
		if entry.Name() != "lost+found" {
			return fmt.Errorf("%q is not empty, since it holds %q: choose an empty directory", path, entry.Name())
		}
	}
	if err := unix.Access(path, unix.W_OK); err != nil {
		return fmt.Errorf("cannot write to the disk at %q (%w): give this user the directory", path, err)
	}
	return nil
}

// addDisk makes an empty directory an OSD, and starts it.
func (n *node) addDisk(ctx context.Context, path string) (*supervisor.Daemon, error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	// Without a quorum the disk is not even recorded, so that a later `up` does not add it by surprise.
	if err := n.prepareChangeLocked(ctx); err != nil {
		return nil, err
	}
	next := n.settings().clone()
	if index := n.dir.DiskAt(next, path); index >= 0 && next.Disks[index].Enlisted {
		return nil, fmt.Errorf("%q is the place of %s: if that disk is missing, put it back, or run `shoal disk replace %[2]s PATH`", path, next.Disks[index].OSD)
	}
	if err := n.dir.planDisk(next, path); err != nil {
		return nil, err
	}
	if err := n.updateLocked(func(s *Settings) { s.Disks = next.Disks }); err != nil {
		return nil, err
	}
	return n.runDiskLocked(ctx, n.dir.DiskAt(next, path))
}

// prepareChangeLocked makes sure that there is a quorum, and that this machine may run daemons.
func (n *node) prepareChangeLocked(ctx context.Context) error {
	config, err := n.dir.ClientConfig(n.settings(), n.Logger)
	if err != nil {
		return err
	}
	if config.Credential.Identity().Role != auth.Admin {
		return errors.New("this machine joined as a client, and may run no disk or monitor: join from another directory, with a token from plain `shoal token create`")
	}
	if err := n.fetchLocked(ctx); err != nil {
		return err
	}
	if err := n.introduceLocked(ctx); err != nil {
		return err
	}
	return n.forgetRemovedDisksLocked()
}

// runDiskLocked enlists a recorded disk if need be, and gives it a new daemon.
func (n *node) runDiskLocked(ctx context.Context, index int) (*supervisor.Daemon, error) {
	if err := n.enlistLocked(ctx, index); err != nil {
		return nil, fmt.Errorf("%w; run the same command again to finish", err)
	}
	disk := n.settings().Disks[index]
	n.daemons.Remove(disk.OSD.String())
	return n.daemons.Add(n.osdSpec(disk))
}

// enlistLocked gives a recorded disk its OSD id, format and credential. Every step can be repeated.
func (n *node) enlistLocked(ctx context.Context, index int) error {
	disk := n.settings().Disks[index]
	if disk.Enlisted {
		return nil
	}
	if err := n.registerLocked(ctx, &disk); err != nil {
		return err
	}
	if disk.Path == "" {
		disk.Path = disk.OSD.String()
	}
	if err := format(n.dir.absolute(disk.Path), n.settings().identity(disk)); err != nil {
		// With its id on record, the disk can be removed or replaced like any other.
		disk.Replaces = true
		return errors.Join(fmt.Errorf("cannot format %q for %s: %w", n.dir.absolute(disk.Path), disk.OSD, err),
			n.updateLocked(func(s *Settings) { s.Disks[index] = disk }))
	}
	credential, err := n.monitors().IssueOSD(ctx, disk.OSD)
	if err == nil {
		err = n.dir.withReserve(func() error { return credential.Save(n.dir.key(disk.OSD.String())) })
	}
	if err != nil {
		return err
	}
	disk.Enlisted, disk.Replaces = true, false
	return n.updateLocked(func(s *Settings) { s.Disks[index] = disk })
}

// registerLocked puts a disk in the map, and fills in its OSD.
func (n *node) registerLocked(ctx context.Context, disk *Disk) error {
	weight, err := n.weighLocked(ctx, *disk)
	if err != nil {
		return err
	}
	if !disk.Replaces {
		disk.Era = n.seen.Era()
		disk.OSD, _, err = n.monitors().AddOSD(ctx, osdmap.Disk{ID: disk.ID, Host: n.settings().Name, Weight: weight, Path: n.dir.shownPath(*disk)})
		return err
	}
	_, err = n.monitors().ReweightCrush(ctx, disk.OSD, weight)
	// Booting brings back only an OSD that was marked out automatically.
	if old := n.seen.OSD(disk.OSD); err == nil && !old.In() && old.WeightOnBoot == 0 {
		_, err = n.monitors().MarkIn(ctx, disk.OSD)
	}
	return err
}

// shownPath is empty for a trial disk that has no name yet. Its OSD tells the map when it boots.
func (d Dir) shownPath(disk Disk) string {
	if disk.Path == "" {
		return ""
	}
	return d.absolute(disk.Path)
}

func format(path string, identity osd.Identity) error {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	syncParents(path)
	found, err := osd.ReadIdentity(path)
	if found != identity && isOldStore(found, err, identity) {
		return fmt.Errorf("it holds an old store, which only `shoal disk replace %s PATH` erases", identity.OSD)
	}
	if errors.Is(err, osd.ErrUnformatted) {
		return osd.Format(path, identity)
	}
	if err == nil && found != identity {
		err = fmt.Errorf("it is %s of cluster %s", found.OSD, found.Cluster)
	}
	return err
}

// disowned reports whether a map says that a disk's OSD is no longer this machine's.
func (s *Settings) disowned(disk Disk, m *osdmap.Map) bool {
	record := m.OSD(disk.OSD)
	switch {
	case (!disk.Enlisted && !disk.Replaces) || record.Disk == disk.ID:
		return false
	case disk.Era < m.Era():
		// If the recovery lost the epoch that issued the id, the id is free or another disk's.
		return !record.Exists() || machineOf(m, record) != s.Name
	}
	// Within an era ids are never used twice, so even an old map is right about this.
	return disk.Era == m.Era() && int(disk.OSD) < len(m.OSDs) && !record.Exists()
}

// forgetRemovedDisksLocked stops serving the disks whose OSDs have been removed. What is on them stays.
func (n *node) forgetRemovedDisksLocked() error {
	for _, disk := range n.settings().Disks {
		if !n.settings().disowned(disk, n.seen) {
			continue
		}
		n.Logger.Info("forgetting a disk that the cluster no longer has", "osd", disk.OSD, "path", n.dir.absolute(disk.Path))
		if int(disk.OSD) >= len(n.seen.OSDs) || n.seen.OSD(disk.OSD).Exists() {
			n.Note(fmt.Sprintf("the recovered monitors have no record of the disk at %q, which was %s: it is left as it is, for `shoal store export`",
				n.dir.absolute(disk.Path), disk.OSD))
		}
		n.daemons.Remove(disk.OSD.String())
		err := n.updateLocked(func(s *Settings) {
			s.Disks = slices.DeleteFunc(s.Disks, func(other Disk) bool { return other.ID == disk.ID })
		})
		if err != nil {
			return err
		}
		for _, path := range []string{n.dir.key(disk.OSD.String()), n.dir.pullFile(disk.OSD), n.exits.instanceFile(disk.OSD)} {
			_ = os.Remove(path)
		}
	}
	return nil
}
