package stats

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// InForce says whether no OSD can still take a write to a pool under a map from before an epoch.
//
// That holds for every PG once each OSD has the epoch or is known to have ended. Otherwise it holds for a PG that
// has peered under the epoch, since a write needs its whole acting set, and a member of each earlier one has moved on.
// Time alone proves nothing: an acting set that is cut off together renews its own leases.
func (t *Table) InForce(pool osdmap.PoolID, epoch osdmap.Epoch, now time.Time) monclient.Verdict {
	behind := slices.IndexFunc(t.current.OSDs, func(osd osdmap.OSD) bool {
		gone := !osd.Up && (!osd.Exists() || osd.Ended || osd.UpFrom == 0 || osd.LostAt >= osd.DownAt || osd.DiskSince > osd.UpFrom)
		return !gone && osd.UpFrom < epoch && t.Seen(osd.ID) < epoch
	})
	return t.judgeAll(now, "every primary has it", func(pg osdmap.PGID, report judged) (string, bool) {
		switch {
		case behind < 0 || pg.Pool != pool || report.epoch >= epoch && report.stat.State.Has(wire.Active|wire.Peered):
			return "", false
		case report.epoch < epoch && t.current.Place(pg).Primary != osdmap.NoOSD:
			return fmt.Sprintf("has not been reported on since epoch %d", epoch), true
		}
		return fmt.Sprintf("is %s, and %s may still be running with an older map", report.state, osdmap.OSDID(behind)), false
	})
}
