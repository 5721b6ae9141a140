package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
)

// writeOverhead is about what a change takes on disk beyond its data and keys.
const writeOverhead = 8 << 10

// reserveKeyBytes bounds the keys of a change that frees space and may use the store's reserve, as a delete does.
const reserveKeyBytes = 64 << 10

// admit decides whether there is room for a change. It returns a refusal, or else whether the change may go
// now; if not, the object's queue runs again when more is known.
func (p *PG) admit(live *liveObject, request *Request, change *outcome) (refusal *object.Result, ready bool) {
	entry := change.entry
	if entry.Deleted && request.Data.Len() == 0 {
		return nil, true
	}
	wanted := roomWanted{Bytes: p.backend.bytesEach(request) + writeOverhead, Purpose: forGrowth}
	for _, step := range change.steps {
		wanted.Bytes += int64(len(step.Key) + len(step.Value))
	}
	if request.Reclaiming || onlyFrees(entry, change.steps) {
		// Another program can fill the file system past any ratio, and removing a file must still work then.
		if request.Data.Len() == 0 && wanted.Bytes <= writeOverhead+reserveKeyBytes {
			return nil, true
		}
		wanted.Purpose = forUpkeep
	} else if refusal := p.refusalByMap(); refusal != nil {
		return refusal, true
	}
	if request.booking == nil {
		request.booking = p.book(p.receivers(live.id), wanted, func() { p.wake(live.id) })
	}
	switch b := request.booking; {
	case !b.settled:
		return nil, false
	case b.refusedBy != osdmap.NoOSD:
		return noSpaceOn(b.refusedBy), true
	case wanted.Purpose == forUpkeep:
		return nil, true
	}
	within, ready := p.withinQuota(request, amount{entry.Size - entry.PriorSize, entry.ObjectsAdded()})
	if ready && !within {
		return p.quotaReached(), true
	}
	return nil, ready
}

// dropBooking gives up a request's room. A refusal stands.
func (r *Request) dropBooking() {
	if r.booking != nil && r.booking.refusedBy == osdmap.NoOSD {
		r.booking.withdraw()
		r.booking = nil
	}
}

// onlyFrees reports whether a change takes from an object and adds nothing.
func onlyFrees(entry *pglog.Entry, steps []object.Step) bool {
	adds := func(step object.Step) bool { return step.Kind == object.StepWrite || step.Kind == object.StepSetKey }
	return !entry.Prior.IsZero() && entry.Size <= entry.PriorSize && !slices.ContainsFunc(steps, adds)
}

func (p *PG) refusalByMap() *object.Result {
	for _, who := range p.acting {
		if p.node.osdmap.OSD(who.OSD).Fullness >= osdmap.Full {
			return noSpaceOn(who.OSD)
		}
	}
	if p.pool.QuotaReached {
		return p.quotaReached()
	}
	return nil
}

// receivers lists the instances that get the data of a write to an object.
func (p *PG) receivers(id pglog.ID) []peer {
	peers := append(make([]peer, 0, 1+len(p.members)), p.self())
	for _, m := range p.members {
		if m.holds(id) {
			peers = append(peers, m.peer)
		}
	}
	return peers
}

func noSpaceOn(osd osdmap.OSDID) *object.Result {
	return &object.Result{Code: object.ErrNoSpace, Detail: fmt.Sprintf("%s is full: delete data, or add a disk with `shoal disk add`", osd)}
}

func (p *PG) quotaReached() *object.Result {
	return &object.Result{Code: object.ErrQuota, Detail: fmt.Sprintf("delete data from %q, or raise the limit with `shoal osd pool set-quota`", p.pool.Name)}
}

// fenced returns the refusal for a request whose session has ended.
func (p *PG) fenced(request *Request) *object.Result {
	if request.Session == 0 || !p.node.osdmap.SessionEnded(request.Session) {
		return nil
	}
	return &object.Result{Code: object.ErrFenced, Detail: fmt.Sprintf("its session %d has ended", request.Session)}
}

var refusalMarks = map[object.Code]Mark{
	object.ErrNoSpace: MarkNoSpace, object.ErrQuota: MarkQuota, object.ErrFenced: MarkFenced, object.ErrIO: MarkDisputed,
	object.ErrTooLarge: MarkTooLarge,
}
