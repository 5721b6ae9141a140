package client

import (
	"context"
	"log/slog"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// link keeps a connection to one life of one OSD for as long as requests or watches need it.
type link struct {
	client *Client
	osd    osdmap.OSD
	cancel context.CancelFunc

	// The client's lock guards the rest.
	conn *transport.Conn
	// askedFor is the newest epoch that we have asked this OSD to bring us to.
	askedFor osdmap.Epoch
}

func (c *Client) transport(instance uint64) transport.Config {
	return transport.Config{Credential: c.config.Credential, Instance: instance, Logger: c.config.Logger}
}

func identityOf(osd osdmap.OSDID) auth.Identity {
	return auth.Identity{Role: auth.OSD, Name: osd.String()}
}

func (c *Client) sendLocked(to osdmap.OSD, request *wire.Request, data []*buffer.Buffer) bool {
	l := c.links[to.ID]
	if l == nil && c.life.Err() == nil {
		l = c.dialLocked(to)
	}
	if l == nil || l.conn == nil {
		return false
	}
	if err := l.conn.Send(wire.KindRequest, request, data...); err != nil {
		// Nothing may overtake the request, so the next connection starts again from it.
		l.conn.Close()
		return false
	}
	return true
}

func (c *Client) dialLocked(to osdmap.OSD) *link {
	ctx, cancel := context.WithCancel(c.life)
	l := &link{client: c, osd: to, cancel: cancel}
	c.links[to.ID] = l
	c.workers.Go(func() { transport.Redial(ctx, l.osd.Addr, identityOf(l.osd.ID), c.transport(c.instance), l) })
	return l
}

func (c *Client) dropStaleLinksLocked() {
	for id, l := range c.links {
		if osd := c.Map().OSD(id); !osd.Up || osd.UpFrom != l.osd.UpFrom {
			l.closeLocked()
		}
	}
}

func (l *link) wantedLocked() bool { return l.client.links[l.osd.ID] == l }

func (l *link) closeLocked() {
	l.cancel()
	delete(l.client.links, l.osd.ID)
}

// Connected implements transport.Redialer.
func (l *link) Connected(conn *transport.Conn) {
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	if l.wantedLocked() {
		l.conn, l.askedFor = conn, 0
		l.client.tracker.Connected(l.osd.ID)
	}
}

// Lost implements transport.Redialer.
func (l *link) Lost(err error) bool {
	c := l.client
	level := slog.LevelDebug
	if _, turnedAway := transport.RefusedBy(err); turnedAway {
		level = slog.LevelWarn
	}
	c.config.Logger.Log(c.life, level, "no connection to an OSD", "osd", l.osd.ID, "error", err)
	if withdrawn(err) {
		c.refused(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !l.wantedLocked() {
		return false
	}
	if l.conn != nil {
		l.conn = nil
		c.renewWatchesAtLocked(l.osd.ID)
	}
	if !c.tracker.Awaits(l.osd.ID) {
		l.closeLocked()
	}
	return l.wantedLocked()
}

// Frame implements transport.Redialer.
func (l *link) Frame(conn *transport.Conn, frame transport.Frame) {
	var err error
	switch frame.Kind {
	case wire.KindReply:
		reply := new(wire.Reply)
		if err = codec.Unmarshal(frame.Header, reply); err == nil {
			reply.Result.Payload = frame.Payload
			if l.takeReply(conn, reply) {
				return
			}
		}
	case wire.KindResume:
		var resume wire.Resume
		if err = codec.Unmarshal(frame.Header, &resume); err == nil {
			l.client.mu.Lock()
			l.client.tracker.Resume(resume.PG)
			l.client.mu.Unlock()
		}
	case wire.KindNotification:
		var notification wire.Notification
		if err = codec.Unmarshal(frame.Header, &notification); err == nil {
			l.client.takeNotification(conn, notification, frame.Payload.Bytes())
		}
	case wire.KindMaps:
		var maps wire.Maps
		if err = codec.Unmarshal(frame.Header, &maps); err == nil {
			l.client.takeMaps(&maps)
			if have := l.client.Map().Epoch; have < maps.Newest && have >= maps.First {
				err = conn.Send(wire.KindGetMaps, &wire.GetMaps{Have: have})
			}
		}
	}
	frame.Payload.Release()
	if err != nil {
		l.client.config.Logger.Warn("dropping the connection to an OSD", "osd", l.osd.ID, "error", err)
		conn.Close()
	}
}

// takeReply reports whether the reply, with its payload, has gone to a caller.
func (l *link) takeReply(conn *transport.Conn, reply *wire.Reply) bool {
	l.client.mu.Lock()
	defer l.client.mu.Unlock()
	// The OSD passes maps on, so a client that has lost the monitors still follows the cluster.
	if have := l.client.Map().Epoch; reply.Epoch > max(have, l.askedFor) {
		l.askedFor = reply.Epoch
		_ = conn.Send(wire.KindGetMaps, &wire.GetMaps{Have: have}) // Lost follows a failure.
	}
	return l.client.tracker.Reply(reply)
}
