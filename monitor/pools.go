package monitor

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/balance"
)

const (
	// maxCopiesPerOSD bounds the PG copies of all pools together, since each costs its OSD memory.
	maxCopiesPerOSD = 4096
	// movesInNewPool bounds the balancing of a pool in the epoch that makes it. Later rounds do the rest.
	movesInNewPool = 4096
)

func init() {
	verbs[monclient.VerbCreatePool] = verb{serve: createPool}
	verbs[monclient.VerbSetPool] = verb{serve: setPool}
	verbs[monclient.VerbBalancerReset] = verb{serve: resetBalancer}
	verbs[monclient.VerbBalancerStatus] = reading(func(o *office, _ request, now time.Time) (any, error) {
		return o.table.BalancerStatus(now), o.gatheredLocked(now)
	})
	verbs[monclient.VerbAutoscaleStatus] = reading(func(o *office, r request, now time.Time) (any, error) {
		scales, _ := o.table.AutoscaleStatus()
		hidden := func(scale monclient.PoolScale) bool { return o.history.Map.Permits(r.grant, scale.ID, false) != nil }
		return slices.DeleteFunc(scales, hidden), o.gatheredLocked(now)
	})
}

// upgraded returns an error while some OSD or client would stop at a map that has a new kind of thing in it.
func (o *office) upgraded(what string) error {
	client := o.daemon.datedClient()
	o.lock()
	defer o.mu.Unlock()
	o.table.NoteDatedClient(client)
	if name, found := o.table.Dated(); found {
		return fmt.Errorf("%s runs an older Shoal, which knows nothing of %s: upgrade its machine first", name, what)
	}
	return nil
}

// createPool balances the pool at once, while that moves no data.
func createPool(o *office, r request, answer *monclient.Answer) (any, error) {
	dated := o.upgraded("erasure pools")
	if dated != nil && r.call.Pool.Erasure != (osdmap.Erasure{}) {
		return nil, dated
	}
	return nil, o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) error {
		return draft.Try(func() (err error) {
			if answer.Pool, err = draft.CreatePool(r.call.Pool); err != nil {
				return err
			}
			next := draft.Preview()
			if err = checkRoomForPGs(next); err == nil {
				err = next.CheckShardRoom(next.Pool(answer.Pool))
			}
			if err != nil {
				answer.Pool = 0
			} else if dated == nil && next.Enabled(osdmap.Balancer) {
				draft.Except("", balance.Plan(next, balance.Limits{Moves: movesInNewPool, Only: answer.Pool})...)
			}
			return err
		})
	})
}

func setPool(o *office, r request, answer *monclient.Answer) (any, error) {
	name, key := r.call.Pool.Name, r.call.Key
	if key == "pg_num" {
		if err := o.upgraded("changes of pg_num"); err != nil {
			return nil, err
		}
	}
	return nil, o.propose(r, answer, func(base *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		return draft.Try(func() error {
			if err := draft.SetPool(name, key, r.call.Value); err != nil {
				return err
			}
			switch next := draft.Preview(); {
			case key == "crush_rule":
				return next.CheckShardRoom(next.PoolNamed(name))
			case (key == "pg_num" || key == "pg_num_min") && plannedCopies(next) > plannedCopies(base):
				return checkRoomForPGs(next)
			}
			return nil
		})
	})
}

// plannedCopies counts the copies and shards of PGs that the pools have, or may come to have by their settings.
func plannedCopies(m *osdmap.Map) (copies int) {
	for _, pool := range m.Pools {
		copies += int(max(pool.PGNum, pool.WantedPGNum(), pool.Scaling.PGNumMin)) * pool.Size
	}
	return copies
}

func checkRoomForPGs(next *osdmap.Map) error {
	osds := 0
	for _, osd := range next.OSDs {
		if osd.Exists() {
			osds++
		}
	}
	if copies, limit := plannedCopies(next), maxCopiesPerOSD*max(osds, osdmap.DefaultPoolSize); copies > limit {
		return fmt.Errorf("the pools would have %d PG copies, and %d OSDs take at most %d: choose fewer PGs", copies, osds, limit)
	}
	return nil
}

func resetBalancer(o *office, r request, answer *monclient.Answer) (any, error) {
	return nil, o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		ended := draft.Preview().Exceptions()
		for index := range ended {
			ended[index].OSDs = nil
		}
		draft.Except("every PG returns to where CRUSH puts it", ended...)
		return draft.Set(osdmap.Balancer.Name, "false")
	})
}
