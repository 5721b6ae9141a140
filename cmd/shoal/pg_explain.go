package main

import (
	"context"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/pgfacts"
)

const (
	// pathPatience bounds the search for the files that objects belong to.
	pathPatience = 10 * time.Second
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
	facts, err := pgfacts.Gather(ctx, cluster, pg)
	if err != nil {
		return err
	}
	if !pgfacts.AddPaths(ctx, cluster, &facts, pathPatience) {
		note("the search for the affected files stopped after %s, so some may not be named", pathPatience)
	}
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
		for _, file := range affected.Paths {
			a.line("    file %q", file)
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
