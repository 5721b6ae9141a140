package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// maxDepth bounds the walk from a directory up to the top of its pool.
const maxDepth = 1 << 16

// RenameOptions qualifies a rename.
type RenameOptions struct {
	// NoReplace fails with ErrExists if the new name is taken.
	NoReplace bool
}

// Rename gives an inode another name in its pool, atomically replacing what had that name.
func (f *FS) Rename(ctx context.Context, fromDir ID, fromName string, toDir ID, toName string, options RenameOptions) error {
	if err := errors.Join(f.checkChange(fromDir, fromName), f.checkChange(toDir, toName)); err != nil {
		return err
	}
	if fromDir.pool() != toDir.pool() {
		return ErrCrossPool
	}
	if _, err := f.loadDirectory(ctx, toDir); err != nil {
		return err
	}
	var w waiter
	for {
		if err := f.tryRename(ctx, slot{fromDir, fromName}, slot{toDir, toName}, options); !refused(err) {
			return err
		}
		if err := f.breakSeal(ctx, toDir); err != nil {
			return err
		}
		if !w.wait(ctx, 2*f.patience) {
			w = waiter{}
		}
	}
}

func (f *FS) tryRename(ctx context.Context, source, destination slot, options RenameOptions) error {
	from, err := f.existingEntry(ctx, source)
	if err != nil {
		return err
	}
	to, err := f.liveEntry(ctx, destination)
	if err != nil {
		return err
	}
	rename := func() error { return f.renameEntry(ctx, from, to) }
	switch {
	case !to.exists():
		return rename()
	case options.NoReplace:
		return ErrExists
	case to.id() == from.id():
		return nil
	case from.isDirectory() && !to.isDirectory():
		return ErrNotDirectory
	case to.isDirectory() && !from.isDirectory():
		return ErrIsDirectory
	case to.isDirectory():
		return f.whileSealed(ctx, to, rename)
	}
	return rename()
}

func (f *FS) renameEntry(ctx context.Context, from, to entry) error {
	hold := f.newHold(from.slot)
	reparent := from.isDirectory() && from.dir != to.dir
	err := f.prepareRename(ctx, from.id(), hold, reparent)
	if errors.Is(err, ErrStale) {
		return object.ErrGuard
	}
	if err == nil && reparent {
		err = f.checkAncestors(ctx, to.dir, from.id())
	}
	if err == nil {
		err = f.replace(ctx, from, to, hold.ID)
	}
	if reparent && (refused(err) || errors.Is(err, ErrInvalid)) {
		if err := f.endMoving(ctx, from.id(), hold.ID, 0); err != nil {
			return err
		}
	}
	return err
}

// replace changes the names. Within a directory that is one operation.
func (f *FS) replace(ctx context.Context, from, to entry, id uint64) (err error) {
	unlink := format.Unlink{ID: id, Owner: f.store.ID(), Target: to.Target, Replaced: true}
	if from.dir == to.dir {
		op := from.guard(to.changeOp()).
			DeleteKey(object.Omap, from.name).SetKey(object.Omap, to.name, plainEntry(to.slot, from.Target).raw)
		err = f.changeNames(ctx, to.dir, withUnlink(op, unlink))
	} else {
		err = f.move(ctx, from, to, id)
	}
	if err == nil && to.exists() {
		f.reclaimLink(ctx, to.dir, unlink)
	}
	return err
}

// prepareRename sets an inode's ctime and drops the hold from its creation, which is about to name the
// wrong place. It announces the move of a directory to another parent.
func (f *FS) prepareRename(ctx context.Context, id ID, hold format.Hold, reparent bool) error {
	for {
		load := f.load
		if reparent {
			load = f.loadAtRest
		}
		r, err := load(ctx, id)
		if err != nil {
			return err
		}
		busy := false
		_, err = f.update(ctx, id, r, func(r *record, op *object.Op) bool {
			if busy = reparent && r.Moving != nil; reparent {
				r.Moving = &hold
			}
			r.Changed = format.At(time.Now())
			op.DeleteKey(object.Attrs, format.KeyNew)
			return !busy
		})
		if err != nil || !busy {
			f.expireOpen(id)
			return err
		}
	}
}

// checkAncestors fails if moving a directory into dir would make a cycle. Every mover announces itself before
// it walks, and settles the announcements it meets; so of the moves that would close a cycle, the last sees it.
func (f *FS) checkAncestors(ctx context.Context, dir, moved ID) error {
	for range maxDepth {
		if dir == moved {
			return fmt.Errorf("%w: a directory cannot be moved into itself", ErrInvalid)
		}
		if dir.number() == format.RootNumber {
			return nil
		}
		r, err := f.loadAtRest(ctx, dir)
		if err != nil {
			return err
		}
		dir = dir.sibling(r.Parent)
	}
	return fmt.Errorf("%w: the destination is more than %d directories deep", ErrInvalid, maxDepth)
}

// loadAtRest loads a directory at a moment when its parent pointer is true.
func (f *FS) loadAtRest(ctx context.Context, dir ID) (record, error) {
	var w waiter
	for {
		r, err := f.load(ctx, dir)
		if err != nil || r.Moving == nil {
			return r, err
		}
		if w.wait(ctx, f.patience) {
			continue
		}
		if err := f.fence(ctx, dir, r.Moving); err != nil {
			return r, err
		}
		if err := f.endMoving(ctx, dir, r.Moving.ID, 0); err != nil {
			return r, err
		}
	}
}

// endMoving withdraws the announcement of a move, setting the parent unless that is zero.
func (f *FS) endMoving(ctx context.Context, dir ID, moveID, parent uint64) error {
	r, err := f.load(ctx, dir)
	if err != nil {
		return unlessStale(err)
	}
	_, err = f.update(ctx, dir, r, func(r *record, _ *object.Op) bool {
		if r.Moving == nil || r.Moving.ID != moveID {
			return false
		}
		if r.Moving = nil; parent != 0 {
			r.Parent = parent
		}
		return true
	})
	return unlessStale(err)
}
