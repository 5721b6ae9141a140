package pg

import (
	"maps"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
)

const (
	// censusPatience is how long a count waits for a primary. One that is silent counts as it last did.
	censusPatience = 500 * time.Millisecond
	// leastObjectBytes turns fastestFill into objects a second.
	leastObjectBytes = 16 << 10
)

// amount is how much of a pool there is, or how much a change adds.
type amount struct {
	Bytes   int64 `msgpack:"b"`
	Objects int64 `msgpack:"o"`
}

func (a amount) plus(b amount) amount { return amount{a.Bytes + b.Bytes, a.Objects + b.Objects} }

// quota is what a primary knows of a pool that has one. The map says that a quota is reached only seconds
// later, so the pool's primaries count among themselves, and between two counts each uses no more than its
// share of what was left. It lasts for one epoch, in which all agree on who leads what.
type quota struct {
	// round names the count under way, and ended the last that has ended.
	round, ended uint64
	askedAt      Time
	awaited      []osdmap.OSDID
	others       map[osdmap.OSDID]amount

	// total is the result of the last count, begun at countedAt, and added what we have admitted since.
	total, added amount
	countedAt    Time
	primaries    []osdmap.OSDID
}

// withinQuota decides whether a pool may grow. If that is not ready, the PG's requests run again when it is.
func (p *PG) withinQuota(request *Request, growth amount) (within, ready bool) {
	n, pool := p.node, &p.pool
	limitsBytes, limitsObjects := pool.QuotaBytes > 0 && growth.Bytes > 0, pool.QuotaObjects > 0 && growth.Objects > 0
	if !limitsBytes && !limitsObjects {
		return true, true
	}
	q := n.quotaOf(pool)
	after := q.added.plus(amount{max(0, growth.Bytes), max(0, growth.Objects)})
	inShare := func(unseen int64) bool {
		share := func(limit uint64, used int64) int64 {
			return (int64(min(limit, 1<<62)) - used) / int64(len(q.primaries))
		}
		return (!limitsBytes || after.Bytes <= share(pool.QuotaBytes, q.total.Bytes+unseen)) &&
			(!limitsObjects || after.Objects <= share(pool.QuotaObjects, q.total.Objects+unseen/leastObjectBytes))
	}
	// Only a count that began after the request came can refuse it, or give it the last of the room.
	fresh := request.countedAfter != 0 && q.ended > request.countedAfter && n.now-q.countedAt <= 2*censusPatience
	switch {
	case fresh && pool.OverQuota(uint64(max(0, q.total.Bytes)), uint64(max(0, q.total.Objects))):
		return false, true
	case fresh && (q.added == amount{} || inShare(0)), q.ended != 0 && inShare(n.filledSince(q.countedAt)):
		q.added = after
		return true, true
	}
	if request.countedAfter == 0 || q.ended > request.countedAfter {
		n.tokens++
		request.countedAfter = n.tokens
	}
	if q.round == 0 {
		n.beginCensus(pool.ID, q)
	}
	return false, false
}

func (n *Node) quotaOf(pool *osdmap.Pool) *quota {
	q := n.quotas[pool.ID]
	if q == nil {
		q = &quota{others: map[osdmap.OSDID]amount{}}
		for seed := range pool.PGNum {
			primary := n.osdmap.Place(osdmap.PGID{Pool: pool.ID, Seed: seed}).Primary
			if primary != osdmap.NoOSD && !slices.Contains(q.primaries, primary) {
				q.primaries = append(q.primaries, primary)
			}
		}
		n.quotas[pool.ID] = q
	}
	return q
}

func (n *Node) beginCensus(pool osdmap.PoolID, q *quota) {
	n.tokens++
	q.round, q.askedAt = n.tokens, n.now
	q.awaited = slices.DeleteFunc(slices.Clone(q.primaries), func(osd osdmap.OSDID) bool { return osd == n.ID })
	for _, osd := range q.awaited {
		n.send(peer{OSD: osd}, pglog.Shard{PG: osdmap.PGID{Pool: pool}}, body{Census: &census{Round: q.round}}, nil)
	}
	if len(q.awaited) == 0 {
		n.endCensus(pool, q)
	}
}

// led sums the pool's PGs that this OSD leads, writes in flight included.
func (n *Node) led(pool osdmap.PoolID) (sum amount) {
	for _, p := range n.ordered {
		if p.id.Pool == pool && p.leads() {
			sum = sum.plus(amount{p.log.Info.Bytes, p.log.Info.Objects})
		}
	}
	return sum
}

func (n *Node) takeCensus(from osdmap.OSDID, pool osdmap.PoolID, message *census) {
	switch q := n.quotas[pool]; {
	case message.Led == nil:
		led := n.led(pool)
		n.send(peer{OSD: from}, pglog.Shard{PG: osdmap.PGID{Pool: pool}}, body{Census: &census{Round: message.Round, Led: &led}}, nil)
	case q != nil && q.round == message.Round:
		q.others[from] = *message.Led
		if q.awaited = slices.DeleteFunc(q.awaited, func(osd osdmap.OSDID) bool { return osd == from }); len(q.awaited) == 0 {
			n.endCensus(pool, q)
		}
	}
}

func (n *Node) endCensus(pool osdmap.PoolID, q *quota) {
	q.ended, q.round, q.countedAt, q.total, q.added = q.round, 0, q.askedAt, n.led(pool), amount{}
	for _, led := range q.others {
		q.total = q.total.plus(led)
	}
	// Whatever came too late for this count, or finds its share used up, begins the next.
	for _, p := range n.ordered {
		if p.id.Pool == pool && len(p.clients.objects) > 0 {
			p.later(p.runAllObjects)
		}
	}
}

func (n *Node) tickQuotas() {
	for _, pool := range slices.Sorted(maps.Keys(n.quotas)) {
		if q := n.quotas[pool]; q.round != 0 && n.now-q.askedAt >= censusPatience {
			n.endCensus(pool, q)
		}
	}
}
