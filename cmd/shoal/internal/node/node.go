package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"syscall"
	"time"

	"shoal/cluster/monclient"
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
	// Ready is called once the cluster has started.
	Ready func()
}

type node struct {
	Hooks
	dir      Dir
	daemons  *supervisor.Supervisor
	monitors *monclient.Client
	exits    *exitReporter
	// started is closed once start has added every daemon.
	started chan struct{}

	// mu guards the settings that change while the node runs: Disks and Furnished.
	mu       sync.Mutex
	settings *Settings
}

// Run runs the daemons of a directory that has been claimed, until the context ends or `shoal down` asks.
// When it returns they are all gone.
func (d Dir) Run(ctx context.Context, hooks Hooks) error {
	settings, err := d.Load()
	if err != nil {
		return err
	}
	config, err := d.ClientConfig(settings, hooks.Logger)
	if err != nil {
		return err
	}
	n := &node{Hooks: hooks, dir: d, settings: settings, daemons: supervisor.New(hooks.Logger), started: make(chan struct{})}
	n.monitors = monclient.New(monclient.Config{Monitors: config.Monitors, Credential: config.Credential, Logger: hooks.Logger})
	defer n.monitors.Close()
	n.exits = newExitReporter(d, n.monitors, hooks.Logger)
	defer n.exits.close()

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	control, err := n.listen(ctx, stop)
	if err != nil {
		return err
	}
	if err = n.start(ctx); ctx.Err() != nil {
		err = nil
	} else if err == nil {
		n.Ready()
		n.trimLogs(ctx)
	}
	stop()
	outcome := n.shutDown()
	control.close(outcome)
	for _, note := range outcome.Notes {
		n.Note(note)
	}
	return errors.Join(err, outcome.Err())
}

func (n *node) trimLogs(ctx context.Context) {
	ticker := time.NewTicker(logTrimInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		logs := []string{n.dir.Log(SupervisorName), n.dir.Log(ExtraMountsName)}
		for _, status := range n.daemons.List() {
			logs = append(logs, status.Log)
		}
		for _, log := range logs {
			if err := supervisor.TrimLog(log); err != nil && !errors.Is(err, syscall.ENOENT) {
				n.Logger.Warn("cannot rotate a log", "error", err)
			}
		}
	}
}

// shutDown ends the mounts while the OSDs can still take what they flush, then the OSDs while the monitors
// can still hear them, and then the monitors.
func (n *node) shutDown() Reply {
	var ends []supervisor.End
	var group sync.WaitGroup
	own, busy := 0, n.dir.describeBusyMounts()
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
