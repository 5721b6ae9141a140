package dashboard

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
)

// pathsLife is how long the outcome of a search for files stands.
const pathsLife = time.Minute

// knownPaths remembers which files each PG's unfound and damaged objects belong to. The PG's page asks every second,
// and a search walks the directories of a pool that is in trouble already.
type knownPaths struct {
	// mu is held through a search, so that viewers share it.
	mu   sync.Mutex
	byPG map[osdmap.PGID]foundPaths
}

type foundPaths struct {
	objects []explain.Object
	paths   map[explain.Object][]string
	at      time.Time
}

// fill sets facts.Paths. It leaves that to search unless a recent one was for the same objects.
func (k *knownPaths) fill(ctx context.Context, facts *explain.Facts, now time.Time, search func()) {
	if facts.Query == nil {
		return
	}
	objects := facts.Query.Objects()
	if len(objects) == 0 {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.byPG, func(_ osdmap.PGID, found foundPaths) bool { return now.Sub(found.at) >= pathsLife })
	if found := k.byPG[facts.PG]; slices.Equal(found.objects, objects) {
		facts.Paths = found.paths
		return
	}
	// A search that its viewer cut short says nothing to the next.
	if search(); ctx.Err() == nil {
		k.byPG[facts.PG] = foundPaths{objects, facts.Paths, now}
	}
}
