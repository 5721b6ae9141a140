package store

import (
	"context"

	"shoal/cluster/osdmap"
)

func (c cluster) MakeSnapshotID(ctx context.Context, pool osdmap.PoolID, owner string) (id osdmap.SnapID, err error) {
	// A call that is repeated may leave a second id, which its owner leads a sweeper to.
	err = withQuorum(ctx, func() (err error) {
		id, _, err = c.Monitors().MakeSelfManagedSnapshot(ctx, pool, owner)
		return err
	})
	return id, err
}

func (c cluster) RemoveSnapshotID(ctx context.Context, pool osdmap.PoolID, id osdmap.SnapID) error {
	return withQuorum(ctx, func() error {
		_, err := c.Monitors().RemoveSelfManagedSnapshot(ctx, pool, id)
		if err == nil {
			// An OSD that takes a later operation of this client then knows that the snapshot is gone.
			err = c.Refresh(ctx)
		}
		return err
	})
}
