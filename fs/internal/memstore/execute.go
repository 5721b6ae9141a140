package memstore

import (
	"bytes"
	"maps"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Object is a stored object.
type Object struct {
	Size int64
	// Keys is indexed by object.Space.
	Keys [2]map[string][]byte

	// data may be shorter than Size; the rest is a hole.
	data []byte
	// extents are the parts that are not holes, in order.
	extents []object.Range
	version object.Version
}

func newObject() *Object { return &Object{Keys: [2]map[string][]byte{{}, {}}} }

func (c *Cluster) execute(target key, in scope, steps []object.Step, data []byte) *object.Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	o, live := c.findLocked(target, in.read)
	exists, changes := o != nil, object.Changes(steps)
	switch {
	case target.pool < 1 || int(target.pool) > len(c.pools):
		return &object.Result{Code: object.ErrNoPool}
	case in.read != 0 && changes:
		return &object.Result{Code: object.ErrInvalid}
	case !live:
		return &object.Result{Code: object.ErrNoSnapshot}
	case !exists && !changes:
		return &object.Result{Code: object.ErrNotFound}
	case !exists:
		o = newObject()
	}
	result := &object.Result{Outputs: make([]object.Output, len(steps))}
	for index, step := range steps {
		if step.Kind.IsChange() {
			c.preserveLocked(target, in.preserve)
		}
		switch {
		case step.Kind.IsRead():
			result.Outputs[index] = o.read(step, !changes)
		case step.Kind.IsGuard():
			result.Code = o.guard(step, exists)
		case step.Kind == object.StepDelete:
			o, exists = newObject(), false
			delete(c.objects, target)
		case step.Kind.IsRollback():
			switch then, live := c.findLocked(target, osdmap.SnapID(step.Snap)); {
			case !live:
				result.Code = object.ErrNoSnapshot
			case then == nil && step.Kind == object.StepRollback:
				o, exists = newObject(), false
				delete(c.objects, target)
			default:
				c.counter++
				if step.Kind == object.StepRollback {
					o = then.clone()
				} else {
					o = o.withDataOf(then)
				}
				o.version, exists, c.objects[target] = object.Version{Epoch: 1, Counter: c.counter}, true, o
			}
		default:
			c.counter++
			o.version, exists, c.objects[target] = object.Version{Epoch: 1, Counter: c.counter}, true, o
			data = o.change(step, data, &result.Outputs[index])
		}
		if result.Code != 0 {
			result.Failed = index
			break
		}
	}
	if result.Code == 0 {
		result.Version, result.Size = o.version, o.Size
	}
	if !changes {
		pool(result)
	}
	return result
}

// pool moves what was read into a pooled payload, so that use after Release shows as wrong bytes.
func pool(result *object.Result) {
	var length int
	for _, output := range result.Outputs {
		length += len(output.Data)
	}
	if length == 0 {
		return
	}
	result.Payload = buffer.Get(length)
	rest := result.Payload.Bytes()
	for index, output := range result.Outputs {
		count := copy(rest, output.Data)
		result.Outputs[index].Data, rest = rest[:count:count], rest[count:]
	}
}

// read may lend the stored bytes, for the caller to copy.
func (o *Object) read(step object.Step, lend bool) (output object.Output) {
	keys := o.Keys[step.Space]
	switch step.Kind {
	case object.StepRead:
		length := max(min(step.Length, o.Size-step.Offset), 0)
		if lend && step.Offset+length <= int64(len(o.data)) {
			output.Data = o.data[step.Offset : step.Offset+length]
			break
		}
		output.Data = make([]byte, length)
		copy(output.Data, o.data[min(step.Offset, int64(len(o.data))):])
	case object.StepGetKey:
		output.Value, output.Found = keys[step.Key]
	case object.StepListKeys:
		wanted := slices.DeleteFunc(slices.Collect(maps.Keys(keys)), func(key string) bool { return key < step.Key })
		slices.Sort(wanted)
		for _, key := range wanted {
			if output.More = len(output.Pairs) == int(step.Length); output.More {
				break
			}
			output.Pairs = append(output.Pairs, object.Pair{Key: key, Value: keys[key]})
		}
	case object.StepExtents:
		output.Ranges = within(o.extents, step.Offset, step.Offset+step.Length)
	}
	return output
}

func within(extents []object.Range, from, to int64) (parts []object.Range) {
	for _, extent := range extents {
		if first, end := max(extent.Offset, from), min(extent.Offset+extent.Length, to); first < end {
			parts = append(parts, object.Range{Offset: first, Length: end - first})
		}
	}
	return parts
}

// replace makes a range a hole, or else one extent.
func (o *Object) replace(from, to int64, hole bool) {
	extents := within(o.extents, 0, from)
	if !hole && from < to {
		extents = append(extents, object.Range{Offset: from, Length: to - from})
	}
	o.extents = append(extents, within(o.extents, to, object.MaxSize)...)
}

func (o *Object) guard(step object.Step, exists bool) object.Code {
	value, found := o.Keys[step.Space][step.Key]
	holds, code := false, object.ErrGuard
	switch step.Kind {
	case object.StepIfExists:
		holds, code = exists, object.ErrNotFound
	case object.StepIfAbsent:
		holds, code = !exists, object.ErrExists
	case object.StepIfVersion:
		holds = o.version == *step.Version
	case object.StepIfKeyExists:
		holds = found
	case object.StepIfKeyAbsent:
		holds = !found
	case object.StepIfKeyEquals:
		holds = found && bytes.Equal(value, step.Value)
	case object.StepIfKeyAtMost:
		holds = !found || bytes.Compare(value, step.Value) <= 0
	case object.StepIfNoKeys:
		holds = len(o.Keys[step.Space]) == 0
	}
	if holds {
		return 0
	}
	return code
}

// change applies a step, and returns the data that is left for later steps.
func (o *Object) change(step object.Step, data []byte, output *object.Output) []byte {
	keys, stored := o.Keys[step.Space], int64(len(o.data))
	switch step.Kind {
	case object.StepAppend:
		step.Offset, output.Offset = o.Size, o.Size
		fallthrough
	case object.StepWrite:
		end := step.Offset + step.Length
		o.data = append(o.data, make([]byte, max(end-stored, 0))...)
		copy(o.data[step.Offset:end], data)
		o.Size = max(o.Size, end)
		o.replace(step.Offset, end, false)
		return data[step.Length:]
	case object.StepTruncate:
		o.data, o.Size = o.data[:min(step.Offset, stored)], step.Offset
		o.replace(step.Offset, object.MaxSize, true)
	case object.StepZero:
		clear(o.data[min(step.Offset, stored):min(step.Offset+step.Length, stored)])
		o.replace(step.Offset, step.Offset+step.Length, true)
	case object.StepRaiseKey:
		if value, found := keys[step.Key]; found && bytes.Compare(value, step.Value) >= 0 {
			break
		}
		fallthrough
	case object.StepSetKey:
		keys[step.Key] = bytes.Clone(step.Value)
	case object.StepDeleteKey:
		delete(keys, step.Key)
	case object.StepClearKeys:
		clear(keys)
	}
	return data
}
