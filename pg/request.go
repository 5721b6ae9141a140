package pg

import (
	"maps"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
)

const (
	// holdLimit is how long a PG that cannot serve a request holds on to it, in the hope that it soon can.
	holdLimit = 500 * time.Millisecond
	// maxBackoffs bounds the rounds that a PG remembers refusing. Past it, requests are held instead.
	maxBackoffs = 1 << 14
)

// clients is a primary's state for client requests.
type clients struct {
	// objects holds those with requests or work under way.
	objects map[pglog.ID]*liveObject
	// refused holds the last round told to back off. The rest of it must be too, or it would overtake.
	refused map[clientObject]uint64
	// toResume lists the clients that have backed off since the last Resume.
	toResume []wire.ClientID
	idle     map[wire.ClientID][]idleChange
}

// clientObject names one of a client's streams. That of its reads in a snapshot has the snapshot's id in object.
type clientObject struct {
	client wire.ClientID
	object pglog.ID
}

// liveObject orders the work on one object. Commands queue under the zero id.
type liveObject struct {
	id pglog.ID
	// queue holds the requests that have not started, in order of arrival.
	queue []*Request
	// writes holds those that not every member has synced, oldest first.
	writes []*write
	// holds counts the backfills and repairs that keep writes away.
	holds int
	// awaits is the clone that the first request waits for, if any.
	awaits pglog.ID
}

// Request takes a client's request. The Host gets one Reply for it, unless the node ends first.
func (n *Node) Request(now Time, request *Request) {
	n.handle(now, func() {
		request.arrived = now
		// An operator who watches a scrub or a recovery must not slow it down.
		if request.Command == nil || request.Command.Kind == wire.ListObjects {
			n.pacer.NoteClient(now)
		}
		n.takeRequest(request)
	})
}

func (n *Node) takeRequest(request *Request) {
	switch p := n.leading(request.PG); {
	case request.Needs() > n.osdmap.Epoch:
		n.earlyRequests = append(n.earlyRequests, request)
	case p == nil || request.Epoch < p.log.Intervals.Since:
		// The client resends when it learns of the interval, even if we are still its primary.
		n.reply(request, &wire.Reply{Backoff: true})
	default:
		p.takeRequest(request)
	}
}

func (n *Node) takeEarlyRequests() {
	early := n.earlyRequests
	n.earlyRequests = nil
	for _, request := range early {
		n.takeRequest(request)
	}
}

// Disconnected says that a client's connection has closed, and that nothing more of it will arrive.
func (n *Node) Disconnected(now Time, client wire.ClientID) {
	n.handle(now, func() { n.forgetClient(client) })
}

// forgetClient drops a client's requests that have not started. It resends them on its next connection.
func (n *Node) forgetClient(client wire.ClientID) {
	drop := func(request *Request) bool {
		if request.Client == client {
			n.reply(request, &wire.Reply{Backoff: true})
		}
		return request.Client == client
	}
	n.earlyRequests = slices.DeleteFunc(n.earlyRequests, drop)
	for _, p := range n.ordered {
		maps.DeleteFunc(p.clients.refused, func(key clientObject, _ uint64) bool { return key.client == client })
		p.clients.toResume = slices.DeleteFunc(p.clients.toResume, func(other wire.ClientID) bool { return other == client })
		delete(p.clients.idle, client)
		for _, live := range p.waiting() {
			live.queue = slices.DeleteFunc(live.queue, drop)
			p.runObject(live)
		}
	}
}

// dropEarlyClients hangs up on clients whose epoch is long in coming, so that their requests do not keep the
// room that others need. Unlike a backoff, that keeps their order without knowing their PGs.
func (n *Node) dropEarlyClients() {
	for len(n.earlyRequests) > 0 && n.now-n.earlyRequests[0].arrived >= retryInterval {
		client := n.earlyRequests[0].Client
		n.Host.HangUp(client)
		n.forgetClient(client)
	}
}

func (n *Node) reply(request *Request, reply *wire.Reply) {
	request.booking.withdraw()
	reply.Epoch, reply.ID, reply.Round = n.osdmap.Epoch, request.ID, request.Round
	n.Host.Reply(request, reply)
}

func (p *PG) answer(request *Request, result object.Result) {
	p.node.pacer.NoteLatency(p.node.now, p.node.now-request.arrived)
	p.node.reply(request, &wire.Reply{Result: result})
}

func (p *PG) takeRequest(request *Request) {
	if request.Command != nil {
		p.takeCommand(request)
		return
	}
	id := pglog.IDOf(request.Object)
	if code, detail := p.checkRequest(request, id); code != 0 {
		p.answer(request, object.Result{Code: code, Detail: detail})
		return
	}
	key := clientObject{request.Client, id.At(uint64(request.Snap))}
	if round, refused := p.clients.refused[key]; refused {
		if request.Round <= round {
			p.backOff(request)
			return
		}
		delete(p.clients.refused, key)
	}
	p.enqueue(id, request)
}

func (p *PG) enqueue(id pglog.ID, request *Request) {
	live := p.live(id)
	live.queue = append(live.queue, request)
	if request.Command == nil && p.stalled() {
		p.backOffQueue(live)
	}
	if p.runObject(live); len(live.queue) > 0 && p.hopeless(live) {
		p.backOffQueue(live)
	}
}

func (p *PG) live(id pglog.ID) *liveObject {
	live := p.clients.objects[id]
	if live == nil {
		if p.clients.objects == nil {
			p.clients.objects = map[pglog.ID]*liveObject{}
		}
		live = &liveObject{id: id}
		p.clients.objects[id] = live
	}
	return live
}

// release gives up one hold on an object.
func (p *PG) release(live *liveObject) {
	live.holds--
	if e := p.scrub.exam; e != nil && e.live == live && live.holds == 1 && e.transfer == nil && len(live.writes) == 0 {
		p.later(p.repair)
	}
	p.runObject(live)
}

// serving reports whether the PG takes client I/O. Nothing else may add to its log either, unless it does.
func (p *PG) serving() bool {
	return p.phase == active && p.started != 0 && !p.node.osdmap.Flags.Has(osdmap.Pause) && !p.pool.Frozen(p.id.Seed)
}

func (p *PG) servingAll() bool {
	return p.serving() && len(p.recovery.unfound) == 0 && len(p.recovery.stalled) == 0
}

// runObject starts an object's requests in order, up to the first that has to wait.
func (p *PG) runObject(live *liveObject) {
	p.wakeHead(live.id)
	for len(live.queue) > 0 && p.serving() && p.tryStart(live, live.queue[0]) {
		live.queue[0] = nil
		live.queue = live.queue[1:]
	}
	if len(live.queue) == 0 && len(live.writes) == 0 && live.holds == 0 {
		delete(p.clients.objects, live.id)
	}
}

// tryStart lets a request keep its room only while it waits at the gate. Whatever else it waits for may need that room.
func (p *PG) tryStart(live *liveObject, request *Request) bool {
	request.atGate = false
	started := p.start(live, request)
	if !started && !request.atGate {
		request.dropBooking()
	}
	return started
}

func (p *PG) wake(id pglog.ID) {
	p.wakeHead(id)
	if live := p.clients.objects[id]; live != nil {
		p.runObject(live)
	}
}

// waiting returns, in order, the objects that have requests queued.
func (p *PG) waiting() []*liveObject {
	var waiting []*liveObject
	for _, live := range p.clients.objects {
		if len(live.queue) > 0 {
			waiting = append(waiting, live)
		}
	}
	slices.SortFunc(waiting, func(a, b *liveObject) int { return a.id.Compare(b.id) })
	return waiting
}

func (p *PG) runAllObjects() {
	for _, live := range p.waiting() {
		p.runObject(live)
	}
}

// resumeClients runs what waits here, and calls back the clients that were told to back off.
func (p *PG) resumeClients() {
	if p.serving() {
		p.runAllObjects()
		p.sendResumes()
	}
}

func (p *PG) sendResumes() {
	for _, client := range p.clients.toResume {
		p.node.Host.Resume(client, p.id)
	}
	p.clients.toResume = nil
}

// hopeless reports whether an object's requests wait for something that only a new map can bring.
func (p *PG) hopeless(live *liveObject) bool {
	return p.phase == down || p.phase == incomplete || (p.phase == active && !p.serving()) ||
		p.recovery.unfound[live.id] != nil || p.recovery.stalled[live.id] || p.recovery.unfound[live.awaits] != nil || p.recovery.stalled[live.awaits]
}

// backOffStuckRequests gives requests back to their clients, so that one blocked PG cannot take up all the
// room that the OSD has for them.
func (p *PG) backOffStuckRequests() {
	if p.servingAll() {
		return
	}
	for _, live := range p.waiting() {
		if p.hopeless(live) || (!p.serving() && p.node.now-live.queue[0].arrived >= holdLimit) {
			p.backOffQueue(live)
		}
	}
}

func (p *PG) backOffQueue(live *liveObject) {
	if len(p.clients.refused) >= maxBackoffs {
		return
	}
	if p.clients.refused == nil {
		p.clients.refused = map[clientObject]uint64{}
	}
	for _, request := range live.queue {
		if request.Command == nil {
			key := clientObject{request.Client, live.id.At(uint64(request.Snap))}
			p.clients.refused[key] = max(p.clients.refused[key], request.Round)
		}
		p.backOff(request)
	}
	live.queue = nil
	p.runObject(live)
}

func (p *PG) backOff(request *Request) {
	if !slices.Contains(p.clients.toResume, request.Client) {
		p.trace(MarkBackoff, "client %x", request.Client)
		p.clients.toResume = append(p.clients.toResume, request.Client)
	}
	p.node.reply(request, &wire.Reply{Backoff: true})
	// This is the tail of a round that was refused before the PG came back.
	p.resumeIfAble()
}

// dropRequests lets go of every request at the end of an interval. The replies carry the new epoch.
func (p *PG) dropRequests() {
	for _, w := range p.writes.queue {
		if w.request != nil {
			p.node.reply(w.request, &wire.Reply{Backoff: true})
		}
	}
	for _, live := range p.waiting() {
		for _, request := range live.queue {
			p.node.reply(request, &wire.Reply{Backoff: true})
		}
	}
}
