package pg

import (
	"math"
	"net"
	"slices"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
)

// fastestFill is more bytes a second than a disk or a pool is taken to gain. It says how long a figure of
// its room stays good.
const fastestFill = 2 << 30

// purpose says how full a disk may be and still take some data.
type purpose int

const (
	// forGrowth stops at the full ratio, forBackfill at backfillfull, and forUpkeep at the fail-safe. Upkeep is
	// recovery, and changes that lead to freeing space.
	forGrowth purpose = iota
	forBackfill
	forUpkeep
	// forWaitingClient is the recovery of an object that a read or a delete may be waiting for. It need only fit.
	forWaitingClient
)

// usage is the space on one disk. With both figures zero nothing is known, and nothing refused.
type usage struct {
	Used uint64 `msgpack:"u"`
	Free uint64 `msgpack:"f"`
}

// below returns how many bytes the disk is short of a ratio.
func (u usage) below(ratio float64) int64 {
	if u == (usage{}) {
		return math.MaxInt64 / 2
	}
	return int64(ratio*float64(u.Used+u.Free)) - int64(u.Used)
}

// headroom returns how many more bytes a disk takes for a purpose.
func (n *Node) headroom(u usage, why purpose) int64 {
	failsafe := n.osdmap.Value(osdmap.FailsafeFullRatio)
	switch why {
	case forGrowth:
		return u.below(min(n.osdmap.Value(osdmap.FullRatio), failsafe))
	case forBackfill:
		return u.below(min(n.osdmap.Value(osdmap.BackfillFullRatio), failsafe))
	case forUpkeep:
		return u.below(failsafe)
	}
	return u.below(1)
}

// space is how an OSD shares out the last of its disk. A primary that cannot be sure of a member's room asks
// for a promise of it, and withdraws that just behind the data. So the disk knows of every byte on its way.
type space struct {
	// waiting holds the promises that are asked for, in order.
	waiting, made []promise
	// fullAt, unless zero, is the headroom that was too little for a write. The disk is full until it has more.
	fullAt int64
	// heard holds the last figures of each OSD, this one included.
	heard map[osdmap.OSDID]*heardUsage
}

type promise struct {
	pg    *PG
	token uint64
	roomWanted
	respond responder
}

// SetUsage says how many bytes the OSD occupies, and how many more it could take.
func (n *Node) SetUsage(used, free uint64) {
	n.monitor.report.UsedBytes, n.monitor.report.FreeBytes = used, free
}

func (n *Node) usage() usage {
	if machine, can := n.Host.(Machine); can {
		n.SetUsage(machine.Space())
	}
	return usage{n.monitor.report.UsedBytes, n.monitor.report.FreeBytes}
}

// countsAsFull forgets a write that did not fit once the disk has gained a two-hundredth of its size.
func (n *Node) countsAsFull(u usage) bool {
	if n.headroom(u, forGrowth) > n.space.fullAt+int64(u.Used+u.Free)/200 {
		n.space.fullAt = 0
	}
	return n.space.fullAt != 0
}

func (n *Node) fullness(u usage) osdmap.Fullness {
	if n.countsAsFull(u) {
		return osdmap.Full
	}
	return n.osdmap.FullnessAt(float64(u.Used) / float64(max(u.Used+u.Free, 1)))
}

// fits reports whether the disk may take some bytes. The write that crosses the full ratio is taken, so that
// a disk which refuses writes shows as full, but only if it leaves half of the room kept for upkeep.
func (n *Node) fits(u usage, wanted roomWanted) bool {
	headroom := n.headroom(u, wanted.Purpose)
	switch {
	case wanted.Purpose != forGrowth:
		return wanted.Bytes <= headroom
	case headroom <= 0 || n.countsAsFull(u):
		return false
	case wanted.Bytes <= (headroom+n.headroom(u, forUpkeep))/2:
		return true
	}
	if u.below(n.osdmap.Value(osdmap.NearFullRatio)) <= 0 {
		n.space.fullAt, n.monitor.reportDue = headroom, true
	}
	return false
}

// makePromise answers the first request for room, and reports whether it could. One that might fit waits for
// those before it to land, so that only data that is really there causes a refusal.
func (n *Node) makePromise() bool {
	if len(n.space.waiting) == 0 {
		return false
	}
	next, u := n.space.waiting[0], n.usage()
	var underWay int64
	for _, made := range n.space.made {
		underWay += made.Bytes
	}
	for _, txn := range n.unsynced {
		underWay += int64(txn.data.Len())
	}
	granted := n.fits(u, next.roomWanted)
	if granted && underWay > 0 && (underWay+next.Bytes)*n.neighbours() > n.headroom(u, next.Purpose) {
		return false
	}
	if n.space.waiting = slices.Delete(n.space.waiting, 0, 1); granted {
		n.space.made = append(n.space.made, next)
	} else {
		n.monitor.reportDue = true
	}
	next.respond(response{Granted: granted, Usage: u}, nil)
	return true
}

// neighbours counts the OSDs at this one's address, itself included. They may be filling one file system.
func (n *Node) neighbours() (count int64) {
	own, _, _ := net.SplitHostPort(n.Boot.Addr)
	for _, osd := range n.osdmap.OSDs {
		if host, _, _ := net.SplitHostPort(osd.Addr); osd.Up && own != "" && host == own {
			count++
		}
	}
	return max(count, 1)
}

func (n *Node) dropPromises(unwanted func(promise) bool) {
	n.space.waiting, n.space.made = slices.DeleteFunc(n.space.waiting, unwanted), slices.DeleteFunc(n.space.made, unwanted)
}

// heardUsage is an OSD's figures as they were at some time, and what we have sent it since.
type heardUsage struct {
	usage
	at   Time
	sent int64
}

// filledSince bounds what others can have added since a time.
func (n *Node) filledSince(at Time) int64 {
	return int64(min(n.now-at, 24*time.Hour).Seconds() * fastestFill)
}

// surelyFits counts bytes against an OSD's last figures, and reports whether it would have room even if every
// other OSD had sent it as much, and it had shared its file system with all of them.
func (n *Node) surelyFits(of osdmap.OSDID, wanted roomWanted) bool {
	const mostSenders, margin = 64, 32 << 20
	heard := n.space.heard[of]
	if heard == nil {
		return false
	}
	heard.sent += wanted.Bytes
	senders := int64(min(len(n.osdmap.OSDs), mostSenders))
	return 2*senders*heard.sent+n.filledSince(heard.at)+margin < n.headroom(heard.usage, wanted.Purpose)
}

// booking is a primary's hold on room on some OSDs.
type booking struct {
	pg     *PG
	wanted roomWanted
	// left holds those still to be asked. All go in order of id, so no two bookings wait for each other.
	left   []peer
	tokens map[peer]uint64
	// Once it is settled, refusedBy is NoOSD if the room is there.
	settled   bool
	refusedBy osdmap.OSDID
}

// book finds room on some OSDs. If that takes asking, the booking is not yet settled, and then runs when it is.
func (p *PG) book(peers []peer, wanted roomWanted, then func()) *booking {
	b := &booking{pg: p, wanted: wanted, refusedBy: osdmap.NoOSD}
	if b.left = onePerOSD(peers); len(b.left) < len(peers) {
		// An OSD takes two shards while they change places.
		b.wanted.Bytes *= 2
	}
	b.left = slices.DeleteFunc(b.left, func(who peer) bool { return p.node.surelyFits(who.OSD, b.wanted) })
	if b.settled = len(b.left) == 0; !b.settled {
		b.tokens = map[peer]uint64{}
		b.askNext(then)
	}
	return b
}

func (b *booking) askNext(then func()) {
	p, who, at := b.pg, b.left[0], b.pg.node.now
	b.tokens[who] = p.ask(who, question{Room: &b.wanted}, nil, func(r *response, _ *buffer.Buffer) {
		if r.Granted {
			p.node.space.heard[who.OSD] = &heardUsage{r.Usage, at, b.wanted.Bytes}
		} else {
			delete(p.node.space.heard, who.OSD)
			b.refusedBy = who.OSD
			b.withdraw()
		}
		b.left = b.left[1:]
		if b.settled = !r.Granted || len(b.left) == 0; b.settled {
			then()
		} else {
			b.askNext(then)
		}
	})
}

// withdraw gives the room back: the data has been sent, or never will be. It is safe on nil.
func (b *booking) withdraw() {
	if b == nil || len(b.tokens) == 0 {
		return
	}
	for _, who := range sortedPeers(b.tokens) {
		delete(b.pg.asked, b.tokens[who])
		b.pg.put(who, &question{Token: b.tokens[who], Withdraw: true}, nil)
	}
	b.tokens = nil
}
