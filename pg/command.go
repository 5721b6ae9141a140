package pg

import (
	"encoding/json"
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// listPage is how many objects, of any namespace, one page of a listing covers.
const listPage = 1000

func (p *PG) takeCommand(request *Request) {
	switch kind := request.Command.Kind; kind {
	case wire.ListObjects:
		p.enqueue(pglog.ID{}, request)
	case wire.Query:
		p.report(request, p.query())
	case wire.ScrubStatus:
		p.report(request, p.describeScrubs())
	case wire.Scrub, wire.DeepScrub, wire.RepairPG:
		p.takeScrubOrder(request, shallowScrub+scrubKind(kind-wire.Scrub))
	case wire.RevertUnfound, wire.DeleteUnfound:
		p.takeVerdict(request)
	case wire.ForceRecovery, wire.CancelForceRecovery:
		p.force(request, wire.ForcedRecovery, kind == wire.ForceRecovery && p.needsRecovery())
	case wire.ForceBackfill, wire.CancelForceBackfill:
		p.force(request, wire.ForcedBackfill, kind == wire.ForceBackfill && p.needsBackfill())
	default:
		p.refuse(request, "this OSD does not know the command")
	}
}

func (p *PG) report(request *Request, report any) {
	p.node.reply(request, &wire.Reply{Report: disk.Must(json.Marshal(report))})
}

func (p *PG) refuse(request *Request, why string) {
	p.node.reply(request, &wire.Reply{Result: object.Result{Code: object.ErrInvalid, Detail: why}})
}

// force queues the PG again at its new priority.
func (p *PG) force(request *Request, flag wire.PGState, on bool) {
	if on != p.forced.Has(flag) {
		p.forced ^= flag
		p.releaseClaim()
		p.repair()
	}
	p.report(request, map[string]bool{"forced": on})
}

// takeScrubOrder has the client try again once the PG has peered, since only then is there a history to share.
func (p *PG) takeScrubOrder(request *Request, kind scrubKind) {
	switch p.phase {
	case active:
		p.orderScrub(kind)
		p.report(request, describeStamp(*p.stamp(kind)))
	case down, incomplete:
		p.refuse(request, fmt.Sprintf("the PG is %s: see `shoal pg explain %s`", p.state(), p.id))
	default:
		p.backOff(request)
	}
}

// takeVerdict answers only when the losses are in every member's log.
func (p *PG) takeVerdict(request *Request) {
	if !p.serving() {
		p.refuse(request, "the PG is "+p.state().String()+", and has to be active and not paused")
		return
	}
	decision := revertVerdict
	if request.Command.Kind == wire.DeleteUnfound {
		decision = deleteVerdict
	}
	count, err := p.giveUp(decision)
	if err != nil {
		p.refuse(request, err.Error())
		return
	}
	request.givenUp = count
	p.enqueue(pglog.ID{}, request)
}

// startCommand runs a queued command, or reports that it has to wait.
func (p *PG) startCommand(request *Request) bool {
	switch listing := request.Command.Kind == wire.ListObjects; {
	case listing && p.readable():
		p.node.reply(request, &wire.Reply{Listing: p.list(request.Command)})
	case !listing && !p.verdictsPending():
		p.report(request, map[string]int{"objects": request.givenUp})
	default:
		return false
	}
	return true
}

// list makes a page of the objects that we hold or are missing.
func (p *PG) list(command *wire.Command) *wire.Listing {
	var after pglog.ID
	if command.After != nil {
		after = pglog.IDOf(*command.After)
	}
	// The store may show writes that could still be rolled back, so their objects are listed as they were before.
	var ids []pglog.ID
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
	listing := new(wire.Listing)
	if ids = slices.Compact(ids); len(ids) > listPage {
		ids = ids[:listPage]
		listing.Next = &object.Name{Namespace: ids[listPage-1].Namespace, Name: ids[listPage-1].Name}
	}
	for _, id := range ids {
		switch {
		case id.Snap != 0:
		case command.AllNamespaces:
			listing.Names, listing.Namespaces = append(listing.Names, id.Name), append(listing.Namespaces, id.Namespace)
		case id.Namespace == command.Namespace:
			listing.Names = append(listing.Names, id.Name)
		}
	}
	return listing
}
