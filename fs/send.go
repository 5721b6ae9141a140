package fs

import (
	"context"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// do runs an operation on an inode's head.
func (f *FS) do(ctx context.Context, id ID, op *object.Op) (*object.Result, error) {
	return awaitHead(ctx, f.start(ctx, id, 0, op))
}

func awaitHead(ctx context.Context, call store.Call) (*object.Result, error) {
	result, err := call.Wait(ctx)
	return result, staleIfGone(err)
}

type directKey struct{}

// direct returns a context whose operations do not wait for batches. It is for the work of storing one, and
// for work on what is stored whatever this FS believes.
func direct(ctx context.Context) context.Context { return context.WithValue(ctx, directKey{}, true) }

func isDirect(ctx context.Context) bool { return ctx.Value(directKey{}) != nil }

// start begins an operation on one of an inode's objects. One on the head comes after the changes to that
// inode which wait in batches, and after the operations that were started before it.
func (f *FS) start(ctx context.Context, id ID, index int64, op *object.Op) store.Call {
	if index > 0 || isDirect(ctx) {
		return f.send(ctx, id, format.Object(id.number(), index), op)
	}
	all := &f.leases
	all.mu.Lock()
	previous := all.turns[id]
	if previous == nil && all.held[id] == nil && all.dirtyLocked(id) == nil && all.lost[id] == nil {
		all.mu.Unlock()
		return f.send(ctx, id, format.Object(id.number(), 0), op)
	}
	call := &delayed{sent: make(chan struct{})}
	if all.turns == nil {
		all.turns = make(map[ID]chan struct{})
	}
	all.turns[id] = call.sent
	all.mu.Unlock()
	f.spawn(func() {
		if previous != nil {
			<-previous
		}
		call.Call = f.sendAfterBatches(ctx, id, op)
		all.mu.Lock()
		if all.turns[id] == call.sent {
			delete(all.turns, id)
		}
		all.mu.Unlock()
		close(call.sent)
	})
	return call
}

// delayed is a call that waits its turn to be sent.
type delayed struct {
	sent chan struct{}
	store.Call
}

func (c *delayed) Wait(ctx context.Context) (*object.Result, error) {
	if err := await(ctx, c.sent); err != nil {
		return nil, err
	}
	return c.Call.Wait(ctx)
}

func (f *FS) sendAfterBatches(ctx context.Context, id ID, op *object.Op) store.Call {
	if result := f.leases.readUnborn(id, op.Steps()); result != nil {
		return finished{result: result}
	}
	var err error
	if h := f.leases.heldOf(id); h != nil && h.unborn && isFirstWrite(op.Steps()) {
		r := &rider{inode: h, write: op}
		// The operation's bytes are in the commit's hands until that returns, so nothing may cut it short.
		if err = h.lease.commit(context.WithoutCancel(ctx), r); err == nil && r.outcome != nil {
			return *r.outcome
		}
	}
	if err == nil {
		err = f.commitInode(ctx, id)
	}
	if err != nil {
		dropData(op)
		return finished{err: err}
	}
	return f.send(ctx, id, format.Object(id.number(), 0), op)
}

// send begins an operation on any object in the pool of an inode. A change is stamped with the session.
func (f *FS) send(ctx context.Context, in ID, name object.Name, op *object.Op) store.Call {
	if !object.Changes(op.Steps()) {
		return f.store.Start(ctx, in.pool(), name, op)
	}
	s, err := f.session(ctx)
	if err == nil && s.ended() {
		err = object.ErrFenced
	}
	if err != nil {
		dropData(op)
		return finished{err: err}
	}
	f.hints.revise(in, op.Steps())
	defer f.lookahead.inodeChanged(in)
	return stamped{s.Start(ctx, in.pool(), name, op), s}
}

func dropData(op *object.Op) {
	for _, data := range op.TakeData() {
		data.Release()
	}
}

// finished is a call whose outcome is known.
type finished struct {
	result *object.Result
	err    error
}

func (c finished) Wait(context.Context) (*object.Result, error) { return c.result, c.err }

// stamped is a change under way. An OSD may know of the session's end before the client does.
type stamped struct {
	store.Call
	session *session
}

func (c stamped) Wait(ctx context.Context) (*object.Result, error) {
	result, err := c.Call.Wait(ctx)
	if fenced(err) {
		c.session.end()
	}
	return result, err
}
