package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/client"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
)

// primaryPatience bounds the wait for a PG's primary to answer a command.
const primaryPatience = 20 * time.Second

func (a *app) pgCommand() *cobra.Command {
	force := func(name, short string, kind wire.CommandKind) *cobra.Command {
		return leaf(name+" PGID...", short, "shoal pg "+name+" 1.2f 1.30", func(ctx context.Context, args []string) error {
			if _, err := a.commandPGs(ctx, args, kind); err != nil {
				return err
			}
			return a.report(fields{"pgids": args}, func() { a.line("%s: accepted for %d pgs", name, len(args)) })
		})
	}
	command := a.destructive(group("pg", "Inspect and steer placement groups",
		leaf("stat", "Sum up the PGs in one line", "shoal pg stat", a.statPGs),
		leaf("dump", "List every PG with its state and its OSDs", "shoal pg dump -f json", a.dumpPGs),
		leaf("map PGID", "Show the OSDs of a PG", "shoal pg map 1.2f", a.mapPG),
		leaf("query PGID", "Ask a PG's primary for its state, peers and history, as JSON", "shoal pg 1.2f query\nshoal pg query 1.2f", a.queryPG),
		a.destructive(leaf("mark_unfound_lost PGID revert|delete", "Give up on a PG's unfound objects", "shoal pg 1.2f mark_unfound_lost revert --yes", a.giveUpUnfound)),
		force("force-recovery", "Recover these PGs before all others", wire.ForceRecovery),
		force("force-backfill", "Backfill these PGs before all others", wire.ForceBackfill),
		force("cancel-force-recovery", "Undo force-recovery", wire.CancelForceRecovery),
		force("cancel-force-backfill", "Undo force-backfill", wire.CancelForceBackfill)))

	// Ceph puts the PG before the verb, which cobra cannot route.
	unknown := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		for _, verb := range command.Commands() {
			if len(args) > 1 && verb.Name() == args[1] {
				args = slices.Delete(args, 1, 2)
				if err := verb.ValidateArgs(args); err != nil {
					return err
				}
				return verb.RunE(command, args)
			}
		}
		if len(args) > 0 {
			if _, err := osdmap.ParsePGID(args[0]); err == nil {
				return usagef("follow the PG with query or mark_unfound_lost")
			}
		}
		return unknown(command, args)
	}
	return command
}

func (a *app) statPGs(ctx context.Context, _ []string) error {
	status, err := ask(ctx, a, (*monclient.Client).Status)
	if err != nil {
		return err
	}
	pgs := status.PGMap
	return a.report(pgs, func() {
		a.line("%s; %s data, %s", describePGs(pgs), humanize.IBytes(pgs.DataBytes), describeUsage(pgs))
	})
}

func (a *app) dumpPGs(ctx context.Context, _ []string) error {
	stats, err := ask(ctx, a, (*monclient.Client).PGStats)
	if err != nil {
		return err
	}
	return a.report(fields{"pg_stats": stats}, func() {
		table := display.NewTable(a.out, "PG", "OBJECTS", "DEGRADED", "MISPLACED", "UNFOUND", "BYTES", "STATE", "UP", "ACTING", "BLOCKED_BY")
		for _, pg := range stats {
			table.Row(pg.PGID, pg.Objects, pg.Degraded, pg.Misplaced, pg.Unfound, pg.Bytes, pg.State,
				osdList(pg.Up), osdList(pg.Acting), either(len(pg.BlockedBy) > 0, osdList(pg.BlockedBy), "-"))
		}
		table.End()
	})
}

func checkPG(current *osdmap.Map, pg osdmap.PGID) error {
	if !current.HasPG(pg) {
		return fmt.Errorf("there is no pg %s: `shoal pg dump` lists the PGs", pg)
	}
	return nil
}

func (a *app) mapPG(ctx context.Context, args []string) error {
	pg, err := osdmap.ParsePGID(args[0])
	if err != nil {
		return usageError{err}
	}
	current, err := a.currentMap(ctx)
	if err == nil {
		err = checkPG(current, pg)
	}
	if err != nil {
		return err
	}
	value, sets := describePlacement(current, pg)
	return a.report(value, func() { a.line("osdmap e%d pg %s -> %s", current.Epoch, pg, sets) })
}

// commandPGs sends a command to the primary of each PG, and returns the last report.
func (a *app) commandPGs(ctx context.Context, args []string, kind wire.CommandKind) (report json.RawMessage, err error) {
	pgs, err := parseAll(args, osdmap.ParsePGID)
	if err != nil {
		return nil, err
	}
	cluster, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer cluster.Close()
	current := cluster.Map()
	for _, pg := range pgs {
		if err := checkPG(current, pg); err != nil {
			return nil, err
		}
		if current.Place(pg).Primary == osdmap.NoOSD {
			return nil, fmt.Errorf("pg %s has no primary, because none of its OSDs %s is up: start one, or see `shoal health detail`", pg, osdList(current.Raw(pg)))
		}
	}
	for _, pg := range pgs {
		if report, err = commandPG(ctx, cluster, pg, kind); err != nil {
			return nil, err
		}
	}
	return report, nil
}

func commandPG(ctx context.Context, cluster *client.Client, pg osdmap.PGID, kind wire.CommandKind) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, primaryPatience)
	defer cancel()
	report, err := cluster.Command(ctx, pg, kind)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("the primary of pg %s did not answer within %s: see `shoal health detail`", pg, primaryPatience)
	}
	if err != nil {
		return nil, fmt.Errorf("pg %s: %w", pg, err)
	}
	return report, nil
}

func (a *app) queryPG(ctx context.Context, args []string) error {
	report, err := a.commandPGs(ctx, args, wire.Query)
	if err != nil {
		return err
	}
	return display.JSON(a.out, report)
}

func (a *app) giveUpUnfound(ctx context.Context, args []string) error {
	pg, err := osdmap.ParsePGID(args[0])
	if err != nil {
		return usageError{err}
	}
	kind, known := map[string]wire.CommandKind{"revert": wire.RevertUnfound, "delete": wire.DeleteUnfound}[args[1]]
	if !known {
		return usagef("choose revert or delete, not %q", args[1])
	}
	fate := either(kind == wire.RevertUnfound, "put back to their last version that can be found, or deleted if there is none", "deleted")
	if err := a.confirm("the unfound objects of pg %s will be %s", pg, fate); err != nil {
		return err
	}
	report, err := a.commandPGs(ctx, args[:1], kind)
	if err != nil {
		return err
	}
	var outcome struct {
		Objects int64 `json:"objects"`
	}
	if err := json.Unmarshal(report, &outcome); err != nil {
		return fmt.Errorf("cannot read the answer of pg %s: %w", pg, err)
	}
	return a.report(outcome, func() { a.line("pg %s gave up %d unfound objects", pg, outcome.Objects) })
}
