package node

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"shoal/cluster/osdmap"
)

const (
	settingsFile = "node.json"
	// Format 1 knew only clusters of one machine, and reads as one.
	settingsVersion = 2
)

// ErrNoCluster means that a directory has no settings file.
var ErrNoCluster = errors.New("there is no cluster")

// Settings is the content of node.json. Paths inside the directory are relative to it.
type Settings struct {
	Version int    `json:"version"`
	Cluster string `json:"cluster"`
	// Name is this machine's name in the cluster, and its host in the CRUSH map. It is empty until the
	// monitors know it.
	Name string `json:"name,omitempty"`
	Network
	Monitors []Monitor `json:"monitors"`
	Disks    []Disk    `json:"disks"`
	DiskSize uint64    `json:"disk_size"`
	Mount    string    `json:"mount"`
	NoMount  bool      `json:"no_mount"`
	// Dashboard is the address at which the dashboard listens. Unless the user fixed it, it gives way to
	// another if it is taken.
	Dashboard      string `json:"dashboard,omitempty"`
	DashboardFixed bool   `json:"dashboard_fixed,omitempty"`
	NoDashboard    bool   `json:"no_dashboard,omitempty"`
	Gateways

	// Real says that the cluster was made with disks of the user's, and Joined that another machine made it.
	Real   bool `json:"real,omitempty"`
	Joined bool `json:"joined,omitempty"`
	// Founded says that the keys and the monitors' stores are complete. No daemon has run before that.
	Founded bool `json:"founded"`
	// Furnished says that the first pool has been made, or that this machine need not make it.
	Furnished bool `json:"furnished"`
	// OneCopy says that the first pool takes writes with one copy until it has had two.
	OneCopy bool `json:"one_copy,omitempty"`
	// NoMonitor says that the operator took a working monitor off this machine, so none is to grow back.
	NoMonitor bool `json:"no_monitor,omitempty"`
	// Removed says that the cluster has revoked this machine.
	Removed bool `json:"removed,omitempty"`
}

func (s *Settings) clone() *Settings {
	copied := *s
	copied.Monitors, copied.Disks = slices.Clone(s.Monitors), slices.Clone(s.Disks)
	copied.Known, copied.Peers = slices.Clone(s.Known), slices.Clone(s.Peers)
	return &copied
}

// Monitor is a monitor on this machine.
type Monitor struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	Gossip string `json:"gossip"`
	// Pending says that the monitor is being added to a running cluster, and has no store yet.
	Pending bool `json:"pending,omitempty"`
}

func (m Monitor) daemon() string { return "mon." + m.Name }

func (m Monitor) entry() osdmap.Monitor {
	return osdmap.Monitor{Name: m.Name, Addr: m.Addr, Gossip: m.Gossip}
}

// Disk is a disk on this machine.
type Disk struct {
	ID string `json:"id"`
	// Path is empty for a trial disk until it has an OSD id to be named after.
	Path string `json:"path"`
	// Enlisted says that the disk is formatted and has its OSD id and credential. It has not served before that.
	Enlisted bool         `json:"enlisted"`
	OSD      osdmap.OSDID `json:"osd"`
	// Replaces says that the map has given the disk OSD already, though it is not enlisted.
	Replaces bool `json:"replaces,omitempty"`
	// Era is that of the map in which the disk got OSD. A recovery of the monitors since then may have lost that.
	Era uint32 `json:"era,omitempty"`
}

// DiskOf returns the position in Disks of an OSD's disk, or -1.
func (s *Settings) DiskOf(id osdmap.OSDID) int {
	return slices.IndexFunc(s.Disks, func(disk Disk) bool { return (disk.Enlisted || disk.Replaces) && disk.OSD == id })
}

// monitorAddrs lists every address at which a monitor may be found.
func (s *Settings) monitorAddrs() []string {
	addrs := slices.Concat(s.Known, s.Peers)
	for _, monitor := range s.Monitors {
		addrs = append(addrs, monitor.Addr)
	}
	slices.Sort(addrs)
	return slices.Compact(addrs)
}

// alone reports whether every monitor is on this machine, as far as it knows.
func (s *Settings) alone() bool { return len(s.Known) == 0 && len(s.Monitors) > 0 }

// Load reads the settings.
func (d Dir) Load() (*Settings, error) {
	path := d.Path(settingsFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%w in %s: make one with `shoal up`, or name another directory with --dir", ErrNoCluster, d)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the cluster's settings (%w): check --dir, and run as the user who owns it", err)
	}
	settings := new(Settings)
	err = json.Unmarshal(text, settings)
	if settings.Version > settingsVersion {
		return nil, fmt.Errorf("%q has format %d, and this shoal reads up to %d: use a newer shoal", path, settings.Version, settingsVersion)
	}
	if err == nil && (settings.Version < 1 || settings.Cluster == "" || (len(settings.Monitors) == 0 && settings.Name == "")) {
		err = errors.New("it lacks a version, a cluster or monitors")
	}
	if err != nil {
		return nil, fmt.Errorf("%q is damaged (%w): mend it or restore it from a backup", path, err)
	}
	return settings, nil
}

// save replaces the settings atomically and durably, unless they are as they were.
func (d Dir) save(settings *Settings) error {
	settings.Version = settingsVersion
	text, err := json.MarshalIndent(settings, "", "  ")
	if err != nil {
		return err
	}
	text = append(text, '\n')
	if stored, _ := os.ReadFile(d.Path(settingsFile)); bytes.Equal(stored, text) {
		return nil
	}
	draft := d.Path(settingsFile + ".new")
	err = d.withReserve(func() error {
		if err := os.WriteFile(draft, text, 0o600); err != nil {
			return err
		}
		if err := syncPath(draft); err != nil {
			return err
		}
		return os.Rename(draft, d.Path(settingsFile))
	})
	if err == nil {
		err = syncPath(string(d))
	}
	if err != nil {
		return fmt.Errorf("cannot save the cluster's settings: %w", err)
	}
	return nil
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// syncParents makes the names that lead to a new directory durable, as far as this user may read them.
// A file system that cannot sync a directory is one in which nothing was just made.
func syncParents(path string) {
	for parent := filepath.Dir(path); parent != path; path, parent = parent, filepath.Dir(parent) {
		_ = syncPath(parent)
	}
}

// MountPoint returns where the supervisor mounts, or "" if it does not.
func (d Dir) MountPoint(settings *Settings) string {
	if settings.NoMount {
		return ""
	}
	return d.absolute(settings.Mount)
}
