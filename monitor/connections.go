package monitor

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// connection is what is kept for one connected program. Errors of Send are dropped throughout: they mean that the
// connection has closed, and the client then starts again.
type connection struct {
	calls atomic.Int32
	// hello is written by the connection's reader, under the daemon's lock.
	hello monclient.Hello
	// The subscription belongs to the connection's reader.
	taken       chan struct{}
	unsubscribe func()
}

// Frame handles a client's frame, and cuts off a client that breaks the protocol.
func (d *daemon) Frame(conn *transport.Conn, frame transport.Frame) {
	client, greeted := conn.Value().(*connection)
	if !greeted {
		client = &connection{unsubscribe: func() {}}
		conn.SetValue(client)
	}
	var payload string
	if frame.Payload != nil {
		payload = string(frame.Payload.Bytes())
		frame.Payload.Release()
	}
	var err error
	switch frame.Kind {
	case monclient.KindHello:
		var hello monclient.Hello
		if len(frame.Header) > 0 {
			err = codec.Unmarshal(frame.Header, &hello)
		}
		d.mu.Lock()
		d.connections[conn], client.hello = client, hello
		_ = conn.Send(monclient.KindBeacon, d.beacon())
		d.mu.Unlock()
	case monclient.KindCall:
		err = d.takeCall(conn, client, frame.Header, payload)
	case wire.KindGetMaps:
		err = d.subscribe(conn, client, frame.Header)
	case monclient.KindMapsTaken:
		signal(client.taken)
	case kindCard:
		err = d.takeCard(conn, frame.Header)
	case wire.KindNotice:
		err = d.takeNotice(conn.Peer(), client, frame.Header)
	}
	if err != nil {
		d.logger.Warn("dropping a connection", "peer", conn.Peer().String(), "error", err)
		conn.Close()
	}
}

// Closed forgets a client. If it was an OSD, this is the first sign that its process may have died.
func (d *daemon) Closed(conn *transport.Conn, _ error) {
	if client, ok := conn.Value().(*connection); ok {
		client.unsubscribe()
	}
	d.mu.Lock()
	delete(d.connections, conn)
	d.mu.Unlock()
	if id, err := osdmap.ParseOSDID(conn.Peer().Name); err == nil && conn.Peer().Role == auth.OSD {
		d.witness.doubt(id)
	}
}

// datedClient names a connected program that cannot read the newest format of maps, if there is one. Every
// machine's supervisor is connected, so that covers its monitor too.
func (d *daemon) datedClient() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	for conn, client := range d.connections {
		if client.hello.MapFormat < osdmap.Format() {
			return fmt.Sprintf("%s at %s", conn.Peer(), conn.RemoteAddr())
		}
	}
	return ""
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (d *daemon) beacon() monclient.Beacon {
	current := d.machine.History().Map
	beacon := monclient.Beacon{Name: d.initial.Name, Monitors: d.monitors(), Day: current.Day(), Recoveries: current.Recoveries()}
	if d.reserve.Waiting() {
		beacon.Trouble = fmt.Sprintf("its disk is full: free some room under %q, and it carries on", d.dir)
	} else if held := d.office.Load(); held != nil {
		beacon.Leads = held.term
	}
	return beacon
}

// announce makes the beacon under the lock, so that no client gets an older one after a newer.
func (d *daemon) announce() {
	d.mu.Lock()
	defer d.mu.Unlock()
	beacon := d.beacon()
	for conn := range d.connections {
		_ = conn.Send(monclient.KindBeacon, beacon)
	}
}

func (d *daemon) sendBeacons() {
	ticks := time.Tick(monclient.BeaconSeconds * time.Second)
	for {
		select {
		case <-ticks:
			d.announce()
		case <-d.life.Done():
			return
		}
	}
}

// subscribe replaces a client's subscription. A follower ignores it, as its beacon tells the client to move on.
func (d *daemon) subscribe(conn *transport.Conn, client *connection, header []byte) error {
	var want wire.GetMaps
	if err := codec.Unmarshal(header, &want); err != nil {
		return err
	}
	client.unsubscribe()
	held := d.office.Load()
	if held == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(held.life)
	taken, ended := make(chan struct{}, 1), make(chan struct{})
	client.taken, client.unsubscribe = taken, func() { cancel(); <-ended }
	d.workers.Go(func() {
		defer close(ended)
		d.pushMaps(ctx, conn, want, taken)
	})
	return nil
}

// pushMaps has one batch under way at a time, so a slow subscriber costs the monitor no memory.
func (d *daemon) pushMaps(ctx context.Context, conn *transport.Conn, want wire.GetMaps, taken <-chan struct{}) {
	for first := true; ; first = false {
		history := d.machine.History()
		if !first && want.Have >= history.Map.Epoch {
			select {
			case <-history.Superseded:
				continue
			case <-ctx.Done():
				return
			}
		}
		var batch *wire.Maps
		batch, want.Have = history.Batch(want)
		if err := conn.Send(wire.KindMaps, batch); err != nil {
			d.logger.Debug("maps were not sent", "peer", conn.Peer().String(), "error", err)
			conn.Close()
		}
		select {
		case <-taken:
		case <-ctx.Done():
			return
		}
	}
}

func isOSD(peer auth.Identity, id osdmap.OSDID) bool {
	return peer.Role == auth.OSD && peer.Name == id.String()
}

func (d *daemon) takeNotice(peer auth.Identity, client *connection, header []byte) error {
	notice := new(wire.Notice)
	if err := codec.Unmarshal(header, notice); err != nil {
		return err
	}
	if !isOSD(peer, notice.OSD) {
		return fmt.Errorf("it may not speak for %s", notice.OSD)
	}
	if held := d.office.Load(); held != nil {
		held.takeNotice(notice, client.hello.MapFormat)
	}
	return nil
}

func (d *daemon) takeCall(conn *transport.Conn, client *connection, header []byte, payload string) error {
	var call monclient.Call
	if err := codec.Unmarshal(header, &call); err != nil {
		return err
	}
	if call.ID == "" || len(call.ID) > maxCallID {
		return fmt.Errorf("a call's id has 1 to %d bytes, not %d", maxCallID, len(call.ID))
	}
	// The listener's own check follows each map a moment later.
	if err := d.admit(conn.Grant()); err != nil {
		return err
	}
	from, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	asked := request{peer: conn.Peer(), grant: conn.Grant(), addr: from.Addr(), instance: conn.PeerInstance(), call: call, payload: payload}
	reply := func(answer monclient.Answer, body ...*buffer.Buffer) {
		answer.ID = call.ID
		if err := conn.Send(monclient.KindAnswer, answer, body...); err != nil {
			_ = conn.Send(monclient.KindAnswer, monclient.Answer{ID: call.ID, Refusal: monclient.RefusalInvalid, Reason: err.Error()})
		}
	}
	held := d.office.Load()
	if held == nil || client.calls.Load() >= monclient.MaxCalls {
		reply(retryAnswer)
		return nil
	}
	client.calls.Add(1)
	d.workers.Go(func() {
		defer client.calls.Add(-1)
		if answer, body := held.serve(asked); len(body) > 0 {
			wrapped := buffer.Wrap(body)
			defer wrapped.Release()
			reply(answer, wrapped)
		} else {
			reply(answer)
		}
	})
	return nil
}
