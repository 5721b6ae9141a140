package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
)

const (
	// QuorumPatience is how long a command waits for the monitors before it says that there is no quorum.
	QuorumPatience = 8 * time.Second
	// GlancePatience bounds a question to the supervisor whose answer a command can do without.
	GlancePatience  = time.Second
	logTrimInterval = 10 * time.Second
)

// Hooks let the caller of Run follow it.
type Hooks struct {
	Logger *slog.Logger
	// Note is given what the user should know. It is called from any goroutine.
	Note func(text string)
	// Ready is called once the machine has started. Trouble, unless nil, says why a cluster that is all on
	// this machine has no quorum; its daemons are kept running, since mending that takes them.
	Ready func(trouble error)
	// Stopping, unless nil, is called before the daemons are stopped.
	Stopping func()
}

type node struct {
	Hooks
	dir     Dir
	daemons *supervisor.Supervisor
	exits   *exitReporter
	// client is replaced when there are new places to look for the monitors.
	client atomic.Pointer[monclient.Client]
	// started is closed once start has added every daemon that it can.
	started chan struct{}
	// familiar holds, after a move, the monitors' addresses as the front ends know them. Only tend uses it.
	familiar []string

	// current is replaced whole, by update.
	current atomic.Pointer[Settings]
	// mu is held by whoever changes the settings or the set of daemons, and guards what follows.
	mu sync.Mutex
	// seen is the newest map that was fetched, or nil.
	seen   *osdmap.Map
	growth growth
}

func (n *node) settings() *Settings { return n.current.Load() }

func (n *node) monitors() *monclient.Client { return n.client.Load() }

// updateLocked changes the settings, on disk and then in memory.
func (n *node) updateLocked(change func(*Settings)) error {
	next := n.settings().clone()
	change(next)
	if err := n.dir.save(next); err != nil {
		return err
	}
	n.current.Store(next)
	return nil
}

func (n *node) connect() error {
	config, err := n.dir.ClientConfig(n.settings(), n.Logger)
	if err != nil {
		return err
	}
	if old := n.client.Swap(monclient.New(monclient.Config{Monitors: config.Monitors, Credential: config.Credential, Logger: n.Logger})); old != nil {
		old.Close()
	}
	return nil
}

// Run runs the daemons of a directory that has been claimed, until the context ends, `shoal down` asks or
// the machine is removed from the cluster. When it returns they are all gone.
func (d Dir) Run(ctx context.Context, hooks Hooks) error {
	settings, err := d.Load()
	if err != nil {
		return err
	}
	n := &node{Hooks: hooks, dir: d, daemons: supervisor.New(hooks.Logger), started: make(chan struct{})}
	n.current.Store(settings)
	if _, err := n.noteNewAddress(); err != nil {
		return err
	}
	if err := n.connect(); err != nil {
		return err
	}
	defer func() { n.monitors().Close() }()
	n.exits = newExitReporter(d, n.monitors, hooks.Logger)
	defer n.exits.close()

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	control, err := n.listen(ctx, stop)
	if err != nil {
		return err
	}
	var trimming sync.WaitGroup
	defer trimming.Wait()
	trimming.Go(func() { n.trimLogs(ctx) })
	if err = n.start(ctx); err == nil {
		err = n.tend(ctx)
	}
	if ctx.Err() != nil {
		err = nil
	}
	stop()
	if n.Stopping != nil {
		n.Stopping()
	}
	outcome := n.shutDown()
	if errors.Is(err, auth.ErrRevoked) {
		// What the daemons said on their way out only repeats it.
		outcome.Notes, err = nil, n.noteRemoval()
	}
	control.close(outcome)
	for _, note := range outcome.Notes {
		n.Note(note)
	}
	return errors.Join(err, outcome.Err())
}

func (n *node) noteRemoval() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return errors.Join(n.dir.removed(n.settings()), n.updateLocked(func(s *Settings) { s.Removed = true }))
}

func (n *node) trimLogs(ctx context.Context) {
	for sleep(ctx, logTrimInterval) {
		logs := []string{n.dir.Log(SupervisorName), n.dir.Log(ExtraMountsName)}
		for _, status := range n.daemons.List() {
			logs = append(logs, status.Log)
		}
		for _, log := range logs {
			if err := supervisor.TrimLog(log); err != nil && !errors.Is(err, syscall.ENOENT) {
				n.Logger.Warn("cannot rotate a log", "error", err)
			}
		}
		n.dir.keepReserve()
	}
}

// sleep reports whether the time passed before the context ended.
func sleep(ctx context.Context, length time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(length):
		return true
	}
}

// shutDown ends the mounts while the OSDs can still take what they flush, then the OSDs while the monitors
// can still hear them, and then the monitors.
func (n *node) shutDown() Reply {
	var ends []supervisor.End
	var group sync.WaitGroup
	own, busy := 0, append(n.dir.detachAll(), n.dir.describeBusyMounts()...)
	if daemon, err := n.daemons.Find(mountName); err == nil {
		own = daemon.Status().PID
		group.Go(func() { ends = append(ends, daemon.Stop(syscall.SIGTERM)) })
	}
	outcome := n.dir.stopMounts(own)
	outcome.Notes = busy
	group.Wait()
	n.exits.hurry()
	for _, end := range slices.Concat(ends, n.daemons.StopAll()) {
		if end.Failure == nil {
			continue
		}
		// An OSD or a monitor has acknowledged only what it has synced, so it loses nothing by a rough end.
		if text := fmt.Sprintf("%s did not stop cleanly: %v", end.Name, end.Failure); end.Name == mountName {
			outcome.fail(text + unflushedWarning)
		} else {
			outcome.Notes = append(outcome.Notes, text)
		}
	}
	outcome.Notes = append(outcome.Notes, n.dir.clearDeadMounts()...)
	return outcome
}
