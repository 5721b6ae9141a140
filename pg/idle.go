package pg

import (
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
)

const (
	// maxIdle is as many requests as a client can have outstanding, so it has had the replies to older ones.
	maxIdle = 4096
	// maxIdleOutputs bounds the bytes of their outputs that go into one entry.
	maxIdleOutputs = 256 << 10
)

// idleChange is a request that could have changed an object but did not, such as a failed guard. It has no
// entry, and if it is resent it simply runs again. That is wrong only if a later change of its client to the
// same object has taken effect meanwhile, so such a change carries the result into the log.
//
// It is remembered until the client has had the reply, or until the connection ends, which takes with it
// every later request that had not started.
type idleChange struct {
	object  pglog.ID
	time    int64
	outcome pglog.Outcome
}

func (p *PG) noteIdleChange(request *Request, id pglog.ID, result object.Result) {
	idle := append(p.awaitedIdleChanges(request), idleChange{id, request.Time, pglog.Outcome{ID: request.ID, Result: result}})
	if p.clients.idle == nil {
		p.clients.idle = map[wire.ClientID][]idleChange{}
	}
	p.clients.idle[request.Client] = idle[max(0, len(idle)-maxIdle):]
}

// awaitedIdleChanges drops those whose replies the client has had, and any earlier run of this request.
func (p *PG) awaitedIdleChanges(request *Request) []idleChange {
	awaited := pglog.AwaitedBy(&request.Request)
	return slices.DeleteFunc(p.clients.idle[request.Client], func(idle idleChange) bool {
		return awaited.Excludes(idle.outcome.ID) || idle.outcome.ID == request.ID
	})
}

func (p *PG) attachIdleChanges(request *Request, entry *pglog.Entry) {
	if len(p.clients.idle[request.Client]) == 0 {
		return
	}
	room := maxIdleOutputs
	p.clients.idle[request.Client] = slices.DeleteFunc(p.awaitedIdleChanges(request), func(idle idleChange) bool {
		if idle.object != entry.Object {
			return false
		}
		if room -= pglog.Weigh(idle.outcome.Result.Outputs); room < 0 {
			idle.outcome.Result.Outputs = nil
		}
		entry.Origin.Idle, entry.Origin.Time = append(entry.Origin.Idle, idle.outcome), max(entry.Origin.Time, idle.time)
		return true
	})
}
