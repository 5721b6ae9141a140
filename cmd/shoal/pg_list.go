package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

// stuckAfter is how long a PG must have been in a state for dump_stuck, unless it is told otherwise.
const stuckAfter = time.Minute

type pgFilter func(monclient.PGStat) bool

func (a *app) pgListCommands() []*cobra.Command {
	return []*cobra.Command{
		leaf("dump", "List every PG with its state and its OSDs", "shoal pg dump -f json", func(ctx context.Context, _ []string) error {
			return a.listPGs(ctx, "pg_stats")
		}),
		leaf("ls [POOL] [STATE...]", "List the PGs, of one pool or in any of some states", "shoal pg ls\nshoal pg ls data degraded undersized", a.listPoolPGs),
		leaf("ls-by-pool POOL [STATE...]", "List the PGs of a pool", "shoal pg ls-by-pool data", func(ctx context.Context, args []string) error {
			return a.listPGsOfPool(ctx, args[0], args[1:])
		}),
		leaf("ls-by-osd OSD [STATE...]", "List the PGs that an OSD serves or is to serve", "shoal pg ls-by-osd osd.2", func(ctx context.Context, args []string) error {
			return a.listPGsOfOSD(ctx, args, func(pg monclient.PGStat) []osdmap.OSDID { return slices.Concat(pg.Up, pg.Acting) })
		}),
		leaf("ls-by-primary OSD [STATE...]", "List the PGs whose primary an OSD is", "shoal pg ls-by-primary 2 degraded", func(ctx context.Context, args []string) error {
			return a.listPGsOfOSD(ctx, args, func(pg monclient.PGStat) []osdmap.OSDID { return []osdmap.OSDID{pg.ActingPrimary} })
		}),
		leaf("dump_stuck [inactive|unclean|stale|undersized|degraded...] [DURATION]", "List the PGs that have been unwell for a minute, or for some other time",
			"shoal pg dump_stuck\nshoal pg dump_stuck inactive stale 10s", a.listStuckPGs),
	}
}

// listPGs reports the PGs that pass every filter.
func (a *app) listPGs(ctx context.Context, field string, filters ...pgFilter) error {
	stats, err := ask(ctx, a, (*monclient.Client).PGStats)
	if err != nil {
		return err
	}
	for _, keep := range filters {
		stats = slices.DeleteFunc(stats, func(pg monclient.PGStat) bool { return !keep(pg) })
	}
	return a.report(fields{field: orEmpty(stats)}, func() {
		table := display.NewTable(a.out, "PG", "OBJECTS", "DEGRADED", "MISPLACED", "UNFOUND", "BYTES", "STATE", "UP", "ACTING", "BLOCKED_BY", "SINCE", "DEEP_SCRUBBED")
		for _, pg := range stats {
			table.Row(pg.PGID, pg.Objects, pg.Degraded, pg.Misplaced, pg.Unfound, pg.Bytes, pg.State,
				osdmap.FormatSet(pg.Up), osdmap.FormatSet(pg.Acting), either(len(pg.BlockedBy) > 0, osdList(pg.BlockedBy), "-"),
				time.Duration(pg.StateSeconds)*time.Second, either(pg.DeepScrubbed.IsZero(), "-", pg.DeepScrubbed.Local().Format("2006-01-02T15:04")))
		}
		table.End()
	})
}

func stateNames() []string { return append(strings.Split((^wire.PGState(0)).String(), "+"), "unknown") }

// inAnyState takes states as `pg dump` prints them, so that active+clean wants both.
func inAnyState(states []string) (pgFilter, error) {
	for _, word := range strings.FieldsFunc(strings.Join(states, "+"), func(r rune) bool { return r == '+' }) {
		if !slices.Contains(stateNames(), word) {
			return nil, usagef("there is no PG state %q: the states are %s", word, strings.Join(stateNames(), ", "))
		}
	}
	return func(pg monclient.PGStat) bool {
		lacks := func(word string) bool { return !slices.Contains(strings.Split(pg.State, "+"), word) }
		return len(states) == 0 || slices.ContainsFunc(states, func(state string) bool { return !slices.ContainsFunc(strings.Split(state, "+"), lacks) })
	}, nil
}

func (a *app) listPoolPGs(ctx context.Context, args []string) error {
	inState, err := inAnyState(args)
	if err != nil {
		return a.listPGsOfPool(ctx, args[0], args[1:])
	}
	return a.listPGs(ctx, "pg_stats", inState)
}

// listPGsOfPool takes a pool's name or its number.
func (a *app) listPGsOfPool(ctx context.Context, name string, states []string) error {
	inState, err := inAnyState(states)
	if err != nil {
		return err
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	pool, err := findPool(current, name)
	if index := slices.IndexFunc(current.Pools, func(pool osdmap.Pool) bool { return fmt.Sprint(int64(pool.ID)) == name }); err != nil && index >= 0 {
		pool, err = &current.Pools[index], nil
	}
	if err != nil {
		return err
	}
	return a.listPGs(ctx, "pg_stats", inState, func(pg monclient.PGStat) bool { return strings.HasPrefix(pg.PGID, fmt.Sprintf("%d.", pool.ID)) })
}

func (a *app) listPGsOfOSD(ctx context.Context, args []string, osdsOf func(monclient.PGStat) []osdmap.OSDID) error {
	osd, err := osdmap.ParseOSDID(args[0])
	if err != nil {
		return usageError{err}
	}
	inState, err := inAnyState(args[1:])
	if err != nil {
		return err
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	if !current.OSD(osd).Exists() {
		return fmt.Errorf("there is no %s: `shoal osd tree` lists the OSDs", osd)
	}
	return a.listPGs(ctx, "pg_stats", inState, func(pg monclient.PGStat) bool { return slices.Contains(osdsOf(pg), osd) })
}

var stuckKinds = map[string]func(wire.PGState) bool{
	"inactive":   func(state wire.PGState) bool { return !state.Has(wire.Active) || state.Has(wire.Stale) },
	"unclean":    func(state wire.PGState) bool { return !state.Has(wire.Clean) || state.Has(wire.Stale) },
	"stale":      func(state wire.PGState) bool { return state.Has(wire.Stale) },
	"undersized": func(state wire.PGState) bool { return state.Has(wire.Undersized) },
	"degraded":   func(state wire.PGState) bool { return state.Has(wire.Degraded) },
}

func (a *app) listStuckPGs(ctx context.Context, args []string) error {
	threshold := stuckAfter
	if last := len(args) - 1; last >= 0 {
		if duration := new(units.Duration); duration.Set(args[last]) == nil {
			threshold, args = time.Duration(*duration), args[:last]
		}
	}
	for _, kind := range args {
		if stuckKinds[kind] == nil {
			return usagef("choose from inactive, unclean, stale, undersized and degraded, and then a duration; not %q", kind)
		}
	}
	if len(args) == 0 {
		args = []string{"unclean"}
	}
	return a.listPGs(ctx, "stuck_pg_stats", func(pg monclient.PGStat) bool {
		return pg.StateSeconds >= threshold.Seconds() && slices.ContainsFunc(args, func(kind string) bool { return stuckKinds[kind](pg.Conditions) })
	})
}
