// Package store is the little that package fs needs of a cluster. A Store is safe for concurrent use.
package store

import (
	"context"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Store is one client of an object store. Its operations happen once, and those on one object happen in the
// order in which they were started.
type Store interface {
	// ID tells this client from all others.
	ID() uint64
	// Pools returns the pools as last heard of, and Refresh asks for news of them.
	Pools() []Pool
	Refresh(ctx context.Context) error
	// Usage returns the bytes that a pool holds and that it could still take, counting one copy.
	Usage(ctx context.Context, pool osdmap.PoolID) (used, available int64, err error)
	Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) Call
}

// Pool names a pool.
type Pool struct {
	ID   osdmap.PoolID
	Name string
}

// Call is an operation that has been started.
type Call interface {
	Wait(ctx context.Context) (*object.Result, error)
}

// Cluster returns the Store behind a client.
func Cluster(c *client.Client) Store { return cluster{c} }

type cluster struct{ *client.Client }

func (c cluster) Pools() []Pool {
	var pools []Pool
	for _, pool := range c.Map().Pools {
		pools = append(pools, Pool{pool.ID, pool.Name})
	}
	return pools
}

func (c cluster) Usage(ctx context.Context, pool osdmap.PoolID) (used, available int64, err error) {
	usage, err := c.Monitors().PoolUsage(ctx, pool)
	return int64(usage.UsedBytes), int64(usage.AvailBytes), err
}

func (c cluster) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) Call {
	return c.PoolByID(pool).Start(ctx, name, op)
}
