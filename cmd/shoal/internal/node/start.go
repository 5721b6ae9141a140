package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
)

// What a new cluster is furnished with.
const (
	TrialPool            = "data"
	firstPoolPGs         = 64
	trialDownOutInterval = "30"
)

const (
	// startAttempts lets a daemon outwait a predecessor that is still dying before it counts as failed.
	startAttempts = 4
	// startPatience bounds each wait while starting.
	startPatience = 30 * time.Second
	// degradedPatience replaces it for the PGs when an OSD is down, since they may never become active.
	degradedPatience = 8 * time.Second
	// companyPatience replaces it for a quorum that takes other machines, which may not be running.
	companyPatience = 5 * time.Second
)

// start brings the machine up, and calls Ready. It fails if no monitor of a cluster that is all here can
// start, or without a mount. Anything else is only noted, because mending it takes running daemons.
func (n *node) start(ctx context.Context) error {
	for _, note := range n.dir.clearDeadMounts() {
		n.Note(note)
	}
	settings := n.settings()
	trouble, err := n.startMonitors(ctx)
	if err != nil {
		return err
	}
	if trouble == nil {
		patience := companyPatience
		if settings.alone() || !settings.Furnished {
			patience = startPatience
		}
		trouble = n.awaitQuorum(ctx, patience)
	}
	if trouble != nil && (ctx.Err() != nil || errors.Is(trouble, auth.ErrRevoked) || !settings.Furnished) {
		return trouble
	}
	osds, err := n.startOSDs(ctx, trouble == nil)
	if err != nil {
		return err
	}
	if !settings.NoDashboard {
		if _, err := n.daemons.Add(n.dashboardSpec(settings)); err != nil {
			return err
		}
	}
	if trouble != nil {
		return n.startWithoutQuorum(trouble)
	}
	patience := startPatience
	if !n.awaitOSDs(ctx, osds) {
		patience = degradedPatience
	}
	if err := n.furnish(ctx); err != nil {
		return err
	}
	if err := n.startFrontEnds(ctx); err != nil {
		return err
	}
	close(n.started)
	if settings.Joined && !settings.Furnished && len(osds) > 0 {
		n.awaitGrowth(ctx)
	}
	n.awaitActive(ctx, patience)
	if ctx.Err() == nil {
		n.Ready(nil)
	}
	return nil
}

func (n *node) startWithoutQuorum(trouble error) error {
	if !n.settings().NoMount {
		if _, err := n.daemons.Add(n.mountSpec(n.settings())); err != nil {
			return err
		}
	}
	if _, err := n.addGateways(); err != nil {
		return err
	}
	close(n.started)
	if n.settings().alone() {
		n.Ready(fmt.Errorf("%w\nThe daemons are left running: if the missing monitors are lost for good, run `shoal mon recover`", trouble))
		return nil
	}
	n.Note(describeWait(trouble))
	n.Ready(nil)
	return nil
}

func describeWait(err error) string {
	return fmt.Sprintf("%v\nThis machine is running, and serves and mounts as soon as there is a quorum. "+
		"If every monitor has a new address, name one with `shoal up --peer ADDR`; if too many are lost for good, see `shoal mon recover --help`.", err)
}

// startMonitors returns trouble if the monitors that did start are certainly too few.
func (n *node) startMonitors(ctx context.Context) (trouble, err error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	var daemons []*supervisor.Daemon
	for _, monitor := range n.settings().Monitors {
		if monitor.Pending {
			continue
		}
		daemon, err := n.daemons.Add(n.monitorSpec(monitor))
		if err != nil {
			return nil, err
		}
		daemons = append(daemons, daemon)
	}
	var failures []error
	for _, daemon := range daemons {
		if err := daemon.Await(ctx, startAttempts); err != nil {
			failures = append(failures, err)
		}
	}
	if n.settings().alone() && 2*len(failures) >= len(daemons) {
		trouble = fmt.Errorf("too few monitors started for a quorum:\n%w", errors.Join(failures...))
		if len(failures) == len(daemons) {
			return nil, trouble
		}
		return trouble, nil
	}
	for _, failure := range failures {
		n.Note(failure.Error())
	}
	return nil, nil
}

func (n *node) awaitQuorum(ctx context.Context, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err := n.monitors().Map(ctx)
	if errors.Is(err, context.DeadlineExceeded) && errors.Is(err, monclient.ErrNoQuorum) {
		return errors.New(strings.TrimPrefix(err.Error(), context.DeadlineExceeded.Error()+": "))
	}
	return err
}

// startOSDs leaves the disks that are not enlisted yet to tend, if there is no quorum.
func (n *node) startOSDs(ctx context.Context, quorum bool) (daemons []*supervisor.Daemon, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if quorum {
		limited, cancel := context.WithTimeout(ctx, startPatience)
		defer cancel()
		if err := n.fetchLocked(limited); err != nil {
			return nil, err
		}
		if err := errors.Join(n.introduceLocked(limited), n.forgetRemovedDisksLocked()); err != nil {
			n.Note(err.Error())
		}
	}
	for index := range n.settings().Disks {
		if quorum {
			limited, cancel := context.WithTimeout(ctx, startPatience)
			err := n.enlistLocked(limited, index)
			if cancel(); err != nil && !n.settings().Furnished {
				return nil, err
			} else if err != nil {
				n.Note(fmt.Sprintf("a disk is half added, and will be tried again: %v", err))
			}
		}
		disk := n.settings().Disks[index]
		if !disk.Enlisted {
			continue
		}
		// A drill ends with `down`, as a killed daemon's rest does.
		_ = os.Remove(n.dir.pullFile(disk.OSD))
		n.exits.reportLeftover(disk.OSD)
		daemon, err := n.daemons.Add(n.osdSpec(disk))
		if err != nil {
			return nil, err
		}
		daemons = append(daemons, daemon)
	}
	return daemons, nil
}

// awaitOSDs reports whether all the OSDs of the cluster are on this machine, and up.
func (n *node) awaitOSDs(ctx context.Context, osds []*supervisor.Daemon) (allUp bool) {
	limited, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	if current, err := n.monitors().Map(limited); err == nil && current.Flags.Has(osdmap.NoUp) {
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
	current, err := n.monitors().Map(limited)
	elsewhere := func(osd osdmap.OSD) bool { return osd.Exists() && n.settings().DiskOf(osd.ID) < 0 }
	return allUp && err == nil && !slices.ContainsFunc(current.OSDs, elsewhere)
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
	return n.furnishLocked(ctx)
}

// startFrontEnds fails without the mount. Trouble with a gateway or the dashboard is only noted.
func (n *node) startFrontEnds(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	gateways, err := n.addGateways()
	if err != nil {
		return err
	}
	if !n.settings().NoMount {
		daemon, err := n.daemons.Add(n.mountSpec(n.settings()))
		if err != nil {
			return err
		}
		if err := awaitDaemon(ctx, daemon); err != nil {
			return fmt.Errorf("%w; `shoal up` also takes --mount PATH or --no-mount", err)
		}
	}
	for _, gateway := range gateways {
		if err := awaitDaemon(ctx, gateway); err != nil {
			n.Note(err.Error())
		}
	}
	if daemon, err := n.daemons.Find(dashboardName); err == nil {
		limited, cancel := context.WithTimeout(ctx, companyPatience)
		defer cancel()
		if err := daemon.Await(limited, 1); err != nil && limited.Err() == nil {
			n.Note(fmt.Sprintf("%v; choose another address with --dashboard", err))
		}
	}
	return nil
}

// awaitGrowth lets a machine that has just joined take its monitor before `up` returns, so that whoever
// then switches another off finds the cluster ready for it.
func (n *node) awaitGrowth(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startPatience/2)
	defer cancel()
	for steady := false; !steady && sleep(ctx, 5*pollInterval); {
		err := n.follow(ctx)
		n.mu.Lock()
		steady = err == nil && n.growth.steady
		n.mu.Unlock()
	}
}

func (n *node) awaitActive(ctx context.Context, patience time.Duration) {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for sleep(limited, 2*pollInterval) {
		if status, err := n.monitors().Status(limited); (err == nil && status.Active()) || errors.Is(err, monclient.ErrDenied) {
			return
		}
	}
	if ctx.Err() == nil {
		n.Note("some PGs are not active, and I/O to them waits: `shoal health detail` says why")
	}
}
