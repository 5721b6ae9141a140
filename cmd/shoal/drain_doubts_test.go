package main

import (
	"testing"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// None of these PGs reports an unfound object, since recovery has not come to it yet.
func TestADeadDiskIsNeededUntilRecoveryHasTriedEveryObject(t *testing.T) {
	type set = []osdmap.OSDID
	const copies, shards, hole, waiting = "1.0", "2.0", osdmap.NoOSD, wire.Active | wire.Degraded | wire.RecoveryWait
	for name, c := range map[string]struct {
		id              string
		state           wire.PGState
		acting, targets set
		flags           osdmap.Flags
		doubt, settling bool
	}{
		"a whole copy":         {copies, waiting, set{0, 1}, set{1}, 0, false, false},
		"no whole copy":        {copies, waiting, set{0, 1}, set{0, 1}, 0, true, true},
		"k whole shards":       {shards, waiting, set{0, 1, 2, hole}, set{2}, 0, false, false},
		"under k whole shards": {shards, waiting, set{0, 1, 2, hole}, set{1, 2}, 0, true, true},
		"recovery is off":      {shards, waiting, set{0, 1, 2, hole}, set{1, 2}, osdmap.NoRecover, true, false},
		"recovery has no room": {shards, waiting | wire.RecoveryTooFull, set{0, 1, 2, hole}, set{1, 2}, 0, true, false},
		"under k shards":       {shards, wire.Peered, set{0, hole, hole, hole}, nil, 0, true, false},
		"shards change places": {shards, wire.Active | wire.Backfilling, set{0, 1, 2, hole}, set{1, 2}, 0, false, false},
	} {
		d := drain{
			current: &osdmap.Map{Pools: []osdmap.Pool{{ID: 1, Size: 3}, {ID: 2, Size: 4, Erasure: osdmap.Erasure{K: 2, M: 2}}}},
			pgs:     []monclient.PGStat{{PGID: c.id, Current: true, Conditions: c.state, Acting: c.acting, Targets: c.targets}},
		}
		d.current.Flags = c.flags
		if pgs, settling := d.doubts(); (len(pgs) > 0) != c.doubt || c.doubt && settling != c.settling {
			t.Errorf("%s: %d PGs are in doubt, and settling is %t", name, len(pgs), settling)
		}
	}
}

func TestADeadDiskIsNeededWhileBytesHaveNoGoodCopy(t *testing.T) {
	pg := monclient.PGStat{Current: true, Conditions: wire.Active | wire.Inconsistent, Acting: []osdmap.OSDID{0, 1}, Inconsistent: 1}
	if inDoubt(pg) || stranded(pg) {
		t.Error("damage that a running OSD can mend holds the removal up")
	}
	if pg.Unreadable = 1; !inDoubt(pg) || !stranded(pg) {
		t.Error("the disk that may hold the only good copy is given up unasked")
	}
}
