package osd

import (
	"errors"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

// Data from clients and from other OSDs waits for the journal, which needs no help from the network. Only
// clients also wait for room, so they cannot starve replication or peering.
const (
	clientRoomBytes = 48 << 20
	// maxParkedBytes bounds the requests that are held besides, behind a hung replica.
	maxParkedBytes = clientRoomBytes
	// leastRequestWeight makes the room bound the number of requests too.
	leastRequestWeight = 16 << 10
	// replyBacklog is how far a client may fall behind with its replies before we stop reading from it.
	replyBacklog = 16 << 20
)

// caller is a client's connection.
type caller struct {
	conn    *transport.Conn
	id      wire.ClientID
	address netip.Addr
	// gate holds the request that has been read and not let in, if there is one.
	gate atomic.Pointer[waiting]

	// The daemon's lock guards the rest.
	cut bool
	// watches and registering are keyed by cookie. The latter holds the newest unanswered request for each.
	watches     map[uint64]*watch
	registering map[uint64]*admission
}

// admission is a request with the share of the room that it holds.
type admission struct {
	request pg.Request
	caller  *caller
	weight  int64
	// parked says that the weight counts towards parkedBytes, and no longer against the room.
	parked   bool
	received time.Time
	// older and newer link the requests that the node has, under the daemon's lock.
	older, newer *admission
}

// waiting is a request that the node does not have yet.
type waiting struct {
	*admission
	waitsFor string
}

func (d *daemon) callerOf(conn *transport.Conn) *caller {
	if c, known := conn.Value().(*caller); known {
		return c
	}
	c := &caller{conn: conn, id: wire.ClientIDOf(conn.Grant(), conn.PeerInstance()), address: addressOf(conn)}
	conn.SetValue(c)
	// The listener has ended any earlier connection of the same client by now.
	d.event(func(pg.Time) { d.clients[c.id] = c })
	return c
}

func (d *daemon) forgetCallerLocked(now pg.Time, c *caller) {
	if d.clients[c.id] == c {
		delete(d.clients, c.id)
		d.node.Disconnected(now, c.id)
		d.watches.dropCaller(c)
	}
}

// cutOffLocked closes a client's connection after one of its requests was dropped. Those that the connection
// has already read must not overtake that one, so they are dropped too.
func (c *caller) cutOffLocked() {
	c.cut = true
	c.conn.Close()
}

// send closes the connection if it fails. The client resends on its next one.
func (c *caller) send(reply *wire.Reply) {
	if err := c.conn.Send(wire.KindReply, reply, reply.Result.Payload); err != nil {
		c.conn.Close()
	}
}

// refusal turns an error that wraps an object.Code into a result.
func refusal(err error) object.Result {
	code := object.ErrInvalid
	errors.As(err, &code)
	return object.Result{Code: code, Detail: strings.TrimPrefix(err.Error(), code.Error()+": ")}
}

func (d *daemon) takeRequest(c *caller, frame transport.Frame) error {
	admitted := &admission{caller: c, received: time.Now()}
	request := &admitted.request
	request.Client, request.Tag = c.id, admitted
	if err := codec.Unmarshal(frame.Header, &request.Request); err != nil {
		return err
	}
	defer c.gate.Store(nil)
	if err := d.makeRoom(admitted, frame); err != nil {
		return err
	}
	d.event(func(now pg.Time) {
		// A request that has waited may have outlived its credential.
		if waited := c.gate.Swap(nil) != nil; waited && d.node.Map().Admit(c.conn.Grant()) != nil {
			c.cutOffLocked()
		}
		if c.cut {
			d.clientRoom.Release(admitted.weight)
			return
		}
		// Judging under the lock leaves no gap in which a map could bar the client unnoticed.
		if err := c.judge(d.node.Map(), request); err != nil {
			d.clientRoom.Release(admitted.weight)
			c.send(&wire.Reply{Epoch: d.node.Map().Epoch, ID: request.ID, Round: request.Round, Result: refusal(err)})
			return
		}
		request.Data = frame.Payload.Retain()
		d.operations.add(admitted)
		c.expectWatch(admitted)
		d.node.Request(now, request)
	})
	return nil
}

// makeRoom waits until the node can take a request, and shows meanwhile what it waits for.
func (d *daemon) makeRoom(a *admission, frame transport.Frame) (err error) {
	c := a.caller
	show := func(waitsFor string) { c.gate.Store(&waiting{a, waitsFor}) }
	if c.conn.Queued() > replyBacklog {
		show("its client to read earlier replies")
		err = c.conn.WaitRoom(d.life, replyBacklog)
	}
	if err == nil && a.request.Needs() > d.view.Load().Epoch {
		show("a newer map")
		err = d.awaitEpoch(a.request.Needs())
	}
	if err == nil && frame.Payload != nil {
		show("the journal to catch up")
		err = d.store.WaitRoom(d.life)
	}
	// The operator must be able to ask why the room is full.
	if err != nil || operates(&a.request) {
		return err
	}
	if a.weight = weigh(&a.request, frame); d.clientRoom.TryAcquire(a.weight) {
		return nil
	}
	show("room, which earlier requests hold")
	return d.clientRoom.Acquire(d.life, a.weight)
}

// operates reports whether a request is an operator's command.
func operates(request *pg.Request) bool {
	return request.Command != nil && request.Command.Kind != wire.ListObjects
}

func weigh(request *pg.Request, frame transport.Frame) int64 {
	var read int64
	for _, step := range request.Steps {
		if step.Kind == object.StepRead {
			read += min(max(step.Length, 0), object.MaxData)
		}
	}
	return max(int64(len(frame.Header)+frame.Payload.Len())+min(read, object.MaxData), leastRequestWeight)
}

func (h host) Reply(request *pg.Request, reply *wire.Reply) {
	admitted := request.Tag.(*admission)
	h.operations.finish(admitted, reply)
	if request.Watch == nil {
		admitted.caller.send(reply)
	} else {
		h.watches.serve(admitted, reply)
	}
	reply.Result.Release()
	request.Data.Release()
	if admitted.parked {
		h.parkedBytes -= admitted.weight
	} else {
		h.clientRoom.Release(admitted.weight)
	}
}

// parkStalledLocked frees the room of requests that wait for a hung replica, so that other PGs carry on.
// Their own PGs take no more meanwhile.
func (d *daemon) parkStalledLocked() {
	if oldest := d.operations.oldest; oldest == nil || time.Since(oldest.received) < time.Second {
		return
	}
	for a := d.operations.oldest; a != nil; a = a.newer {
		if !a.parked && d.parkedBytes+a.weight <= maxParkedBytes && d.node.Stalled(a.request.PG) {
			a.parked = true
			d.parkedBytes += a.weight
			d.clientRoom.Release(a.weight)
		}
	}
}

func (h host) Resume(client wire.ClientID, id osdmap.PGID) {
	if c := h.clients[client]; c != nil {
		_ = c.conn.Send(wire.KindResume, &wire.Resume{PG: id}) // A client that reconnects resends everything.
	}
}

func (h host) HangUp(client wire.ClientID) {
	if c := h.clients[client]; c != nil {
		c.cutOffLocked()
	}
}
