package pg

import (
	"fmt"
	"slices"
	"strings"

	"shoal/cluster/object"
	"shoal/pg/internal/pglog"
)

// WaitsFor says in a few words what an unanswered request is waiting for. It changes nothing.
func (n *Node) WaitsFor(request *Request) string {
	if request.Needs() > n.osdmap.Epoch {
		return fmt.Sprintf("the map of epoch %d", request.Needs())
	}
	var id pglog.ID
	if request.Command == nil {
		id = pglog.IDOf(request.Object)
	}
	p := n.leading(request.PG)
	if p != nil && request.Snap != 0 {
		// It moves to the queue of whichever object it needs.
		for _, live := range p.clients.objects {
			if slices.Contains(live.queue, request) {
				id = live.id
			}
		}
	}
	if p != nil && p.clients.objects[id] != nil {
		live := p.clients.objects[id]
		if index := slices.IndexFunc(live.writes, func(w *write) bool { return w.request == request }); index >= 0 {
			return p.unsyncedOn(live.writes[index]) + " to sync"
		}
		if slices.Contains(live.queue, request) {
			return p.queueWaitsFor(live, request)
		}
	}
	return "the disk to read"
}

func (p *PG) unsyncedOn(w *write) string {
	var behind []string
	if p.writes.synced < w.entry.Version.Counter {
		behind = append(behind, p.node.ID.String())
	}
	for _, m := range p.members {
		if m.committed < w.entry.Version.Counter {
			behind = append(behind, m.String())
		}
	}
	return strings.Join(behind, ", ")
}

func (p *PG) queueWaitsFor(live *liveObject, request *Request) string {
	switch {
	case p.phase != active:
		return "peering (" + phaseNames[p.phase] + ")"
	case p.started == 0:
		return "min_size members"
	case p.pool.Frozen(p.id.Seed):
		return "the PG to merge"
	case !p.serving():
		return "the pause flag to be unset"
	case p.recovery.unfound[live.id] != nil:
		return "an OSD that has the unfound object"
	case live.queue[0] != request:
		return "an earlier request for the object"
	case !p.available(live.id, object.Changes(request.Steps)):
		return "recovery of the object"
	case live.awaits.Snap != 0:
		return fmt.Sprintf("every member to have the clone for snapshot %d", live.awaits.Snap)
	case request.gathering:
		return "other shards of the object"
	case len(live.writes) > 0:
		return "an earlier write to the object"
	case live.holds > 0 || p.blamed(live.id, p.self()):
		return "backfill, scrub or repair of the object"
	case request.booking != nil && !request.booking.settled:
		return request.booking.left[0].String() + " to promise room"
	case request.countedAfter != 0:
		return "a count of the pool for its quota"
	}
	return "a read lease"
}
