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

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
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
	for cursor, lost := page.Next, false; ; pause(ctx, maxPollInterval) {
		if err := a.streamLog(entries); err != nil {
			return err
		}
		page, err := monitors.Log(ctx, cursor, monclient.MaxLogEntries)
		switch entries = slices.DeleteFunc(page.Entries, unwanted); {
		case err == nil:
			cursor = page.Next
		case !errors.Is(err, monclient.ErrNoQuorum):
			return err
		case !lost:
			note("waiting: %v", err)
		}
		lost = err != nil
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

func parseEpoch(text string) (osdmap.Epoch, error) {
	epoch, err := strconv.ParseUint(strings.TrimPrefix(text, "e"), 10, 32)
	if err != nil || epoch == 0 {
		return 0, fmt.Errorf("%q is not an epoch: epochs are whole numbers from 1", text)
	}
	return osdmap.Epoch(epoch), nil
}

func (a *app) diffMaps(ctx context.Context, args []string) error {
	epochs, err := parseAll(args, parseEpoch)
	if err != nil {
		return err
	}
	diff, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (monclient.Diff, error) {
		return monitors.Diff(ctx, epochs[0], append(epochs, 0)[1])
	})
	if err != nil {
		return err
	}
	return a.report(diff, func() {
		a.line("from epoch %d to epoch %d%s", diff.From, diff.To, either(len(diff.Changes) == 0, ": no difference", ":"))
		for _, change := range diff.Changes {
			a.line("  %s", change)
		}
		if diff.Movement.MovedPGs > 0 {
			a.line("  %s", describeMovement(diff.Movement, "move"))
		}
		if len(diff.Epochs) > 0 {
			a.line("causes:")
		}
		for _, entry := range diff.Epochs {
			a.line("  %s", formatLogEntry(entry))
		}
	})
}

func describeMovement(moved osdmap.Movement, verb string) string {
	return fmt.Sprintf("%d of %d pgs %s: %d of %d copies (%.1f%%), about %s", moved.MovedPGs, moved.PGs, verb, moved.MovedCopies, moved.Copies,
		100*fraction(uint64(moved.MovedCopies), uint64(moved.Copies)), humanize.IBytes(moved.MovedBytes)) +
		either(moved.DroppedCopies > 0, fmt.Sprintf("; %d copies have no place", moved.DroppedCopies), "")
}
