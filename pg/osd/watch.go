package osd

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const (
	maxWatches = 1 << 17
	// maxAwaited bounds the deliveries of all unfinished notifications, and with them their answers.
	maxAwaited = 1 << 15
	// maxAwaitedPerClient keeps one notifier from taking all of those.
	maxAwaitedPerClient = maxAwaited / 4
)

// watchTable holds the watches on the objects that this OSD is primary for. Nothing in it is stored or
// replicated: a client registers again after each new interval and each new connection. The daemon's lock
// guards it.
type watchTable struct {
	byObject map[watchedObject][]*watch
	count    int
	// notifies holds those that await answers, by id.
	notifies   map[uint64]*notify
	lastNotify uint64
	awaited    int
	awaitedBy  map[wire.ClientID]int
}

type watchedObject struct {
	pool osdmap.PoolID
	name object.Name
}

type watch struct {
	wire.Watcher
	caller *caller
	cookie uint64
	object watchedObject
	hash   uint32
	pg     osdmap.PGID
	// owes holds the notifications that it has yet to answer.
	owes map[*notify]struct{}
}

// notify is a notification whose sender waits for the answers.
type notify struct {
	id       uint64
	sender   *caller
	reply    *wire.Reply
	deadline time.Time
	// asked holds every watch that it went to, and left counts those that still owe an answer.
	asked []*watch
	left  int
}

func newWatchTable() *watchTable {
	return &watchTable{byObject: map[watchedObject][]*watch{}, notifies: map[uint64]*notify{}, awaitedBy: map[wire.ClientID]int{}}
}

func (a *admission) watcher() wire.Watcher {
	return wire.Watcher{Client: uint64(a.caller.id), Name: a.caller.conn.Peer().Name, Session: a.request.Session}
}

func (a *admission) watched() watchedObject {
	return watchedObject{a.request.PG.Pool, a.request.Object}
}

// expectWatch notes a request to watch, so that an Unwatch which overtakes it still counts.
func (c *caller) expectWatch(a *admission) {
	if asked := a.request.Watch; asked != nil && asked.Kind == wire.Watch {
		if c.watches == nil {
			c.watches, c.registering = map[uint64]*watch{}, map[uint64]*admission{}
		}
		c.registering[asked.Cookie] = a
	}
}

// serve carries out a watch request, given the PG's reply to the Stat that it rode on.
func (t *watchTable) serve(a *admission, reply *wire.Reply) {
	asked, c := a.request.Watch, a.caller
	wanted := c.registering[asked.Cookie] == a
	if wanted {
		delete(c.registering, asked.Cookie)
	}
	if code := reply.Result.Code; reply.Backoff || (code != 0 && code != object.ErrNotFound) {
		c.send(reply)
		return
	}
	reply.Result, reply.Notified = object.Result{}, new(wire.Notified)
	var err error
	switch {
	case wanted:
		err = t.add(a)
	case asked.Kind == wire.ListWatchers:
		for _, w := range t.byObject[a.watched()] {
			reply.Notified.Silent = append(reply.Notified.Silent, w.Watcher)
		}
	case asked.Kind == wire.Notify:
		if err = t.notify(a, reply); err == nil {
			return
		}
	}
	if err != nil {
		reply.Result = refusal(err)
	}
	c.send(reply)
}

func (t *watchTable) add(a *admission) error {
	w := &watch{Watcher: a.watcher(), caller: a.caller, cookie: a.request.Watch.Cookie, object: a.watched(), pg: a.request.PG}
	w.hash = osdmap.HashObject(w.object.name.Namespace, w.object.name.Name)
	if earlier := w.caller.watches[w.cookie]; earlier != nil {
		if earlier.object == w.object && earlier.pg == w.pg && earlier.Watcher == w.Watcher {
			return nil
		}
		t.drop(earlier)
	}
	switch {
	case len(w.caller.watches) >= wire.MaxWatchesPerClient:
		return fmt.Errorf("%w: a client has at most %d watches", object.ErrTooLarge, wire.MaxWatchesPerClient)
	case len(t.byObject[w.object]) >= wire.MaxWatchesPerObject:
		return fmt.Errorf("%w: an object has at most %d watches", object.ErrTooLarge, wire.MaxWatchesPerObject)
	case t.count >= maxWatches:
		return fmt.Errorf("%w: an OSD holds at most %d watches", object.ErrTooLarge, maxWatches)
	}
	t.byObject[w.object] = append(t.byObject[w.object], w)
	w.caller.watches[w.cookie] = w
	t.count++
	return nil
}

func (t *watchTable) drop(w *watch) {
	if t.byObject[w.object] = slices.DeleteFunc(t.byObject[w.object], func(other *watch) bool { return other == w }); len(t.byObject[w.object]) == 0 {
		delete(t.byObject, w.object)
	}
	delete(w.caller.watches, w.cookie)
	t.count--
	for n := range w.owes {
		t.settle(n, w, nil)
	}
}

func (t *watchTable) unwatch(c *caller, cookie uint64) {
	delete(c.registering, cookie)
	if w := c.watches[cookie]; w != nil {
		t.drop(w)
	}
}

func (t *watchTable) dropCaller(c *caller) {
	clear(c.registering)
	for _, w := range c.watches {
		t.drop(w)
	}
	if t.awaitedBy[c.id] > 0 {
		t.giveUp(func(n *notify) bool { return n.sender == c })
	}
}

// follow drops the watches that a new map ends. Their clients see that in the same map.
func (t *watchTable) follow(m *osdmap.Map, self osdmap.OSDID) {
	leads := map[osdmap.PGID]bool{}
	var ended []*watch
	for _, watches := range t.byObject {
		for _, w := range watches {
			// A watch stays with its object through a split or a merge.
			if pool := m.Pool(w.object.pool); pool != nil {
				w.pg = pool.PGOf(w.hash)
			}
			if _, known := leads[w.pg]; !known {
				leads[w.pg] = m.HasPG(w.pg) && m.Place(w.pg).Primary == self
			}
			if !leads[w.pg] || m.SessionEnded(w.Session) {
				ended = append(ended, w)
			}
		}
	}
	for _, w := range ended {
		t.drop(w)
	}
}

// notify sends the reply itself, now or later, unless it fails.
func (t *watchTable) notify(a *admission, reply *wire.Reply) error {
	asked, watches := a.request.Watch, t.byObject[a.watched()]
	n := &notify{sender: a.caller, reply: reply, deadline: time.Now().Add(asked.Timeout)}
	if asked.Timeout > 0 && len(watches) > 0 {
		if t.awaited+len(watches) > maxAwaited || t.awaitedBy[n.sender.id]+len(watches) > maxAwaitedPerClient {
			return fmt.Errorf("%w: too many notifications await their answers, so try again when some have ended", object.ErrTooLarge)
		}
		t.lastNotify++
		n.id, n.asked, n.left = t.lastNotify, slices.Clone(watches), len(watches)
		t.notifies[n.id] = n
		t.awaited += len(watches)
		t.awaitedBy[n.sender.id] += len(watches)
	}
	data := buffer.Wrap(asked.Data)
	defer data.Release()
	for _, w := range watches {
		if n.id == 0 {
			reply.Notified.Silent = append(reply.Notified.Silent, w.Watcher)
		} else if w.owes == nil {
			w.owes = map[*notify]struct{}{n: {}}
		} else {
			w.owes[n] = struct{}{}
		}
		w.deliver(&wire.Notification{Cookie: w.cookie, ID: n.id, From: a.watcher()}, data)
	}
	if n.id == 0 {
		n.sender.send(reply)
	}
	return nil
}

// deliver hangs up on a watcher that is far behind. Its watches then go, and it learns that it missed something.
func (w *watch) deliver(notification *wire.Notification, data *buffer.Buffer) {
	// Replies alone stay below this: they are bounded by the backlog and the room.
	const hopeless = replyBacklog + 2*clientRoomBytes
	if conn := w.caller.conn; conn.Queued() > hopeless || conn.Send(wire.KindNotification, notification, data) != nil {
		w.caller.cutOffLocked()
	}
}

func (t *watchTable) acknowledge(c *caller, ack *wire.Acknowledgement) {
	n, w := t.notifies[ack.ID], c.watches[ack.Cookie]
	if ack.Dropped || len(ack.Data) > wire.MaxAck {
		ack = nil
	}
	if n != nil && w != nil {
		t.settle(n, w, ack)
	}
}

// settle records a watcher's answer, or with nil its silence, if it owes one.
func (t *watchTable) settle(n *notify, w *watch, ack *wire.Acknowledgement) {
	if _, owed := w.owes[n]; !owed {
		return
	}
	if delete(w.owes, n); len(w.owes) == 0 {
		w.owes = nil
	}
	if result := n.reply.Notified; ack == nil {
		result.Silent = append(result.Silent, w.Watcher)
	} else {
		result.Acks = append(result.Acks, wire.Ack{Watcher: w.Watcher, Data: ack.Data})
	}
	if n.left--; n.left > 0 {
		return
	}
	delete(t.notifies, n.id)
	t.awaited -= len(n.asked)
	if t.awaitedBy[n.sender.id] -= len(n.asked); t.awaitedBy[n.sender.id] == 0 {
		delete(t.awaitedBy, n.sender.id)
	}
	n.sender.send(n.reply)
}

func (t *watchTable) expire(now time.Time) {
	t.giveUp(func(n *notify) bool { return !now.Before(n.deadline) })
}

func (t *watchTable) giveUp(due func(*notify) bool) {
	for _, n := range t.notifies {
		if due(n) {
			for _, w := range n.asked {
				t.settle(n, w, nil)
			}
		}
	}
}
