package memstore

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/store"
)

type session struct {
	client *Client
	id     osdmap.SessionID
	done   chan struct{}
}

// OpenSession implements store.Store.
func (c *Client) OpenSession(context.Context) (store.Session, error) {
	cluster := c.cluster
	cluster.fence.Lock()
	defer cluster.fence.Unlock()
	if c.killed {
		return nil, ErrKilled
	}
	cluster.lastSession++
	cluster.epoch.Add(1)
	s := &session{c, cluster.lastSession, make(chan struct{})}
	cluster.sessions[s.id] = s
	return s, nil
}

// EndSession ends the client's session, as the monitors do after a silence, and tells the client.
func (c *Client) EndSession() {
	for _, s := range c.endSessions() {
		close(s.done)
	}
}

// Fence is EndSession for a client that hears of it only from its next change.
func (c *Client) Fence() { c.endSessions() }

// Kill ends the client's session, and fails all that it does from now on with ErrKilled.
func (c *Client) Kill() {
	c.cluster.fence.Lock()
	c.killed = true
	c.cluster.fence.Unlock()
	c.EndSession()
	c.DropWatches()
}

func (c *Client) endSessions() (ended []*session) {
	c.cluster.fence.Lock()
	defer c.cluster.fence.Unlock()
	for id, s := range c.cluster.sessions {
		if s.client == c {
			delete(c.cluster.sessions, id)
			c.cluster.epoch.Add(1)
			ended = append(ended, s)
		}
	}
	return ended
}

// SessionEnded implements store.Store.
func (c *Client) SessionEnded(id osdmap.SessionID) bool {
	c.cluster.fence.RLock()
	defer c.cluster.fence.RUnlock()
	return id > 0 && id <= c.cluster.lastSession && c.cluster.sessions[id] == nil
}

func (s *session) ID() osdmap.SessionID  { return s.id }
func (s *session) Done() <-chan struct{} { return s.done }
func (s *session) Valid() bool           { return !s.client.SessionEnded(s.id) }

func (s *session) Close() error {
	cluster := s.client.cluster
	cluster.fence.Lock()
	defer cluster.fence.Unlock()
	if cluster.sessions[s.id] != nil {
		delete(cluster.sessions, s.id)
		cluster.epoch.Add(1)
		close(s.done)
	}
	return nil
}

func (s *session) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) store.Call {
	return s.client.start(ctx, s.id, key{pool, name}, op)
}

func (s *session) RemovePool(ctx context.Context, pool osdmap.PoolID) error {
	c := s.client.cluster
	c.fence.RLock()
	defer c.fence.RUnlock()
	if c.sessions[s.id] == nil {
		return object.ErrFenced
	}
	c.mu.Lock()
	c.pools[pool-1].Name = ""
	maps.DeleteFunc(c.objects, func(target key, _ *Object) bool { return target.pool == pool })
	c.mu.Unlock()
	return s.client.Refresh(ctx)
}

type watch struct {
	client  *Client
	session osdmap.SessionID
	target  key
	// turn makes the calls of handle come one at a time.
	turn   sync.Mutex
	handle func(client.Notification) []byte
}

// Watch implements store.Store.
func (c *Client) Watch(_ context.Context, pool osdmap.PoolID, name object.Name, handle func(client.Notification) []byte) (store.Watch, error) {
	c.cluster.fence.RLock()
	defer c.cluster.fence.RUnlock()
	if c.killed {
		return nil, ErrKilled
	}
	return c.cluster.add(&watch{client: c, target: key{pool, name}, handle: handle}), nil
}

func (s *session) Watch(_ context.Context, pool osdmap.PoolID, name object.Name, handle func(client.Notification) []byte) (store.Watch, error) {
	return s.client.cluster.add(&watch{client: s.client, session: s.id, target: key{pool, name}, handle: handle}), nil
}

func (c *Cluster) add(w *watch) *watch {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watches = append(c.watches, w)
	return w
}

func (c *Cluster) drop(unwanted func(*watch) bool) (dropped []*watch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watches = slices.DeleteFunc(c.watches, func(w *watch) bool {
		if unwanted(w) {
			dropped = append(dropped, w)
		}
		return unwanted(w)
	})
	return dropped
}

func (w *watch) Close() { w.client.cluster.drop(func(other *watch) bool { return other == w }) }

// DropWatches makes the cluster forget the client's watches, as a failover does, until restore is called.
func (c *Client) DropWatches() (restore func()) {
	dropped := c.cluster.drop(func(w *watch) bool { return w.client == c })
	return func() {
		for _, w := range dropped {
			c.cluster.add(w).call(client.Notification{Missed: true})
		}
	}
}

func (w *watch) call(n client.Notification) []byte {
	w.turn.Lock()
	defer w.turn.Unlock()
	return w.handle(n)
}

// Notify implements store.Store.
func (c *Client) Notify(ctx context.Context, pool osdmap.PoolID, name object.Name, data []byte, timeout time.Duration) (*client.Notified, error) {
	c.cluster.mu.Lock()
	watches := slices.Clone(c.cluster.watches)
	c.cluster.mu.Unlock()
	watches = slices.DeleteFunc(watches, func(w *watch) bool { return w.target != key{pool, name} || c.SessionEnded(w.session) })
	replies := make([]chan []byte, len(watches))
	for index, w := range watches {
		replies[index] = make(chan []byte, 1)
		go func() { replies[index] <- w.call(client.Notification{Data: data, From: client.Watcher{Client: c.id}}) }()
	}
	patience, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	notified := new(client.Notified)
	for index, w := range watches {
		watcher := client.Watcher{Client: w.client.id, Session: w.session}
		select {
		case reply := <-replies[index]:
			notified.Acks = append(notified.Acks, client.Ack{Watcher: watcher, Data: reply})
		case <-patience.Done():
			notified.Silent = append(notified.Silent, watcher)
		}
	}
	return notified, ctx.Err()
}
