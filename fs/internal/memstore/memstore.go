// Package memstore is an object store in memory, for testing package fs and its front ends. It keeps the
// rules of package object. Operations on different objects run concurrently and in no set order, and a
// test can hold or fail any of them. Everything is safe for concurrent use.
package memstore

import (
	"context"
	"errors"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/store"
)

// Capacity is the size that every pool claims to have.
const Capacity = 1 << 40

// ErrKilled is the outcome of whatever a client does after Kill.
var ErrKilled = errors.New("the client was killed")

// Cluster holds the objects.
type Cluster struct {
	mu      sync.Mutex
	pools   []store.Pool
	objects map[key]*Object
	counter uint64
	watches []*watch
	full    atomic.Uint32
	epoch   atomic.Uint32

	snapshots    []snapshot
	lastSnapshot osdmap.SnapID

	// fence is held for reading while an operation runs, so none of a session's runs after its end.
	fence       sync.RWMutex
	sessions    map[osdmap.SessionID]*session
	lastSession osdmap.SessionID
}

type key struct {
	pool osdmap.PoolID
	name object.Name
}

// New returns a cluster with some pools, whose ids count from 1.
func New(pools ...string) *Cluster {
	c := &Cluster{objects: make(map[key]*Object), sessions: make(map[osdmap.SessionID]*session)}
	for _, name := range pools {
		c.AddPool(name)
	}
	return c
}

// Clone returns a cluster with the same pools and objects, in which all sessions so far have ended.
func (c *Cluster) Clone() *Cluster {
	c.fence.RLock()
	defer c.fence.RUnlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	other := New()
	other.pools, other.counter, other.lastSession = slices.Clone(c.pools), c.counter, c.lastSession
	for target, o := range c.objects {
		other.objects[target] = o.clone()
	}
	return other
}

// AddPool adds a pool.
func (c *Cluster) AddPool(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pools = append(c.pools, store.Pool{ID: osdmap.PoolID(len(c.pools) + 1), Name: name})
}

// SetFull makes changes fail with a code, unless they are Reclaiming or only take away. Zero makes room again.
func (c *Cluster) SetFull(code object.Code) { c.full.Store(uint32(code)) }

func adds(step object.Step) bool {
	return step.Kind.IsChange() && !slices.Contains([]object.StepKind{object.StepDelete, object.StepDeleteKey, object.StepClearKeys}, step.Kind)
}

// Objects returns the size and keys of a pool's objects, by name.
func (c *Cluster) Objects(pool osdmap.PoolID) map[string]Object {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make(map[string]Object)
	for key, o := range c.objects {
		if key.pool == pool {
			all[key.name.Name] = Object{Size: o.Size, Keys: [2]map[string][]byte{maps.Clone(o.Keys[0]), maps.Clone(o.Keys[1])}}
		}
	}
	return all
}

// Hook runs before an operation does. It may block, which holds the client's later operations on that
// object too. If it returns an error, the operation fails with that and changes nothing.
type Hook func(name object.Name, steps []object.Step) error

// Client is one user of a Cluster.
type Client struct {
	cluster *Cluster
	id      uint64
	// killed is guarded by Cluster.fence.
	killed bool

	mu        sync.Mutex
	hook      Hook
	pools     []store.Pool
	snapshots []osdmap.Snapshot
	// last has the newest unfinished call on each object.
	last map[key]*call
}

// Connect returns a new client.
func (c *Cluster) Connect() *Client {
	client := &Client{cluster: c, id: rand.Uint64(), last: make(map[key]*call)}
	_ = client.Refresh(context.Background())
	return client
}

// SetHook sets the hook for operations started from now on.
func (c *Client) SetHook(hook Hook) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hook = hook
}

// ID implements store.Store.
func (c *Client) ID() uint64 { return c.id }

// Pools implements store.Store.
func (c *Client) Pools() []store.Pool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pools
}

// Refresh implements store.Store.
func (c *Client) Refresh(context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cluster.mu.Lock()
	defer c.cluster.mu.Unlock()
	// A removed pool keeps its place, with no name.
	c.pools = slices.DeleteFunc(slices.Clone(c.cluster.pools), func(pool store.Pool) bool { return pool.Name == "" })
	c.snapshots = nil
	for _, s := range c.cluster.snapshots {
		c.snapshots = append(c.snapshots, s.Snapshot)
	}
	return nil
}

// Epoch implements store.Store.
func (c *Client) Epoch() osdmap.Epoch { return osdmap.Epoch(c.cluster.epoch.Load()) }

// HasRoom implements store.Store.
func (c *Client) HasRoom(osdmap.PoolID) bool { return c.cluster.full.Load() == 0 }

// CreatePool implements store.Store.
func (c *Client) CreatePool(ctx context.Context, name string) (osdmap.PoolID, error) {
	c.cluster.mu.Lock()
	if slices.ContainsFunc(c.cluster.pools, func(pool store.Pool) bool { return pool.Name == name }) {
		c.cluster.mu.Unlock()
		return 0, osdmap.ErrPoolExists
	}
	id := osdmap.PoolID(len(c.cluster.pools) + 1)
	c.cluster.pools = append(c.cluster.pools, store.Pool{ID: id, Name: name})
	c.cluster.mu.Unlock()
	return id, c.Refresh(ctx)
}

// Objects implements store.Store.
func (c *Client) Objects(_ context.Context, pool osdmap.PoolID) iter.Seq2[object.Name, error] {
	return func(yield func(object.Name, error) bool) {
		c.cluster.mu.Lock()
		all := slices.Collect(maps.Keys(c.cluster.objects))
		c.cluster.mu.Unlock()
		for _, target := range all {
			if target.pool == pool && !yield(target.name, nil) {
				return
			}
		}
	}
}

// Usage implements store.Store.
func (c *Client) Usage(_ context.Context, pool osdmap.PoolID) (used, available int64, err error) {
	for _, o := range c.cluster.Objects(pool) {
		used += o.Size
	}
	return used, Capacity - used, nil
}

type call struct {
	done   chan struct{}
	result *object.Result
	err    error
}

// Start implements store.Store.
func (c *Client) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) store.Call {
	return c.start(ctx, 0, key{pool, name}, op)
}

func (c *Client) start(ctx context.Context, session osdmap.SessionID, target key, op *object.Op) store.Call {
	var in scope
	in.read, in.preserve = store.SnapshotsIn(ctx)
	started, data := &call{done: make(chan struct{})}, op.TakeData()
	c.mu.Lock()
	hook, previous := c.hook, c.last[target]
	c.last[target] = started
	c.mu.Unlock()
	go func() {
		if previous != nil {
			<-previous.done
		}
		started.result, started.err = c.run(hook, session, target, in, op, data)
		c.mu.Lock()
		if c.last[target] == started {
			delete(c.last, target)
		}
		c.mu.Unlock()
		close(started.done)
	}()
	return started
}

func (c *Client) run(hook Hook, session osdmap.SessionID, target key, in scope, op *object.Op, data []*buffer.Buffer) (*object.Result, error) {
	steps := op.Steps()
	var err error
	if hook != nil {
		err = hook(target.name, steps)
	}
	joined := join(data)
	defer joined.Release()
	if err == nil {
		err = object.Check(steps, joined.Len())
	}
	if err != nil {
		return nil, err
	}
	c.cluster.fence.RLock()
	defer c.cluster.fence.RUnlock()
	result := new(object.Result)
	switch full := object.Code(c.cluster.full.Load()); {
	case c.killed:
		return nil, ErrKilled
	case session != 0 && c.cluster.sessions[session] == nil:
		result.Code = object.ErrFenced
	case c.cluster.removed(target.pool):
		result.Code = object.ErrNoPool
	case full != 0 && !op.IsReclaiming() && slices.ContainsFunc(steps, adds):
		result.Code = full
	default:
		result = c.cluster.execute(target, in, steps, joined.Bytes())
	}
	return result, result.Err()
}

// join takes over the parts.
func join(parts []*buffer.Buffer) *buffer.Buffer {
	if len(parts) == 1 {
		return parts[0]
	}
	length := 0
	for _, part := range parts {
		length += part.Len()
	}
	if length == 0 {
		return nil
	}
	joined := buffer.Get(length)
	rest := joined.Bytes()
	for _, part := range parts {
		rest = rest[copy(rest, part.Bytes()):]
		part.Release()
	}
	return joined
}

func (c *Cluster) removed(pool osdmap.PoolID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.pools, store.Pool{ID: pool})
}

func (c *call) Wait(ctx context.Context) (*object.Result, error) {
	select {
	case <-c.done:
		return c.result, c.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Cluster returns the cluster that the client uses.
func (c *Client) Cluster() *Cluster { return c.cluster }
