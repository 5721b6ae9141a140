package osd

import (
	"context"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

const (
	firstRedial = 5 * time.Millisecond
	lastRedial  = time.Second
)

// peer keeps our connection to one life of another OSD. Each OSD sends on the connection that it made, so
// two never have to agree on which of their connections to use.
type peer struct {
	daemon *daemon
	osd    osdmap.OSD
	cancel context.CancelFunc
	broken chan struct{}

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
	ctx, cancel := context.WithCancel(d.life)
	p = &peer{daemon: d, osd: osd, cancel: cancel, broken: make(chan struct{}, 1)}
	d.peers[osd.ID] = p
	d.workers.Go(func() { p.run(ctx) })
	return p
}

func (d *daemon) dropStalePeersLocked() {
	for id, p := range d.peers {
		if osd := d.followed.OSD(id); !osd.Up || osd.UpFrom != p.osd.UpFrom {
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

func (p *peer) run(ctx context.Context) {
	d := p.daemon
	for pause := firstRedial; ; pause = min(2*pause, lastRedial) {
		conn, err := transport.Dial(ctx, p.osd.Addr, auth.Identity{Role: auth.OSD, Name: p.osd.ID.String()}, d.transport(), p)
		d.event(func(now pg.Time) {
			if refused := transport.IsRefused(err); refused != p.refused {
				p.refused = refused
				d.suspect()
			}
			if p.conn = conn; err == nil && ctx.Err() == nil {
				d.node.Connected(now, p.osd.ID)
			}
		})
		if err == nil {
			p.awaitClose(ctx, conn)
			pause = firstRedial
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (p *peer) awaitClose(ctx context.Context, conn *transport.Conn) {
	select {
	case <-p.broken:
	case <-ctx.Done():
		conn.Close()
		<-p.broken
	}
}

// Frame implements transport.Handler. Nothing is sent to us on this connection.
func (p *peer) Frame(_ *transport.Conn, frame transport.Frame) { frame.Payload.Release() }

// Closed implements transport.Handler.
func (p *peer) Closed(*transport.Conn, error) { p.broken <- struct{}{} }
