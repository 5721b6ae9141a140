// Package pgfacts gathers what the explanation of a PG rests on, for `pg explain` and the dashboard.
package pgfacts

import (
	"context"
	"encoding/json"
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

// primaryPatience bounds the wait for the primary, since its silence is an explanation too.
const primaryPatience = 3 * time.Second

// Gather asks the PG's primary and the monitors. It fills in all but the paths.
func Gather(ctx context.Context, cluster *client.Client, pg osdmap.PGID) (explain.Facts, error) {
	facts := explain.Facts{PG: pg}
	if cluster.Map().Place(pg).Primary != osdmap.NoOSD {
		patience, cancel := context.WithTimeout(ctx, primaryPatience)
		defer cancel()
		query := new(explain.Query)
		if report, err := cluster.Command(patience, pg, wire.Query); err == nil && json.Unmarshal(report, query) == nil {
			facts.Query = query
		}
	}
	// The long list is needed only if the PG has not spoken for itself and is not among the busy ones.
	isPG := func(stat monclient.PGStat) bool { return stat.PGID == pg.String() }
	states, err := cluster.Monitors().PGStates(ctx)
	stats := states.Busy
	if err == nil && facts.Query == nil && !slices.ContainsFunc(stats, isPG) {
		stats, err = cluster.Monitors().PGStats(ctx)
	}
	if index := slices.IndexFunc(stats, isPG); index >= 0 {
		facts.Stat = &stats[index]
	}
	facts.Map = cluster.Map()
	return facts, err
}

// AddPaths names the files that the PG's unfound and damaged objects belong to, from the top of the mount.
// It reports whether the search ended in time.
func AddPaths(ctx context.Context, cluster *client.Client, facts *explain.Facts, patience time.Duration) bool {
	pool := facts.Map.Pool(facts.PG.Pool)
	if facts.Query == nil || pool == nil {
		return true
	}
	var names []object.Name
	for _, affected := range facts.Query.Objects() {
		names = append(names, object.Name{Namespace: affected.Namespace, Name: affected.Name})
	}
	if names == nil {
		return true
	}
	files := fs.New(cluster, fs.Options{ReadOnly: true})
	defer files.Close(ctx)
	search, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	facts.Paths = map[explain.Object][]string{}
	for name, found := range files.PathsOf(search, pool.ID, names) {
		facts.Paths[explain.Object{Namespace: name.Namespace, Name: name.Name}] = []string{path.Join(pool.Name, found)}
	}
	return search.Err() == nil
}
