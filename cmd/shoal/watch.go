package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/screen"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/monitor/live"
)

const watchInterval = 500 * time.Millisecond

func (a *app) watchCommand() *cobra.Command {
	var lines bool
	command := leaf("watch", "Watch the cluster live; when piped, print a line for each event", "shoal watch\nshoal -w | tee events.log",
		func(ctx context.Context, _ []string) error {
			ctx, stop := untilSignal(ctx)
			defer stop()
			monitors, err := a.dialMonitors()
			if err != nil {
				return err
			}
			defer monitors.Close()
			if lines || a.format == "json" || !isTerminal(os.Stdout) || os.Getenv("TERM") == "dumb" {
				return a.printEvents(ctx, monitors)
			}
			return screen.Run(ctx, live.NewObserver(monitors).Snapshot)
		})
	command.Flags().BoolVar(&lines, "lines", false, "print lines on a terminal too")
	return command
}

// printEvents writes the status once, and then follows the cluster log. To that it adds a line when the PGs'
// states change, and when contact is lost or regained.
func (a *app) printEvents(ctx context.Context, monitors *monclient.Client) error {
	var last *monclient.Status
	page, err := monitors.Log(ctx, monclient.LogCursor{}, 1)
	if err == nil {
		last, err = monitors.Status(ctx)
	}
	if err != nil {
		return either(ctx.Err() != nil, nil, err)
	}
	if a.format != "json" {
		a.writeStatus(last)
		a.line("")
	}
	if err := a.out.Flush(); err != nil {
		return err
	}
	own := func(level, kind, message string) monclient.LogEntry {
		return monclient.LogEntry{Time: time.Now(), Level: level, Kind: kind, Epoch: last.OSDMap.Epoch, Message: message}
	}
	return a.followLog(ctx, monitors, page.Next, logView{
		interval: watchInterval,
		news: func(entries []monclient.LogEntry, wasLost bool) ([]monclient.LogEntry, error) {
			status, err := monitors.Status(ctx)
			if err != nil {
				return nil, err
			}
			changed := !slices.Equal(status.PGMap.PGsByState, last.PGMap.PGsByState)
			if last = status; wasLost {
				entries = slices.Insert(entries, 0, own(monclient.LogInfo, "contact", "found the cluster again"))
			}
			if changed {
				entries = append(entries, own(monclient.LogInfo, "pgs", describePGs(status.PGMap)))
			}
			return entries, nil
		},
		loss: func(err error) []monclient.LogEntry {
			return []monclient.LogEntry{own(monclient.LogError, "contact", "lost the cluster: "+err.Error())}
		},
	})
}

func (a *app) dashboardCommand() *cobra.Command {
	return leaf("dashboard", "Print the address of this machine's dashboard, with its token", `xdg-open "$(shoal dashboard)"`,
		func(ctx context.Context, _ []string) error {
			reply, err := a.dir.Ask(ctx, node.List, "")
			if err := conclude(reply, err); err != nil {
				return err
			}
			index := slices.IndexFunc(reply.Daemons, func(daemon supervisor.Status) bool { return daemon.Name == "dashboard" })
			if index < 0 {
				return errors.New("the dashboard is off: run `shoal down`, then `shoal up --dashboard on`")
			}
			if daemon := reply.Daemons[index]; daemon.State != supervisor.Running {
				return fmt.Errorf("the dashboard is %s: %s", daemon.State, cmp.Or(daemon.Error, "run `shoal daemon start dashboard`"))
			}
			url, err := a.dir.DashboardURL(reply.Daemons[index].Addr)
			if err != nil {
				return err
			}
			return a.report(fields{"url": url}, func() { a.line("%s", url) })
		})
}
