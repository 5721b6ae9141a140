// Package node is one machine's part of a cluster: its state directory, the making or joining of a cluster,
// the daemons that `shoal up` runs, and the control socket through which other commands reach them.
//
// Machines never command each other. Each follows the map, and starts or forgets its own daemons to match.
//
//	DIR/node.json   what this machine runs    DIR/mon.NAME, DIR/osd.ID   monitors and trial disks
//	DIR/keys        authority, credentials    DIR/logs                   a file per daemon
//	DIR/run         lock, socket, mounts      DIR/mnt                    the default mount point
//
// Only the holder of the lock changes node.json. Each step of creation is recorded there before anything
// relies on it, so creation can be cut short and run again, and nothing that has ever served is formatted.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cmd/shoal/internal/display"
)

const (
	adminName = "admin"
	// serviceDir comes with the package. Root's commands go there, unless root has a cluster of its own.
	serviceDir = "/var/lib/shoal"
)

// Dir is the absolute path of a state directory.
type Dir string

// ChooseDir returns the directory given, or else $SHOAL_DIR, or else this user's default.
func ChooseDir(given string) (Dir, error) {
	if given == "" {
		given = os.Getenv("SHOAL_DIR")
	}
	if given == "" {
		data := os.Getenv("XDG_DATA_HOME")
		if !filepath.IsAbs(data) {
			home, err := os.UserHomeDir()
			if err != nil {
				return "", fmt.Errorf("there is no default directory (%w): pass --dir", err)
			}
			data = filepath.Join(home, ".local", "share")
		}
		given = filepath.Join(data, "shoal")
		if os.Geteuid() == 0 && exists(serviceDir) && !exists(filepath.Join(given, settingsFile)) {
			given = serviceDir
		}
	}
	path, err := filepath.Abs(given)
	return Dir(path), err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (d Dir) String() string { return display.Name(string(d)) }

// Path returns a path inside the directory.
func (d Dir) Path(parts ...string) string { return filepath.Join(string(d), filepath.Join(parts...)) }

// Log returns the log file of a daemon.
func (d Dir) Log(name string) string { return d.Path("logs", name+".log") }

func (d Dir) key(name string) string { return d.Path("keys", name+".key") }

// relative spells a path inside the directory without it, so that the directory can be moved.
func (d Dir) relative(path string) string {
	if inner, err := filepath.Rel(string(d), path); err == nil && filepath.IsLocal(inner) {
		return inner
	}
	return path
}

func (d Dir) absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return d.Path(path)
}

// prepare leaves the directory itself open to others, since the mount is reached through it.
func (d Dir) prepare() error {
	err := os.MkdirAll(string(d), 0o755)
	for _, private := range []string{"keys", "logs", "run/mounts"} {
		if err == nil {
			err = os.MkdirAll(d.Path(private), 0o700)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot use %s (%w): choose another directory with --dir", d, err)
	}
	return nil
}

// ErrNotRunning means that no supervisor runs in a directory.
var ErrNotRunning = errors.New("not running")

// ErrRemoved means that the cluster has revoked this machine.
var ErrRemoved = errors.New("has been removed from the cluster")

func (d Dir) removed(settings *Settings) error {
	return fmt.Errorf("this machine, %s, %w, and runs nothing: to join again, run `shoal up --join TOKEN` with a new token and empty disks",
		display.Name(settings.Name), ErrRemoved)
}

// Running returns the settings of a directory whose supervisor runs.
func (d Dir) Running() (*Settings, error) {
	settings, err := d.Load()
	if err != nil {
		return nil, err
	}
	switch held, err := d.locked(); {
	case err != nil:
		return nil, err
	case settings.Removed:
		return nil, d.removed(settings)
	case !held:
		return nil, fmt.Errorf("the cluster in %s is %w: start it with `shoal up`", d, ErrNotRunning)
	}
	return settings, nil
}

// ClientConfig says how to reach the cluster with this machine's credential.
func (d Dir) ClientConfig(settings *Settings, logger *slog.Logger) (client.Config, error) {
	credential, err := auth.LoadCredential(d.key(adminName))
	if err != nil {
		return client.Config{}, fmt.Errorf("cannot read this machine's credential: %w", err)
	}
	return client.Config{Monitors: settings.monitorAddrs(), Credential: credential, Logger: logger}, nil
}

// Connect is client.Connect with a bound on the wait for a quorum.
func Connect(ctx context.Context, config client.Config) (*client.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, QuorumPatience)
	defer cancel()
	return client.Connect(ctx, config)
}
