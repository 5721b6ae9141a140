package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	// maxBatch bounds the changes that wait under one lease, and maxHeld the inodes that wait under all.
	maxBatch = 256
	maxHeld  = 4096
	// maxLost bounds the lost changes that are remembered.
	maxLost = 4 * maxHeld
)

// batch is the changes under a lease that have been acknowledged and not yet stored. Its inodes are stored
// first, and then its names in one operation, so a kill never keeps a later name change without an earlier.
type batch struct {
	size     int
	names    map[string]struct{}
	times    format.Times
	removals []removal
	inodes   []*heldInode
	// last is the inode whose creation is the batch's last change. Losing it alone keeps the order, so it
	// may be stored at the same time as the names.
	last *heldInode
}

// addLocked puts a change of one name in the batch, or is refused as its stored form would be.
func (l *lease) addLocked(ctx context.Context, e edit) error {
	change := e.names[0]
	switch raw, err := l.entryLocked(ctx, change.before.name); {
	case err != nil:
		return err
	case !bytes.Equal(raw, change.before.raw):
		return object.ErrGuard
	}
	b := &l.batch
	if b.names == nil {
		b.names = make(map[string]struct{})
	}
	b.names[change.before.name], b.times, b.last = struct{}{}, format.Touched(time.Now()), nil
	l.applyLocked(e)
	l.countLocked()
	l.fs.lookahead.namesChanged(e)
	l.fs.directories.advance(l.dir, b.times, l.subdirectories)
	return nil
}

func (l *lease) applyLocked(e edit) {
	for _, change := range e.names {
		l.noteLocked(change.before.name, change.after.raw)
	}
	l.subdirectories = e.recount(l.subdirectories)
}

func (l *lease) countLocked() {
	l.batch.size++
	all := &l.fs.leases
	all.mu.Lock()
	defer all.mu.Unlock()
	if l.used = time.Now(); l.dirtied.IsZero() {
		l.dirtied = l.used
	}
}

// lockBatch returns a directory's lease, locked and with room in its batch, or nil if the change cannot wait.
func (f *FS) lockBatch(ctx context.Context, dir ID) (*lease, error) {
	for {
		l, err := f.takeLease(ctx, dir)
		if l == nil {
			return nil, err
		}
		if l.session != boundSession(ctx) || !f.mayBatch(l.session, dir) {
			l.mu.Unlock()
			return nil, nil
		}
		f.leases.mu.Lock()
		crowded := len(f.leases.held) >= maxHeld
		f.leases.mu.Unlock()
		if l.batch.size == 0 || l.batch.size < maxBatch && !crowded {
			return l, nil
		}
		if err := l.detach(ctx, func(ctx context.Context) error { return l.commitLocked(ctx, nil, false) }); err != nil {
			return nil, err
		}
	}
}

// commit stores the batch on behalf of one of its inodes, unless that has been done.
func (l *lease) commit(ctx context.Context, r *rider) error {
	if err := l.mu.LockContext(ctx); err != nil {
		return err
	}
	return l.detach(ctx, func(ctx context.Context) error {
		if r != nil && l.fs.leases.heldOf(r.inode.id) != r.inode {
			return nil
		}
		return l.commitLocked(ctx, r, false)
	})
}

// commitLocked makes the directory's path and its batch durable. A failure loses the batch and ends the lease.
func (l *lease) commitLocked(ctx context.Context, r *rider, release bool) error {
	if l.over {
		return nil
	}
	b := l.batch
	var before, alongside errgroup.Group
	before.SetLimit(maxReclaims)
	for _, h := range b.inodes {
		switch {
		case r == nil || r.inode != h:
			before.Go(func() error { return h.store(ctx, nil) })
		case h == b.last:
			alongside.Go(func() error { return h.store(ctx, r) })
		default:
			before.Go(func() error { return h.store(ctx, r) })
		}
	}
	err := errors.Join(l.fs.commitBirth(ctx, l.dir), before.Wait())
	if err == nil && (len(b.names) > 0 || release) {
		err = l.storeNamesLocked(ctx, release)
	}
	err = cmp.Or(err, alongside.Wait())
	// Whatever the cause, part of the batch may have been stored, and its bookmarks have to stay.
	loss := lossOf(err)
	l.endBatchLocked(loss)
	if err != nil || release {
		l.dropLocked(loss)
	}
	if b.size == 0 && release {
		return nil
	}
	return err
}

// storeNamesLocked may use the room that a full disk keeps in reserve, since the changes have been promised.
func (l *lease) storeNamesLocked(ctx context.Context, release bool) error {
	b := &l.batch
	op := l.guardedOp().Reclaiming()
	for name := range b.names {
		setOrDelete(op, name, l.names[name])
	}
	for _, removed := range b.removals {
		withUnlink(op, removed.unlink)
	}
	if len(b.names) > 0 {
		op.SetKey(object.Attrs, format.KeyTimes, b.times.Encode())
		withCount(op, l.subdirectories)
	}
	if release {
		op.DeleteKey(object.Attrs, format.KeyLease)
	}
	if l.seal != nil {
		op.SetKey(object.Attrs, format.KeySeal, l.seal)
	}
	result, err := l.fs.do(ctx, l.dir, op)
	l.sealed = l.seal != nil && err == nil
	if err == nil && len(b.names) > 0 {
		l.fs.directories.touch(l.dir, &b.times, l.subdirectories, result.Version)
	}
	if refused(err) {
		// Callers take a refusal as a reason to try again.
		err = errors.New("the directory's lease was taken away")
	}
	return err
}

func (l *lease) guardedOp() *object.Op {
	return object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyLease, l.token)
}

func (l *lease) endBatchLocked(outcome error) {
	f, all, b := l.fs, &l.fs.leases, l.batch
	l.batch = batch{}
	if outcome != nil && b.size > 0 {
		f.logger.Error("changes to a directory were lost", "pool", l.dir.pool(), "inode", l.dir.number(), "changes", b.size, "error", outcome)
		f.directories.forget(l.dir)
	}
	all.mu.Lock()
	l.dirtied = time.Time{}
	if outcome != nil && b.size > 0 {
		all.losses.Add(1)
		putBounded(&all.unreported, maxLost, l.dir, outcome)
	}
	for _, h := range b.inodes {
		delete(all.held, h.id)
		switch {
		case outcome == nil:
		case !h.unborn:
			putBounded(&all.unreported, maxLost, h.id, outcome)
		case h.record.Type() == format.TypeDirectory:
			f.noteLostLocked(h.id, fmt.Errorf("%w: %w", ErrStale, outcome))
		default:
			f.noteLostLocked(h.id, outcome)
		}
	}
	all.mu.Unlock()
	for _, h := range b.inodes {
		if h.unbookmark(outcome); outcome != nil {
			f.directories.forget(h.id)
		}
	}
	for _, removed := range b.removals {
		f.finishRemoval(l.session, removed, outcome)
	}
	l.trimLocked()
}

// lossOf keeps only the text of a cause, since no new attempt can bring the change back.
func lossOf(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", errLost, cause.Error())
}

// noteLostLocked remembers that a new inode has no name. To make room it forgets one that is not open, since
// closing that would then succeed. leases.mu is held.
func (f *FS) noteLostLocked(id ID, loss error) {
	all := &f.leases
	for other := range all.lost {
		if len(all.lost) < maxLost {
			break
		}
		if !f.inUse(other) {
			delete(all.lost, other)
		}
	}
	putBounded(&all.lost, math.MaxInt, id, loss)
}

// loss returns why an inode that this FS created has no name, or nil.
func (all *leases) loss(id ID) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.lost[id]
}

// found notes that an inode has a name, which a batch that was given up as lost may have stored after all.
// That holds unless one has been lost since the count of losses was taken: the entry may have come from it.
func (f *FS) found(e entry, losses uint64) {
	all := &f.leases
	all.mu.Lock()
	defer all.mu.Unlock()
	if id := e.id(); all.lost[id] != nil && all.losses.Load() == losses && (e.isDirectory() || !f.inUse(id)) {
		delete(all.lost, id)
	}
}

// commitBirth makes the name of a new inode durable, and so its whole path.
func (f *FS) commitBirth(ctx context.Context, id ID) error {
	if h := f.leases.heldOf(id); h != nil && h.unborn {
		if err := h.lease.commit(ctx, &rider{inode: h}); err != nil {
			return err
		}
	}
	return f.leases.loss(id)
}

// commitInode stores every batch that changes an inode, be it the inode's name, its attributes or its entries.
func (f *FS) commitInode(ctx context.Context, id ID) error {
	if h := f.leases.heldOf(id); h != nil {
		if err := h.lease.commit(ctx, &rider{inode: h}); err != nil {
			return err
		}
	}
	if l := f.leases.dirty(id); l != nil {
		if err := l.commit(ctx, nil); err != nil {
			return err
		}
	}
	return f.leases.loss(id)
}

// dirty returns a directory's lease if it has a batch.
func (all *leases) dirty(dir ID) *lease {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.dirtyLocked(dir)
}

func (all *leases) dirtyLocked(dir ID) *lease {
	if l := all.byDir[dir]; l != nil && !l.dirtied.IsZero() {
		return l
	}
	return nil
}

// commitPool stores all the batches in the pool of an inode. Their losses are left for Sync to report.
func (f *FS) commitPool(ctx context.Context, in ID) error {
	var all errgroup.Group
	for _, l := range f.leases.list() {
		if l.dir.pool() == in.pool() && f.leases.dirty(l.dir) != nil {
			all.Go(func() error { return l.commit(ctx, nil) })
		}
	}
	_ = all.Wait()
	return ctx.Err()
}

// Sync makes an inode's path and attributes durable, and a directory's names. It reports, once, any such
// change that was lost since the last call. A File's bytes are for File.Sync.
func (f *FS) Sync(ctx context.Context, id ID) error {
	err := f.commitInode(ctx, id)
	if ctx.Err() != nil && err != nil {
		return err
	}
	f.leases.mu.Lock()
	defer f.leases.mu.Unlock()
	err = cmp.Or(f.leases.unreported[id], err)
	delete(f.leases.unreported, id)
	return err
}

// releaseLeases stores all batches and gives all leases up.
func (f *FS) releaseLeases() error {
	var all errgroup.Group
	for _, l := range f.leases.list() {
		all.Go(func() error { return l.release(f.life) })
	}
	return all.Wait()
}
