package main

import (
	"context"
	"slices"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const (
	// explainPatience bounds the wait for the primary, since its silence is an explanation too.
	explainPatience = 3 * time.Second
	// transitionsShown is how many of a PG's last transitions an explanation ends with.
	transitionsShown = 8
)

func (a *app) explainPG(ctx context.Context, args []string) error {
	pg, err := osdmap.ParsePGID(args[0])
	if err != nil {
		return usageError{err}
	}
	cluster, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	if err := checkPG(cluster.Map(), pg); err != nil {
		return err
	}
	facts := explain.Facts{PG: pg}
	if cluster.Map().Place(pg).Primary != osdmap.NoOSD {
		patience, cancel := context.WithTimeout(ctx, explainPatience)
		defer cancel()
		if query := new(explain.Query); askPG(patience, cluster, pg, wire.Query, query) == nil {
			facts.Query = query
		}
	}
	stats, err := ask(ctx, a, (*monclient.Client).PGStats)
	if err != nil {
		return err
	}
	if index := slices.IndexFunc(stats, func(stat monclient.PGStat) bool { return stat.PGID == pg.String() }); index >= 0 {
		facts.Stat = &stats[index]
	}
	facts.Map = cluster.Map()
	explanation := explain.Explain(facts)
	return a.report(explanation, func() { a.printExplanation(explanation, facts.Query) })
}

func (a *app) printExplanation(e explain.Explanation, query *explain.Query) {
	a.line("pg %s is %s", e.PG, e.State)
	a.line("%s", e.Summary)
	heading := func(title string, lines int) {
		if lines > 0 {
			a.line("")
			a.line("%s", title)
		}
	}
	section := func(title string, sentences []string) {
		heading(title, len(sentences))
		for _, sentence := range sentences {
			a.line("  %s", sentence)
		}
	}
	section("Why this primary", e.Primary)
	section("Why this log", e.Log)
	section("What is in the way", e.Blockers)
	heading("What is affected", len(e.Affected))
	for _, affected := range e.Affected {
		a.line("  Object %s. %s", affected.Object, affected.Problem)
		for _, path := range affected.Paths {
			a.line("    file %q", path)
		}
	}
	heading("What to do", len(e.Advice))
	for _, advice := range e.Advice {
		if a.line("  %s", advice.Text); advice.Command != "" {
			a.line("    %s", advice.Command)
		}
	}
	if query == nil {
		return
	}
	heading("Lately", len(query.Transitions))
	for _, t := range query.Transitions[max(0, len(query.Transitions)-transitionsShown):] {
		lasted := time.Duration(t.Seconds * float64(time.Second)).Round(either(t.Seconds < 1, 100*time.Microsecond, 100*time.Millisecond))
		a.line("  %s e%-4d %8s  %s: %s", t.Time.Local().Format(time.TimeOnly), t.Epoch, lasted, t.State, t.Cause)
	}
}
