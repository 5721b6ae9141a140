package pg

import (
	"bytes"
	"fmt"
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// maxExtents bounds the ranges that one Extents step lists. Past it, the last range covers all the rest.
const maxExtents = 4096

// outcome is what a request comes to, before anything is done about it.
type outcome struct {
	result object.Result
	// reads is the data still to be fetched for a request that only reads.
	reads []object.Range
	// entry is nil if nothing changes. Otherwise steps is the change, with every choice made.
	entry *pglog.Entry
	steps []object.Step
	// unsalvaged, if set, voids the rest: the request reads damaged data, which has to be gathered first.
	unsalvaged *part
	// clone, if set, is the entry that has to precede the change. waits voids the rest, until a clone is ready.
	clone *pglog.Entry
	waits bool
}

// evaluation runs a request's steps against an object as its writes in flight will leave it.
type evaluation struct {
	outcome
	pg      *PG
	request *Request
	store   disk.Store
	name    journal.Object
	live    *liveObject
	// changes says whether the request has any.
	changes bool
	// before is the stored object, and shown the version that the client is to see.
	before disk.Object
	shown  object.Version
	// room is how many more bytes of keys and values the result may take.
	room int

	exists bool
	size   int64
	dirty  pglog.Dirty
}

// needsSettledObject reports whether a step looks at more than can be told from the writes in flight.
func needsSettledObject(steps []object.Step) bool {
	return slices.ContainsFunc(steps, func(step object.Step) bool {
		return step.Kind == object.StepRead || step.Kind == object.StepExtents || step.Kind == object.StepListKeys || step.Kind == object.StepIfNoKeys ||
			step.Kind.IsRollback()
	})
}

func (p *PG) evaluate(live *liveObject, request *Request) outcome {
	e := evaluation{
		pg: p, request: request, store: p.node.Store, name: p.log.Shard.Stored(live.id), live: live,
		changes: object.Changes(request.Steps), room: object.MaxKeyBytes,
	}
	if e.changes {
		e.room = object.MaxKeptResult
	}
	if len(live.writes) > 0 {
		e.before = live.writes[len(live.writes)-1].entry.After()
	} else {
		e.before = disk.Stat(e.store, e.name)
	}
	if e.shown = e.before.Version; request.Snap != 0 {
		if e.shown = p.versionAt(live.id, e.before, request.Snap); e.shown.IsZero() {
			e.before = disk.Object{}
		}
	}
	e.exists, e.size = e.before.Exists(), e.before.Size
	e.result = object.Result{Version: e.shown, Size: e.before.Size, Modified: e.before.Modified}

	for index := range request.Steps {
		if code := e.step(index, &request.Steps[index]); code != 0 {
			return e.failure(index, code)
		}
	}
	if e.changes && (e.exists || e.before.Exists()) {
		e.makeEntry(request)
		e.preserve()
	}
	return e.outcome
}

func (e *evaluation) failure(step int, code object.Code) outcome {
	e.result.Code, e.result.Failed = code, step
	for index := range e.result.Outputs {
		e.result.Outputs[index].Length, e.result.Outputs[index].Offset = 0, 0
	}
	return outcome{result: e.result, unsalvaged: e.unsalvaged, waits: e.waits}
}

func (e *evaluation) step(index int, step *object.Step) object.Code {
	switch {
	case step.Kind.IsGuard():
		return e.guard(step)
	case step.Kind.IsRollback():
		return e.rollBack(index, *step)
	case step.Kind.IsChange():
		return e.change(index, *step)
	case !e.exists && !e.changes:
		return object.ErrNotFound
	case !e.exists:
		return 0
	}
	return e.read(index, step)
}

func (e *evaluation) output(index int) *object.Output {
	if !e.changes && e.result.Outputs == nil {
		e.result.Outputs = make([]object.Output, 0, len(e.request.Steps))
	}
	if missing := index + 1 - len(e.result.Outputs); missing > 0 {
		e.result.Outputs = append(e.result.Outputs, make([]object.Output, missing)...)
	}
	return &e.result.Outputs[index]
}

// clip returns the part of a step's range that lies within the object.
func (e *evaluation) clip(step *object.Step) object.Range {
	return object.Range{Offset: step.Offset, Length: max(0, min(step.Length, e.size-step.Offset))}
}

func (e *evaluation) read(index int, step *object.Step) object.Code {
	switch within := e.clip(step); step.Kind {
	case object.StepRead:
		if within.Length > 0 {
			return e.readData(e.output(index), within)
		}
	case object.StepExtents:
		ranges, known := e.extents(e.live.id, e.before, within)
		if !known {
			return object.ErrIO
		}
		if len(ranges) > maxExtents {
			ranges = ranges[:maxExtents]
			ranges[maxExtents-1].Length = within.Offset + within.Length - ranges[maxExtents-1].Offset
		}
		e.output(index).Ranges, e.room = ranges, e.room-24*len(ranges)
	case object.StepGetKey:
		value, found := e.key(step.Space, step.Key)
		if e.room -= len(value); e.room >= 0 {
			e.output(index).Value, e.output(index).Found = value, found
		}
	case object.StepListKeys:
		output := e.output(index)
		output.Pairs, output.More = disk.Keys(e.store, e.name, step.Space, step.Key, int(step.Length), &e.room)
	}
	if e.room < 0 {
		*e.output(index) = object.Output{}
		e.result.Detail = "the result would pass its limit"
		return object.ErrTooLarge
	}
	return 0
}

// readData leaves a plain read for later. The little that a change may ask for is read in line, because it
// goes into the log entry.
func (e *evaluation) readData(output *object.Output, within object.Range) object.Code {
	ranges := []object.Range{within}
	if e.changes && !e.request.metDamage {
		output.Data = make([]byte, within.Length)
		e.request.metDamage = len(disk.Must(e.pg.pin(e.live.id, ranges).Read(output.Data, 1))) > 0
	}
	if e.request.metDamage {
		s := e.request.salvage
		if s == nil || s.Object != e.live.id || s.Version != e.before.Version {
			e.unsalvaged = &part{e.live.id, e.before.Version, e.allReads()}
			return object.ErrIO
		}
		if bad := spans.Intersect(ranges, s.bad); len(bad) > 0 {
			e.result.Detail = fmt.Sprintf("it %s, and no running OSD has a good copy: see `shoal pg explain %s`", describeBad(bad), e.pg.id)
			return object.ErrIO
		}
		if e.changes {
			output.Data = make([]byte, within.Length)
			spans.Data{Ranges: ranges, Bytes: output.Data}.Take(s.data, ranges)
		}
	}
	if !e.changes {
		output.Length, e.reads = within.Length, append(e.reads, within)
	}
	return 0
}

func (e *evaluation) allReads() spans.Set {
	var ranges []object.Range
	for index := range e.request.Steps {
		if step := &e.request.Steps[index]; step.Kind == object.StepRead {
			ranges = append(ranges, e.clip(step))
		}
	}
	return spans.Union(ranges)
}

// key looks a key up in this request's changes, then in the writes in flight, then in the store. The store
// may already show some of those writes, which does no harm, since they are asked first.
func (e *evaluation) key(space object.Space, key string) ([]byte, bool) {
	if value, found, decided := keyAfter(e.steps, space, key); decided {
		return value, found
	}
	for _, w := range slices.Backward(e.live.writes) {
		if value, found, decided := keyAfter(w.steps, space, key); decided {
			return value, found
		}
	}
	if !e.before.Exists() {
		return nil, false
	}
	return disk.Key(e.store, e.name, space, key)
}

func keyAfter(steps []object.Step, space object.Space, key string) (value []byte, found, decided bool) {
	for index := len(steps) - 1; index >= 0; index-- {
		switch step := &steps[index]; {
		case step.Kind == object.StepDelete, step.Kind == object.StepClearKeys && step.Space == space:
			return nil, false, true
		case (step.Kind == object.StepSetKey || step.Kind == object.StepDeleteKey) && step.Space == space && step.Key == key:
			return step.Value, step.Kind == object.StepSetKey, true
		}
	}
	return nil, false, false
}

func (e *evaluation) guard(step *object.Step) object.Code {
	holds, code := false, object.ErrGuard
	switch step.Kind {
	case object.StepIfExists:
		holds, code = e.exists, object.ErrNotFound
	case object.StepIfAbsent:
		holds, code = !e.exists, object.ErrExists
	case object.StepIfVersion:
		holds = e.shown == *step.Version
	case object.StepIfNoKeys:
		_, more := disk.Keys(e.store, e.name, step.Space, "", 0, &e.room)
		holds = !more || !e.exists
	default:
		value, found := e.key(step.Space, step.Key)
		order := bytes.Compare(value, step.Value)
		holds = (step.Kind == object.StepIfKeyExists && found) || (step.Kind == object.StepIfKeyAbsent && !found) ||
			(step.Kind == object.StepIfKeyEquals && found && order == 0) || (step.Kind == object.StepIfKeyAtMost && order <= 0)
	}
	if holds {
		return 0
	}
	return code
}

// change resolves one change into the step that every member will apply.
func (e *evaluation) change(index int, step object.Step) object.Code {
	e.exists = step.Kind != object.StepDelete
	switch step.Kind {
	case object.StepCreate:
		return 0
	case object.StepAppend:
		if e.size+step.Length > object.MaxSize {
			e.result.Detail = fmt.Sprintf("an object holds at most %d bytes", object.MaxSize)
			return object.ErrTooLarge
		}
		step.Kind, step.Offset = object.StepWrite, e.size
		e.output(index).Offset = e.size
	case object.StepRaiseKey:
		if value, found := e.key(step.Space, step.Key); found && bytes.Compare(value, step.Value) >= 0 {
			return 0
		}
		step.Kind = object.StepSetKey
	}
	e.noteDirty(&step)
	e.steps = append(e.steps, step)
	return 0
}

func (e *evaluation) noteDirty(step *object.Step) {
	switch step.Kind {
	case object.StepWrite:
		e.dirty.Ranges = append(e.dirty.Ranges, object.Range{Offset: step.Offset, Length: step.Length})
		if step.Length > 0 {
			e.size = max(e.size, step.Offset+step.Length)
		}
	case object.StepZero:
		e.dirty.Ranges = append(e.dirty.Ranges, e.clip(step))
	case object.StepTruncate:
		// What a longer size adds is a hole, which recovery's own truncation makes too.
		e.dirty.Ranges = append(e.dirty.Ranges, object.Range{Offset: step.Offset, Length: max(0, e.size-step.Offset)})
		e.size = step.Offset
	case object.StepDelete:
		e.dirty.All, e.size = true, 0
	case object.StepClearKeys:
		e.dirty.All = true
	default:
		e.dirty.Keys = append(e.dirty.Keys, pglog.Key{Space: step.Space, Key: step.Key})
	}
}

func (e *evaluation) makeEntry(request *Request) {
	e.dirty.All = e.dirty.All || !e.before.Exists()
	e.entry = &pglog.Entry{
		Object: e.live.id, Prior: e.before.Version, PriorSize: e.before.Size,
		Deleted: !e.exists, Size: e.size, Modified: request.Time, Dirty: pglog.Dirty{}.Union(e.dirty),
		Origin: &pglog.Origin{
			Client: request.Client, ID: request.ID, Awaited: pglog.AwaitedBy(&request.Request), Sent: request.Epoch, Time: request.Time,
			Outputs: e.result.Outputs,
		},
	}
	overwrites := func(step object.Step) bool { return step.Kind != object.StepWrite || step.Offset < e.before.Size }
	if e.before.Exists() && !slices.ContainsFunc(e.steps, overwrites) {
		e.entry.Undo = &pglog.Undo{Modified: e.before.Modified, Snaps: e.before.Snaps}
	}
}
