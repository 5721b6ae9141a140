package monitor

import (
	"cmp"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/stats"
)

// gatherFor is how long a new leader puts off questions about space while OSDs have yet to report to it.
// Answering at once would show a mount as full.
const gatherFor = 2 * time.Second

var retryAnswer = monclient.Answer{Refusal: monclient.RefusalRetry}

// Every member of the cluster may read.
func init() {
	verbs[monclient.VerbMap] = verb{anyone, readMap}
	verbs[monclient.VerbStatus] = reading(func(o *office, _ request, now time.Time) (any, error) { return o.statusLocked(now), nil })
	verbs[monclient.VerbPGStats] = reading(func(o *office, r request, now time.Time) (any, error) {
		return o.table.PGStats(r.call.From, now), nil
	})
	verbs[monclient.VerbOSDUsage] = reading(func(o *office, _ request, now time.Time) (any, error) {
		return o.table.OSDUsage(o.surroundingsLocked(now)), o.gatheredLocked(now)
	})
	verbs[monclient.VerbPGStates] = reading(func(o *office, _ request, now time.Time) (any, error) { return o.table.PGStates(now), nil })
	verbs[monclient.VerbOKToStop] = verdict((*stats.Table).OKToStop)
	verbs[monclient.VerbSafeToDestroy] = verdict((*stats.Table).SafeToDestroy)
	verbs[monclient.VerbUsage] = reading(func(o *office, r request, now time.Time) (any, error) {
		usage := o.table.Usage()
		usage.Pools = slices.DeleteFunc(usage.Pools, func(pool monclient.PoolUsage) bool { return o.history.Map.Permits(r.grant, pool.ID, false) != nil })
		return usage, o.gatheredLocked(now)
	})
	verbs[monclient.VerbPoolUsage] = reading(func(o *office, r request, now time.Time) (any, error) {
		if err := o.history.Map.Permits(r.grant, r.call.Pool.ID, false); err != nil {
			return nil, refuse(monclient.RefusalDenied, "permission denied: %v", err)
		}
		usage, found := o.table.PoolUsage(r.call.Pool.ID)
		if !found {
			return nil, refuse(monclient.RefusalNotFound, "there is no pool with id %d", r.call.Pool.ID)
		}
		return usage, o.gatheredLocked(now)
	})
}

// reading makes a verb that anyone may call, and that runs with o.mu held on a monitor which still leads.
func reading(read func(o *office, r request, now time.Time) (any, error)) verb {
	return verb{anyone, func(o *office, r request, answer *monclient.Answer) (any, error) {
		if err := o.confirm(); err != nil {
			return nil, err
		}
		now := o.lock()
		defer o.mu.Unlock()
		answer.Epoch = o.history.Map.Epoch
		return read(o, r, now)
	}}
}

func readMap(o *office, r request, answer *monclient.Answer) (any, error) {
	if err := o.confirm(); err != nil {
		return nil, err
	}
	history := o.daemon.machine.History()
	answer.Epoch = cmp.Or(r.call.Epoch, history.Map.Epoch)
	wanted, err := history.At(answer.Epoch)
	if err != nil {
		return nil, refuse(monclient.RefusalNotFound, "%v", err)
	}
	return wanted.Encode(), nil
}

func (o *office) gatheredLocked(now time.Time) error {
	if now.Sub(o.began) < gatherFor && !o.table.Complete() {
		return errRetry
	}
	return nil
}

func (o *office) surroundingsLocked(now time.Time) stats.Surroundings {
	current := o.history.Map
	return stats.Surroundings{
		Now: now, Leader: o.daemon.initial.Name, InQuorum: o.daemon.member.InQuorum, Oldest: o.history.Oldest(),
		BootDelay: func(id osdmap.OSDID) time.Duration { return o.judge.BootDelay(id, current.OSD(id).Instance, now) },
		DownFor:   func(id osdmap.OSDID) time.Duration { return o.judge.DownFor(id, now) },
	}
}

func (o *office) statusLocked(now time.Time) *monclient.Status {
	around := o.surroundingsLocked(now)
	around.Clocks, around.Checks = o.renewals.clocks, o.checkMonitorsLocked()
	return o.table.Status(around)
}

func verdict(judge func(*stats.Table, []osdmap.OSDID, time.Time) monclient.Verdict) verb {
	return reading(func(o *office, r request, now time.Time) (any, error) {
		ids, err := arguments[[]osdmap.OSDID](r)
		if err != nil {
			return nil, err
		}
		slices.Sort(ids)
		ids = slices.Compact(ids)
		for _, id := range ids {
			if !o.history.Map.OSD(id).Exists() {
				return nil, refuse(monclient.RefusalNotFound, "%s does not exist: `shoal osd tree` lists the OSDs", id)
			}
		}
		return judge(o.table, ids, now), nil
	})
}
