package stats

import (
	"strings"
	"testing"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Frozen PGs serve nothing. Here the disks are so slow that no more than 16 PGs get ready in time.
func TestAMergeThatIsSlowToGetReadyRestsAndTakesLess(t *testing.T) {
	f := newFixture(t, 3, "127.0.0.1")
	f.setPool("pg_num", "8", "pgp_num", "1")
	f.edit(func(draft *osdmap.Draft) error {
		for _, temp := range f.current.Temps() {
			draft.WantTemp(f.current.Place(temp.PG).Primary, osdmap.Temp{PG: temp.PG})
		}
		return nil
	})
	var seconds, stalled int
	var explained bool
	for ; f.current.Pools[0].Resizing(); seconds++ {
		pool, state := f.current.Pools[0], clean
		if seconds == 1000 {
			t.Fatalf("clients have waited for %d of %d seconds, and the pool is %+v", stalled, seconds, pool)
		}
		if pool.Merge.Pending != 0 && pool.PGNum-pool.Merge.Pending > 8 {
			state, stalled = wire.Peering, stalled+1
		}
		f.now = f.now.Add(time.Second)
		f.steer(roomy, state)
		explained = explained || strings.Contains(strings.Join(f.status().PGMap.Pending, ""), "too slow")
	}
	if stalled == 0 || stalled > seconds/4 || !explained {
		t.Errorf("clients waited for %d of %d seconds; status gave the reason: %t", stalled, seconds, explained)
	}
}
