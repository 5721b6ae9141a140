package main

import (
	"context"
	"path"
	"slices"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/explain"
	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/fs"
)

const (
	// explainPatience bounds the wait for the primary, since its silence is an explanation too.
	explainPatience = 3 * time.Second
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
	if facts.Map = cluster.Map(); facts.Query != nil {
		facts.Paths = findPaths(ctx, cluster, pg.Pool, facts.Query.Objects())
	}
	explanation := explain.Explain(facts)
	return a.report(explanation, func() { a.printExplanation(explanation, facts.Query) })
}

// findPaths names the files that some objects belong to, from the top of the mount.
func findPaths(ctx context.Context, cluster *client.Client, id osdmap.PoolID, objects []explain.Object) map[explain.Object][]string {
	pool := cluster.Map().Pool(id)
	if len(objects) == 0 || pool == nil {
		return nil
	}
	names := make([]object.Name, len(objects))
	for index, affected := range objects {
		names[index] = object.Name(affected)
	}
	files := fs.New(cluster, fs.Options{ReadOnly: true})
	defer files.Close(ctx)
	search, cancel := context.WithTimeout(ctx, pathPatience)
	defer cancel()
	paths := map[explain.Object][]string{}
	for name, found := range files.PathsOf(search, id, names) {
		paths[explain.Object(name)] = []string{path.Join(pool.Name, found)}
	}
	if search.Err() != nil {
		note("the search for the affected files stopped after %s, so some may not be named", pathPatience)
	}
	return paths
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
