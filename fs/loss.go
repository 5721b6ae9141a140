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
			_, err = n.fs.do(s.bind(ctx), n.id, object.NewOp().IfExists().Create().Reclaiming())
		}
		if err == nil {
			_ = n.checkSessionLocked()
			n.session = s
		}
		return err
	})
}

// rejoinLocked is for a write that has waited or flushed, since the node's session may have ended meanwhile. The
// write goes on in a new one only if the File lost nothing.
func (file *File) rejoinLocked(ctx context.Context) error {
	n := file.node
	if _ = n.checkSessionLocked(); file.failure != nil || n.session != nil {
		return file.failure
	}
	return n.joinSessionLocked(ctx)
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
		// A process that has a lock may write through any of its descriptors.
		for file := range n.files {
			if file.writable {
				file.failure = errSessionLost
			}
		}
	}
	for _, file := range n.locks.holders {
		file.failure = errSessionLost
	}
	n.setHeldLocked(nil)
	n.mark.Store(nil)
	// A claim that was in flight may have been fenced.
	n.session, n.locks.unpublished, n.claims = nil, false, nil
	return err
}

// salvageLocked commits the size up to the first write that found no room, so that a file which filled the pool
// shows what it took. No write may be in flight.
func (n *node) salvageLocked(ctx context.Context, cause error) {
	if n.reserved || !errors.Is(cause, object.ErrNoSpace) && !errors.Is(cause, object.ErrQuota) {
		return
	}
	extent := format.Extent{Sequence: n.stored.extent.Sequence}
	for index, reach := range n.reach {
		extent.Size = max(extent.Size, n.stored.Layout.FileOffset(index, reach-1)+1)
	}
	for _, w := range append(slices.Clip(n.flying), n.gathering) {
		if w != nil && w.length > 0 && (w.done == nil || w.err != nil) {
			extent.Size = min(extent.Size, w.offset)
		}
	}
	if extent.Size > n.stored.extent.Size {
		// The writer is about to hear of the loss, which this only makes smaller.
		_, _ = n.fs.do(n.bind(ctx), n.id, n.stored.currentOp().RaiseKey(object.Attrs, format.KeyExtent, extent.Encode()).
			SetKey(object.Attrs, format.KeyTimes, format.Touched(n.last).Encode()).Reclaiming())
	}
}

// failLocked gives up all that is not yet committed, and keeps the cause for the Files that are open.
// A caller who merely gave up waiting loses nothing.
func (n *node) failLocked(err error) error {
	if interrupted(err) && n.fs.life.Err() == nil {
		return err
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
		n.fs.reportReclaim(n.fs.forObjects(n.fs.life, n.id, groups, func(int64) *object.Op { return deleteOp() }))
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
		n.fs.spawn(func() {
			<-w.done
			n.fs.free(w)
		})
	}
	n.gathering, n.flying, n.uncommitted = nil, nil, uncommitted{}
}
