package osd

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

// operations lists the requests that the node has not answered, and times those that it has. A request
// costs it two readings of the clock and no memory beyond its admission. The daemon's lock guards it.
type operations struct {
	oldest, newest *admission
	reads, writes  wire.Histogram
}

func (o *operations) add(a *admission) {
	if a.older = o.newest; a.older == nil {
		o.oldest = a
	} else {
		a.older.newer = a
	}
	o.newest = a
}

func (o *operations) finish(a *admission, reply *wire.Reply) {
	if a.older == nil {
		o.oldest = a.newer
	} else {
		a.older.newer = a.newer
	}
	if a.newer == nil {
		o.newest = a.older
	} else {
		a.newer.older = a.older
	}
	a.older, a.newer = nil, nil
	switch request := &a.request; {
	case reply.Backoff || request.Command != nil || request.Watch != nil:
	case object.Changes(request.Steps):
		o.writes.Observe(time.Since(a.received))
	default:
		o.reads.Observe(time.Since(a.received))
	}
}

// unansweredLocked yields every request that has been read. Those that the node has come with no waitsFor.
func (d *daemon) unansweredLocked(yield func(waiting) bool) {
	for a := d.operations.oldest; a != nil; a = a.newer {
		if !yield(waiting{admission: a}) {
			return
		}
	}
	for _, c := range d.clients {
		if held := c.gate.Load(); held != nil && !yield(*held) {
			return
		}
	}
}

// Tell adds to a report what only the daemon knows.
func (h host) Tell(notice *wire.Notice) {
	if report := notice.Report; report != nil {
		usage := h.store.Usage()
		report.FileSystem, report.FileSystemFree = usage.FileSystem, uint64(max(usage.Free, 0))
		if h.SizeLimit <= report.UsedBytes+report.FileSystemFree {
			report.ReservedBytes = h.SizeLimit - min(h.SizeLimit, report.UsedBytes+report.FreeBytes)
		}
		report.ReadLatency, report.WriteLatency = h.operations.reads, h.operations.writes
		now, slow := time.Now(), h.view.Load().Duration(osdmap.ComplaintTime)
		for w := range h.unansweredLocked {
			age := now.Sub(w.received)
			if report.OldestOp = max(report.OldestOp, age); age >= slow {
				report.SlowOps++
			}
		}
	}
	h.monitors.Tell(notice)
}

func (d *daemon) listOperationsLocked() *wire.Operations {
	all, now := slices.Collect(d.unansweredLocked), time.Now()
	slices.SortFunc(all, func(a, b waiting) int { return a.received.Compare(b.received) })
	list, slow := &wire.Operations{Count: len(all)}, d.node.Map().Duration(osdmap.ComplaintTime)
	for _, w := range all {
		request, age := &w.request, now.Sub(w.received)
		if age >= slow {
			list.Slow++
		}
		if len(list.Oldest) == wire.MaxListedOperations {
			continue
		}
		if w.waitsFor == "" {
			w.waitsFor = d.node.WaitsFor(request)
		}
		// A request at the gate has not been checked, so its names may be of any length.
		name := object.Name{Namespace: clip(request.Object.Namespace, object.MaxNamespaceLength), Name: clip(request.Object.Name, object.MaxNameLength)}
		list.Oldest = append(list.Oldest, wire.Operation{
			Client: uint64(request.Client), Name: w.caller.conn.Peer().Name, ID: request.ID, PG: request.PG, Object: name,
			Age: age, Description: describe(request), WaitsFor: w.waitsFor,
		})
	}
	return list
}

func clip(text string, length int) string { return text[:min(len(text), length)] }

// describe shows no keys or values, which may be private.
func describe(request *pg.Request) string {
	const shownSteps = 6
	switch {
	case operates(request):
		return "command"
	case request.Command != nil:
		return "list"
	case request.Watch != nil && request.Watch.Kind == wire.Notify:
		return "notify"
	case request.Watch != nil:
		return "watch"
	}
	var words []string
	for index, step := range request.Steps {
		if index == shownSteps {
			words = append(words, fmt.Sprintf("%d more", len(request.Steps)-index))
			break
		}
		word := stepNames[step.Kind]
		if step.Length > 0 && step.Kind != object.StepListKeys {
			word += fmt.Sprintf(" %d~%d", step.Offset, step.Length)
		}
		words = append(words, word)
	}
	return strings.Join(words, ", ")
}

var stepNames = map[object.StepKind]string{
	object.StepStat: "stat", object.StepRead: "read", object.StepExtents: "extents", object.StepGetKey: "get-key",
	object.StepListKeys: "list-keys", object.StepIfExists: "if-exists", object.StepIfAbsent: "if-absent",
	object.StepIfVersion: "if-version", object.StepIfKeyExists: "if-key-exists", object.StepIfKeyAbsent: "if-key-absent",
	object.StepIfKeyEquals: "if-key-equals", object.StepIfKeyAtMost: "if-key-at-most", object.StepIfNoKeys: "if-no-keys",
	object.StepCreate: "create", object.StepWrite: "write", object.StepAppend: "append", object.StepTruncate: "truncate",
	object.StepZero: "zero", object.StepDelete: "delete", object.StepSetKey: "set-key", object.StepRaiseKey: "raise-key",
	object.StepDeleteKey: "delete-key", object.StepClearKeys: "clear-keys",
}
