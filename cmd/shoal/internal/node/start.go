package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
)

// What a trial cluster is furnished with.
const (
	TrialPool            = "data"
	trialPGs             = 64
	trialDownOutInterval = "30"
)

const (
	// startAttempts lets a daemon outwait a predecessor that is still dying before it counts as failed.
	startAttempts = 4
	// startPatience bounds each wait while starting.
	startPatience = 30 * time.Second
	// degradedPatience replaces it for the PGs when an OSD has failed, since they may never become active.
	degradedPatience = 8 * time.Second
)

// start brings the cluster up. It fails without a quorum or a mount. Missing OSDs and inactive PGs are only
// noted, because mending them takes a running cluster.
func (n *node) start(ctx context.Context) error {
	for _, note := range n.dir.clearDeadMounts() {
		n.Note(note)
	}
	if err := n.startMonitors(ctx); err != nil {
		return err
	}
	osds, err := n.startOSDs(ctx)
	if err != nil {
		return err
	}
	patience := startPatience
	if !n.awaitOSDs(ctx, osds) {
		patience = degradedPatience
	}
	if err := n.furnish(ctx); err != nil {
		return err
	}
	if !n.settings.NoMount {
		if err := n.startMount(ctx); err != nil {
			return err
		}
	}
	close(n.started)
	n.awaitActive(ctx, patience)
	return nil
}

func (n *node) startMonitors(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	var daemons []*supervisor.Daemon
	for _, monitor := range n.settings.Monitors {
		daemon, err := n.daemons.Add(n.monitorSpec(monitor))
		if err != nil {
			return err
		}
		daemons = append(daemons, daemon)
	}
	var failures []error
	for _, daemon := range daemons {
		if err := daemon.Await(ctx, startAttempts); err != nil {
			failures = append(failures, err)
		}
	}
	if 2*len(failures) >= len(daemons) {
		return fmt.Errorf("too few monitors started for a quorum:\n%w", errors.Join(failures...))
	}
	for _, failure := range failures {
		n.Note(failure.Error())
	}
	_, err := n.monitors.Map(ctx)
	return err
}

func (n *node) startOSDs(ctx context.Context) ([]*supervisor.Daemon, error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	var daemons []*supervisor.Daemon
	for index := range n.settings.Disks {
		disk := &n.settings.Disks[index]
		if err := n.enlistLocked(ctx, disk); err != nil {
			if !n.settings.Furnished {
				return nil, err
			}
			n.Note(fmt.Sprintf("a disk was left half added: %v; finish with `shoal disk add`", err))
			continue
		}
		n.exits.reportLeftover(disk.OSD)
		daemon, err := n.daemons.Add(n.osdSpec(*disk))
		if err != nil {
			return nil, err
		}
		daemons = append(daemons, daemon)
	}
	return daemons, nil
}

func (n *node) awaitOSDs(ctx context.Context, osds []*supervisor.Daemon) (allUp bool) {
	limited, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	if current, err := n.monitors.Map(limited); err == nil && current.Flags.Has(osdmap.NoUp) {
		n.Note("the OSDs stay down while noup is set: clear it with `shoal osd unset noup`")
		return false
	}
	allUp = true
	for _, daemon := range osds {
		if err := awaitDaemon(limited, daemon); err != nil && ctx.Err() == nil {
			n.Note(err.Error())
			allUp = false
		}
	}
	return allUp
}

// errSlow means that a daemon runs, but is not ready yet.
var errSlow = errors.New("has started but is not ready yet")

func awaitDaemon(ctx context.Context, daemon *supervisor.Daemon) error {
	err := daemon.Await(ctx, startAttempts)
	if status := daemon.Status(); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%s %w: see `shoal status` and %s", status.Name, errSlow, status.Log)
	}
	return err
}

// furnish comes after the OSDs have booted, so that each new PG peers once.
func (n *node) furnish(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.settings.Furnished {
		return nil
	}
	pool := osdmap.Pool{Name: TrialPool, Size: min(osdmap.DefaultPoolSize, len(n.settings.Disks)), PGNum: trialPGs}
	if _, _, err := n.monitors.CreatePool(ctx, pool); err != nil && !errors.Is(err, osdmap.ErrPoolExists) {
		return err
	}
	n.settings.Furnished = true
	return n.dir.save(n.settings)
}

func (n *node) startMount(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	daemon, err := n.daemons.Add(n.mountSpec())
	if err != nil {
		return err
	}
	if err := awaitDaemon(ctx, daemon); err != nil {
		return fmt.Errorf("%w; `shoal up` also takes --mount PATH or --no-mount", err)
	}
	return nil
}

func (n *node) awaitActive(ctx context.Context, patience time.Duration) {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for limited.Err() == nil {
		if status, err := n.monitors.Status(limited); err == nil && status.Active() {
			return
		}
		time.Sleep(2 * pollInterval)
	}
	if ctx.Err() == nil {
		n.Note("some PGs are not active, and I/O to them waits: `shoal health detail` says why")
	}
}
