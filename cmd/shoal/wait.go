package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/units"
)

const (
	firstPollInterval = 20 * time.Millisecond
	maxPollInterval   = 250 * time.Millisecond
	// startPatience lets `wait` follow an `up` that was put in the background a moment ago.
	startPatience = 3 * time.Second
)

func (a *app) waitCommand() *cobra.Command {
	var timeout units.Duration
	command := leaf("wait active|clean", "Wait until every PG serves I/O, or also has all its copies in place",
		"shoal wait active\nshoal wait clean --timeout 5m", func(ctx context.Context, args []string) error {
			reached, known := map[string]func(*monclient.Status) bool{"active": (*monclient.Status).Active, "clean": (*monclient.Status).Clean}[args[0]]
			if !known {
				return usagef("wait for active or clean, not %q", args[0])
			}
			return a.wait(ctx, args[0], reached, time.Duration(timeout))
		})
	command.Long = "Waits for a state of all PGs, judging only by reports from the newest epoch. Clean also waits until every pool has\n" +
		"reached its pg_num, and the autoscaler and the balancer have nothing to start. Progress goes to standard error."
	command.Flags().Var(&timeout, "timeout", "fail after this long; 0 is never")
	return command
}

func (a *app) wait(ctx context.Context, goal string, reached func(*monclient.Status) bool, timeout time.Duration) error {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	// The directory says nothing of a cluster that is reached with a key.
	_, withKey, _ := a.keyFileConfig()
	if !withKey {
		a.awaitCreation(ctx)
	}
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()

	progress := display.NewProgress(goal, display.Items, 0)
	defer progress.End()
	var state string
	var done, total int
	for interval := firstPollInterval; ctx.Err() == nil; interval = min(interval+firstPollInterval, maxPollInterval) {
		attempt, cancel := context.WithTimeout(ctx, node.QuorumPatience)
		status, err := monitors.Status(attempt)
		cancel()
		switch {
		case err == nil && reached(status):
			progress.End()
			return a.report(status, func() { a.line("%s", describePGs(status.PGMap)) })
		case err == nil:
			done, total = either(goal == "clean", status.PGMap.NumClean, status.PGMap.NumActive), status.PGMap.NumPGs
			if state = describePGs(status.PGMap); !status.PGMap.Current {
				state += fmt.Sprintf(" (not all reported in epoch %d yet)", status.OSDMap.Epoch)
			}
			if goal == "clean" && len(status.PGMap.Pending) > 0 {
				state += "; " + status.PGMap.Pending[0]
			}
		case ctx.Err() == nil || state == "":
			if _, err := a.dir.Running(); err != nil && !withKey {
				return err
			}
			state = err.Error()
		}
		progress.Set(int64(done), int64(total), state)
		pause(ctx, interval)
	}
	return fmt.Errorf("not %s after %s: %s; `shoal health detail` says why", goal, timeout, state)
}

// awaitCreation keeps a cluster that does not have its pool yet from passing for clean.
func (a *app) awaitCreation(ctx context.Context) {
	for began := time.Now(); ctx.Err() == nil; pause(ctx, firstPollInterval) {
		settings, err := a.dir.Running()
		absent := errors.Is(err, node.ErrNoCluster) || errors.Is(err, node.ErrNotRunning)
		if (err == nil && settings.Furnished) || (err != nil && (!absent || time.Since(began) > startPatience)) {
			return
		}
	}
}

func pause(ctx context.Context, length time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
}
