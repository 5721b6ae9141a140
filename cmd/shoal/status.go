package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
)

// status returns the monitors' summary, with what only this machine's supervisor knows: why a daemon is
// not running.
func (a *app) status(ctx context.Context) (*monclient.Status, error) {
	status, err := ask(ctx, a, (*monclient.Client).Status)
	if err != nil {
		return nil, err
	}
	a.addLocalChecks(ctx, status)
	return status, nil
}

func (a *app) statusCommand() *cobra.Command {
	return leaf("status", "Show health, services and data", "shoal status\nshoal -s -f json", func(ctx context.Context, _ []string) error {
		status, err := a.status(ctx)
		if err != nil {
			return err
		}
		return a.report(status, func() { a.writeStatus(status) })
	})
}

func (a *app) writeStatus(status *monclient.Status) {
	// Each entry has its label in the margin, and its further lines under its first.
	entry := func(label string, lines ...string) {
		a.line("    %-9s%s", label+":", strings.Join(lines, "\n"+strings.Repeat(" ", 13)))
	}
	health := []string{status.Health.Status}
	for _, code := range slices.Sorted(maps.Keys(status.Health.Checks)) {
		check := status.Health.Checks[code]
		health = append(health, check.Summary.Message)
		if check.Advice != "" {
			health = append(health, "  "+check.Advice)
		}
	}
	a.line("  cluster:")
	entry("id", status.Cluster)
	entry("health", health...)

	osds, pgs := status.OSDMap, status.PGMap
	a.line("\n  services:")
	entry("mon", describeQuorum(status))
	entry("osd", fmt.Sprintf("%s: %d up, %d in; epoch %d", english.Plural(osds.NumOSDs, "osd", ""), osds.NumUpOSDs, osds.NumInOSDs, osds.Epoch))
	if len(status.DownAndOut) > 0 {
		entry("out", status.DownAndOut...)
	}
	if osds.Flags != "" {
		entry("flags", osds.Flags)
	}

	a.line("\n  data:")
	entry("pools", english.Plural(pgs.NumPools, "pool", "")+", "+english.Plural(pgs.NumPGs, "pg", ""))
	entry("objects", english.Plural(int(pgs.NumObjects), "object", "")+", "+humanize.IBytes(pgs.DataBytes))
	entry("usage", describeUsage(pgs))
	entry("pgs", append(describeStates(pgs), describeRepairs(pgs)...)...)
	if len(pgs.Pending) > 0 {
		entry("changes", pgs.Pending...)
	}
	entry("safety", slices.DeleteFunc([]string{status.Survival.Data, status.Survival.Service}, func(line string) bool { return line == "" })...)

	if pgs.Rates != (monclient.Rates{}) {
		a.line("\n  io:")
		entry("client", fmt.Sprintf("%s/s rd, %s/s wr, %d op/s rd, %d op/s wr", humanize.IBytes(pgs.ReadBytes), humanize.IBytes(pgs.WriteBytes), pgs.ReadOps, pgs.WriteOps))
		entry("repair", fmt.Sprintf("%s/s, %d objects/s", humanize.IBytes(pgs.RecoveringBytes), pgs.RecoveringObjects))
	}
}

func describeQuorum(status *monclient.Status) string {
	text := fmt.Sprintf("%s, quorum %s, leader %s", english.Plural(len(status.Monitors), "daemon", ""), strings.Join(status.QuorumNames, ","), status.Leader)
	var missing []string
	for _, monitor := range status.Monitors {
		if !monitor.InQuorum {
			missing = append(missing, monitor.Name)
		}
	}
	if missing != nil {
		text += "; out of quorum: " + strings.Join(missing, ",")
	}
	return text
}

func describeUsage(pgs monclient.PGMapStatus) string {
	return fmt.Sprintf("%s used, %s / %s avail", humanize.IBytes(pgs.BytesUsed), humanize.IBytes(pgs.BytesAvail), humanize.IBytes(pgs.BytesTotal))
}

func describeStates(pgs monclient.PGMapStatus) []string {
	var lines []string
	for _, state := range pgs.PGsByState {
		lines = append(lines, fmt.Sprintf("%d %s", state.Count, state.StateName))
	}
	return lines
}

func describeRepairs(pgs monclient.PGMapStatus) []string {
	var lines []string
	add := func(count int64, one, many, state string) {
		if count > 0 {
			lines = append(lines, english.Plural(int(count), one, many)+" "+state)
		}
	}
	add(pgs.DegradedObjects, "copy", "copies", "degraded")
	add(pgs.MisplacedObjects, "copy", "copies", "misplaced")
	add(pgs.UnfoundObjects, "object", "objects", "unfound")
	return lines
}

// describePGs sums up the PGs in one line.
func describePGs(pgs monclient.PGMapStatus) string {
	return fmt.Sprintf("%d pgs: %s", pgs.NumPGs, strings.Join(append(describeStates(pgs), describeRepairs(pgs)...), ", "))
}

func (a *app) healthCommand() *cobra.Command {
	return leaf("health [detail]", "Say what is wrong, and with detail what to do", "shoal health\nshoal health detail", func(ctx context.Context, args []string) error {
		if len(args) > 0 && args[0] != "detail" {
			return usagef("health takes `detail` or nothing, not %q", args[0])
		}
		status, err := a.status(ctx)
		if err != nil {
			return err
		}
		return a.report(status.Health, func() { a.writeHealth(status.Health, len(args) > 0) })
	})
}

func (a *app) writeHealth(health monclient.Health, detail bool) {
	codes := slices.Sorted(maps.Keys(health.Checks))
	var summaries []string
	for _, code := range codes {
		summaries = append(summaries, health.Checks[code].Summary.Message)
	}
	a.line("%s", strings.TrimSpace(health.Status+" "+strings.Join(summaries, "; ")))
	if !detail {
		return
	}
	for _, code := range codes {
		check, mark := health.Checks[code], "WRN"
		if check.Severity == monclient.HealthErr {
			mark = "ERR"
		}
		a.line("[%s] %s: %s", mark, code, check.Summary.Message)
		for _, detail := range check.Detail {
			a.line("    %s", detail.Message)
		}
		if check.Advice != "" {
			a.line("    Next: %s", check.Advice)
		}
	}
}
