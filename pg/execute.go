package pg

import (
	"errors"
	"slices"
	"strings"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// checkRequest refuses what a client should not have sent.
func (p *PG) checkRequest(request *Request, id pglog.ID) (code object.Code, detail string) {
	err := request.Object.Check()
	if err == nil {
		err = object.Check(request.Steps, request.Data.Len())
	}
	switch {
	case errors.As(err, &code):
		return code, strings.TrimPrefix(err.Error(), code.Error()+": ")
	case p.pool.PGOf(id.Hash) != p.id:
		return object.ErrInvalid, "the object belongs to another PG"
	case request.Snap != 0 && object.Changes(request.Steps):
		return object.ErrInvalid, "a snapshot is read-only"
	case len(request.Held) > wire.MaxHeld:
		return object.ErrInvalid, "the request names too many held requests"
	}
	return 0, ""
}

// start runs the request at the head of an object's queue. It returns false if the request has to wait;
// whatever it waits for runs the queue again.
func (p *PG) start(live *liveObject, request *Request) bool {
	if request.Command != nil {
		return p.runCommand(live, request)
	}
	if live.awaits = (pglog.ID{}); request.Snap != 0 && p.divert(live, request) {
		return true
	}
	changes := object.Changes(request.Steps)
	if !p.available(live.id, changes) {
		p.recoverNow(live.id)
		return false
	}
	if changes {
		if answered, settled := p.answerResend(request); answered || !settled {
			return answered
		}
		if live.holds > 0 {
			return false
		}
	}
	// Changes may build on writes in flight, since they commit in order. Any other answer would show a
	// state that could still be rolled back.
	if len(live.writes) > 0 && (!changes || needsSettledObject(request.Steps) || live.rollingBack()) {
		return false
	}
	var outcome outcome
	refusal := p.fenced(request)
	if refusal == nil {
		var settled bool
		if refusal, settled = p.disputed(live.id, request); !settled {
			return false
		}
	}
	if refusal == nil {
		// No one shard can give what a change reads in line.
		request.metDamage = request.metDamage || (changes && p.pool.IsErasure())
		if outcome = p.evaluate(live, request); outcome.waits {
			return false
		} else if outcome.unsalvaged != nil {
			if live.holds == 0 {
				p.salvageFor(live, request, *outcome.unsalvaged)
			}
			return false
		}
	}
	if outcome.entry != nil {
		var ready bool
		if refusal, ready = p.backend.prepare(live, request, &outcome); ready && refusal == nil {
			refusal, ready = p.admit(live, request, &outcome)
			request.atGate = refusal == nil && !ready
		}
		if refusal == nil {
			if ready {
				p.submitFor(request, live, outcome)
			}
			return ready
		}
	}
	// A refusal goes the way of a failed guard, which keeps it in order with the client's later changes.
	if len(live.writes) > 0 || !p.readable() {
		return false
	}
	if refusal != nil {
		p.trace(refusalMarks[refusal.Code], "%s: %s", live.id, refusal.Detail)
		outcome.result = *refusal
	}
	if changes {
		p.noteIdleChange(request, live.id, outcome.result)
	}
	p.finishRead(request, live.id, outcome)
	return true
}

// available reports whether enough members have an object. A change needs them all. A read needs the
// primary and min_size in all, so that what it returns is as safe as an acknowledged write.
func (p *PG) available(id pglog.ID, change bool) bool {
	if p.log.Missing.Has(id) {
		return false
	}
	copies := len(p.acting)
	for _, m := range p.members {
		if !m.missing.Has(id) {
			continue
		}
		if change {
			return false
		}
		if m.backfill == nil {
			copies--
		}
	}
	return copies >= p.pool.MinSize
}

// answerResend gives a request that has run before its first result. It is not settled while that run is
// still in flight.
func (p *PG) answerResend(request *Request) (answered, settled bool) {
	kept, certain := p.log.Results.Find(request.Client, &request.Request)
	switch {
	case kept != nil && kept.At.Counter > p.writes.committed:
		return false, false
	case kept != nil:
		p.trace(MarkDuplicate, "request %d of client %x ran at %s", request.ID, request.Client, kept.At)
		p.answer(request, kept.Outcome.Result)
	case !certain:
		p.answer(request, object.Result{Code: object.ErrUncertain})
	}
	return kept != nil || !certain, true
}

// finishRead answers a request that changes nothing. Its data is frozen here, under the lease, so this is
// the instant at which it takes effect however long the disk then takes.
func (p *PG) finishRead(request *Request, id pglog.ID, outcome outcome) {
	p.node.monitor.report.Reads++
	deliver := func(data *buffer.Buffer) {
		p.node.monitor.report.ReadBytes += uint64(data.Len())
		outcome.result.Payload = data.Retain()
		p.answer(request, outcome.result)
	}
	term := p.term
	switch {
	case len(outcome.reads) == 0 || outcome.result.Code != 0:
		deliver(nil)
	case request.metDamage:
		data := spans.Make(outcome.reads)
		data.Take(request.salvage.data, request.salvage.Ranges)
		deliver(buffer.Wrap(data.Bytes))
	default:
		p.backend.read(id, outcome.reads, func(data *buffer.Buffer, bad spans.Set) {
			switch {
			case len(bad) == 0:
				deliver(data)
			case p.term != term:
				p.node.reply(request, &wire.Reply{Backoff: true})
			default:
				// Writes may have gone on, and the other copies with them, so the request starts over.
				request.metDamage = true
				live := p.live(id)
				if len(live.queue) > 0 {
					live.queue[0].dropBooking()
				}
				live.queue = slices.Insert(live.queue, 0, request)
				p.runObject(live)
			}
		})
	}
}
