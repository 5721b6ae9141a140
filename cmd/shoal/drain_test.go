package main

import (
	"testing"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

func TestADeadDiskIsNeededWhileBytesHaveNoGoodCopy(t *testing.T) {
	pg := monclient.PGStat{Current: true, Conditions: wire.Active | wire.Inconsistent, Acting: []osdmap.OSDID{0, 1}, Inconsistent: 1}
	if inDoubt(pg) || stranded(pg) {
		t.Error("damage that a running OSD can mend holds the removal up")
	}
	if pg.Unreadable = 1; !inDoubt(pg) || !stranded(pg) {
		t.Error("the disk that may hold the only good copy is given up unasked")
	}
}
