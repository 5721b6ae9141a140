package client

import (
	"context"
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// AtSnapshot returns the same pool as it was in a snapshot of either kind; zero is the present. Reads, guards
// and listings see the objects of that time, with the versions that they had. Changes fail with
// object.ErrInvalid, and once the snapshot is removed everything fails with object.ErrNoSnapshot.
func (p *Pool) AtSnapshot(id osdmap.SnapID) *Pool {
	at := *p
	at.snap = id
	return &at
}

// WithSnapshots returns the same pool, for changes that leave some self-managed snapshots as they are. It
// replaces any earlier context. Snapshots of the whole pool need none.
//
// For each object, a self-managed snapshot is taken by the first change that names it, and until then it
// follows the object. So every change to the objects that it is meant for must name it, including those that
// create or delete them, together with all their older snapshots: at most wire.MaxContext, in any order.
// Those that have been removed are ignored.
func (p *Pool) WithSnapshots(ids []osdmap.SnapID) *Pool {
	with := *p
	with.context = slices.Compact(slices.Sorted(slices.Values(ids)))
	return &with
}

// MakeSnapshot issues the id of a self-managed snapshot, for WithSnapshots to name. The owner is a label of up
// to 64 bytes that the map keeps with it. Snapshots of the whole pool are made through Client.Monitors.
func (p *Pool) MakeSnapshot(ctx context.Context, owner string) (osdmap.SnapID, error) {
	id, epoch, err := p.client.monitors.MakeSelfManagedSnapshot(ctx, p.id, owner)
	if err != nil {
		return 0, err
	}
	return id, p.client.awaitEpoch(ctx, epoch)
}

// RemoveSnapshot removes a self-managed snapshot, unless it is gone already. Its space returns in the background.
func (p *Pool) RemoveSnapshot(ctx context.Context, id osdmap.SnapID) error {
	epoch, err := p.client.monitors.RemoveSelfManagedSnapshot(ctx, p.id, id)
	if err != nil {
		return err
	}
	return p.client.awaitEpoch(ctx, epoch)
}

// checkSnapshots also waits until the map knows every snapshot that a request names, and so will its OSD's.
func (p *Pool) checkSnapshots(ctx context.Context, steps []object.Step) error {
	newest := p.snap
	if object.Changes(steps) {
		switch {
		case p.snap != 0:
			return fmt.Errorf("%w: a snapshot is read-only", object.ErrInvalid)
		case len(p.context) > wire.MaxContext:
			return fmt.Errorf("%w: a context has at most %d snapshots", object.ErrTooLarge, wire.MaxContext)
		case len(p.context) > 0:
			newest = p.context[len(p.context)-1]
		}
		for index := range steps {
			newest = max(newest, osdmap.SnapID(steps[index].Snap))
		}
	}
	if pool := p.client.Map().Pool(p.id); newest == 0 || (pool != nil && newest <= pool.SnapSeq) {
		return nil
	}
	return p.client.Refresh(ctx)
}
