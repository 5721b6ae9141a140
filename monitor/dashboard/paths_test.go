package dashboard

import (
	"context"
	"testing"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
)

func TestPollsOfAPGShareOneSearchForFiles(t *testing.T) {
	known, start := knownPaths{byPG: map[osdmap.PGID]foundPaths{}}, time.Now()
	left, cancel := context.WithCancel(t.Context())
	cancel()
	for _, poll := range []struct {
		what     string
		ctx      context.Context
		seed     uint32
		object   string
		after    time.Duration
		searches bool
	}{
		{"a viewer who leaves", left, 0, "a", 0, true},
		{"the next viewer", t.Context(), 0, "a", 0, true},
		{"another PG", t.Context(), 1, "b", 0, true},
		{"the first PG again", t.Context(), 0, "a", time.Second, false},
		{"other damage", t.Context(), 0, "c", time.Second, true},
		{"a later poll", t.Context(), 0, "c", time.Second + pathsLife, true},
	} {
		object, searched := explain.Object{Name: poll.object}, false
		facts := explain.Facts{PG: osdmap.PGID{Pool: 1, Seed: poll.seed}, Query: &explain.Query{UnfoundObjects: []explain.Object{object}}}
		known.fill(poll.ctx, &facts, start.Add(poll.after), func() {
			searched, facts.Paths = true, map[explain.Object][]string{object: {"data/file"}}
		})
		if searched != poll.searches || len(facts.Paths[object]) != 1 {
			t.Errorf("%s: searched is %t, and the paths are %v", poll.what, searched, facts.Paths)
		}
	}
	if len(known.byPG) != 1 {
		t.Errorf("%d searches are remembered", len(known.byPG))
	}
}
