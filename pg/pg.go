package pg

import (
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// peer names an instance of a PG.
type peer = interval.Peer

// PG is one instance of a placement group: its primary, a member, or a stray. An OSD has one for each shard of
// the PG that it holds.
type PG struct {
	node *Node
	id   osdmap.PGID
	log  *pglog.Log

	// granted is when the last read lease that this member granted runs out at the latest.
	granted Time
	// purging is set while the objects of a stray copy are being deleted.
	purging bool
	// forced holds ForcedRecovery and ForcedBackfill until they are done or cancelled.
	forced wire.PGState
	// wasLost holds, oldest first, what log.Lost said before each change that the store does not yet show.
	wasLost []part
	// repairs and transitions are the last few, for the operator. Cause is that of an interval not yet among them.
	repairs     []pglog.Finding
	transitions []transition
	cause       string

	*term
}

// term is all that lasts for only one interval. A new interval replaces it whole, which is what drops the
// completions of the old one; see PG.ifCurrent.
type term struct {
	place   osdmap.Placement
	pool    osdmap.Pool
	backend backend
	// up and acting are the sets of place without their holes.
	up, acting []peer
	primary    peer
	// activated is set on a member once its log is level with the primary's.
	activated bool
	// remoteClaim is the primary's reservation on this member.
	remoteClaim *reservation
	// stagedLost holds the lost bytes of the objects that are arriving in pieces.
	stagedLost map[pglog.ID]spans.Set

	// The rest is the primary's.
	phase   phase
	began   Time
	peering peering
	// members are the other instances that get the log: the acting set, then the backfill targets.
	members []*member
	// started is the epoch of activation, and of this interval's entries. It is zero below min_size.
	started osdmap.Epoch
	// lateStart is set while it is zero only until some objects are recovered.
	lateStart *lateStart
	// wantActing is the acting set that the monitors have been asked for.
	wantActing osdmap.Temp
	strays     []peer
	shown      wire.PGState
	clean      bool

	clients  clients
	writes   writes
	lease    lease
	claim    claim
	recovery recovery
	scrub    scrub
	trim     trim
	asked    map[uint64]asked
	// reading holds what fails each of the clients' reads that waits for shards.
	reading map[uint64]func()
}

// member is the primary's view of another member.
type member struct {
	peer
	activated bool
	missing   pglog.MissingSet
	// committed is the counter of the newest entry that it has synced.
	committed uint64
	leased    bool
	// backfill is nil for a member of the acting set.
	backfill *backfill
}

func newPG(n *Node, log *pglog.Log) *PG {
	p := &PG{node: n, id: log.Shard.PG, log: log}
	p.newTerm()
	return p
}

func (p *PG) newTerm() {
	p.term = &term{place: p.node.osdmap.Place(p.id)}
	if pool := p.node.osdmap.Pool(p.id.Pool); pool != nil {
		p.pool = *pool
	}
	p.backend = newBackend(p)
	p.up, p.acting = p.peersOf(p.place.Up), p.peersOf(p.place.Acting)
	p.primary = peer{OSD: p.place.Primary, Shard: p.pool.ShardAt(p.place.Lead)}
}

func (p *PG) peersOf(set []osdmap.OSDID) []peer { return interval.Peers(set, p.pool.IsErasure()) }

func (p *PG) self() peer { return peer{OSD: p.node.ID, Shard: p.log.Shard.Index} }

// placed reports whether an instance is in the up or the acting set, and so is no stray.
func (p *PG) placed(who peer) bool {
	return slices.Contains(p.acting, who) || slices.Contains(p.up, who)
}

// endInterval lets go of all that the interval held. Clients resend their requests by themselves.
func (p *PG) endInterval() {
	p.dropRequests()
	p.abandonRepairs()
	p.node.remoteSlots.Release(p)
	p.node.scrubSlots.Release(p)
	p.node.dropPromises(func(made promise) bool { return made.pg == p })
	ended := p.term
	p.newTerm()
	ended.abandonReads()
	if p.placed(p.self()) {
		p.purging = false
	}
	if p.primary != p.self() {
		p.forced = 0
	}
}

// noteMap acts on a new map. The PG is fresh if its interval or this OSD's life has just begun.
func (p *PG) noteMap(fresh bool) {
	switch {
	case p.leads():
		p.pool = *p.node.osdmap.Pool(p.id.Pool)
		if fresh {
			p.beginPeering()
		} else if p.phase < activating {
			p.advancePeering()
		} else if p.phase == active {
			p.resumeClients()
			p.reconsiderRepairs()
		}
	case fresh && p.placed(p.self()):
		p.noteTransition(transition{role: "replica"})
	case fresh && p.place.Primary != osdmap.NoOSD:
		p.noteTransition(transition{role: "stray"})
		p.notify(p.primary)
	}
}

// leads reports whether this instance is the primary.
func (p *PG) leads() bool { return p.primary == p.self() && p.node.Up() }

func (p *PG) tick() {
	if !p.leads() {
		return
	}
	if p.peering.wakeAt != 0 && p.node.now >= p.peering.wakeAt {
		p.advancePeering()
	}
	if p.claim.retryAt != 0 && p.node.now >= p.claim.retryAt {
		p.claim.retryAt, p.recovery.stalled = 0, nil
		p.repair()
		p.resumeClients()
	}
	p.shareSettled()
	p.recheckRewritten()
	p.resumeTrim()
	p.backOffStuckRequests()
	p.resumeIfAble()
}

func (p *PG) receive(from peer, content *body, payload *buffer.Buffer) {
	switch m := p.member(from); {
	case content.Peering != nil:
		p.receivePeering(from, content.Peering)
	case content.Repair != nil:
		p.receiveRepair(from, content.Repair, payload)
	case content.Replicate != nil && p.activated:
		p.replicate(content.Replicate, payload)
	case content.Settled != nil && p.activated:
		p.takeSettled(*content.Settled)
	case content.Lease != nil && p.activated:
		p.grantLease(*content.Lease)
	case content.Question != nil && from == p.primary:
		p.takeQuestion(content.Question, payload)
	case content.Response != nil:
		p.takeResponse(content.Response, payload)
	case content.Committed != nil && m != nil:
		m.committed = max(m.committed, *content.Committed)
		p.finishWrites()
	case content.Leased != nil && m != nil:
		p.noteLeased(m, *content.Leased)
	}
}

func (p *PG) member(who peer) *member {
	if index := slices.IndexFunc(p.members, func(m *member) bool { return m.peer == who }); index >= 0 {
		return p.members[index]
	}
	return nil
}

func (p *PG) send(to peer, content body, payload *buffer.Buffer) {
	p.node.send(to, p.log.Shard, content, payload)
}

func (p *PG) sendPeering(to peer, content peeringBody) {
	p.send(to, body{Peering: &content}, nil)
}

func (p *PG) sendRepair(to peer, content repairBody, payload *buffer.Buffer) {
	p.send(to, body{Repair: &content}, payload)
}

// ifCurrent wraps work so that it is dropped if the interval has ended by the time that it is due.
func (p *PG) ifCurrent(work func()) func() {
	term := p.term
	return func() {
		if p.term == term {
			work()
		}
	}
}

// commit submits a transaction, and runs then once it is synced, if the interval still lasts.
func (p *PG) commit(txn *journal.Txn, data *buffer.Buffer, then func()) {
	p.node.commit(txn, data, p.ifCurrent(then))
}

// afterSync runs work once the store shows all that has been committed, if the interval still lasts.
func (p *PG) afterSync(work func()) { p.node.afterSync(p.ifCurrent(work)) }

func (p *PG) later(work func()) { p.node.later(p.ifCurrent(work)) }

func (p *PG) statObject(id pglog.ID) disk.Object {
	return disk.Stat(p.node.Store, p.log.Shard.Stored(id))
}

// storedSize returns how long this instance's copy of an object of some size is.
func (p *PG) storedSize(size int64) int64 { return p.backend.sizeOn(p.self(), size) }

func (p *PG) trace(mark Mark, format string, args ...any) { p.node.trace(p.id, mark, format, args...) }
