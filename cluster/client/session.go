package client

import (
	"context"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

const (
	firstRedial = 20 * time.Millisecond
	lastRedial  = time.Second
)

// session keeps a connection to one life of one OSD for as long as requests need it.
type session struct {
	client *Client
	osd    osdmap.OSD
	cancel context.CancelFunc
	// broken is signalled when a connection has closed.
	broken chan struct{}

	// The client's lock guards the rest.
	conn *transport.Conn
	// askedFor is the newest epoch that we have asked this OSD to bring us to.
	askedFor osdmap.Epoch
}

func (c *Client) sendLocked(to osdmap.OSD, request *wire.Request, data []*buffer.Buffer) bool {
	s := c.sessions[to.ID]
	if s == nil && c.life.Err() == nil {
		ctx, cancel := context.WithCancel(c.life)
		s = &session{client: c, osd: to, cancel: cancel, broken: make(chan struct{}, 1)}
		c.sessions[to.ID] = s
		c.workers.Go(func() { s.run(ctx) })
	}
	if s == nil || s.conn == nil {
		return false
	}
	if err := s.conn.Send(wire.KindRequest, request, data...); err != nil {
		// Nothing may overtake the request, so the next connection starts again from it.
		s.conn.Close()
		return false
	}
	return true
}

func (c *Client) dropStaleSessionsLocked() {
	for id, s := range c.sessions {
		if osd := c.Map().OSD(id); !osd.Up || osd.UpFrom != s.osd.UpFrom {
			s.closeLocked()
		}
	}
}

func (s *session) closeLocked() {
	s.cancel()
	if s.client.sessions[s.osd.ID] == s {
		delete(s.client.sessions, s.osd.ID)
	}
}

func (s *session) run(ctx context.Context) {
	config := transport.Config{Credential: s.client.config.Credential, Instance: s.client.id, Logger: s.client.config.Logger}
	want := auth.Identity{Role: auth.OSD, Name: s.osd.ID.String()}
	for pause := firstRedial; ; pause = min(2*pause, lastRedial) {
		conn, err := transport.Dial(ctx, s.osd.Addr, want, config, s)
		if err == nil {
			s.serve(ctx, conn)
			pause = firstRedial
		} else if pause == lastRedial {
			s.client.config.Logger.Debug("cannot reach an OSD", "osd", s.osd.ID, "error", err)
		}
		if !s.stillNeeded() {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// serve returns when the connection has closed.
func (s *session) serve(ctx context.Context, conn *transport.Conn) {
	s.client.mu.Lock()
	if ctx.Err() == nil {
		s.conn, s.askedFor = conn, 0
		s.client.tracker.Connected(s.osd.ID)
	}
	s.client.mu.Unlock()
	select {
	case <-s.broken:
	case <-ctx.Done():
		conn.Close()
		<-s.broken
	}
}

func (s *session) stillNeeded() bool {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	s.conn = nil
	if !s.client.tracker.Awaits(s.osd.ID) {
		s.closeLocked()
		return false
	}
	return true
}

// Closed implements transport.Handler.
func (s *session) Closed(*transport.Conn, error) { s.broken <- struct{}{} }

// Frame implements transport.Handler.
func (s *session) Frame(conn *transport.Conn, frame transport.Frame) {
	var err error
	switch frame.Kind {
	case wire.KindReply:
		reply := new(wire.Reply)
		if err = codec.Unmarshal(frame.Header, reply); err == nil {
			reply.Result.Payload = frame.Payload
			if s.takeReply(conn, reply) {
				return
			}
		}
	case wire.KindResume:
		var resume wire.Resume
		if err = codec.Unmarshal(frame.Header, &resume); err == nil {
			s.client.mu.Lock()
			s.client.tracker.Resume(resume.PG)
			s.client.mu.Unlock()
		}
	case wire.KindMaps:
		var maps wire.Maps
		if err = codec.Unmarshal(frame.Header, &maps); err == nil {
			s.client.takeMaps(&maps)
			if have := s.client.Map().Epoch; have < maps.Newest && have >= maps.First {
				err = conn.Send(wire.KindGetMaps, &wire.GetMaps{Have: have})
			}
		}
	}
	frame.Payload.Release()
	if err != nil {
		s.client.config.Logger.Warn("dropping the connection to an OSD", "osd", s.osd.ID, "error", err)
		conn.Close()
	}
}

// takeReply reports whether the reply, with its payload, has gone to a caller.
func (s *session) takeReply(conn *transport.Conn, reply *wire.Reply) bool {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	// The OSD passes maps on, so a client that has lost the monitors still follows the cluster.
	if have := s.client.Map().Epoch; reply.Epoch > max(have, s.askedFor) {
		s.askedFor = reply.Epoch
		_ = conn.Send(wire.KindGetMaps, &wire.GetMaps{Have: have}) // Closed follows a failure.
	}
	return s.client.tracker.Reply(reply)
}
