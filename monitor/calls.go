package monitor

import (
	"cmp"
	"syscall"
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
		return o.table.OSDUsage(localFree(o.daemon.dir)), o.gatheredLocked(now)
	})
	verbs[monclient.VerbPoolUsage] = reading(func(o *office, r request, now time.Time) (any, error) {
		usage, found := o.table.PoolUsage(r.call.Pool.ID, localFree(o.daemon.dir))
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

func (o *office) statusLocked(now time.Time) *monclient.Status {
	current, others := o.history.Map, map[string]monclient.Check{}
	for _, check := range healthChecks {
		check(o, others, now)
	}
	return o.table.Status(stats.Surroundings{
		Now: now, Leader: o.daemon.initial.Name, InQuorum: o.daemon.member.InQuorum, Oldest: o.history.Oldest(), LocalFree: localFree(o.daemon.dir),
		BootDelay: func(id osdmap.OSDID) time.Duration { return o.judge.BootDelay(id, current.OSD(id).Instance, now) },
		Checks:    others,
	})
}

// localFree returns the free bytes of the file system that holds dir, or zero if it does not say.
func localFree(dir string) uint64 {
	var space syscall.Statfs_t
	if syscall.Statfs(dir, &space) != nil {
		return 0
	}
	return space.Bavail * uint64(space.Bsize)
}
