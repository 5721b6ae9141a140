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

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/crush"
	"shoal/pg/osd"
)

// enlistLocked gives a recorded disk its OSD id, format and credential. Every step can be repeated.
func (n *node) enlistLocked(ctx context.Context, disk *Disk) error {
	if disk.Enlisted {
		return nil
	}
	id, _, err := n.monitors.AddOSD(ctx, osdmap.Disk{ID: disk.ID, Host: hostName(), Weight: crush.One})
	if err != nil {
		return err
	}
	if disk.Path == "" {
		disk.Path = id.String()
	}
	path, identity := n.dir.absolute(disk.Path), osd.Identity{Cluster: n.settings.Cluster, OSD: id, Disk: disk.ID}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	syncParents(path)
	found, err := osd.ReadIdentity(path)
	if errors.Is(err, osd.ErrUnformatted) {
		found, err = identity, osd.Format(path, identity)
	}
	if err == nil && found != identity {
		err = fmt.Errorf("it is %s of cluster %s", found.OSD, found.Cluster)
	}
	if err != nil {
		return fmt.Errorf("cannot format %q: %w", path, err)
	}
	if err := n.dir.issue(auth.OSD, id.String()); err != nil {
		return err
	}
	disk.OSD, disk.Enlisted = id, true
	if err := n.dir.save(n.settings); err != nil {
		disk.Enlisted = false
		return err
	}
	return nil
}

// hostName returns this machine's name in the letters that a CRUSH map allows.
func hostName() string {
	name, _ := os.Hostname()
	if _, err := crush.New().WithDevice(0, crush.One, "", name); err != nil || name == "" {
		return "localhost"
	}
	return name
}

// addDisk makes an empty directory an OSD, and starts it.
func (n *node) addDisk(ctx context.Context, path string) (*supervisor.Daemon, error) {
	ctx, cancel := context.WithTimeout(ctx, QuorumPatience)
	defer cancel()
	// Without a quorum the disk is not even recorded, so that a later `up` does not add it by surprise.
	if _, err := n.monitors.Map(ctx); err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	disks := n.settings.Disks
	index := slices.IndexFunc(disks, func(disk Disk) bool { return resolved(n.dir.absolute(disk.Path)) == resolved(path) && disk.Path != "" })
	if index >= 0 && disks[index].Enlisted {
		return nil, fmt.Errorf("%q is the place of %s: if that disk is missing, put it back, or add the new one at another path", path, disks[index].OSD)
	}
	if index < 0 {
		if err := n.checkNewDiskLocked(path); err != nil {
			return nil, err
		}
		index, n.settings.Disks = len(disks), append(disks, Disk{ID: uuid.NewString(), Path: n.dir.relative(path)})
		if err := n.dir.save(n.settings); err != nil {
			n.settings.Disks = disks
			return nil, err
		}
	}
	if err := n.enlistLocked(ctx, &n.settings.Disks[index]); err != nil {
		return nil, fmt.Errorf("%w; run the same command again to finish adding the disk", err)
	}
	return n.daemons.Add(n.osdSpec(n.settings.Disks[index]))
}

func (n *node) checkNewDiskLocked(path string) error {
	if !utf8.ValidString(path) {
		return fmt.Errorf("%q cannot be remembered, because it is not UTF-8: choose another path", path)
	}
	taken := append(n.dir.ownPaths(n.settings), n.dir.absolute(n.settings.Mount))
	for _, other := range append(taken, n.dir.mountPaths()...) {
		if within(other, path) {
			return fmt.Errorf("%q lies in %q, which the cluster already uses: choose a directory on another disk", path, other)
		}
	}
	if identity, err := osd.ReadIdentity(path); err == nil {
		return fmt.Errorf("%q is already %s of cluster %s: choose an empty directory", path, identity.OSD, identity.Cluster)
	}
	// A missing parent is more likely a typing error or an absent file system than a wish.
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return fmt.Errorf("cannot make the disk's directory (%w): check the path", err)
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return fmt.Errorf("%w: a disk is a directory, so put a file system on the device and mount it first", err)
	}
	for _, entry := range entries {
		if entry.Name() != "lost+found" {
			return fmt.Errorf("%q is not empty, since it holds %q: choose an empty directory", path, entry.Name())
		}
	}
	probe, err := os.CreateTemp(path, "probe")
	if err != nil {
		return fmt.Errorf("cannot write to the disk (%w): give this user the directory", err)
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// ownPaths lists the directories in which this machine keeps state.
func (d Dir) ownPaths(settings *Settings) []string {
	paths := []string{d.Path("keys"), d.Path("logs"), d.Path("run")}
	for _, monitor := range settings.Monitors {
		paths = append(paths, d.Path(monitor.daemon()))
	}
	for _, disk := range settings.Disks {
		if disk.Path != "" {
			paths = append(paths, d.absolute(disk.Path))
		}
	}
	return paths
}

// within reports whether inner is outer or lies below it.
func within(outer, inner string) bool {
	path, err := filepath.Rel(resolved(outer), resolved(inner))
	return err == nil && filepath.IsLocal(path)
}

// resolved follows the symbolic links in an absolute path, as far as the path exists. It uses readlink
// alone, because a stat would wait for a mount whose cluster is down.
func resolved(path string) string {
	const maxLinks = 40
	links := 0
	var follow func(path string) string
	follow = func(path string) string {
		if path == filepath.Dir(path) {
			return path
		}
		parent := follow(filepath.Dir(path))
		path = filepath.Join(parent, filepath.Base(path))
		target, err := os.Readlink(path)
		if err != nil || links == maxLinks {
			return path
		}
		links++
		return follow(filepath.Clean(Dir(parent).absolute(target)))
	}
	return follow(path)
}
