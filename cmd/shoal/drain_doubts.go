package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/node"
)

// This file decides whether the data can do without disks that are down.

// inDoubt reports whether the running OSDs are not known to have all of a PG.
func inDoubt(pg monclient.PGStat) bool {
	return !pg.Current || !pg.Conditions.Has(wire.Active|wire.Peered) || pg.Conditions.Has(wire.Stale|wire.RecoveryUnfound) || pg.Unfound+pg.Unreadable > 0
}

// unproven reports whether the members that lack nothing are too few to read a PG from. An object counts as unfound
// only once recovery has tried it, so some may be there already.
func (d *drain) unproven(pg monclient.PGStat) bool {
	id, _ := osdmap.ParsePGID(pg.PGID)
	pool, whole := d.current.Pool(id.Pool), slices.Clone(osdmap.Members(pg.Acting))
	if pg.Conditions.Has(wire.Recovering | wire.RecoveryWait) {
		whole = slices.DeleteFunc(whole, func(member osdmap.OSDID) bool { return slices.Contains(pg.Targets, member) })
	}
	return pool != nil && len(whole) < pool.Needed()
}

// doubts returns the PGs that may need an OSD that is down, and says whether recovery is on its way to settling them all.
func (d *drain) doubts() (pgs []monclient.PGStat, settling bool) {
	pgs = d.where(func(pg monclient.PGStat) bool { return inDoubt(pg) || d.unproven(pg) })
	return pgs, !d.current.Flags.Has(osdmap.NoRecover) && !slices.ContainsFunc(pgs, func(pg monclient.PGStat) bool {
		return inDoubt(pg) || !pg.Conditions.Has(wire.Recovering|wire.RecoveryWait) || pg.Conditions.Has(wire.RecoveryTooFull)
	})
}

// stranded reports whether a PG says that it needs an OSD that is down.
func stranded(pg monclient.PGStat) bool {
	return osdmap.Filled(pg.Acting) == 0 || (pg.Current && (pg.Unreadable > 0 || pg.Conditions.Has(wire.Down|wire.Incomplete|wire.RecoveryUnfound)))
}

// checkDispensable makes sure that the running OSDs have everything while some are down, or that the operator
// gives up the rest.
func (d *drain) checkDispensable(ctx context.Context, what string, ids ...osdmap.OSDID) (givenUp bool, err error) {
	var told bool
	for began := time.Now(); ; pause(ctx, maxPollInterval/2) {
		if err := d.look(ctx); err != nil {
			return false, err
		}
		// While the map shows one of them up, the PGs' health may be its doing.
		if index := slices.IndexFunc(ids, d.current.IsUp); index >= 0 {
			if time.Since(began) < node.QuorumPatience {
				continue
			}
			return false, fmt.Errorf("%s is up again, so nothing was given up: see `shoal status`, and run this again", ids[index])
		}
		doubts, settling := d.doubts()
		if len(doubts) == 0 {
			return false, nil
		}
		if settling {
			if !told {
				note("Waiting for recovery to show that nothing is only on %s.", what)
			}
			told, began = true, time.Now()
			continue
		}
		// A PG may be down for a moment, until its primary has heard from everyone.
		if waited := time.Since(began); waited < verdictPatience && (waited < time.Second || len(d.where(stranded)) < len(doubts)) {
			continue
		}
		if !d.force {
			return false, fmt.Errorf("data would be lost: without %s, no complete copy is known of %s; bring it back, see `shoal health detail`, or give that data up with --force",
				what, describeSome(doubts))
		}
		return true, d.app.confirm("without %s, data may be lost for good in %s", what, describeSome(doubts))
	}
}
