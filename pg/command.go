package pg

import (
	"encoding/json"
	"fmt"

	"shoal/cluster/object"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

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

// runCommand runs a queued command, or reports that it has to wait.
func (p *PG) runCommand(live *liveObject, request *Request) bool {
	if request.Command.Kind == wire.ListObjects {
		return p.startListing(live, request)
	}
	if p.verdictsPending() {
		return false
	}
	p.report(request, map[string]int{"objects": request.givenUp})
	return true
}
