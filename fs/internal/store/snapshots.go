package store

import (
	"context"

	"shoal/cluster/client"
	"shoal/cluster/osdmap"
)

type (
	readKey     struct{}
	preserveKey struct{}
)

// AtSnapshot returns a context whose operations read a snapshot of either kind. Zero is the present.
func AtSnapshot(ctx context.Context, id osdmap.SnapID) context.Context {
	return context.WithValue(ctx, readKey{}, id)
}

// WithSnapshots returns a context whose changes leave some self-managed snapshots as they are.
func WithSnapshots(ctx context.Context, ids []osdmap.SnapID) context.Context {
	return context.WithValue(ctx, preserveKey{}, ids)
}

// SnapshotsIn returns what AtSnapshot and WithSnapshots have put in a context.
func SnapshotsIn(ctx context.Context) (read osdmap.SnapID, preserve []osdmap.SnapID) {
	read, _ = ctx.Value(readKey{}).(osdmap.SnapID)
	preserve, _ = ctx.Value(preserveKey{}).([]osdmap.SnapID)
	return read, preserve
}

func poolFor(ctx context.Context, c *client.Client, id osdmap.PoolID) *client.Pool {
	pool := c.PoolByID(id)
	read, preserve := SnapshotsIn(ctx)
	if read != 0 {
		pool = pool.AtSnapshot(read)
	}
	if len(preserve) > 0 {
		pool = pool.WithSnapshots(preserve)
	}
	return pool
}

func (c cluster) Snapshots(pool osdmap.PoolID) []osdmap.Snapshot { return c.Map().Snapshots(pool) }
