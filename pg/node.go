package pg

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/reserve"
)

// retryInterval is how often a notice, a probe or a request for maps is repeated.
const retryInterval = time.Second

// ErrStopped is the Err of a node after Stop.
var ErrStopped = errors.New("the OSD is stopping")

// Config describes the process that runs a Node.
type Config struct {
	Cluster string
	ID      osdmap.OSDID
	Boot    osdmap.Boot
	Store   Store
	Host    Host
	// TailCut says that the store cut off a torn tail. It may be forgotten after the first Synced.
	TailCut bool
	// PieceBytes bounds the data in one piece of a recovered object, and one transaction of a split. Zero means 4 MiB.
	PieceBytes int
	// KnownMap, if set, spares decoding the stored maps. It is for the simulator.
	KnownMap func(osdmap.Epoch) *osdmap.Map
}

// Node is one OSD's share of all PGs.
type Node struct {
	Config
	now Time
	err error

	history *mapHistory
	// osdmap is the newest map. Every PG has been advanced to it.
	osdmap *osdmap.Map
	// heldMaps wait, for the length of one sync, behind a map that splits or merges some of our PGs.
	heldMaps  []*wire.Maps
	belonging belonging
	// upFrom is zero unless the map shows this very process as up.
	upFrom osdmap.Epoch

	pgs map[pglog.Shard]*PG
	// ordered holds the same PGs, so that every run visits them in the same order. It is replaced, never changed.
	ordered []*PG
	links   map[osdmap.OSDID]*link
	// early holds what came with an epoch that we do not have yet.
	earlyRequests []*Request
	earlyMessages map[osdmap.OSDID][]envelope

	unsynced []unsyncedTxn
	// spareTxns are empty, and keep their room for steps.
	spareTxns []*journal.Txn
	// soon holds work for the end of the present event, which keeps handlers from re-entering each other.
	soon []func()

	localSlots, remoteSlots reserve.Slots[*PG]
	pacer                   reserve.Pacer
	// paced holds the PGs that wait for the pacer, in turn.
	paced []*PG

	scrubSlots reserve.Slots[*PG]
	surveys    surveys
	// scheduledAt is when the schedule of scrubs was last looked at.
	scheduledAt Time

	space  space
	quotas map[osdmap.PoolID]*quota
	// tokens numbers questions and counts.
	tokens uint64

	monitor monitorState
}

type unsyncedTxn struct {
	txn  *journal.Txn
	data *buffer.Buffer
	then []func()
}

// NewNode loads an OSD's maps and PGs. It boots once it has caught up with the monitors' maps.
func NewNode(now Time, config Config) (*Node, error) {
	if config.PieceBytes == 0 {
		config.PieceBytes = 4 << 20
	}
	n := &Node{Config: config, pgs: map[pglog.Shard]*PG{}, links: map[osdmap.OSDID]*link{}, earlyMessages: map[osdmap.OSDID][]envelope{}}
	n.space.heard, n.quotas = map[osdmap.OSDID]*heardUsage{}, map[osdmap.PoolID]*quota{}
	n.handle(now, func() {
		n.history, n.osdmap = loadMapHistory(n)
		tidying := n.batches()
		logs := pglog.Tidy(pglog.LoadAll(n.Store), tidying)
		if tidying.Flush(); len(n.unsynced) > 0 {
			n.trace(osdmap.PGID{}, MarkReshapeTidied, "clearing away what the last process left")
		}
		txn := new(journal.Txn)
		for _, log := range logs {
			p := n.addPG(log)
			// The last process may have granted a lease just before it ended.
			p.granted, p.cause = now+leaseLength, n.ID.String()+" started"
			if n.TailCut {
				log.Info.Doubtful = true
				log.Save(txn)
			}
		}
		n.history.saveSuperblock(txn)
		n.commit(txn, nil, nil)
		n.purgeRemovedPools()
	})
	return n, n.err
}

// Err returns why the node has ended. It then ignores every event, and its Host should stop.
func (n *Node) Err() error { return n.err }

// Map returns the newest map that the node has.
func (n *Node) Map() *osdmap.Map { return n.osdmap }

// Up reports whether that map shows this process as up.
func (n *Node) Up() bool { return n.upFrom != 0 }

// handle runs one event and all that follows from it.
func (n *Node) handle(now Time, event func()) {
	if n.err != nil {
		return
	}
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case disk.Fault:
			n.err = cause.Err
		default:
			panic(cause)
		}
	}()
	n.now = now
	event()
	for n.runSoon() || n.grantSlots() || n.runPaced() || n.makePromise() || n.grantScrubSlot() || n.runSurvey() {
	}
	n.flushNotice()
}

func (n *Node) later(work func()) { n.soon = append(n.soon, work) }

func (n *Node) runSoon() bool {
	work := n.soon
	n.soon = nil
	for _, do := range work {
		do()
	}
	return len(work) > 0
}

// Tick lets time pass.
func (n *Node) Tick(now Time) {
	n.handle(now, func() {
		n.tickLinks()
		n.dropEarlyClients()
		for _, p := range n.ordered {
			p.tick()
		}
		n.tickQuotas()
		n.scheduleScrubs()
		n.tickMonitor()
	})
}

// commit submits a transaction, keeps its data alive until it is synced, and then runs then, if not nil.
func (n *Node) commit(txn *journal.Txn, data *buffer.Buffer, then func()) {
	pending := unsyncedTxn{txn: txn, data: data.Retain()}
	if then != nil {
		pending.then = []func(){then}
	}
	n.unsynced = append(n.unsynced, pending)
	n.Host.Write(txn)
}

// newTxn is for the write path, where a transaction's steps are the largest thing allocated.
func (n *Node) newTxn() *journal.Txn {
	last := len(n.spareTxns) - 1
	if last < 0 {
		return new(journal.Txn)
	}
	txn := n.spareTxns[last]
	n.spareTxns = n.spareTxns[:last]
	return txn
}

func (n *Node) recycle(txn *journal.Txn) {
	const maxSpares, maxSteps = 64, 32
	if len(n.spareTxns) < maxSpares && cap(txn.Ops) <= maxSteps {
		clear(txn.Ops)
		n.spareTxns = append(n.spareTxns, &journal.Txn{Ops: txn.Ops[:0]})
	}
}

// afterSync runs work once the store shows everything committed so far.
func (n *Node) afterSync(work func()) {
	if len(n.unsynced) == 0 {
		work()
		return
	}
	last := &n.unsynced[len(n.unsynced)-1]
	last.then = append(last.then, work)
}

// Synced says that the oldest transaction not yet reported is durable.
func (n *Node) Synced(now Time) {
	n.handle(now, func() {
		// The transaction stays in the queue while its callbacks run, so that work which they put off with
		// afterSync cannot overtake work that was waiting already.
		for index := 0; index < len(n.unsynced[0].then); index++ {
			n.unsynced[0].then[index]()
		}
		n.unsynced[0].data.Release()
		n.recycle(n.unsynced[0].txn)
		n.unsynced[0] = unsyncedTxn{}
		n.unsynced = n.unsynced[1:]
	})
}

// ReadDone says that a read has been run.
func (n *Node) ReadDone(now Time, read *Read) {
	n.handle(now, func() {
		disk.Check(read.err)
		read.then(read.data, read.bad)
	})
	read.data.Release()
}

func (n *Node) addPG(log *pglog.Log) *PG {
	p := newPG(n, log)
	n.pgs[log.Shard] = p
	place, _ := slices.BinarySearchFunc(n.ordered, p, func(a, b *PG) int { return a.log.Shard.Compare(b.log.Shard) })
	n.ordered = slices.Insert(slices.Clip(n.ordered), place, p)
	return p
}

// leading returns the instance of a PG that is its primary, or nil if that is not on this OSD.
func (n *Node) leading(id osdmap.PGID) *PG {
	p := n.pgs[pglog.Shard{PG: id, Index: osdmap.NoShard}]
	if p == nil {
		p = n.pgs[pglog.Shard{PG: id, Index: osdmap.Shard(n.osdmap.Place(id).Lead)}]
	}
	if p == nil || !p.leads() {
		return nil
	}
	return p
}

func (n *Node) removePG(p *PG) {
	delete(n.pgs, p.log.Shard)
	n.ordered = slices.DeleteFunc(slices.Clone(n.ordered), func(other *PG) bool { return other == p })
}

func (n *Node) trace(pg osdmap.PGID, mark Mark, format string, args ...any) {
	n.Host.Trace(Event{PG: pg, Epoch: n.osdmap.Epoch, Mark: mark, Detail: fmt.Sprintf(format, args...)})
}

// wallClock returns the start of Unix time if the Host has none.
func (n *Node) wallClock() time.Time {
	if machine, can := n.Host.(Machine); can {
		return machine.WallClock()
	}
	return time.Unix(0, 0)
}

func sortedOSDs[V any](set map[osdmap.OSDID]V) []osdmap.OSDID { return slices.Sorted(maps.Keys(set)) }

func sortedPeers[V any](set map[peer]V) []peer {
	return slices.SortedFunc(maps.Keys(set), peer.Compare)
}
