package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/crush"
)

// joinPatience covers an election and a slow handshake.
const joinPatience = 9 * time.Second

// join spends a token on this machine's credential. Until the settings are saved, it can be run again.
func (d Dir) join(ctx context.Context, settings *Settings, token *auth.Token) error {
	if err := d.setAsideRemoved(); err != nil {
		return err
	}
	syncParents(string(d))
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	joined, err := monclient.Join(ctx, token, hostName(), d.key(adminName))
	if err != nil {
		return fmt.Errorf("cannot join: %w", err)
	}
	if joined.Credential.Identity().Role != auth.Admin && len(settings.Disks) > 0 {
		return errors.New("the token admits a client, which has no disks: run the same command without --disk")
	}
	settings.Cluster = joined.Credential.Identity().Cluster
	settings.Name, settings.Founded, settings.Known = joined.Name, true, settings.others(joined.Monitors)
	return nil
}

// belongsWith reports whether this machine is in the cluster that made a token.
func (d Dir) belongsWith(token *auth.Token) bool {
	credential, err := auth.LoadCredential(d.key(adminName))
	return err == nil && token.Covers(credential)
}

// setAsideRemoved moves what a removed machine had out of the way of its new life. The settings go last,
// so that it can be run again.
func (d Dir) setAsideRemoved() error {
	if settings, err := d.Load(); err != nil || !settings.Removed {
		return nil
	}
	aside, err := os.MkdirTemp(string(d), "removed-")
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(string(d))
	for _, entry := range entries {
		if name := entry.Name(); err == nil && (isDaemonFolder(name) || name == "keys") {
			err = os.Rename(d.Path(name), Dir(aside).Path(name))
		}
	}
	if err == nil {
		err = os.Rename(d.Path(settingsFile), Dir(aside).Path(settingsFile))
	}
	if err != nil {
		return fmt.Errorf("cannot set aside what this machine had before it was removed: %w", err)
	}
	return d.prepare()
}

// hostName returns this machine's name in the letters that a CRUSH map allows.
func hostName() string {
	name, _ := os.Hostname()
	if _, err := crush.New().WithDevice(0, crush.One, "", name); err != nil || name == "" || name == adminName {
		return "localhost"
	}
	return name
}

// introduceLocked gives the machine that founded the cluster its name. One that has disks already keeps
// the name under which they were added.
func (n *node) introduceLocked(ctx context.Context) error {
	if n.settings().Name != "" {
		return nil
	}
	name := hostName()
	for _, disk := range n.settings().Disks {
		if host := n.seen.Host(disk.OSD); host != "" && disk.Enlisted {
			name = host
			break
		}
	}
	if _, err := n.monitors().NameMachine(ctx, name); err != nil {
		return err
	}
	return n.updateLocked(func(s *Settings) { s.Name = name })
}
