package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"shoal/cluster/osdmap"
)

const (
	settingsFile    = "node.json"
	settingsVersion = 1
)

// ErrNoCluster means that a directory has no settings file.
var ErrNoCluster = errors.New("there is no cluster")

// Settings is the content of node.json. Paths inside the directory are relative to it.
type Settings struct {
	Version  int       `json:"version"`
	Cluster  string    `json:"cluster"`
	Monitors []Monitor `json:"monitors"`
	Disks    []Disk    `json:"disks"`
	DiskSize uint64    `json:"disk_size"`
	Mount    string    `json:"mount"`
	NoMount  bool      `json:"no_mount"`
	// Dashboard is the address at which the dashboard listens.
	Dashboard string `json:"dashboard,omitempty"`

	// Founded says that the keys and the monitors' stores are complete. No daemon has run before that.
	Founded bool `json:"founded"`
	// Furnished says that the trial pool has been made.
	Furnished bool `json:"furnished"`
}

// Monitor is a monitor on this machine.
type Monitor struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	Gossip string `json:"gossip"`
}

func (m Monitor) daemon() string { return "mon." + m.Name }

// Disk is a disk on this machine.
type Disk struct {
	ID string `json:"id"`
	// Path is empty for a trial disk until it has an OSD id to be named after.
	Path string `json:"path"`
	// Enlisted says that the disk is formatted and has its OSD id and credential. It has not served before that.
	Enlisted bool         `json:"enlisted"`
	OSD      osdmap.OSDID `json:"osd"`
}

func (s *Settings) monitorAddrs() []string {
	var addrs []string
	for _, monitor := range s.Monitors {
		addrs = append(addrs, monitor.Addr)
	}
	return addrs
}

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
	if err == nil && (settings.Version < 1 || settings.Cluster == "" || len(settings.Monitors) == 0) {
		err = errors.New("it lacks a version, a cluster or monitors")
	}
	if err != nil {
		return nil, fmt.Errorf("%q is damaged (%w): mend it or restore it from a backup", path, err)
	}
	return settings, nil
}

// save replaces the settings atomically and durably.
func (d Dir) save(settings *Settings) error {
	text, err := json.MarshalIndent(settings, "", "  ")
	if err != nil {
		return err
	}
	draft := d.Path(settingsFile + ".new")
	if err = os.WriteFile(draft, append(text, '\n'), 0o600); err == nil {
		err = syncPath(draft)
	}
	if err == nil {
		err = os.Rename(draft, d.Path(settingsFile))
	}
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
