package monitor

import (
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
)

func init() {
	isClient := func(r request) bool { return r.peer.Role == auth.Client }
	verbs[monclient.VerbMakeSnapshot] = verb{serve: editSnapshots}
	verbs[monclient.VerbRemoveSnapshot] = verb{serve: editSnapshots}
	verbs[monclient.VerbMakeSelfManagedSnapshot] = verb{isClient, editSelfManagedSnapshots}
	verbs[monclient.VerbRemoveSelfManagedSnapshot] = verb{isClient, editSelfManagedSnapshots}
	verbs[monclient.VerbSnapshotInForce] = reading(func(o *office, r request, now time.Time) (any, error) {
		if o.history.Map.Pool(r.call.Pool.ID) == nil {
			return nil, refuse(monclient.RefusalNotFound, "there is no pool with id %d", r.call.Pool.ID)
		}
		return o.table.InForce(r.call.Pool.ID, r.call.Epoch, now), nil
	})
}

func editSnapshots(o *office, r request, answer *monclient.Answer) (any, error) {
	if err := o.upgraded("snapshots"); err != nil {
		return nil, err
	}
	return nil, o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) (err error) {
		if r.call.Verb == monclient.VerbRemoveSnapshot {
			return draft.RemoveSnapshot(r.call.Pool.Name, r.call.Value)
		}
		answer.Pool, _ = draft.PoolID(r.call.Pool.Name)
		answer.Snap, err = draft.MakeSnapshot(r.call.Pool.Name, r.call.Value, wallclock.Now())
		return err
	})
}

func editSelfManagedSnapshots(o *office, r request, answer *monclient.Answer) (any, error) {
	if err := o.upgraded("snapshots"); err != nil {
		return nil, err
	}
	return nil, o.propose(r, answer, func(base *osdmap.Map, draft *osdmap.Draft, answer *monclient.Answer) (err error) {
		pool := r.call.Pool.ID
		if err := base.Permits(r.grant, pool, true); err != nil {
			return refuse(monclient.RefusalDenied, "permission denied: %v", err)
		}
		if _, exists := draft.PoolName(pool); !exists {
			return refuse(monclient.RefusalNotFound, "there is no pool with id %d", pool)
		}
		if r.call.Verb == monclient.VerbRemoveSelfManagedSnapshot {
			return draft.RemoveSelfManagedSnapshot(pool, r.call.Snap)
		}
		answer.Snap, err = draft.MakeSelfManagedSnapshot(pool, r.call.Value, wallclock.Now())
		return err
	})
}
