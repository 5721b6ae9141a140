package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// Notifications that find this much waiting for their handlers are dropped, and reported as missed.
const (
	maxQueuedPerWatch = 1024
	maxQueuedBytes    = 32 << 20
	// queuedOverhead is what a notification is charged beyond its data.
	queuedOverhead = 256
)

// Notification is what the handler of a watch is called with.
type Notification struct {
	// From and Data are what was given to Notify.
	From Watcher
	Data []byte
	// Missed stands for any number of notifications that the watch may not have got, as during a failover.
	// The watch is in force again by then, so state that is read now can go stale only with a further call.
	Missed bool
	// Err, unless nil, says why the watch has ended. Missed is set too, and no call follows.
	Err error
}

// Watch is a standing request for an object's notifications. An idle one has no goroutine and sends nothing.
type Watch struct {
	pool    *Pool
	name    object.Name
	cookie  uint64
	handler func(Notification) []byte
	// registered is closed when the watch first takes effect, and done when it ends.
	registered, done chan struct{}

	// The client's lock guards the rest.
	err error
	// registration is the request that is yet to be answered, if there is one.
	registration *inflight.Request
	// began says that registered has been closed.
	began bool
	queue []delivery
	// missed says that a Missed is to follow the queue, and lastWord that err is.
	missed, lastWord bool
	handling         bool
}

// delivery is a notification with the way to answer it.
type delivery struct {
	Notification
	conn *transport.Conn
	id   uint64
}

func (d delivery) weight() int { return len(d.Data) + queuedOverhead }

// Watch has a handler called with each notification for an object, which need not exist. It returns once the
// watch is in force; the context bounds only that wait.
//
// Calls come one at a time and in order, on a goroutine of their own, possibly before Watch has returned.
// They may use the client. What a call returns, up to wire.MaxAck bytes, is the answer that the notifier
// gets. A watch made in a session ends with it.
//
// Watches live in the primary's memory. After a failover or a lost connection they register again by
// themselves, and a Notify in between does not know of them; each then gets a call with Missed set.
func (p *Pool) Watch(ctx context.Context, name object.Name, handler func(Notification) (answer []byte)) (*Watch, error) {
	if err := name.Check(); err != nil {
		return nil, err
	}
	if handler == nil {
		return nil, fmt.Errorf("%w: a watch needs a handler", object.ErrInvalid)
	}
	w := &Watch{pool: p, name: name, handler: handler, registered: make(chan struct{}), done: make(chan struct{})}
	if err := p.client.addWatch(w); err != nil {
		return nil, err
	}
	select {
	case <-w.registered:
		return w, nil
	case <-w.done:
		return nil, w.Err()
	case <-ctx.Done():
		w.Close()
		return nil, ctx.Err()
	}
}

func (c *Client) addWatch(w *Watch) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return c.Err()
	}
	if len(c.watches) >= wire.MaxWatchesPerClient {
		return fmt.Errorf("%w: a client has at most %d watches", object.ErrTooLarge, wire.MaxWatchesPerClient)
	}
	c.lastCookie++
	w.cookie = c.lastCookie
	c.watches[w.cookie] = w
	w.registerLocked()
	return nil
}

// registerLocked takes none of the client's room, so watches in a PG that is down hold up nothing else.
func (w *Watch) registerLocked() {
	if w.registration != nil {
		return
	}
	request := w.pool.watchRequest(w.name, wire.WatchRequest{Kind: wire.Watch, Cookie: w.cookie})
	request.Done = func(reply *wire.Reply) {
		w.registration = nil
		switch err := watchError(reply); {
		case err != nil:
			w.endLocked(err)
		case w.began:
			w.missed = true
			w.wakeLocked()
		default:
			w.began = true
			close(w.registered)
		}
	}
	w.registration = &request
	w.pool.client.tracker.Start(&request)
}

// pgIn returns the watch's PG in a map. That is seed 0 if the pool is gone.
func (w *Watch) pgIn(m *osdmap.Map) osdmap.PGID {
	if pool := m.Pool(w.pool.id); pool != nil {
		return pool.PGOf(osdmap.HashObject(w.name.Namespace, w.name.Name))
	}
	return osdmap.PGID{Pool: w.pool.id}
}

// primaries finds the primaries of watches in one map, and places each PG once.
func primaries(m *osdmap.Map) func(*Watch) osdmap.OSDID {
	known := map[osdmap.PGID]osdmap.OSDID{}
	return func(w *Watch) osdmap.OSDID {
		pg := w.pgIn(m)
		if !m.HasPG(pg) {
			return osdmap.NoOSD
		}
		if _, placed := known[pg]; !placed {
			known[pg] = m.Place(pg).Primary
		}
		return known[pg]
	}
}

// renewWatchesAtLocked follows a lost connection, with which the OSD has dropped its watches.
func (c *Client) renewWatchesAtLocked(osd osdmap.OSDID) {
	primaryOf := primaries(c.Map())
	for _, w := range c.watches {
		if primaryOf(w) == osd {
			w.registerLocked()
		}
	}
}

// advanceWatchesLocked renews the watches of each PG that began a new interval in any of the newer maps.
func (c *Client) advanceWatchesLocked(before *osdmap.Map, newer []*osdmap.Map) {
	changed := map[osdmap.PGID]bool{}
	for _, w := range c.watches {
		if c.Map().SessionEnded(w.pool.session) {
			w.endLocked(fmt.Errorf("%w: session %d has ended", object.ErrFenced, w.pool.session))
			continue
		}
		pg := w.pgIn(before)
		if _, known := changed[pg]; !known {
			changed[pg] = inflight.NewInterval(pg, before, newer)
		}
		if changed[pg] {
			w.registerLocked()
		}
	}
}

func (c *Client) takeNotification(conn *transport.Conn, n wire.Notification, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	next := delivery{Notification{From: n.From, Data: bytes.Clone(data)}, conn, n.ID}
	w := c.watches[n.Cookie]
	if w == nil {
		// The watch was closed while this OSD was not its primary.
		_ = conn.Send(wire.KindUnwatch, &wire.Unwatch{Cookie: n.Cookie})
		return
	}
	if len(w.queue) < maxQueuedPerWatch && c.queuedBytes+next.weight() <= maxQueuedBytes {
		w.queue = append(w.queue, next)
		c.queuedBytes += next.weight()
	} else {
		w.missed = true
		next.acknowledge(n.Cookie, nil, true)
	}
	w.wakeLocked()
}

// acknowledge ignores a failure, since the OSD stops waiting for a connection that has closed.
func (d delivery) acknowledge(cookie uint64, answer []byte, dropped bool) {
	if d.id != 0 {
		_ = d.conn.Send(wire.KindAcknowledgement, &wire.Acknowledgement{Cookie: cookie, ID: d.id, Data: answer, Dropped: dropped})
	}
}

func (w *Watch) wakeLocked() {
	if !w.handling {
		w.handling = true
		go w.handle()
	}
}

// handle ends by itself when nothing waits. Close does not wait for it, so that a handler may call Close.
func (w *Watch) handle() {
	for next, more := w.next(); more; next, more = w.next() {
		answer := w.handler(next.Notification)
		if len(answer) > wire.MaxAck {
			w.pool.client.config.Logger.Error("dropping a watcher's answer that is too long", "bytes", len(answer), "limit", wire.MaxAck)
			next.acknowledge(w.cookie, nil, true)
		} else {
			next.acknowledge(w.cookie, answer, false)
		}
	}
}

func (w *Watch) next() (next delivery, more bool) {
	c := w.pool.client
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case len(w.queue) > 0:
		next, w.queue[0], w.queue = w.queue[0], delivery{}, w.queue[1:]
		c.queuedBytes -= next.weight()
	case w.lastWord:
		w.lastWord, next.Missed, next.Err = false, true, w.err
	case w.missed && w.registration == nil:
		w.missed, next.Missed = false, true
	default:
		w.handling, w.queue = false, nil
		return next, false
	}
	return next, true
}

// endLocked calls the tracker only while a registration is unanswered, and so is safe in that one's Done.
func (w *Watch) endLocked(cause error) {
	if w.err != nil {
		return
	}
	c := w.pool.client
	if w.registration != nil {
		c.tracker.Cancel(w.registration)
	}
	for _, dropped := range w.queue {
		c.queuedBytes -= dropped.weight()
	}
	w.err, w.registration, w.queue, w.missed = cause, nil, nil, false
	delete(c.watches, w.cookie)
	close(w.done)
	if w.began && !errors.Is(cause, ErrClosed) {
		w.lastWord = true
		w.wakeLocked()
	}
}

// Close ends the watch without waiting for the network, or for a call of the handler that is under way.
func (w *Watch) Close() {
	c := w.pool.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if w.err != nil {
		return
	}
	w.endLocked(ErrClosed)
	// Any other OSD drops the watch when it sees that it is not the primary.
	if l := c.links[primaries(c.Map())(w)]; l != nil && l.conn != nil {
		_ = l.conn.Send(wire.KindUnwatch, &wire.Unwatch{Cookie: w.cookie}) // So does one that loses the connection.
	}
}

// Done is closed when the watch has ended.
func (w *Watch) Done() <-chan struct{} { return w.done }

// Err returns nil until the watch has ended, and then the reason. After a Close that is ErrClosed.
func (w *Watch) Err() error {
	w.pool.client.mu.Lock()
	defer w.pool.client.mu.Unlock()
	return w.err
}
