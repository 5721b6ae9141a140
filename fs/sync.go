package fs

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// A sync of overwrites waits for the cluster without the node's lock, so that a volume's other requests go on.
// Whatever is less simple, such as a new size, a failure or a truncation, is left to a flush under the lock.

// Sync makes everything written to the file through this FS durable, with its size and times.
func (file *File) Sync(ctx context.Context) error { return file.sync(ctx, true) }

// SyncData is Sync, but may leave the times and the revision for later. After an overwrite it costs one replicated
// write, and holds up no other call.
func (file *File) SyncData(ctx context.Context) error { return file.sync(ctx, false) }

func (file *File) sync(ctx context.Context, times bool) error {
	stored, err := file.syncOverwrites(ctx, times)
	if err != nil {
		return err
	}
	return file.with(ctx, func(n *node) (err error) {
		if !stored {
			err = n.flushLocked(ctx, times)
		}
		if err == nil && file.failure == nil && n.reliesOnLocksLocked(file) {
			err = n.confirmSessionLocked(ctx)
		}
		return n.finishSyncLocked(ctx, file, err)
	})
}

func (n *node) syncLocked(ctx context.Context, file *File, times bool) error {
	return n.finishSyncLocked(ctx, file, n.flushLocked(ctx, times))
}

func (n *node) finishSyncLocked(ctx context.Context, file *File, flushed error) error {
	if flushed == nil {
		flushed = n.fs.Sync(ctx, n.id)
	}
	return cmp.Or(file.failure, file.missed, flushed)
}

// extendingLocked reports whether the size has yet to cover something that was written.
func (n *node) extendingLocked() bool { return n.end > n.stored.extent.Size || n.reserved }

// landing is the writes that were in flight at some moment.
type landing struct {
	writes []*write
	// done has their channels as they were then. A write that is sent again gets another.
	done []chan struct{}
}

// beginLandingLocked sends what is gathered in a range, and returns what is then in flight there.
func (n *node) beginLandingLocked(ctx context.Context, offset, length int64) (l landing, err error) {
	if n.gathering.overlaps(offset, length) {
		err = n.submitLocked(ctx)
	}
	for _, w := range n.flying {
		if w.overlaps(offset, length) {
			l.writes, l.done = append(l.writes, w), append(l.done, w.done)
		}
	}
	return l, err
}

func (l landing) wait(ctx context.Context) error {
	for _, done := range l.done {
		if err := await(ctx, done); err != nil {
			return err
		}
	}
	return nil
}

// endLandingLocked reports whether the writes need nothing more: each is stored, or its loss has been reported.
func (n *node) endLandingLocked(l landing) bool {
	n.reapLocked()
	return !slices.ContainsFunc(n.flying, func(w *write) bool { return slices.Contains(l.writes, w) })
}

// lockLanded locks the node once the writes that were made to a range before the call have reached their objects.
// A loss is left in the File.
func (file *File) lockLanded(ctx context.Context, offset, length int64) (*node, error) {
	n, err := file.lock(ctx)
	if err != nil || offset > MaxFileSize {
		return n, err
	}
	l, err := n.beginLandingLocked(ctx, offset, length)
	if !interrupted(err) && len(l.writes) > 0 && !n.extendingLocked() {
		n.mu.Unlock()
		if err := l.wait(ctx); err != nil {
			return nil, err
		}
		if n, err = file.lock(ctx); err != nil {
			return nil, err
		}
	}
	// The size already covers a later write past the end, so a reader must see that too.
	later := n.extendingLocked() && (n.gathering.overlaps(offset, length) || n.flyingOverLocked(offset, length))
	if !interrupted(err) && (later || len(l.writes) > 0 && !n.endLandingLocked(l)) {
		err = n.drainLocked(ctx)
	}
	if interrupted(err) {
		n.mu.Unlock()
		return nil, err
	}
	return n, nil
}

// overwriteSync is one call of syncOverwrites.
type overwriteSync struct {
	times bool
	landing
	// revision is that of the last write before the call.
	revision  uint64
	overwrite *overwrite

	// call, if any, makes sure that there has been no truncation since sequence, and stores the times if they are wanted.
	call     store.Call
	sequence uint64
	stamp    stamp
	unfenced uint64
}

// syncOverwrites reports false if a flush is still needed.
func (file *File) syncOverwrites(ctx context.Context, times bool) (simple bool, err error) {
	s := overwriteSync{times: times}
	for _, step := range []struct {
		locked func(context.Context, *node) bool
		wait   func(context.Context) bool
	}{{s.sendLocked, s.awaitWrites}, {s.askHeadLocked, s.awaitHead}} {
		err = file.with(ctx, func(n *node) error {
			simple = step.locked(ctx, n)
			return nil
		})
		if err != nil || !simple || !step.wait(ctx) {
			return false, err
		}
	}
	if s.call != nil {
		err = file.with(ctx, s.concludeLocked)
	}
	return true, err
}

func (s *overwriteSync) sendLocked(ctx context.Context, n *node) bool {
	// Bytes for the head travel with the commit, unless that would have to wait for others.
	together := s.times && n.gathering != nil && n.gathering.place.Index == 0 && len(n.flying) == 0
	if !n.dirtyLocked() || n.extendingLocked() || together {
		return false
	}
	var err error
	s.landing, err = n.beginLandingLocked(ctx, 0, MaxFileSize)
	s.revision, s.overwrite = n.revised, n.overwrite
	return err == nil
}

func (s *overwriteSync) awaitWrites(ctx context.Context) bool {
	if !s.times {
		s.overwrite.awaitNote(ctx)
	}
	return s.wait(ctx) == nil
}

func (s *overwriteSync) askHeadLocked(ctx context.Context, n *node) bool {
	if !n.endLandingLocked(s.landing) || n.extendingLocked() {
		return false
	}
	s.sequence, s.unfenced = n.stored.extent.Sequence, n.unfenced
	op := object.NewOp().GetKey(object.Attrs, format.KeyExtent)
	switch {
	case !n.dirtyLocked():
	case s.times:
		if s.stamp = n.stampLocked(); s.stamp.revision != s.revision {
			// That revision stands for later writes too, which may not have landed.
			s.stamp.revision = newRevision()
		}
		op.GetKey(object.Attrs, format.KeyAllocation)
		s.stamp.addTo(n.stored.ifCurrent(op)).DeleteKey(object.Attrs, format.KeyNew).Reclaiming()
		s.call = n.bodyLocked().start(n.bind(ctx), 0, op)
	case n.unfencedLocked():
		s.call = n.fs.start(ctx, n.id, 0, op)
	}
	return true
}

func (s *overwriteSync) awaitHead(ctx context.Context) bool {
	if s.call == nil {
		return true
	}
	result, err := s.call.Wait(ctx)
	s.call = finished{result, err}
	return err == nil && bytes.HasPrefix(result.Output(0).Value, format.Number(s.sequence))
}

func (s *overwriteSync) concludeLocked(n *node) error {
	n.fenced = max(n.fenced, s.unfenced)
	switch result, _ := s.call.Wait(n.fs.life); {
	case !s.times || !n.dirtyLocked():
	case n.revised == s.revision && !n.unstoredLocked():
		n.committedLocked(result.Output(1).Value)
	case len(n.reach) < maxUncounted:
		// The flush by age would hold up every call. While syncs keep the times recent, it is needed only to empty reach.
		n.first = time.Now()
	}
	return nil
}
