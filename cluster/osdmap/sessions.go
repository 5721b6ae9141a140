package osdmap

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// Limits on sessions and barred addresses. Every epoch carries both lists whole.
const (
	maxSessions  = 1024
	maxBlocklist = 1024
)

// SessionTimeout is how long the leader waits for a renewal before it ends a session.
const SessionTimeout = 10 * time.Second

// SessionID names a client's session with the monitors. Ids rise from 1 and are never reused.
type SessionID uint64

// Session is a client that may hold locks and leases. The map lists the live ones, so one that has ended
// is fenced for ever, with no expiry and no clock.
type Session struct {
	ID SessionID `msgpack:"id" json:"id"`
	// Owner is the name of the credential that opened it, and Addr the IP address that it called from.
	Owner string `msgpack:"owner" json:"owner"`
	Addr  string `msgpack:"addr" json:"addr"`
	// Instance is that of the connection that opened it.
	Instance uint64 `msgpack:"instance" json:"-"`
	// Label is the client's own description of itself.
	Label  string `msgpack:"label" json:"label"`
	Opened Epoch  `msgpack:"opened" json:"opened"`
	// Call is the id of the call that opened it, by which a retry finds it.
	Call string `msgpack:"call" json:"-"`
}

// Session returns a live session.
func (m *Map) Session(id SessionID) (Session, bool) {
	index, live := slices.BinarySearchFunc(m.Sessions, id, func(s Session, id SessionID) int { return cmp.Compare(s.ID, id) })
	if !live {
		return Session{}, false
	}
	return m.Sessions[index], true
}

// SessionLive reports whether a session is open in this map.
func (m *Map) SessionLive(id SessionID) bool {
	_, live := m.Session(id)
	return live
}

// SessionEnded reports whether a session has been issued and is no longer live. An id from a later map is
// neither live nor ended, and nor is zero.
func (m *Map) SessionEnded(id SessionID) bool {
	return id != 0 && id <= m.LastSession && !m.SessionLive(id)
}

// Blocklisted reports whether clients at an address are barred.
func (m *Map) Blocklisted(address netip.Addr) bool {
	return len(m.Blocklist) > 0 && slices.Contains(m.Blocklist, PlainAddr(address))
}

// PlainAddr writes an address as sessions and the blocklist hold it. That of an invalid one is empty.
func PlainAddr(address netip.Addr) string {
	if !address.IsValid() {
		return ""
	}
	return address.Unmap().WithZone("").String()
}

// OpenSession adds a session. The draft chooses ID and Opened.
func (d *Draft) OpenSession(session Session) (SessionID, error) {
	switch {
	case slices.Contains(d.next.Blocklist, session.Addr):
		return 0, fmt.Errorf("%s is blocklisted: `shoal osd blocklist rm %[1]s` lets it in again", session.Addr)
	case len(d.next.Sessions) >= maxSessions:
		return 0, fmt.Errorf("a cluster has at most %d sessions: `shoal osd blocklist ls` lists them", maxSessions)
	}
	d.next.LastSession++
	session.ID, session.Opened = d.next.LastSession, d.next.Epoch
	d.next.Sessions = append(slices.Clip(d.next.Sessions), session)
	d.note("session %d opened by %q", session.ID, session.Owner)
	return session.ID, nil
}

// SessionLive reports whether a session is still live with the draft's changes so far.
func (d *Draft) SessionLive(id SessionID) bool { return d.next.SessionLive(id) }

// EndSession ends a session, if it is live.
func (d *Draft) EndSession(id SessionID, cause string) {
	if d.next.SessionLive(id) {
		d.next.Sessions = slices.DeleteFunc(slices.Clone(d.next.Sessions), func(s Session) bool { return s.ID == id })
		d.note("session %d ended: %s", id, cause)
	}
}

// endSessionsOf ends the sessions that were opened with the credential of a name.
func (d *Draft) endSessionsOf(owner, cause string) {
	for _, session := range d.next.Sessions {
		if session.Owner == owner {
			d.EndSession(session.ID, cause)
		}
	}
}

// Block bars the clients at an address, and ends their sessions. Daemons there are not affected.
func (d *Draft) Block(address netip.Addr) error {
	plain := PlainAddr(address)
	switch {
	case d.next.Blocklisted(address):
		return nil
	case plain == "":
		return fmt.Errorf("%s cannot be blocklisted", address)
	case len(d.next.Blocklist) >= maxBlocklist:
		return fmt.Errorf("the blocklist holds at most %d addresses: remove one with `shoal osd blocklist rm ADDRESS`", maxBlocklist)
	}
	d.next.Blocklist = append(slices.Clip(d.next.Blocklist), plain)
	d.note("%s blocklisted", plain)
	for _, session := range d.next.Sessions {
		if session.Addr == plain {
			d.EndSession(session.ID, "its address is blocklisted")
		}
	}
	return nil
}

// Unblock lets the clients at an address in again. The sessions that they had stay ended.
func (d *Draft) Unblock(address netip.Addr) {
	if plain := PlainAddr(address); d.next.Blocklisted(address) {
		d.next.Blocklist = slices.DeleteFunc(slices.Clone(d.next.Blocklist), func(barred string) bool { return barred == plain })
		d.note("%s is no longer blocklisted", plain)
	}
}
