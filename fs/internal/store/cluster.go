package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Cluster returns the Store behind a client.
func Cluster(c *client.Client) Store { return cluster{c} }

type cluster struct{ *client.Client }

func (c cluster) Pools() []Pool {
	var pools []Pool
	for _, pool := range c.Map().Pools {
		if allowed := c.Rights().Pools; len(allowed) == 0 || slices.Contains(allowed, int64(pool.ID)) {
			pools = append(pools, Pool{pool.ID, pool.Name})
		}
	}
	return pools
}

func (c cluster) Epoch() osdmap.Epoch { return c.Map().Epoch }

func (c cluster) Usage(ctx context.Context, pool osdmap.PoolID) (used, available int64, err error) {
	usage, err := c.Monitors().PoolUsage(ctx, pool)
	return int64(usage.UsedBytes), int64(usage.AvailBytes), err
}

func (c cluster) HasRoom(id osdmap.PoolID) bool {
	current := c.Map()
	for _, osd := range current.OSDs {
		if osd.Up && osd.Fullness != osdmap.NotFull {
			return false
		}
	}
	pool := current.Pool(id)
	return pool != nil && !pool.QuotaReached
}

func (c cluster) CreatePool(ctx context.Context, name string) (osdmap.PoolID, error) {
	id, _, err := c.Monitors().CreatePool(ctx, osdmap.Pool{Name: name})
	if err == nil {
		err = c.Refresh(ctx)
	}
	return id, asObjectError(err)
}

func asObjectError(err error) error {
	if errors.Is(err, monclient.ErrDenied) {
		return fmt.Errorf("%w: %w", object.ErrDenied, err)
	}
	return err
}

// withQuorum repeats a call to the monitors until they answer it, one way or the other.
func withQuorum(ctx context.Context, call func() error) error {
	for {
		if err := call(); !errors.Is(err, monclient.ErrNoQuorum) || ctx.Err() != nil {
			return asObjectError(err)
		}
	}
}

func (c cluster) Objects(ctx context.Context, pool osdmap.PoolID) iter.Seq2[object.Name, error] {
	return poolFor(ctx, c.Client, pool).ListAll(ctx)
}

func (c cluster) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) Call {
	return poolFor(ctx, c.Client, pool).Start(ctx, name, op)
}

func (c cluster) Watch(ctx context.Context, pool osdmap.PoolID, name object.Name, handle func(client.Notification) []byte) (Watch, error) {
	return c.PoolByID(pool).Watch(ctx, name, handle)
}

func (c cluster) Notify(ctx context.Context, pool osdmap.PoolID, name object.Name, data []byte, timeout time.Duration) (*client.Notified, error) {
	return c.PoolByID(pool).Notify(ctx, name, data, timeout)
}

func (c cluster) SessionEnded(id osdmap.SessionID) bool { return c.Map().SessionEnded(id) }

func (c cluster) OpenSession(ctx context.Context) (Session, error) {
	var opened *client.Session
	err := withQuorum(ctx, func() (err error) {
		opened, err = c.Client.OpenSession(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	return session{opened, c.Client}, nil
}

type session struct {
	*client.Session
	client *client.Client
}

func (s session) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) Call {
	return poolFor(ctx, s.client, pool).In(s.Session).Start(ctx, name, op)
}

func (s session) Watch(ctx context.Context, pool osdmap.PoolID, name object.Name, handle func(client.Notification) []byte) (Watch, error) {
	return s.client.PoolByID(pool).In(s.Session).Watch(ctx, name, handle)
}

func (s session) RemovePool(ctx context.Context, pool osdmap.PoolID) error {
	return withQuorum(ctx, func() error {
		_, err := s.client.Monitors().RemovePoolIn(ctx, pool, s.ID())
		if err == nil || errors.Is(err, monclient.ErrNotFound) {
			err = s.client.Refresh(ctx)
		}
		return err
	})
}
