package monclient

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

const (
	// silenceLimit is how long a monitor may send no beacon, or take over a handshake.
	silenceLimit = 4 * BeaconSeconds * time.Second
	// The pause between dials grows from the first of these to the second.
	minRedial, maxRedial = 15 * time.Millisecond, time.Second
)

var errSilent = errors.New("it does not answer")

// link keeps a connection to one address. The fields after stop are guarded by Client.mu.
type link struct {
	client  *Client
	address string
	stop    context.CancelFunc

	// conn is set from the first beacon until the connection ends, and err then says why it did.
	conn  *transport.Conn
	err   error
	name  string
	leads uint64
	// The rest is from the last beacon.
	listed     []osdmap.Monitor
	recoveries []osdmap.Recovery
	trouble    string
}

// relinkLocked keeps a link to each configured address and each monitor of the cluster. With no leader,
// any monitor's list may be the one that has the leader's address.
func (c *Client) relinkLocked() {
	wanted := slices.Clone(c.config.Monitors)
	monitors := c.monitors
	if c.leader == nil {
		monitors = slices.Concat(monitors, c.remembered)
		for _, other := range c.links {
			monitors = append(monitors, other.listed...)
		}
	}
	for _, monitor := range monitors {
		wanted = append(wanted, monitor.Addr)
	}
	for address, unwanted := range c.links {
		if !slices.Contains(wanted, address) {
			unwanted.stop()
			delete(c.links, address)
		}
	}
	for _, address := range wanted {
		if c.links[address] == nil && c.life.Err() == nil {
			ctx, stop := context.WithCancel(c.life)
			added := &link{client: c, address: address, stop: stop, err: errSilent}
			c.links[address] = added
			c.workers.Go(func() { added.run(ctx) })
		}
	}
}

func (c *Client) connectedLocked(name string) bool {
	for _, other := range c.links {
		if other.conn != nil && other.name == name {
			return true
		}
	}
	return false
}

func (l *link) run(ctx context.Context) {
	for pause := minRedial; ctx.Err() == nil; pause = min(pause*9/8, maxRedial) {
		if !l.redundant() {
			err := l.serve(ctx)
			if l.lost(err) {
				pause = minRedial
			}
			if l.client.refusedForGood(err) {
				l.client.refuse(errors.Unwrap(err))
				return
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// redundant reports whether the monitor is connected under another address. It keeps one connection for
// each client, so two links would keep replacing each other.
func (l *link) redundant() bool {
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	return l.client.connectedLocked(l.name)
}

// lost records the end of an attempt, and reports whether it had got as far as a beacon.
func (l *link) lost(err error) bool {
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	connected := l.conn != nil
	l.conn, l.err, l.leads, l.listed = nil, err, 0, nil
	l.client.electLocked()
	if l.client.hopelessLocked() != nil {
		l.client.wakeLocked()
	}
	return connected
}

// serve makes one connection, and returns once its reader has finished.
func (l *link) serve(ctx context.Context) error {
	config := l.client.config
	reader := &reader{link: l, heard: make(chan struct{}, 1), closed: make(chan struct{})}
	dialing, cancel := context.WithTimeout(ctx, silenceLimit)
	conn, err := transport.Dial(dialing, l.address, auth.Identity{Role: auth.Monitor},
		transport.Config{Credential: config.Credential, Instance: config.Instance, Logger: config.Logger}, reader)
	cancel()
	if err != nil {
		return err
	}
	_ = conn.Send(KindHello, Hello{Addr: config.Addr, MapFormat: osdmap.Format()})
	for {
		select {
		case <-reader.heard:
			continue
		case <-reader.closed:
			return reader.err
		case <-time.After(silenceLimit):
		case <-ctx.Done():
		}
		conn.Close()
		<-reader.closed
		return errSilent
	}
}

// reader handles the frames of one connection.
type reader struct {
	link  *link
	heard chan struct{}
	// err is set before closed is closed.
	closed chan struct{}
	err    error
}

func (r *reader) Closed(_ *transport.Conn, err error) {
	r.err = err
	close(r.closed)
}

func (r *reader) Frame(conn *transport.Conn, frame transport.Frame) {
	var payload []byte
	if frame.Payload != nil {
		payload = bytes.Clone(frame.Payload.Bytes())
		frame.Payload.Release()
	}
	select {
	case r.heard <- struct{}{}:
	default:
	}
	var err error
	switch client := r.link.client; frame.Kind {
	case KindBeacon:
		err = r.link.takeBeacon(conn, frame.Header)
	case KindAnswer:
		err = client.takeAnswer(conn, frame.Header, payload)
	case wire.KindMaps:
		err = client.takeMaps(conn, frame.Header)
	}
	if err != nil {
		r.link.client.config.Logger.Warn("dropping the connection to a monitor", "address", r.link.address, "error", err)
		conn.Close()
	}
}

func (l *link) takeBeacon(conn *transport.Conn, header []byte) error {
	var beacon Beacon
	if err := codec.Unmarshal(header, &beacon); err != nil {
		return err
	}
	c := l.client
	known := c.known()
	if err := checkFork(known, beacon.Recoveries); err != nil {
		c.refuse(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if known != nil {
		c.learnLocked(known.Recoveries())
	}
	c.learnLocked(beacon.Recoveries)
	l.conn, l.name, l.leads, l.listed, l.recoveries = conn, beacon.Name, beacon.Leads, nil, beacon.Recoveries
	l.trouble = beacon.Trouble
	c.electLocked()
	if !c.ofOurHistoryLocked(beacon.Recoveries) {
		return nil
	}
	// Any monitor's list will do to find the leader, but only the leader's is sure to be the newest.
	leads := c.leader != nil && c.leader.conn == conn
	if l.listed = beacon.Monitors; leads || c.monitors == nil {
		c.monitors = beacon.Monitors
	}
	if leads {
		c.remembered = nil
		c.keepUpLocked(beacon)
	}
	c.relinkLocked()
	return nil
}

func (c *Client) takeMaps(conn *transport.Conn, header []byte) error {
	current, _ := c.currentLeader()
	if current == nil || current.conn != conn || c.config.OnMaps == nil {
		return nil
	}
	batch := new(wire.Maps)
	if err := codec.Unmarshal(header, batch); err != nil {
		return err
	}
	select {
	case current.batches <- batch:
		return nil
	default:
		return errors.New("it sent more maps than were asked for")
	}
}

// missingLocked lists the monitors that are not connected. Before any has answered, only addresses are known.
func (c *Client) missingLocked() (missing []osdmap.Monitor, of int) {
	all := c.monitors
	if all == nil {
		all = c.remembered
	}
	if all == nil {
		for _, address := range c.config.Monitors {
			all = append(all, osdmap.Monitor{Addr: address})
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(monitor osdmap.Monitor) bool { return c.connectedLocked(monitor.Name) }), len(all)
}
