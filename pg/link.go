package pg

import (
	"slices"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
)

const (
	// maxEarlyMessages bounds what is held from one OSD while we fetch its map. The link resends the rest.
	maxEarlyMessages = 8192
	// linkWindow bounds the bytes handed to a connection and not yet acknowledged. The rest wait their turn.
	linkWindow = 64 << 20
	// hungAfter is how long a peer may leave messages unacknowledged before its data path counts as dead.
	hungAfter = 10 * time.Second
)

// A link delivers messages between two lives of two OSDs once and in order, whatever becomes of the
// connections beneath it. So the PG code has no retries: a message arrives, or else the map changes.
//
// What a link holds is bounded by those who send on it: writes by the room for client requests, recovery by
// the pacer, and peering by one page for each PG. That is for each interval, and a peer that acknowledges
// nothing is soon marked down.
type link struct {
	peer    osdmap.OSD
	sent    uint64
	unacked []envelope
	// The first inWindow of them have gone out, and weigh windowBytes.
	inWindow, windowBytes int
	// waitingSince is when the oldest unacknowledged message became the oldest.
	waitingSince Time
	probedAt     Time

	received uint64
	acked    uint64
	// gap is set from asking for a resend until it begins, so that one loss asks once.
	gap bool
}

type envelope struct {
	message *Message
	payload *buffer.Buffer
}

// link returns nil unless both ends are up.
func (n *Node) link(id osdmap.OSDID) *link {
	l := n.links[id]
	if l == nil && n.Up() && n.osdmap.IsUp(id) {
		l = &link{peer: n.osdmap.OSD(id)}
		n.links[id] = l
	}
	return l
}

// dropLinks ends the links to lives that the map has ended, or all of them.
func (n *Node) dropLinks(all bool) {
	for id, l := range n.links {
		if peer := n.osdmap.OSD(id); all || !peer.Up || peer.UpFrom != l.peer.UpFrom {
			l.forget(len(l.unacked))
			delete(n.links, id)
			delete(n.space.heard, id)
		}
	}
}

func (l *link) forget(count int) {
	for _, sent := range l.unacked[:count] {
		l.inWindow, l.windowBytes = l.inWindow-1, l.windowBytes-sent.weight()
		sent.payload.Release()
	}
	clear(l.unacked[:count])
	l.unacked = l.unacked[count:]
}

// send passes a message from one of this OSD's instances of a PG to another, which may be on this OSD too.
func (n *Node) send(to peer, from pglog.Shard, content body, payload *buffer.Buffer) {
	content.PG, content.Shard, content.From = from.PG, to.Shard, from.Index
	if to.OSD == n.ID {
		n.loopBack(&content, payload.Retain())
		return
	}
	l := n.link(to.OSD)
	if l == nil {
		return
	}
	l.sent++
	// The epoch tells the receiver what interval the message belongs to, however late it goes out.
	message := &Message{Seq: l.sent, Dialect: dialect, Body: &content, Epoch: n.osdmap.Epoch}
	if len(l.unacked) == 0 {
		l.waitingSince, l.probedAt = n.now, n.now
	}
	l.unacked = append(l.unacked, envelope{message, payload.Retain()})
	n.fillWindow(l)
}

func (n *Node) loopBack(content *body, payload *buffer.Buffer) {
	epoch, upFrom := n.osdmap.Epoch, n.upFrom
	n.later(func() {
		if n.Up() && n.upFrom == upFrom {
			n.deliver(n.ID, epoch, content, payload)
		}
		payload.Release()
	})
}

func (n *Node) fillWindow(l *link) {
	for l.inWindow < len(l.unacked) && l.windowBytes < linkWindow {
		next := l.unacked[l.inWindow]
		l.inWindow, l.windowBytes = l.inWindow+1, l.windowBytes+next.weight()
		n.transmit(l, next.message, next.payload)
	}
}

// weight takes a page of a log or of a missing set to be full.
func (e envelope) weight() int {
	weight := 256 + e.payload.Len()
	if peering := e.message.Body.Peering; peering != nil && (peering.Log != nil || peering.Activate != nil || peering.Merged != nil) {
		weight += 1 << 20
	}
	return weight
}

// lastOut returns the number of the newest message that has gone out.
func (l *link) lastOut() uint64 { return l.sent - uint64(len(l.unacked)-l.inWindow) }

func (n *Node) transmit(l *link, message *Message, payload *buffer.Buffer) {
	message.FromUp, message.ToUp, message.Ack = n.upFrom, l.peer.UpFrom, l.received
	if message.Body == nil {
		message.Epoch = n.osdmap.Epoch
	}
	l.acked = l.received
	n.Host.Send(l.peer, message, payload)
}

func (n *Node) resend(l *link) {
	for _, sent := range l.unacked[:l.inWindow] {
		n.Host.Send(l.peer, sent.message, sent.payload)
	}
}

// Connected says that there is a new connection to an OSD, so that what was sent before may be lost.
func (n *Node) Connected(now Time, peer osdmap.OSDID) {
	n.handle(now, func() {
		if l := n.links[peer]; l != nil {
			n.resend(l)
		}
	})
}

// Receive takes a message from another OSD. The payload is only lent.
func (n *Node) Receive(now Time, from osdmap.OSDID, message *Message, payload *buffer.Buffer) {
	n.handle(now, func() {
		switch held := n.earlyMessages[from]; {
		case message.Maps != nil:
			n.takeMaps(message.Maps)
		case message.GetMaps != nil:
			if peer := n.osdmap.OSD(from); peer.Addr != "" && message.GetMaps.Have < n.osdmap.Epoch {
				n.Host.Send(peer, &Message{Maps: n.history.after(*message.GetMaps)}, nil)
			}
		case message.Epoch <= n.osdmap.Epoch && len(held) == 0:
			n.receive(from, message, payload)
		case len(held) < maxEarlyMessages:
			n.earlyMessages[from] = append(held, envelope{message, payload.Retain()})
		}
	})
}

func (n *Node) receiveEarlyMessages() {
	for _, from := range sortedOSDs(n.earlyMessages) {
		held := n.earlyMessages[from]
		for ; len(held) > 0 && held[0].message.Epoch <= n.osdmap.Epoch; held = held[1:] {
			n.receive(from, held[0].message, held[0].payload)
			held[0].payload.Release()
		}
		if n.earlyMessages[from] = held; len(held) == 0 {
			delete(n.earlyMessages, from)
		}
	}
}

func (n *Node) receive(from osdmap.OSDID, message *Message, payload *buffer.Buffer) {
	l := n.link(from)
	if l == nil || message.ToUp != n.upFrom || message.FromUp != l.peer.UpFrom {
		return
	}
	if oldest := l.sent - uint64(len(l.unacked)); message.Ack > oldest && message.Ack <= l.lastOut() {
		l.forget(int(message.Ack - oldest))
		l.waitingSince, l.probedAt = n.now, n.now
		n.fillWindow(l)
	}
	if message.Resend && len(l.unacked) > 0 {
		n.trace(osdmap.PGID{}, MarkResent, "%d to %s", len(l.unacked), from)
		n.resend(l)
	}
	switch {
	case message.Probe > 0:
		n.transmit(l, &Message{Resend: message.Probe > l.received}, nil)
	case message.Seq == l.received+1 && message.Body != nil:
		l.received, l.gap = message.Seq, false
		n.deliver(from, message.Epoch, message.Body, payload)
	case message.Seq > l.received && !l.gap:
		l.gap = true
		n.transmit(l, &Message{Resend: true}, nil)
	}
}

// deliver hands a message to its PG, unless it was sent in an interval that has ended.
func (n *Node) deliver(from osdmap.OSDID, epoch osdmap.Epoch, content *body, payload *buffer.Buffer) {
	shard, sender := pglog.Shard{PG: content.PG, Index: content.Shard}, peer{OSD: from, Shard: content.From}
	switch p := n.pgs[shard]; {
	case content.Census != nil:
		n.takeCensus(from, content.PG.Pool, content.Census)
	case p == nil:
		n.answerForAbsent(sender, shard, content)
	case epoch >= p.log.Intervals.Since:
		p.receive(sender, content, payload)
	}
}

func (n *Node) tickLinks() {
	for _, id := range sortedOSDs(n.links) {
		switch l := n.links[id]; {
		case len(l.unacked) > 0 && n.now-l.probedAt >= retryInterval:
			l.probedAt = n.now
			n.transmit(l, &Message{Probe: l.lastOut()}, nil)
		case l.acked < l.received:
			n.transmit(l, &Message{}, nil)
		}
	}
	// The monitors push each map, so a peer is asked only when that has not happened within a tick.
	for _, from := range sortedOSDs(n.earlyMessages) {
		if peer := n.osdmap.OSD(from); peer.Up && n.now-n.monitor.askedPeerAt >= retryInterval {
			n.monitor.askedPeerAt = n.now
			n.Host.Send(peer, &Message{GetMaps: &wire.GetMaps{Have: n.osdmap.Epoch, History: true}}, nil)
		}
	}
}

// Hung returns the OSDs that have long left our messages unacknowledged, though the map shows them up.
func (n *Node) Hung(now Time) []osdmap.OSDID {
	return slices.DeleteFunc(sortedOSDs(n.links), func(id osdmap.OSDID) bool {
		l := n.links[id]
		return len(l.unacked) == 0 || now-l.waitingSince < hungAfter
	})
}
