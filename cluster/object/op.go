package object

import (
	"slices"

	"shoal/cluster/buffer"
)

// Op is an atomic list of steps on one object. Each method adds a step and returns the Op.
//
// Reads and guards come first and see the object as it was; changes follow and apply in order. Every
// change but Delete creates the object if need be. An Op that only reads fails with ErrNotFound on an
// absent object; in one that changes it, an absent object reads as empty.
//
// An Op is submitted once. It keeps the values given to it, which must not change until it completes.
type Op struct {
	steps      []Step
	data       []*buffer.Buffer
	reclaiming bool
}

// NewOp starts an operation.
func NewOp() *Op { return new(Op) }

// Steps returns the steps so far. A step's index is also that of its Output.
func (op *Op) Steps() []Step { return op.steps }

// Reclaiming marks the operation as a step towards freeing space, such as the record of an intent to delete.
// It may then use the room that a full disk keeps in reserve, and ignores quotas. It adds no step.
func (op *Op) Reclaiming() *Op {
	op.reclaiming = true
	return op
}

// IsReclaiming reports whether Reclaiming was called.
func (op *Op) IsReclaiming() bool { return op.reclaiming }

// TakeData hands over the references to the data of the writes and appends.
func (op *Op) TakeData() []*buffer.Buffer {
	data := op.data
	op.data = nil
	return data
}

func (op *Op) add(step Step) *Op {
	if len(op.steps) == 2 {
		// Most operations have one or two steps, or about ten.
		op.steps = slices.Grow(op.steps, 8)
	}
	op.steps = append(op.steps, step)
	return op
}

func (op *Op) addData(kind StepKind, offset int64, data *buffer.Buffer) *Op {
	if data != nil {
		op.data = append(op.data, data)
	}
	return op.add(Step{Kind: kind, Offset: offset, Length: int64(data.Len())})
}

func copied(data []byte) *buffer.Buffer {
	if len(data) > MaxData {
		// Check refuses the operation, so the bytes are never looked at.
		return buffer.Wrap(data)
	}
	held := buffer.Get(len(data))
	copy(held.Bytes(), data)
	return held
}

// Stat reads nothing beyond the size, version and time that every Result has.
func (op *Op) Stat() *Op { return op.add(Step{Kind: StepStat}) }

// Read reads into Output.Data. It stops at the end of the object, and holes read as zeros.
func (op *Op) Read(offset, length int64) *Op {
	return op.add(Step{Kind: StepRead, Offset: offset, Length: length})
}

// Extents lists in Output.Ranges the parts of a range that are not holes.
func (op *Op) Extents(offset, length int64) *Op {
	return op.add(Step{Kind: StepExtents, Offset: offset, Length: length})
}

// GetKey reads one key into Output.Found and Output.Value.
func (op *Op) GetKey(space Space, key string) *Op {
	return op.add(Step{Kind: StepGetKey, Space: space, Key: key})
}

// ListKeys reads up to limit keys in order, starting at from, into Output.Pairs and Output.More. To go on,
// start at the last key with a zero byte added.
func (op *Op) ListKeys(space Space, from string, limit int) *Op {
	return op.add(Step{Kind: StepListKeys, Space: space, Key: from, Length: int64(limit)})
}

// IfExists fails with ErrNotFound unless the object exists.
func (op *Op) IfExists() *Op { return op.add(Step{Kind: StepIfExists}) }

// IfAbsent fails with ErrExists if the object exists.
func (op *Op) IfAbsent() *Op { return op.add(Step{Kind: StepIfAbsent}) }

// IfVersion fails with ErrGuard unless the object has a version; the zero Version means absent.
func (op *Op) IfVersion(version Version) *Op {
	return op.add(Step{Kind: StepIfVersion, Version: &version})
}

// IfKeyExists fails with ErrGuard unless the key exists.
func (op *Op) IfKeyExists(space Space, key string) *Op {
	return op.add(Step{Kind: StepIfKeyExists, Space: space, Key: key})
}

// IfKeyAbsent fails with ErrGuard if the key exists.
func (op *Op) IfKeyAbsent(space Space, key string) *Op {
	return op.add(Step{Kind: StepIfKeyAbsent, Space: space, Key: key})
}

// IfKeyEquals fails with ErrGuard unless the key exists and has the value.
func (op *Op) IfKeyEquals(space Space, key string, value []byte) *Op {
	return op.add(Step{Kind: StepIfKeyEquals, Space: space, Key: key, Value: value})
}

// IfKeyAtMost fails with ErrGuard if the key exists and its value sorts, bytewise, after this one.
func (op *Op) IfKeyAtMost(space Space, key string, value []byte) *Op {
	return op.add(Step{Kind: StepIfKeyAtMost, Space: space, Key: key, Value: value})
}

// IfNoKeys fails with ErrGuard unless the key space is empty.
func (op *Op) IfNoKeys(space Space) *Op { return op.add(Step{Kind: StepIfNoKeys, Space: space}) }

// Create makes the object if it is absent.
func (op *Op) Create() *Op { return op.add(Step{Kind: StepCreate}) }

// Write writes a copy of data.
func (op *Op) Write(offset int64, data []byte) *Op {
	return op.addData(StepWrite, offset, copied(data))
}

// WriteBuffer is Write with no copy. The Op takes a reference of its own; the bytes must never change again.
func (op *Op) WriteBuffer(offset int64, data *buffer.Buffer) *Op {
	return op.addData(StepWrite, offset, data.Retain())
}

// Append writes a copy of data at the end of the object, and gives its place in Output.Offset.
func (op *Op) Append(data []byte) *Op { return op.addData(StepAppend, 0, copied(data)) }

// Truncate sets the size, cutting the data or extending it with a hole.
func (op *Op) Truncate(size int64) *Op { return op.add(Step{Kind: StepTruncate, Offset: size}) }

// Zero makes a range a hole. It never changes the size.
func (op *Op) Zero(offset, length int64) *Op {
	return op.add(Step{Kind: StepZero, Offset: offset, Length: length})
}

// Delete removes the object with all its keys. An absent object is no error.
func (op *Op) Delete() *Op { return op.add(Step{Kind: StepDelete}) }

// SetKey sets a key.
func (op *Op) SetKey(space Space, key string, value []byte) *Op {
	return op.add(Step{Kind: StepSetKey, Space: space, Key: key, Value: value})
}

// RaiseKey sets a key unless its value already sorts, bytewise, at or after this one.
func (op *Op) RaiseKey(space Space, key string, value []byte) *Op {
	return op.add(Step{Kind: StepRaiseKey, Space: space, Key: key, Value: value})
}

// DeleteKey removes a key. An absent key is no error.
func (op *Op) DeleteKey(space Space, key string) *Op {
	return op.add(Step{Kind: StepDeleteKey, Space: space, Key: key})
}

// ClearKeys empties a key space.
func (op *Op) ClearKeys(space Space) *Op { return op.add(Step{Kind: StepClearKeys, Space: space}) }

// Rollback makes the object what it was in a snapshot, keys included, and deletes it if it was absent then.
// It must be the first change, and only SetKey and DeleteKey may follow. The snapshot is an osdmap.SnapID.
func (op *Op) Rollback(snapshot uint64) *Op { return op.add(Step{Kind: StepRollback, Snap: snapshot}) }

// RollbackData is Rollback for the data and size alone. An object that was absent then becomes empty.
func (op *Op) RollbackData(snapshot uint64) *Op {
	return op.add(Step{Kind: StepRollbackData, Snap: snapshot})
}
