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
	command := a.destructive(group("pg", "Inspect and steer placement groups",
		leaf("stat", "Sum up the PGs in one line", "shoal pg stat", a.statPGs),
		leaf("map PGID", "Show the OSDs of a PG", "shoal pg map 1.2f", a.mapPG),
		leaf("query PGID", "Ask a PG's primary for its state, peers, transitions and log, as JSON", "shoal pg 1.2f query\nshoal pg query 1.2f", a.queryPG),
		a.destructive(leaf("mark_unfound_lost PGID revert|delete", "Give up on a PG's unfound objects", "shoal pg 1.2f mark_unfound_lost revert --yes", a.giveUpUnfound)),
		leaf("explain PGID", "Say in plain words why a PG is as it is, and what to do", "shoal pg explain 1.2f", a.explainPG),
		leaf("list-inconsistent [PGID...]", "List the damaged objects, with each wrong copy and the reason", "shoal pg list-inconsistent", a.listInconsistent)))
	command.AddCommand(a.pgListCommands()...)
	command.AddCommand(a.verbCommands("PGID...", "shoal pg %s 1.2f 1.30", namedPGs)...)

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
				return usagef("follow the PG with query, explain or mark_unfound_lost")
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

// connectToPGs returns a client, once it has seen that each of some PGs has a primary.
func (a *app) connectToPGs(ctx context.Context, pgs []osdmap.PGID) (*client.Client, error) {
	cluster, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	current := cluster.Map()
	for _, pg := range pgs {
		if err = checkPG(current, pg); err == nil && current.Place(pg).Primary == osdmap.NoOSD {
			err = fmt.Errorf("pg %s has no primary, because none of its OSDs %s is up: start one, or see `shoal pg explain %[1]s`", pg, osdmap.FormatSet(current.Raw(pg)))
		}
		if err != nil {
			cluster.Close()
			return nil, err
		}
	}
	return cluster, nil
}

// askNamedPG sends a command to a PG's primary, and decodes the report.
func (a *app) askNamedPG(ctx context.Context, name string, kind wire.CommandKind, answer any) error {
	pgs, err := namedPGs(ctx, []string{name})
	if err != nil {
		return err
	}
	cluster, err := a.connectToPGs(ctx, pgs)
	if err != nil {
		return err
	}
	defer cluster.Close()
	return askPG(ctx, cluster, pgs[0], kind, answer)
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
	var report json.RawMessage
	if err := a.askNamedPG(ctx, args[0], wire.Query, &report); err != nil {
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
	var outcome struct {
		Objects int64 `json:"objects"`
	}
	if err := a.askNamedPG(ctx, args[0], kind, &outcome); err != nil {
		return err
	}
	return a.report(outcome, func() { a.line("pg %s gave up %d unfound objects", pg, outcome.Objects) })
}
