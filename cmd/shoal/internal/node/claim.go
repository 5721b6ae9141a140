package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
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
	// Mount and Disks are absolute paths.
	Mount   string
	NoMount *bool
	Disks   []string
	Move
	// Dashboard is an address, DashboardOn or DashboardOff.
	Dashboard string
	Gateways
	// Token is used by Claim and kept nowhere.
	Token *auth.Token
}

// Move holds the wishes about addresses, which a running machine can follow too.
type Move struct {
	Listen string   `json:"listen"`
	Peers  []string `json:"peers"`
}

func (m Move) apply(settings *Settings) error {
	if m.Listen != "" {
		if err := settings.listenAt(m.Listen); err != nil {
			return err
		}
	}
	if m.Peers != nil {
		return settings.lookAt(m.Peers)
	}
	return nil
}

// Claim locks a directory for Run and records the wishes. If there is no cluster it founds or joins one.
func (d Dir) Claim(ctx context.Context, wishes Wishes) (lock *os.File, err error) {
	if held, _ := d.locked(); !held {
		// Trying the wishes first leaves no trace of an `up` that could never work.
		if _, err := d.plan(wishes); err != nil {
			return nil, err
		}
	}
	if err := d.prepare(); err != nil {
		return nil, err
	}
	if lock, err = d.lock(); err != nil {
		return nil, err
	}
	if err := d.record(ctx, wishes); err != nil {
		lock.Close()
		return nil, err
	}
	return lock, nil
}

func (d Dir) record(ctx context.Context, wishes Wishes) error {
	d.keepReserve()
	settings, err := d.plan(wishes)
	if err == nil {
		err = makeMountPoint(d.MountPoint(settings))
	}
	if err == nil && settings.Joined && !settings.Founded {
		err = d.join(ctx, settings, wishes.Token)
	}
	if err == nil {
		err = d.save(settings)
	}
	if err == nil && !settings.Founded {
		err = d.found(settings)
	}
	return err
}

// SuitsRunning reports whether the wishes ask a running machine for nothing but disks and addresses.
func (d Dir) SuitsRunning(settings *Settings, wishes Wishes) bool {
	return wishes.OSDs == 0 && wishes.Monitors == 0 && wishes.Dashboard == "" && wishes.Gateways == Gateways{} &&
		(wishes.DiskSize == nil || *wishes.DiskSize == settings.DiskSize) &&
		(wishes.Mount == "" || wishes.Mount == d.MountPoint(settings)) &&
		(wishes.NoMount == nil || *wishes.NoMount == settings.NoMount) &&
		(wishes.Token == nil || d.belongsWith(wishes.Token))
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
	switch {
	case errors.Is(err, ErrNoCluster):
		if err = d.checkUnused(wishes.Token != nil); err == nil {
			settings, err = planNew(wishes)
		}
	case err != nil:
	case settings.Removed && wishes.Token != nil:
		settings, err = planNew(wishes)
	default:
		err = d.planAgain(settings, wishes)
	}
	if err != nil {
		return nil, err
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
	settings.placeDashboard(wishes.Dashboard)
	if err := settings.follow(wishes.Gateways); err != nil {
		return nil, err
	}
	for _, path := range wishes.Disks {
		if err := d.planDisk(settings, path); err != nil {
			return nil, err
		}
	}
	if settings.NoMount {
		return settings, nil
	}
	if err := mount.Check(); err != nil {
		return nil, fmt.Errorf("%w; or go without a mount: `shoal up --no-mount`", err)
	}
	return settings, d.CheckMountPoint(settings, d.absolute(settings.Mount))
}

func (d Dir) planAgain(settings *Settings, wishes Wishes) error {
	switch {
	case settings.Removed:
		return d.removed(settings)
	case wishes.OSDs != 0 && wishes.OSDs != len(settings.Disks):
		return fmt.Errorf("--osds shapes only a new cluster, and the one in %s has %d: leave it out, and grow with `shoal disk add`", d, len(settings.Disks))
	case wishes.Monitors != 0 && wishes.Monitors != len(settings.Monitors) && settings.alone():
		return fmt.Errorf("--mons shapes only a new cluster, and the one in %s has %d: leave it out, and grow with `shoal mon add`", d, len(settings.Monitors))
	case wishes.Token != nil && !d.belongsWith(wishes.Token):
		return fmt.Errorf("%s belongs to cluster %s, and the token is for another: choose a new directory with --dir", d, settings.Cluster)
	}
	// A service file goes on naming the address that the machine has lost.
	if host, _, _ := splitAddress(wishes.Listen); host != "" && (host == settings.Listen || host == settings.Given) {
		if _, _, err := findLocal(host, attachments()); err != nil {
			wishes.Listen = ""
		}
	}
	return wishes.apply(settings)
}

// checkUnused refuses a directory that has lost its settings. A join that was cut short leaves only keys of its own.
func (d Dir) checkUnused(joining bool) error {
	entries, _ := os.ReadDir(string(d))
	keys, _ := os.ReadDir(d.Path("keys"))
	keys = slices.DeleteFunc(keys, func(key os.DirEntry) bool {
		return strings.HasSuffix(key.Name(), ".pending") || (joining && key.Name() == filepath.Base(d.key(adminName)))
	})
	for _, entry := range entries {
		if name := entry.Name(); isDaemonFolder(name) || (name == "keys" && len(keys) > 0) {
			return fmt.Errorf("%s holds %q but no %s: restore that file, or choose another directory with --dir", d, name, settingsFile)
		}
	}
	return nil
}

func isDaemonFolder(name string) bool {
	return strings.HasPrefix(name, "mon.") || strings.HasPrefix(name, "osd.")
}

func planNew(wishes Wishes) (*Settings, error) {
	settings := &Settings{Cluster: uuid.NewString(), Mount: "mnt", Real: wishes.Disks != nil}
	osds, monitors := cmp.Or(wishes.OSDs, DefaultOSDs), cmp.Or(wishes.Monitors, DefaultMonitors)
	if wishes.Token != nil {
		settings.Known, settings.Joined = wishes.Token.Monitors, true
		osds, monitors = 0, 0
	} else if settings.Real {
		osds, monitors = 0, cmp.Or(wishes.Monitors, 1)
	}
	if err := wishes.apply(settings); err != nil {
		return nil, err
	}
	for index := range monitors {
		monitor, err := settings.placeMonitor(string(rune('a' + index)))
		if err != nil {
			return nil, err
		}
		settings.Monitors = append(settings.Monitors, monitor)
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
	if err := d.issue(authority, auth.Admin, adminName); err != nil {
		return err
	}
	initial := monitor.Initial{Cluster: settings.Cluster}
	if !settings.Real {
		initial.Settings = map[string]string{osdmap.DownOutInterval.Name: trialDownOutInterval}
	}
	for _, member := range settings.Monitors {
		initial.Monitors = append(initial.Monitors, member.entry())
	}
	for _, member := range settings.Monitors {
		name := member.daemon()
		if err := d.issue(authority, auth.Monitor, name); err != nil {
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

func (d Dir) issue(authority *auth.Authority, role auth.Role, name string) error {
	credential, err := authority.Issue(auth.Identity{Role: role, Name: name})
	if err != nil {
		return err
	}
	return credential.Save(d.key(name))
}
