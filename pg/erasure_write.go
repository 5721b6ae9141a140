package pg

import (
	"fmt"

	"shoal/cluster/object"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
	"shoal/pg/internal/stripe"
)

// coding is a change on its way to being spread over the shards.
type coding struct {
	plan *stripe.Change
	// prior is the version that the plan is for, and old what has been gathered of that.
	prior pglog.Version
	old   *stripe.Gathering
}

// prepare reads the bytes that share columns with a change. It waits only for those writes in flight that touch the
// same columns, so that scattered writes to one object still commit together.
func (c erasure) prepare(live *liveObject, request *Request, change *outcome) (refusal *object.Result, ready bool) {
	entry := change.entry
	if request.coding == nil || request.coding.prior != entry.Prior {
		request.coding = &coding{plan: c.code.Plan(change.steps, entry.PriorSize, entry.Size), prior: entry.Prior}
	}
	next := request.coding
	if next.old != nil {
		if bad := next.old.Unreadable(); len(bad) > 0 {
			const why = "the change shares its parity with other bytes, and the object %s there: overwrite those too, or see `shoal pg explain %s`"
			return &object.Result{Code: object.ErrIO, Detail: fmt.Sprintf(why, describeBad(bad), c.pg.id)}, true
		}
		return nil, true
	}
	reads := next.plan.Reads()
	switch total := spans.Total(reads); {
	case total == 0:
		return nil, true
	case total > object.MaxData:
		return &object.Result{Code: object.ErrTooLarge, Detail: "it changes parts of too many stripes: send it as several operations"}, true
	}
	var oldest pglog.Version
	for _, w := range live.writes {
		if w.entry.Dirty.All || len(spans.Intersect(reads, c.code.Columns(c.code.K, w.entry.Dirty.Ranges))) > 0 {
			return nil, false
		}
		if oldest.IsZero() {
			oldest = w.entry.Prior
			c.pg.trace(MarkOvertaken, "%s", entry.Object)
		}
	}
	g := c.newGather(entry.Object, entry.Prior, entry.PriorSize, next.plan.Needed)
	g.of.Oldest, request.gathering = oldest, true
	live.holds++
	g.collect(func() {
		next.old, request.gathering = g.Gathering, false
		c.pg.later(func() { c.pg.release(live) })
	})
	return nil, false
}

func (erasure) bytesEach(request *Request) int64 { return request.coding.plan.Largest() }

func (erasure) spread(w *write) []stripe.Share {
	next := w.request.coding
	w.request.coding = nil
	defer next.old.Release()
	return next.plan.Shares(w.data.Bytes(), next.old)
}
