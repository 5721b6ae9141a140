package node

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/google/uuid"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/fs/mount"
	"shoal/monitor"
)

// The shape of a trial cluster.
const (
	DefaultOSDs     = 4
	DefaultMonitors = 3
	MaxTrialOSDs    = 64
	MaxMonitors     = 7
)

// Wishes are the flags of `shoal up`. What is zero or nil was not given, and stays as it was.
type Wishes struct {
	OSDs, Monitors int
	DiskSize       *uint64
	// Mount is an absolute path.
	Mount   string
	NoMount *bool
}

// Claim locks a directory for Run and records the wishes, founding a trial cluster if there is none.
func (d Dir) Claim(wishes Wishes) (lock *os.File, err error) {
	// Trying the wishes first leaves no trace of an `up` that could never work.
	if _, err := d.plan(wishes); err != nil {
		return nil, err
	}
	if err := d.prepare(); err != nil {
		return nil, err
	}
	if lock, err = d.lock(); err != nil {
		return nil, err
	}
	settings, err := d.plan(wishes)
	if err == nil {
		err = makeMountPoint(d.MountPoint(settings))
	}
	if err == nil {
		err = d.save(settings)
	}
	if err == nil && !settings.Founded {
		err = d.found(settings)
	}
	if err != nil {
		lock.Close()
		return nil, err
	}
	return lock, nil
}

// makeMountPoint finds out about a path that cannot serve before it is remembered.
func makeMountPoint(path string) error {
	if path == "" || mount.IsMounted(path) {
		return nil
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return fmt.Errorf("cannot make the mount point (%w): choose another with --mount", err)
	}
	return nil
}

func (d Dir) plan(wishes Wishes) (*Settings, error) {
	settings, err := d.Load()
	if errors.Is(err, ErrNoCluster) {
		settings, err = d.planTrial(cmp.Or(wishes.OSDs, DefaultOSDs), cmp.Or(wishes.Monitors, DefaultMonitors))
	}
	switch {
	case err != nil:
		return nil, err
	case wishes.OSDs != 0 && wishes.OSDs != len(settings.Disks):
		return nil, fmt.Errorf("--osds shapes only a new cluster, and the one in %s has %d: leave it out, and grow with `shoal disk add`", d, len(settings.Disks))
	case wishes.Monitors != 0 && wishes.Monitors != len(settings.Monitors):
		return nil, fmt.Errorf("--mons shapes only a new cluster, and the one in %s has %d: leave it out", d, len(settings.Monitors))
	}
	if wishes.DiskSize != nil {
		settings.DiskSize = *wishes.DiskSize
	}
	if wishes.Mount != "" {
		settings.Mount, settings.NoMount = d.relative(wishes.Mount), false
	}
	if wishes.NoMount != nil {
		settings.NoMount = *wishes.NoMount
	}
	if settings.NoMount {
		return settings, nil
	}
	if err := mount.Check(); err != nil {
		return nil, fmt.Errorf("%w; or go without a mount: `shoal up --no-mount`", err)
	}
	return settings, d.CheckMountPoint(settings, d.absolute(settings.Mount))
}

func (d Dir) planTrial(osds, monitors int) (*Settings, error) {
	entries, _ := os.ReadDir(string(d))
	keys, _ := os.ReadDir(d.Path("keys"))
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, "mon.") || strings.HasPrefix(name, "osd.") || (name == "keys" && len(keys) > 0) {
			return nil, fmt.Errorf("%s holds %q but no %s: restore that file, or choose another directory with --dir", d, name, settingsFile)
		}
	}
	addrs, err := freeAddrs(2 * monitors)
	if err != nil {
		return nil, err
	}
	settings := &Settings{Version: settingsVersion, Cluster: uuid.NewString(), Mount: "mnt"}
	for index := range monitors {
		settings.Monitors = append(settings.Monitors, Monitor{string(rune('a' + index)), addrs[2*index], addrs[2*index+1]})
	}
	for range osds {
		settings.Disks = append(settings.Disks, Disk{ID: uuid.NewString()})
	}
	return settings, nil
}

// found makes the keys and the monitors' stores. No key has been used yet, so each attempt makes new ones.
func (d Dir) found(settings *Settings) error {
	syncParents(string(d))
	authority, err := auth.NewAuthority(settings.Cluster)
	if err != nil {
		return err
	}
	if err := authority.Save(d.key("authority")); err != nil {
		return err
	}
	if err := d.issue(auth.Admin, adminName); err != nil {
		return err
	}
	initial := monitor.Initial{Cluster: settings.Cluster, Settings: map[string]string{osdmap.DownOutInterval.Name: trialDownOutInterval}}
	for _, member := range settings.Monitors {
		initial.Monitors = append(initial.Monitors, osdmap.Monitor{Name: member.Name, Addr: member.Addr, Gossip: member.Gossip})
	}
	for _, member := range settings.Monitors {
		name := member.daemon()
		if err := d.issue(auth.Monitor, name); err != nil {
			return err
		}
		initial.Name = member.Name
		if err := monitor.Format(d.Path(name), initial); err != nil {
			return fmt.Errorf("cannot make %s: %w", name, err)
		}
	}
	settings.Founded = true
	return d.save(settings)
}

func (d Dir) issue(role auth.Role, name string) error {
	authority, err := auth.LoadAuthority(d.key("authority"))
	if err != nil {
		return err
	}
	credential, err := authority.Issue(auth.Identity{Role: role, Name: name})
	if err != nil {
		return err
	}
	return credential.Save(d.key(name))
}
