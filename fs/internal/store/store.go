// Package store is the little that package fs needs of a cluster. A Store is safe for concurrent use.
package store

import (
	"context"
	"iter"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Store is one client of an object store. Its operations happen once, and those on one object happen in the
// order in which they were started, in a session or not.
type Store interface {
	Access
	// ID tells this client from all others.
	ID() uint64
	// Pools returns the pools as last heard of, Epoch says how recent that is, and Refresh asks for news.
	Pools() []Pool
	Epoch() osdmap.Epoch
	Refresh(ctx context.Context) error
	// Usage returns the bytes that a pool holds and that it could still take, counting one copy.
	Usage(ctx context.Context, pool osdmap.PoolID) (used, available int64, err error)
	// HasRoom reports whether, as last heard, a pool is well short of being full.
	HasRoom(pool osdmap.PoolID) bool
	// CreatePool makes a pool with the defaults. Pools then lists it.
	CreatePool(ctx context.Context, name string) (osdmap.PoolID, error)
	// Snapshots returns a pool's live snapshots of both kinds as last heard of, oldest first.
	Snapshots(pool osdmap.PoolID) []osdmap.Snapshot
	// MakeSnapshotID issues a self-managed id, and RemoveSnapshotID retires one if it is live. Both wait for a quorum.
	MakeSnapshotID(ctx context.Context, pool osdmap.PoolID, owner string) (osdmap.SnapID, error)
	RemoveSnapshotID(ctx context.Context, pool osdmap.PoolID, id osdmap.SnapID) error
	// Objects yields a pool's objects in all namespaces.
	Objects(ctx context.Context, pool osdmap.PoolID) iter.Seq2[object.Name, error]

	// OpenSession waits for a quorum.
	OpenSession(ctx context.Context) (Session, error)
	// SessionEnded reports whether a session is known to have ended. If so, an operation that is started
	// afterwards comes after all that the session will ever do to that object.
	SessionEnded(id osdmap.SessionID) bool
	// Notify calls an object's watchers. It may miss any of them.
	Notify(ctx context.Context, pool osdmap.PoolID, name object.Name, data []byte, timeout time.Duration) (*client.Notified, error)
}

// Access is what can be done with or without a session.
type Access interface {
	Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) Call
	Watch(ctx context.Context, pool osdmap.PoolID, name object.Name, handle func(client.Notification) []byte) (Watch, error)
}

// Session stamps operations, which fail with object.ErrFenced once it has ended.
type Session interface {
	Access
	ID() osdmap.SessionID
	// Done is closed once the session is known to have ended. Valid reports whether it cannot have lapsed.
	Done() <-chan struct{}
	Valid() bool
	// RemovePool removes a pool, unless the session has ended.
	RemovePool(ctx context.Context, pool osdmap.PoolID) error
	Close() error
}

// Watch is a registration for an object's notifications.
type Watch interface{ Close() }

// Pool names a pool.
type Pool struct {
	ID   osdmap.PoolID
	Name string
}

// Call is an operation that has been started.
type Call interface {
	Wait(ctx context.Context) (*object.Result, error)
}
