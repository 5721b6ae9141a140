package sim

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
	"shoal/journal"
	"shoal/pg"
)

// osd is a machine with one disk.
type osd struct {
	world  *world
	id     osdmap.OSDID
	diskID string
	disk   *disk
	// tailCut says that the last crash tore a write.
	tailCut bool
	// rate is how fast its clock runs, and slowDisk when its disk next finishes anything.
	rate     float64
	slowDisk time.Duration
	removed  bool
	// ballast is space on the disk that something else takes up.
	ballast int
	// process is nil while the OSD is not running.
	process *process
}

// process is one run of an OSD. It is the node's pg.Host.
type process struct {
	*osd
	instance uint64
	node     *pg.Node
	unsynced []*journal.Txn
	syncDue  time.Duration
	// frozen is not nil while the process is stopped, and holds what it will see on waking.
	frozen []func(pg.Time)

	monitor *subscription
	peers   map[osdmap.OSDID]*peerConn
	clients map[wire.ClientID]*session
	// latest holds the connection on which each client last spoke.
	latest map[wire.ClientID]*conn
	// unanswered counts the requests that are owed their one reply.
	unanswered int
}

type peerConn struct {
	target uint64
	conn   *conn
}

func (w *world) addOSD() *osd {
	o := &osd{world: w, diskID: fmt.Sprint("disk", w.next()), disk: newDisk(), rate: 1}
	if w.shape.jitter {
		o.rate = 0.96 + 0.08*w.random.Float64()
	}
	w.monitor.change(func(d *osdmap.Draft) (err error) {
		o.id, err = d.AddOSD(osdmap.Disk{ID: o.diskID, Host: o.diskID, Weight: crush.One})
		return err
	})
	w.osds = append(w.osds, o)
	o.start()
	return o
}

func (o *osd) place() place { return place(o.id) }

func (o *osd) clock() pg.Time {
	return time.Duration(o.id)*time.Hour + time.Duration(float64(o.world.now)*o.rate)
}

func (o *osd) start() {
	if o.process != nil || o.removed {
		return
	}
	w := o.world
	w.say("%s starts", o.id)
	p := &process{osd: o, instance: w.next(), peers: map[osdmap.OSDID]*peerConn{}, clients: map[wire.ClientID]*session{}, latest: map[wire.ClientID]*conn{}}
	o.process = p
	var err error
	p.node, err = pg.NewNode(o.clock(), pg.Config{
		Cluster: cluster, ID: o.id, Boot: osdmap.Boot{Disk: o.diskID, Instance: p.instance, Addr: o.diskID},
		Store: o.disk, Host: p, TailCut: o.tailCut, PieceBytes: 48, KnownMap: w.monitor.known(),
	})
	if err != nil {
		w.fail("%s cannot start: %w", o.id, err)
		return
	}
	p.monitor = &subscription{
		place: o.place(), history: true, alive: p.alive,
		have:      func() osdmap.Epoch { return p.node.Map().Epoch },
		take:      func(maps *wire.Maps) { p.do(func(now pg.Time) { p.node.Maps(now, maps) }) },
		connected: func() { p.do(p.node.MonitorConnected) },
	}
	w.monitor.subscribe(p.monitor)
	p.tick()
}

func (p *process) alive() bool { return p.process == p }

// do runs an event on the node, now or when the process wakes.
func (p *process) do(event func(now pg.Time)) {
	switch {
	case !p.alive():
	case p.frozen != nil:
		p.frozen = append(p.frozen, event)
	default:
		if event(p.clock()); p.node.Err() != nil {
			p.world.fail("%s gave up: %w", p.id, p.node.Err())
		}
	}
}

func (p *process) tick() {
	p.world.after(pg.TickInterval, func() {
		p.do(func(now pg.Time) {
			p.node.Tick(now)
			p.tick()
		})
	})
}

// freeze stops the process as SIGSTOP does, and returns what lets it go on.
func (p *process) freeze() (thaw func()) {
	if p.frozen == nil {
		p.frozen = []func(pg.Time){}
	}
	return func() {
		missed := p.frozen
		p.frozen = nil
		for _, event := range missed {
			p.do(event)
		}
	}
}

// crash cuts the power. Of the transactions not yet reported synced, some first few survive.
func (o *osd) crash() {
	p, w := o.process, o.world
	if p == nil {
		return
	}
	kept := 0
	if w.shape.jitter {
		kept = w.random.IntN(len(p.unsynced) + 1)
		o.tailCut = o.tailCut || (kept < len(p.unsynced) && w.chance(0.1))
	}
	w.say("%s crashes, keeping %d of %d unsynced", o.id, kept, len(p.unsynced))
	for _, txn := range p.unsynced[:kept] {
		o.disk.apply(txn)
	}
	o.process = nil
	w.breakConns(func(c *conn) bool { return slices.Contains(c.ends[:], o.place()) })
}

// stop ends the process cleanly.
func (o *osd) stop() {
	if p := o.process; p != nil && p.frozen == nil {
		notice := p.node.Stop("it is stopping")
		o.crash()
		o.world.monitor.take(notice)
	}
}

func (p *process) Write(txn *journal.Txn) {
	w := p.world
	if err := txn.Validate(); err != nil {
		w.fail("%s: %w", p.id, err)
	}
	p.unsynced = append(p.unsynced, txn)
	p.syncDue = max(p.syncDue, p.slowDisk, w.now+w.delay(time.Millisecond))
	w.after(p.syncDue-w.now, func() {
		if !p.alive() {
			return
		}
		// As in the journal, the store shows a transaction a moment before the node hears of it.
		p.disk.apply(p.unsynced[0])
		p.unsynced, p.tailCut = p.unsynced[1:], false
		w.after(20*time.Microsecond, func() { p.do(p.node.Synced) })
	})
}

func (p *process) Space() (used, free uint64) {
	capacity := p.world.shape.capacity
	if capacity == 0 {
		return 0, 0
	}
	taken := p.ballast + p.disk.used()
	for _, txn := range p.unsynced {
		for _, op := range txn.Ops {
			if op.Kind == journal.OpWrite {
				taken += len(op.Data)
			}
		}
	}
	return uint64(taken), uint64(max(0, capacity-taken))
}

// WallClock differs by hours between machines.
func (p *process) WallClock() time.Time { return time.Unix(1e9, int64(p.clock())) }

func (p *process) Read(read *pg.Read) {
	p.world.after(p.world.delay(500*time.Microsecond), func() {
		read.Run()
		p.do(func(now pg.Time) { p.node.ReadDone(now, read) })
	})
}

func (p *process) Send(to osdmap.OSD, message *pg.Message, payload *buffer.Buffer) {
	peer := p.peers[to.ID]
	if peer == nil || peer.target != to.Instance {
		peer = &peerConn{target: to.Instance}
		p.peers[to.ID] = peer
		p.dialPeer(to.ID, peer)
	}
	if err := message.Check(payload.Len()); err != nil {
		p.world.fail("%s: %w", p.id, err)
	}
	if !peer.conn.open() {
		return
	}
	p.world.messages++
	target, data := p.world.osds[to.ID].process, copyOf(payload)
	peer.conn.send(target.place(), func() {
		target.do(func(now pg.Time) { target.node.Receive(now, p.id, carried(p.world, message), data) })
	})
}

func copyOf(data ...*buffer.Buffer) *buffer.Buffer {
	var joined []byte
	for _, part := range data {
		joined = append(joined, part.Bytes()...)
	}
	if joined == nil {
		return nil
	}
	return buffer.Wrap(joined)
}

func (p *process) dialPeer(id osdmap.OSDID, peer *peerConn) {
	w := p.world
	w.dial(func() bool {
		target := w.osds[id].process
		if !p.alive() || target == nil || target.instance != peer.target {
			return true
		}
		if !w.network.reachable(p.place(), target.place()) {
			return false
		}
		peer.conn = w.connect(p.place(), target.place(), func() { p.dialPeer(id, peer) })
		// The link has to find a loss by itself too.
		if !w.shape.jitter || w.chance(0.95) {
			p.do(func(now pg.Time) { p.node.Connected(now, id) })
		}
		return true
	})
}

func (p *process) Tell(notice *wire.Notice) {
	p.monitor.conn.send(monitorPlace, func() { p.world.monitor.take(carried(p.world, notice)) })
}

func (p *process) Trace(event pg.Event) {
	w := p.world
	w.marks[event.Mark]++
	if w.log != nil {
		w.say("%s e%d pg %s: %s: %s", p.id, event.Epoch, event.PG, event.Mark, event.Detail)
	}
	if w.watch != nil {
		w.watch(p.osd, event)
	}
}
