package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

var errSessionLost = fmt.Errorf("%w: its session ended, and with it the file's locks and unflushed data; open the file again", object.ErrFenced)

var errSwept = errors.New("bytes written after another client's truncation were cut off with those of a dead writer; write them again")

// interrupted reports whether a call ended because its caller gave up.
func interrupted(err error) bool {
	return errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

func (f *FS) sessionEnded(id uint64) bool { return f.store.SessionEnded(osdmap.SessionID(id)) }

// bind makes the changes under a context belong to the node's session, if it has one.
func (n *node) bind(ctx context.Context) context.Context {
	if n.session == nil {
		return ctx
	}
	return n.session.bind(ctx)
}

// joinSessionLocked gives the node a session before it takes on something that would be lost with it.
func (n *node) joinSessionLocked(ctx context.Context) error {
	if n.session != nil && (n.unstoredLocked() || len(n.locks.held) > 0 || n.session.Valid()) {
		return nil
	}
	return n.fs.inSession(ctx, func(ctx context.Context) error {
		s, err := n.fs.session(ctx)
		if err == nil && !s.Valid() {
			// After a pause the session may have ended unnoticed. It is better to learn that before accepting data.
			err = n.probe(ctx, s)
		}
		if err == nil {
			_ = n.checkSessionLocked()
			err = n.listenLocked(ctx, s)
		}
		if err == nil {
			n.session = s
		}
		return err
	})
}

// probe fails if the head's OSD knows that a session has ended. It does once anyone has acted there on that news, as
// by taking a lock or a snapshot.
func (n *node) probe(ctx context.Context, s *session) error {
	_, err := n.fs.do(s.bind(ctx), n.id, object.NewOp().IfExists().Create().Reclaiming())
	return err
}

// confirmSessionLocked finds out whether the node's session has ended unnoticed, as it may have during a pause.
// If it has, that is left in the Files.
func (n *node) confirmSessionLocked(ctx context.Context) (err error) {
	if n.session != nil && !n.session.Valid() {
		err = unlessFenced(n.probe(ctx, n.session))
	}
	_ = n.checkSessionLocked()
	return err
}

// confirmLocks follows a read, which is good only if the locks that the File relies on have lasted through it.
func (file *File) confirmLocks(ctx context.Context, v view) error {
	if v.holder == nil || v.holder.Valid() && !v.holder.ended() {
		return nil
	}
	return file.with(ctx, func(n *node) error {
		err := n.confirmSessionLocked(ctx)
		return cmp.Or(file.failure, err)
	})
}

// rejoinLocked is for a write that has waited or flushed, since the node's session may have ended meanwhile. The
// write goes on in a new one only if the File lost nothing.
func (file *File) rejoinLocked(ctx context.Context) error {
	n := file.node
	if _ = n.checkSessionLocked(); file.failure == nil && n.session == nil {
		if err := n.joinSessionLocked(ctx); err != nil {
			return err
		}
	}
	if file.failure == nil && n.stored.Whole != 0 {
		return ErrJoined
	}
	return file.failure
}

// reliesOnLocksLocked reports whether a File fails if the file's locks are lost. A process that has a lock may write
// through any of its descriptors.
func (n *node) reliesOnLocksLocked(file *File) bool {
	for _, holder := range n.locks.holders {
		if file.writable || holder == file {
			return true
		}
	}
	return false
}

// checkSessionLocked gives up what the node had in a session that has ended, and fails the Files that relied on
// it. It returns an error if that included data.
func (n *node) checkSessionLocked() (err error) {
	if n.session == nil || !n.session.ended() {
		return nil
	}
	if n.unstoredLocked() {
		err = n.failLocked(errSessionLost)
	}
	if len(n.locks.held) > 0 {
		n.fs.logger.Error("the locks on a file were lost with the session", "pool", n.id.pool(), "inode", n.id.number())
	}
	for file := range n.files {
		if n.reliesOnLocksLocked(file) {
			file.failure = errSessionLost
		}
	}
	n.setHeldLocked(nil)
	n.mark.Store(nil)
	// A claim that was in flight may have been fenced.
	n.session, n.locks.unpublished, n.claims, n.overwrite = nil, false, nil, nil
	return err
}

// salvageLocked commits the size up to the first write that found no room, so that a file which filled the pool
// shows what it took. No write may be in flight.
func (n *node) salvageLocked(ctx context.Context, cause error) {
	if n.reserved || !outOfSpace(cause) {
		return
	}
	extent := format.Extent{Sequence: n.stored.extent.Sequence}
	for index, reach := range n.reach {
		extent.Size = max(extent.Size, n.bodyLocked().FileOffset(index, reach-1)+1)
	}
	for _, w := range append(slices.Clip(n.flying), n.gathering) {
		if w != nil && w.length > 0 && (w.done == nil || w.err != nil) {
			extent.Size = min(extent.Size, w.offset)
		}
	}
	if extent.Size > n.stored.extent.Size {
		// The writer is about to hear of the loss, which this only makes smaller.
		_, _ = n.changeHeadLocked(ctx, stamp{format.Touched(n.last), newRevision()}.addTo(n.stored.currentOp()).
			RaiseKey(object.Attrs, format.KeyExtent, extent.Encode()).Reclaiming())
	}
}

// failLocked gives up all that is not yet committed, and keeps the cause for the Files that are open.
// A caller who merely gave up waiting loses nothing.
func (n *node) failLocked(err error) error {
	if interrupted(err) && n.fs.life.Err() == nil {
		return err
	}
	if errors.Is(err, ErrStale) && n.stored.joined() {
		err = n.fs.whatIsGone(n.fs.life, n.id)
	}
	for file := range n.files {
		if file.writable {
			file.failure = cmp.Or(file.failure, err)
		} else {
			file.missed = cmp.Or(file.missed, err)
		}
	}
	n.fs.logger.Error("data written to a file was lost", "pool", n.id.pool(), "inode", n.id.number(), "error", err)
	if errors.Is(err, ErrStale) {
		// Another client deleted the file, and cannot have known of objects that were written since.
		for _, w := range n.flying {
			<-w.done
		}
		groups := slices.Collect(maps.Keys(n.claims))
		b := n.bodyLocked()
		n.fs.reportReclaim(b.forObjects(n.fs.life, groups, func(index int64) *object.Op { return b.disposal(&n.stored, index) }))
	}
	for index := range n.reach {
		n.changedLocked(index)
	}
	n.discardLocked()
	// Claims made ahead may have failed for the same cause.
	n.claims = nil
	n.doubtLocked()
	return err
}

// discardLocked forgets what is not committed. The writes in flight may still land, so they keep the node pinned.
func (n *node) discardLocked() {
	if n.unstoredLocked() || n.reserved {
		n.abandonMarkLocked()
		n.generation++
	}
	n.unmarkLocked()
	if n.gathering != nil {
		n.fs.free(n.gathering)
	}
	for _, w := range n.flying {
		n.addLooseLocked(w.done)
		pinned := n.fs.pin(n.id, true)
		n.fs.spawn(func() {
			defer n.fs.unpin(pinned)
			<-w.done
			n.fs.free(w)
		})
	}
	n.overwrite.finish(false)
	n.gathering, n.flying, n.uncommitted, n.fenced = nil, nil, uncommitted{}, n.unfenced
}

func (n *node) addLooseLocked(done chan struct{}) {
	n.loose = append(slices.DeleteFunc(n.loose, func(other chan struct{}) bool { return closed(other) }), done)
}

// awaitLooseLocked waits for the changes that a flush does not. One that landed later would alter a snapshot that has
// been taken, or undo a write of a lock's next holder.
func (n *node) awaitLooseLocked(ctx context.Context) error {
	for _, done := range n.loose {
		if !closed(done) {
			if err := await(ctx, done); err != nil {
				return err
			}
		}
	}
	return nil
}
