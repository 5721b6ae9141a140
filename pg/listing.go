package pg

import (
	"math"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// listPage is about how many objects, of any namespace, one page of a listing covers. Clones count.
const listPage = 1000

// startListing answers with a page, or reports that the request has to wait.
func (p *PG) startListing(live *liveObject, request *Request) bool {
	switch {
	case !p.readable():
		return false
	case request.Snap != 0:
		return p.listSnapshot(live, request)
	}
	ids, last := p.listHeads(listingStart(request.Command))
	p.answerListing(request, ids, last)
	return true
}

// listingStart returns the id after which a page begins.
func listingStart(command *wire.Command) pglog.ID {
	switch {
	case command.After != nil:
		return pglog.IDOf(*command.After).At(math.MaxUint64)
	case command.From != nil:
		return pglog.ID{Hash: *command.From}
	}
	return pglog.ID{}
}

// answerListing takes the heads of a page, and the last object that it covers, or the zero id if none follows.
func (p *PG) answerListing(request *Request, ids []pglog.ID, last pglog.ID) {
	listing, command := new(wire.Listing), request.Command
	if last != (pglog.ID{}) {
		listing.Next = &object.Name{Namespace: last.Namespace, Name: last.Name}
	} else {
		hash, more := p.pool.HashAfter(p.id.Seed)
		listing.Onward = &wire.Onward{From: hash, More: more}
	}
	for _, id := range ids {
		if command.AllNamespaces {
			listing.Names, listing.Namespaces = append(listing.Names, id.Name), append(listing.Namespaces, id.Namespace)
		} else if id.Namespace == command.Namespace {
			listing.Names = append(listing.Names, id.Name)
		}
	}
	p.node.reply(request, &wire.Reply{Listing: listing})
}

// listHeads makes a page of the objects that we hold or are missing.
func (p *PG) listHeads(after pglog.ID) (ids []pglog.ID, last pglog.ID) {
	// The store may show writes that could still be rolled back, so their objects are listed as they were before.
	for id, live := range p.clients.objects {
		if len(live.writes) > 0 && !live.writes[0].entry.Prior.IsZero() && id.Compare(after) > 0 {
			ids = append(ids, id)
		}
	}
	inFlight := len(ids)
	p.log.Objects(after, func(id pglog.ID, _ disk.Object) bool {
		if live := p.clients.objects[id]; live == nil || len(live.writes) == 0 {
			ids = append(ids, id)
		}
		return len(ids)-inFlight <= listPage
	})
	for id := range p.log.Missing {
		if id.Compare(after) > 0 {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, pglog.ID.Compare)
	if ids = slices.Compact(ids); len(ids) > listPage {
		ids, last = ids[:listPage], ids[listPage-1]
	}
	return slices.DeleteFunc(ids, func(id pglog.ID) bool { return id.Snap != 0 }), last
}

// listSnapshot first waits for the writes that were in flight when it came. Later ones leave the snapshot as it is.
func (p *PG) listSnapshot(live *liveObject, request *Request) bool {
	snapshot, exists := p.node.osdmap.Snapshot(p.id.Pool, request.Snap)
	if !exists {
		p.answer(request, noSnapshot(request.Snap))
		return true
	}
	if queue := p.writes.queue; request.follows == 0 && len(queue) > 0 {
		newest := queue[len(queue)-1]
		request.follows = newest.entry.Version.Counter
		newest.then(func() { p.later(func() { p.wake(live.id) }) })
	}
	if request.follows > p.writes.committed {
		return false
	}
	var ids []pglog.ID
	var looked int
	var previous, last pglog.ID
	after := listingStart(request.Command)
	p.log.Objects(after, func(id pglog.ID, stored disk.Object) bool {
		if looked++; looked > listPage && id.Head() != previous {
			last = previous
			return false
		}
		if previous = id.Head(); serves(stored.Snaps, snapshot.ID) || (id.Snap == 0 && precedes(stored.Snaps, snapshot)) {
			ids = append(ids, previous)
		}
		return true
	})
	var lacked pglog.ID
	for id := range p.log.Missing {
		inPage := id.Compare(after) > 0 && (last == pglog.ID{} || id.Head().Compare(last) <= 0)
		if inPage && (id.Snap == 0 || id.Snap >= uint64(snapshot.ID)) && (lacked == pglog.ID{} || id.Compare(lacked) < 0) {
			lacked = id
		}
	}
	switch lacked {
	case pglog.ID{}:
		p.answerListing(request, slices.Compact(ids), last)
	case live.id:
		p.recoverNow(lacked)
		return false
	default:
		p.requeue(lacked, request)
	}
	return true
}
