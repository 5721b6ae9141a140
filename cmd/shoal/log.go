package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/display"
)

const defaultLogLines = 50

var logLevels = []string{monclient.LogInfo, monclient.LogWarn, monclient.LogError}

func (a *app) logCommand() *cobra.Command {
	var follow bool
	var lines int
	var level string
	command := leaf("log [last] [N]", "Show the cluster log: each epoch and its cause, changes of health, and repairs",
		"shoal log\nshoal log last 200 --level warn\nshoal log --follow", func(ctx context.Context, args []string) (err error) {
			if len(args) > 0 && args[0] == "last" {
				args = args[1:]
			}
			if len(args) > 0 {
				if lines, err = strconv.Atoi(args[0]); err != nil || len(args) > 1 {
					return usagef("log takes the number of entries to show, not %q", strings.Join(args, " "))
				}
			}
			least := slices.Index(logLevels, level)
			if lines < 0 || least < 0 {
				return usagef("the number of entries is 0 or more, and --level is one of %s", strings.Join(logLevels, ", "))
			}
			return a.showLog(ctx, lines, follow, func(entry monclient.LogEntry) bool { return slices.Index(logLevels, entry.Level) < least })
		})
	command.Flags().BoolVarP(&follow, "follow", "F", false, "keep printing new entries; as JSON, one to a line")
	command.Flags().IntVarP(&lines, "lines", "n", defaultLogLines, "show the last `N` entries")
	command.Flags().StringVar(&level, "level", monclient.LogInfo, "leave out what is less important than `LEVEL`: info, warn or error")
	_ = command.RegisterFlagCompletionFunc("level", cobra.FixedCompletions(logLevels, cobra.ShellCompDirectiveNoFileComp))
	return command
}

func formatLogEntry(entry monclient.LogEntry) string {
	mark := map[string]string{monclient.LogWarn: "WRN", monclient.LogError: "ERR", monclient.LogInfo: "INF"}[entry.Level]
	about := either(entry.Kind == monclient.LogEpoch, fmt.Sprintf("epoch %d: ", entry.Epoch), "")
	return fmt.Sprintf("%s [%s] %s%s", entry.Time.Local().Format("2006-01-02 15:04:05.000"), mark, about, strings.ReplaceAll(entry.Message, "\n", " "))
}

func (a *app) showLog(ctx context.Context, lines int, follow bool, unwanted func(monclient.LogEntry) bool) error {
	page, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (monclient.LogPage, error) {
		return monitors.Log(ctx, monclient.LogCursor{}, monclient.MaxLogEntries)
	})
	if err != nil {
		return err
	}
	entries := slices.DeleteFunc(page.Entries, unwanted)
	entries = entries[max(len(entries)-lines, 0):]
	if !follow {
		return a.report(entries, func() {
			for _, entry := range entries {
				a.line("%s", formatLogEntry(entry))
			}
		})
	}
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()
	if err := a.streamLog(entries); err != nil {
		return err
	}
	return a.followLog(ctx, monitors, page.Next, logView{
		interval: maxPollInterval,
		news: func(entries []monclient.LogEntry, _ bool) ([]monclient.LogEntry, error) {
			return slices.DeleteFunc(entries, unwanted), nil
		},
		loss: func(err error) []monclient.LogEntry {
			note("waiting: %v", err)
			return nil
		},
	})
}

// logView says what to print while the log is followed.
type logView struct {
	interval time.Duration
	// news gets the entries since the last look that succeeded, and whether the quorum was lost in between.
	news func(entries []monclient.LogEntry, wasLost bool) ([]monclient.LogEntry, error)
	// loss is called once each time that the quorum is lost.
	loss func(error) []monclient.LogEntry
}

// followLog prints the log from a cursor until the context ends. It outlasts a loss of the quorum.
func (a *app) followLog(ctx context.Context, monitors *monclient.Client, cursor monclient.LogCursor, view logView) error {
	for lost := false; ; {
		pause(ctx, view.interval)
		var shown []monclient.LogEntry
		page, err := monitors.Log(ctx, cursor, monclient.MaxLogEntries)
		if err == nil {
			shown, err = view.news(page.Entries, lost)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			cursor = page.Next
		case !errors.Is(err, monclient.ErrNoQuorum):
			return err
		case !lost:
			shown = view.loss(err)
		}
		lost = err != nil
		if err := a.streamLog(shown); err != nil {
			return err
		}
	}
}

func (a *app) streamLog(entries []monclient.LogEntry) error {
	for _, entry := range entries {
		if a.format != "json" {
			a.line("%s", formatLogEntry(entry))
			continue
		}
		var indented, line bytes.Buffer
		if err := errors.Join(display.JSON(&indented, entry), json.Compact(&line, indented.Bytes())); err != nil {
			return err
		}
		fmt.Fprintln(a.out, line.String())
	}
	return a.out.Flush()
}
