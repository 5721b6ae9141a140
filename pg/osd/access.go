package osd

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"shoal/cluster/auth"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

func addressOf(conn *transport.Conn) netip.Addr {
	if tcp, known := conn.RemoteAddr().(*net.TCPAddr); known {
		return tcp.AddrPort().Addr()
	}
	return netip.Addr{}
}

// cutOffBlockedLocked rids the OSD of the watches and queued requests of clients that a new map has barred.
// They may connect again, and are then told why.
func (d *daemon) cutOffBlockedLocked(before, after *osdmap.Map) {
	for _, c := range d.clients {
		if after.Blocklisted(c.address) && !before.Blocklisted(c.address) {
			c.cutOffLocked()
		}
	}
}

// judge decides whether a request may go to its PG. The error wraps the object.Code to answer with. The PG
// refuses an object that is not its own, so the pool named here is the one that is used.
func (c *caller) judge(m *osdmap.Map, request *pg.Request) error {
	holder := c.conn.Grant()
	if m.Blocklisted(c.address) {
		return fmt.Errorf("%w: `shoal osd blocklist rm %s` lets this machine in again", object.ErrFenced, osdmap.PlainAddr(c.address))
	}
	if request.Command != nil && !onlyReads(request.Command.Kind) && holder.Role != auth.Admin {
		return fmt.Errorf("%w: this command to a PG needs an admin credential", object.ErrDenied)
	}
	writes := slices.ContainsFunc(request.Steps, func(step object.Step) bool { return step.Kind.IsChange() })
	if err := m.Permits(holder, request.PG.Pool, writes); err != nil {
		return fmt.Errorf("%w: %w", object.ErrDenied, err)
	}
	// Whether the session has ended is for the PG to say, since it may have run the request before.
	if id := request.Session; id != 0 && !m.SessionEnded(id) {
		if session, live := m.Session(id); !live || session.Owner != holder.Name || session.Instance != c.conn.PeerInstance() {
			return fmt.Errorf("%w: session %d was not opened by this client", object.ErrDenied, id)
		}
	}
	if request.Watch == nil {
		return nil
	}
	if request.Command != nil || len(request.Steps) != 1 || request.Steps[0].Kind != object.StepStat {
		return fmt.Errorf("%w: a watch request goes with one Stat and nothing else", object.ErrInvalid)
	}
	return request.Watch.Check()
}

func onlyReads(kind wire.CommandKind) bool {
	return kind == wire.ListObjects || kind == wire.Query || kind == wire.ScrubStatus
}
