package fs

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// heldInode is an inode whose creation, or a change of whose attributes, waits in a batch.
type heldInode struct {
	id         ID
	lease      *lease
	unbookmark func(error)
	// unborn says that nothing of the inode is stored. It will be with hold, which says where its name goes.
	unborn bool
	hold   []byte
	// token is the lease that a new directory is stored with, if any.
	token []byte
	// before is what is stored of an inode that is not unborn.
	before record
	// set has the attributes that were given values. Those may well equal the ones in before, which can be out of date.
	set struct{ mode, uid, gid, accessed, modified bool }
	// record is what the inode is to become. It changes under both the lease's lock and leases.mu.
	record record
}

// rider is an inode for whose sake a batch is stored. Its first write, if any, goes with its creation.
type rider struct {
	inode *heldInode
	write *object.Op
	// outcome is set once write has been sent.
	outcome *finished
}

func (all *leases) heldOf(id ID) *heldInode {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.held[id]
}

func (l *lease) holdLocked(h *heldInode) {
	h.lease, l.batch.inodes = l, append(l.batch.inodes, h)
	all := &l.fs.leases
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.held == nil {
		all.held = make(map[ID]*heldInode)
	}
	all.held[h.id] = h
}

// changeLater puts a change of attributes in a batch, if no other client can change the inode without a recall.
// That holds for an inode with one name, in a leased directory, that only this FS can have looked up.
func (f *FS) changeLater(ctx context.Context, id ID, r record, change Change) (record, bool) {
	dir, known := f.hints.home(id)
	if !known || len(r.Links) != 1 || change.Modified != nil && r.Type() == format.TypeDirectory {
		return r, false
	}
	l, _ := f.lockBatch(ctx, dir.dir)
	if l == nil {
		return r, false
	}
	defer l.mu.Unlock()
	raw, err := l.entryLocked(ctx, dir.name)
	if e, parseErr := parseEntry(dir.slot, raw); err != nil || parseErr != nil || e.id() != id || e.moving() {
		return r, false
	}
	h := f.leases.heldOf(id)
	switch {
	case h != nil && h.lease != l, h == nil && !bytes.Equal(dir.bornUnder, l.token) && !l.aloneLocked(ctx):
		return r, false
	case h == nil:
		h = &heldInode{id: id, unbookmark: func(error) {}, before: r, record: r}
		l.holdLocked(h)
	}
	f.leases.mu.Lock()
	change.apply(&h.record, object.NewOp())
	h.noteSet(change)
	h.record.raw = format.Encode(h.record.Inode)
	r.Inode, r.raw, r.times = h.record.Inode, h.record.raw, h.record.times
	f.leases.mu.Unlock()
	if l.batch.last != h {
		l.batch.last = nil
	}
	l.countLocked()
	f.directories.forget(id)
	f.lookahead.inodeChanged(id)
	return r, true
}

func (l *lease) aloneLocked(ctx context.Context) bool {
	if l.alone == nil {
		others, err := l.fs.otherMembers(ctx, l.dir)
		alone := err == nil && len(others) == 0
		l.alone = &alone
	}
	return *l.alone
}

// store writes the inode. The lease is locked.
func (h *heldInode) store(ctx context.Context, r *rider) error {
	f := h.lease.fs
	if !h.unborn {
		_, err := f.update(ctx, h.id, h.before, h.merge)
		return unlessStale(err)
	}
	if r != nil && r.write != nil {
		if outputs, holds := evaluate(h.attributes(), r.write.Steps()); holds {
			result, err := f.do(ctx, h.id, withChangesOf(h.birthOp(), r.write))
			if r.outcome = &(finished{err: err}); err == nil {
				result.Outputs, r.outcome.result = outputs, result
			}
			if !outOfSpace(err) {
				return err
			}
		}
	}
	_, err := f.do(ctx, h.id, h.birthOp().Reclaiming())
	return err
}

func (h *heldInode) noteSet(change Change) {
	set := &h.set
	set.mode, set.uid, set.gid = set.mode || change.Mode != nil, set.uid || change.UID != nil, set.gid || change.GID != nil
	set.accessed, set.modified = set.accessed || change.Accessed != nil, set.modified || change.Modified != nil
}

// merge gives r the attributes that were set in h.record.
func (h *heldInode) merge(r *record, op *object.Op) bool {
	op.Reclaiming()
	carry(&r.Mode, h.record.Mode, h.set.mode)
	carry(&r.UID, h.record.UID, h.set.uid)
	carry(&r.GID, h.record.GID, h.set.gid)
	carry(&r.Accessed, h.record.Accessed, h.set.accessed)
	if r.Changed = h.record.Changed; h.set.modified {
		r.times = h.record.times
		op.SetKey(object.Attrs, format.KeyTimes, r.times.Encode())
	}
	return true
}

func carry[T any](field *T, value T, set bool) {
	if set {
		*field = value
	}
}

func (h *heldInode) birthOp() *object.Op {
	op := h.record.createOp().SetKey(object.Attrs, format.KeyNew, h.hold)
	if h.token != nil {
		op.SetKey(object.Attrs, format.KeyLease, h.token)
	}
	return op
}

// attributes returns the keys that an unborn inode will have.
func (h *heldInode) attributes() map[string][]byte {
	keys := make(map[string][]byte)
	for _, step := range h.birthOp().Steps() {
		if step.Kind == object.StepSetKey {
			keys[step.Key] = step.Value
		}
	}
	return keys
}

// isFirstWrite reports whether an operation writes bytes, and has only changes that withChangesOf can copy.
func isFirstWrite(steps []object.Step) (writes bool) {
	for _, step := range steps {
		switch step.Kind {
		case object.StepWrite:
			writes = true
		case object.StepSetKey, object.StepRaiseKey, object.StepDeleteKey:
		default:
			if step.Kind.IsChange() {
				return false
			}
		}
	}
	return writes
}

// withChangesOf adds a first write to an inode's creation. The hold stays, since the name is not yet stored.
func withChangesOf(op, write *object.Op) *object.Op {
	data := write.TakeData()
	for _, step := range write.Steps() {
		switch step.Kind {
		case object.StepWrite:
			op.WriteBuffer(step.Offset, data[0])
			data[0].Release()
			data = data[1:]
		case object.StepSetKey:
			op.SetKey(step.Space, step.Key, step.Value)
		case object.StepRaiseKey:
			op.RaiseKey(step.Space, step.Key, step.Value)
		case object.StepDeleteKey:
			if step.Space != object.Attrs || step.Key != format.KeyNew {
				op.DeleteKey(step.Space, step.Key)
			}
		}
	}
	return op
}

// evaluate runs an operation's reads and guards on an object that has only attributes. It reports false if a
// guard fails or cannot be judged here.
func evaluate(attributes map[string][]byte, steps []object.Step) (outputs []object.Output, holds bool) {
	outputs = make([]object.Output, len(steps))
	for index, step := range steps {
		keys, output := attributes, &outputs[index]
		if step.Space == object.Omap {
			keys = nil
		}
		value, found := keys[step.Key]
		holds = true
		switch step.Kind {
		case object.StepStat, object.StepRead, object.StepExtents, object.StepIfExists:
		case object.StepGetKey:
			output.Value, output.Found = value, found
		case object.StepListKeys:
			for _, key := range slices.Sorted(maps.Keys(keys)) {
				if output.More = key >= step.Key && len(output.Pairs) == int(step.Length); key >= step.Key && !output.More {
					output.Pairs = append(output.Pairs, object.Pair{Key: key, Value: keys[key]})
				}
			}
		case object.StepIfKeyAbsent:
			holds = !found
		case object.StepIfKeyEquals:
			holds = found && bytes.Equal(value, step.Value)
		case object.StepIfKeyAtMost:
			holds = bytes.Compare(value, step.Value) <= 0
		case object.StepIfNoKeys:
			holds = len(keys) == 0
		default:
			holds = step.Kind.IsChange()
		}
		if !holds {
			return nil, false
		}
	}
	return outputs, true
}

// readUnborn answers the reads of an inode that exists only here, or returns nil.
func (all *leases) readUnborn(id ID, steps []object.Step) *object.Result {
	all.mu.Lock()
	defer all.mu.Unlock()
	h := all.held[id]
	if h == nil || !h.unborn || all.dirtyLocked(id) != nil || object.Changes(steps) {
		return nil
	}
	if outputs, holds := evaluate(h.attributes(), steps); holds {
		return &object.Result{Outputs: outputs}
	}
	return nil
}
