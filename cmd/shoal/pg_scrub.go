package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/client"
	"shoal/cluster/explain"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
)

// scrubPoll is how often a command that waits for a scrub asks about it.
const scrubPoll = 100 * time.Millisecond

// pgVerb is a command that applies to a list of PGs, or to all those of a pool.
type pgVerb struct {
	name, short string
	kind        wire.CommandKind
}

var (
	scrubVerbs = []pgVerb{
		{"scrub", "Compare the sizes, versions and attributes of all copies", wire.Scrub},
		{"deep-scrub", "Read and compare all data and omap, and mend what fails its checksums", wire.DeepScrub},
		{"repair", "Deep-scrub, and also replace copies that differ under sound checksums", wire.RepairPG},
	}
	forceVerbs = []pgVerb{
		{"force-recovery", "Recover these PGs before all others", wire.ForceRecovery},
		{"force-backfill", "Backfill these PGs before all others", wire.ForceBackfill},
		{"cancel-force-recovery", "Undo force-recovery", wire.CancelForceRecovery},
		{"cancel-force-backfill", "Undo force-backfill", wire.CancelForceBackfill},
	}
)

// pgChooser turns a command's arguments into PGs.
type pgChooser func(ctx context.Context, args []string) ([]osdmap.PGID, error)

func namedPGs(_ context.Context, args []string) ([]osdmap.PGID, error) {
	return parseAll(args, osdmap.ParsePGID)
}

func (a *app) poolPGs(ctx context.Context, names []string) (pgs []osdmap.PGID, err error) {
	current, err := a.currentMap(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		pool, err := findPool(current, name)
		if err != nil {
			return nil, err
		}
		for seed := range pool.PGNum {
			pgs = append(pgs, osdmap.PGID{Pool: pool.ID, Seed: seed})
		}
	}
	return pgs, nil
}

// poolScrubCommands returns the commands of `osd pool` that go to each of its PGs.
func (a *app) poolScrubCommands() []*cobra.Command {
	return a.verbCommands("POOL...", "shoal osd pool %s data", a.poolPGs)
}

func (a *app) verbCommands(operands, example string, choose pgChooser) (commands []*cobra.Command) {
	for _, verb := range slices.Concat(scrubVerbs, forceVerbs) {
		var wait bool
		command := leaf(verb.name+" "+operands, verb.short, fmt.Sprintf(example, verb.name), func(ctx context.Context, args []string) error {
			pgs, err := choose(ctx, args)
			if err != nil {
				return err
			}
			return a.runVerb(ctx, verb, pgs, wait)
		})
		if slices.Contains(scrubVerbs, verb) {
			command.Flags().BoolVar(&wait, "wait", false, "wait for the result, and fail if an object is left inconsistent")
			command.Example += " --wait"
		}
		commands = append(commands, command)
	}
	return commands
}

func (a *app) runVerb(ctx context.Context, verb pgVerb, pgs []osdmap.PGID, wait bool) error {
	cluster, err := a.connectToPGs(ctx, pgs)
	if err != nil {
		return err
	}
	defer cluster.Close()
	orders, names := make([]explain.Scrub, len(pgs)), make([]string, len(pgs))
	for index, pg := range pgs {
		if names[index], err = pg.String(), askPG(ctx, cluster, pg, verb.kind, &orders[index]); err != nil {
			return err
		}
	}
	if !wait {
		return a.report(fields{"pgids": names}, func() { a.line("%s: accepted for %d pgs", verb.name, len(pgs)) })
	}
	progress := display.NewProgress(verb.name, display.Items, int64(len(pgs)))
	defer progress.End()
	results := make([]scrubResult, len(pgs))
	for index, pg := range pgs {
		if results[index], err = awaitScrub(ctx, cluster, pg, verb.kind, orders[index]); err != nil {
			return err
		}
		progress.Add(1)
	}
	progress.End()
	return a.reportScrubs(verb, results)
}

func askPG(ctx context.Context, cluster *client.Client, pg osdmap.PGID, kind wire.CommandKind, answer any) error {
	report, err := commandPG(ctx, cluster, pg, kind)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(report, answer); err != nil {
		return fmt.Errorf("cannot read the answer of pg %s: %w", pg, err)
	}
	return nil
}

type damageListing struct {
	PG           string           `json:"pgid"`
	Inconsistent []explain.Damage `json:"inconsistents"`
	Unlisted     int              `json:"unlisted"`
}

type scrubResult struct {
	damageListing
	Objects  int64 `json:"objects"`
	Repaired int64 `json:"objects_repaired"`
	// Repairs describes the last of those.
	Repairs []explain.Damage `json:"repaired"`
}

func awaitScrub(ctx context.Context, cluster *client.Client, pg osdmap.PGID, kind wire.CommandKind, order explain.Scrub) (scrubResult, error) {
	for blocked := ""; ; {
		var status explain.Scrubs
		if err := askPG(ctx, cluster, pg, wire.ScrubStatus, &status); err != nil {
			return scrubResult{}, err
		}
		last := map[wire.CommandKind]explain.Scrub{wire.Scrub: status.Scrub, wire.DeepScrub: status.Deep, wire.RepairPG: status.Repair}[kind]
		switch {
		case last.Count >= order.Wanted:
			repairs := status.Repaired[max(0, len(status.Repaired)-int(last.Repaired)):]
			return scrubResult{damageListing{pg.String(), status.Inconsistent, status.Unlisted}, last.Objects, last.Repaired, repairs}, nil
		case last.Wanted < order.Wanted:
			// The primary failed before it had passed the order on.
			if err := askPG(ctx, cluster, pg, kind, &order); err != nil {
				return scrubResult{}, err
			}
		case status.Blocked != blocked && status.Blocked != "":
			blocked = status.Blocked
			note("pg %s waits, because %s", pg, blocked)
		}
		select {
		case <-ctx.Done():
			return scrubResult{}, fmt.Errorf("stopped waiting for pg %s, which goes on by itself: %w", pg, ctx.Err())
		case <-time.After(scrubPoll):
		}
	}
}

func (a *app) reportScrubs(verb pgVerb, results []scrubResult) error {
	var objects, repaired, left int64
	var damaged string
	for _, result := range results {
		objects, repaired = objects+result.Objects, repaired+result.Repaired
		if count := len(result.Inconsistent) + result.Unlisted; count > 0 {
			left, damaged = left+int64(count), result.PG
		}
	}
	err := a.report(fields{"pgs": results}, func() {
		for _, result := range results {
			for _, damage := range result.Repairs {
				a.line("pg %s: repaired %s", result.PG, damage)
			}
			a.printDamage(result.damageListing)
		}
		a.line("%s of %d pgs: %d objects checked, %d repaired, %d inconsistent", verb.name, len(results), objects, repaired, left)
	})
	if err == nil && left > 0 {
		err = fmt.Errorf("objects are left inconsistent: `shoal pg explain %s` says what to do", damaged)
	}
	return err
}

func (a *app) printDamage(listing damageListing) {
	for _, damage := range listing.Inconsistent {
		a.line("pg %s: %s %s", listing.PG, either(damage.Unreadable, "no good copy of part of", "inconsistent"), damage)
	}
	if listing.Unlisted > 0 {
		a.line("pg %s: and at least %d more objects", listing.PG, listing.Unlisted)
	}
}

func (a *app) listInconsistent(ctx context.Context, args []string) error {
	if len(args) == 0 {
		stats, err := ask(ctx, a, (*monclient.Client).PGStats)
		if err != nil {
			return err
		}
		for _, stat := range stats {
			if stat.Conditions.Has(wire.Inconsistent) {
				args = append(args, stat.PGID)
			}
		}
	}
	pgs, err := namedPGs(ctx, args)
	if err != nil {
		return err
	}
	cluster, err := a.connectToPGs(ctx, pgs)
	if err != nil {
		return err
	}
	defer cluster.Close()
	listings := []damageListing{}
	for _, pg := range pgs {
		var status explain.Scrubs
		if err := askPG(ctx, cluster, pg, wire.ScrubStatus, &status); err != nil {
			return err
		}
		if len(status.Inconsistent)+status.Unlisted > 0 {
			listings = append(listings, damageListing{pg.String(), status.Inconsistent, status.Unlisted})
		}
	}
	return a.report(fields{"pgs": listings}, func() {
		for _, listing := range listings {
			a.printDamage(listing)
		}
		if len(listings) == 0 {
			a.line("no object is known to be inconsistent")
		}
	})
}
