package osd

import (
	"context"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

// peer keeps our connection to one life of another OSD. Each OSD sends on the connection that it made, so
// two never have to agree on which of their connections to use.
type peer struct {
	daemon *daemon
	osd    osdmap.OSD
	cancel context.CancelFunc

	// The daemon's lock guards the rest.
	conn *transport.Conn
	// refused says that nothing listened at the last attempt.
	refused bool
}

func (d *daemon) peerLocked(osd osdmap.OSD) *peer {
	p := d.peers[osd.ID]
	if p != nil && p.osd.UpFrom == osd.UpFrom {
		return p
	}
	if p != nil {
		p.cancel()
	}
	return d.dialLocked(osd)
}

func (d *daemon) dialLocked(osd osdmap.OSD) *peer {
	ctx, cancel := context.WithCancel(d.life)
	p := &peer{daemon: d, osd: osd, cancel: cancel}
	d.peers[osd.ID] = p
	want := auth.Identity{Role: auth.OSD, Name: osd.ID.String()}
	d.workers.Go(func() { transport.Redial(ctx, p.osd.Addr, want, d.transport(), p) })
	return p
}

func (d *daemon) dropStalePeersLocked(m *osdmap.Map) {
	for id, p := range d.peers {
		if osd := m.OSD(id); !osd.Up || osd.UpFrom != p.osd.UpFrom {
			p.cancel()
			delete(d.peers, id)
		}
	}
}

// sendLocked drops the message if there is no connection. The node resends once there is.
func (p *peer) sendLocked(message *pg.Message, payload *buffer.Buffer) {
	if p.conn == nil {
		return
	}
	if err := p.conn.Send(wire.KindPeer, message, payload); ignoreClosed(err) != nil {
		p.daemon.Logger.Error("cannot send to an OSD", "osd", p.osd.ID, "error", err)
	}
}

// Connected implements transport.Redialer.
func (p *peer) Connected(conn *transport.Conn) {
	d := p.daemon
	d.event(func(now pg.Time) {
		p.noteLocked(conn, false)
		if d.peers[p.osd.ID] == p {
			d.node.Connected(now, p.osd.ID)
		}
	})
}

// Lost implements transport.Redialer.
func (p *peer) Lost(err error) bool {
	p.daemon.event(func(pg.Time) { p.noteLocked(nil, transport.IsRefused(err)) })
	return true
}

func (p *peer) noteLocked(conn *transport.Conn, refused bool) {
	if refused != p.refused {
		p.daemon.suspect()
	}
	p.conn, p.refused = conn, refused
}

// Frame implements transport.Redialer. Nothing is sent to us on this connection.
func (p *peer) Frame(_ *transport.Conn, frame transport.Frame) { frame.Payload.Release() }
