package sim

import (
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

// client drives the real request tracker, as package client does.
type client struct {
	world       *world
	place       place
	current     *osdmap.Map
	tracker     *inflight.Tracker
	sessions    map[osdmap.OSDID]*session
	outstanding int
	// sessionID is its session with the monitors, if it has one.
	sessionID osdmap.SessionID
}

// session is a client's connection to one run of an OSD.
type session struct {
	client *client
	osd    osdmap.OSD
	conn   *conn
	target *process
	// askedFor is the newest epoch that the OSD has been asked to pass on.
	askedFor osdmap.Epoch
}

func (w *world) addClient() *client {
	c := &client{world: w, place: firstClientPlace + place(len(w.clients)), current: w.monitor.current(), sessions: map[osdmap.OSDID]*session{}}
	c.tracker = inflight.New(c.current, c.send)
	w.clients = append(w.clients, c)
	w.monitor.subscribe(&subscription{
		place: c.place, alive: func() bool { return true }, have: func() osdmap.Epoch { return c.current.Epoch },
		take: c.takeMaps, connected: func() {},
	})
	return c
}

// retryEvery has the client try again what was told to back off, as the real one does.
func (c *client) retryEvery(interval time.Duration) {
	c.world.after(interval, func() {
		c.tracker.Retry()
		c.retryEvery(interval)
	})
}

func (c *client) id() wire.ClientID { return wire.ClientID(c.place) }

func (c *client) takeMaps(message *wire.Maps) {
	var newer []*osdmap.Map
	for step, err := range message.After(c.current) {
		if err != nil {
			c.world.fail("a client cannot follow the maps: %w", err)
			return
		}
		newer, c.current = append(newer, step.Map), step.Map
	}
	if len(newer) > 0 {
		c.tracker.Advance(newer...)
	}
}

// do starts an operation, and returns what gives up on it if it is still unanswered.
func (c *client) do(name string, op *object.Op, done func(*object.Result)) (giveUp func() bool) {
	return c.doAt(0, name, op, done)
}

// doAt is do in a snapshot. Every change names all the self-managed snapshots that the client knows of.
func (c *client) doAt(snap osdmap.SnapID, name string, op *object.Op, done func(*object.Result)) (giveUp func() bool) {
	request := &inflight.Request{PG: osdmap.PGID{Pool: poolID}, Object: object.Named(name), Steps: op.Steps(), Data: op.TakeData(), Time: int64(c.world.now)}
	request.Session, request.Reclaiming, request.Snap = c.sessionID, op.IsReclaiming(), snap
	for _, snapshot := range c.current.Snapshots(poolID) {
		if snapshot.Name == "" && object.Changes(request.Steps) {
			request.Context = append(request.Context, snapshot.ID)
		}
	}
	c.start(request, func(reply *wire.Reply) { done(&reply.Result) })
	return func() bool {
		cancelled := c.tracker.Cancel(request)
		if cancelled {
			c.outstanding--
		}
		return cancelled
	}
}

func (c *client) command(id osdmap.PGID, command wire.Command, done func(*wire.Reply)) {
	c.start(&inflight.Request{PG: id, Command: &command}, done)
}

func (c *client) start(request *inflight.Request, done func(*wire.Reply)) {
	c.outstanding++
	request.Done = func(reply *wire.Reply) {
		c.outstanding--
		done(reply)
	}
	c.tracker.Start(request)
}

func (c *client) send(to osdmap.OSD, request *wire.Request, data []*buffer.Buffer) bool {
	s := c.sessions[to.ID]
	if s == nil || s.osd.Instance != to.Instance {
		s = &session{client: c, osd: to}
		c.sessions[to.ID] = s
		s.dial()
	}
	if !s.conn.open() {
		return false
	}
	p, conn := s.target, s.conn
	arrived := &pg.Request{Request: *carried(c.world, request), Client: c.id(), Data: copyOf(data...), Tag: s.conn}
	s.conn.send(p.place(), func() {
		p.do(func(now pg.Time) {
			if conn.hungUp {
				return
			}
			p.clients[c.id()], p.latest[c.id()] = s, conn
			p.unanswered++
			p.node.Request(now, arrived)
		})
	})
	return true
}

func (s *session) dial() {
	c, w := s.client, s.client.world
	w.dial(func() bool {
		p := w.osds[s.osd.ID].process
		if p == nil || p.instance != s.osd.Instance {
			return true
		}
		if !w.network.reachable(c.place, p.place()) {
			return false
		}
		s.target, s.askedFor = p, 0
		s.conn = w.connect(c.place, p.place(), func() {
			p.do(func(now pg.Time) { p.node.Disconnected(now, c.id()) })
			s.dial()
		})
		c.tracker.Connected(s.osd.ID)
		return true
	})
}

func (p *process) Reply(request *pg.Request, reply *wire.Reply) {
	p.unanswered--
	payload := copyOf(reply.Result.Payload)
	reply.Result.Release()
	s, conn := p.clients[request.Client], request.Tag.(*conn)
	conn.send(s.client.place, func() {
		received := carried(p.world, reply)
		received.Result.Payload = payload
		s.askForMaps(received.Epoch)
		s.client.tracker.Reply(received)
	})
}

func (s *session) askForMaps(epoch osdmap.Epoch) {
	c, p, conn := s.client, s.target, s.conn
	if epoch <= max(c.current.Epoch, s.askedFor) {
		return
	}
	s.askedFor = epoch
	request := wire.GetMaps{Have: c.current.Epoch}
	conn.send(p.place(), func() {
		p.do(func(now pg.Time) {
			maps := p.node.MapsAfter(now, request)
			conn.send(c.place, func() { c.takeMaps(maps) })
		})
	})
}

func (p *process) Resume(id wire.ClientID, pg osdmap.PGID) {
	s := p.clients[id]
	s.conn.send(s.client.place, func() { s.client.tracker.Resume(pg) })
}

func (p *process) HangUp(id wire.ClientID) {
	closed := p.latest[id]
	closed.hungUp = true
	p.world.after(0, func() { p.world.breakConns(func(c *conn) bool { return c == closed }) })
}
