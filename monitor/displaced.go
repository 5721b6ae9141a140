package monitor

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
)

// maxInformants limits the OSDs that are asked at a time.
const maxInformants = 32

// suspectsRecovery reports whether some monitor has been away for long enough to have been recovered without
// the others. A leader that has only just died does not count, so a failover is not held up.
func (d *daemon) suspectsRecovery() bool {
	return slices.ContainsFunc(d.monitors(), func(other osdmap.Monitor) bool {
		d.mu.Lock()
		visited := d.visitedBy[other.Name]
		d.mu.Unlock()
		return !d.member.InQuorum(other.Name) && time.Since(visited) > cardLife
	})
}

// askOSDs stops this monitor if an OSD has seen a recovery that left it out. The survivor would say so too,
// but may be out of reach.
func (d *daemon) askOSDs(ctx context.Context, onlyUp bool) {
	current := d.machine.History().Map
	var eraBegan osdmap.Epoch
	if recoveries := current.Recoveries(); len(recoveries) > 0 {
		eraBegan = recoveries[len(recoveries)-1].Epoch
	}
	// One that has never acted in our era may follow a rival recovery, whose word is no better than ours.
	informants := slices.DeleteFunc(slices.Clone(current.OSDs), func(osd osdmap.OSD) bool {
		return osd.Addr == "" || osd.Ended || onlyUp && !osd.Up || max(osd.UpFrom, osd.UpThru) < eraBegan
	})
	rand.Shuffle(len(informants), func(a, b int) { informants[a], informants[b] = informants[b], informants[a] })
	ctx, cancel := context.WithTimeout(ctx, firstVisitTimeout)
	defer cancel()
	var asking sync.WaitGroup
	for _, osd := range informants[:min(len(informants), maxInformants)] {
		asking.Go(func() {
			asked, err := d.consult(ctx, osd.Addr, auth.Identity{Role: auth.OSD, Name: osd.ID.String()})
			if d.weighRefusal(err); err == nil {
				asked.conn.Close()
			}
		})
	}
	asking.Wait()
}
