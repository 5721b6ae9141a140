package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// maxDepth bounds the walk from a directory up to the top of its pool.
const maxDepth = 1 << 16

// RenameOptions qualifies a rename. At most one may be set.
type RenameOptions struct {
	// NoReplace fails with ErrExists if the new name is taken.
	NoReplace bool
	// Exchange swaps two names that both exist, whatever their types.
	Exchange bool
}

// Rename gives an inode another name in its pool, atomically replacing what had that name. It is never batched.
func (f *FS) Rename(ctx context.Context, fromDir ID, fromName string, toDir ID, toName string, options RenameOptions) error {
	switch err := errors.Join(f.checkChange(fromDir, fromName), f.checkChange(toDir, toName)); {
	case err != nil:
		return err
	case options.NoReplace && options.Exchange:
		return ErrInvalid
	case fromDir.pool() != toDir.pool():
		return ErrCrossPool
	}
	return f.change(ctx, toDir, func(ctx context.Context) error {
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
	})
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
	rename := func() error { return f.renameEntry(ctx, from, to, options.Exchange) }
	switch {
	case !to.exists() && options.Exchange:
		return ErrNotFound
	case !to.exists():
		return rename()
	case options.NoReplace:
		return ErrExists
	case to.id() == from.id():
		return nil
	case options.Exchange:
		return rename()
	case from.isDirectory() && !to.isDirectory():
		return ErrNotDirectory
	case to.isDirectory() && !from.isDirectory():
		return ErrIsDirectory
	case to.isDirectory():
		return f.whileSealed(ctx, to.id(), newHold(ctx, to.slot), rename)
	}
	return rename()
}

func (f *FS) renameEntry(ctx context.Context, from, to entry, exchange bool) error {
	id := rand.Uint64()
	replace := func() error { return f.replace(ctx, from, to, id, exchange) }
	rename := replace
	if exchange {
		rename = func() error { return f.whileLeaving(ctx, to, from.dir, id, replace) }
	}
	if err := f.whileLeaving(ctx, from, to.dir, id, rename); err != nil {
		return err
	}
	if f.announceMove(ctx, from.dir, from.id()); exchange || to.isDirectory() {
		f.announceMove(ctx, to.dir, to.id())
	}
	return nil
}

// whileLeaving readies an entry's inode for a new name in a directory, and runs the rename.
func (f *FS) whileLeaving(ctx context.Context, e entry, toDir ID, id uint64, rename func() error) error {
	if e.isDirectory() {
		// Programs fill a directory and then rename it, so that it appears whole.
		if err := f.commitPool(ctx, e.dir); err != nil {
			return err
		}
	}
	if !e.isDirectory() || e.dir == toDir {
		if err := f.prepareRename(ctx, e, nil); err != nil {
			return err
		}
		return rename()
	}
	hold := newHold(ctx, e.slot)
	hold.ID = id
	return f.bookmarked(ctx, e.id(), func() error {
		err := f.prepareRename(ctx, e, &hold)
		if err == nil {
			err = f.checkAncestors(ctx, toDir, e.id())
		}
		if err == nil {
			err = rename()
		}
		if err != nil && settled(err) {
			err = cmp.Or(f.endMoving(ctx, e.id(), id, 0), err)
		}
		return err
	})
}

// replace changes the names. Within a directory that is one operation.
func (f *FS) replace(ctx context.Context, from, to entry, id uint64, exchange bool) (err error) {
	replaced, back := to, format.Target{}
	if exchange {
		replaced, back = entry{slot: to.slot}, to.Target
	}
	if from.dir == to.dir && !replaced.exists() {
		return f.rewrite(ctx, edit{names: []replacement{{from, plainEntry(from.slot, back)}, {to, plainEntry(to.slot, from.Target)}}})
	}
	removed, err := f.newRemoval(ctx, replaced, id, true)
	if err != nil {
		return err
	}
	if from.dir == to.dir {
		err = f.rewrite(ctx, edit{names: []replacement{{from, entry{}}, {to, plainEntry(to.slot, from.Target)}}, unlink: removed.unlink})
	} else {
		err = f.bookmarked(ctx, from.dir, func() error { return f.move(ctx, from, to, id, exchange) })
	}
	// A mount that still has the old name cached tells by the link count that it must look again.
	f.concludeRemoval(ctx, removed, replaced.exists() && !replaced.isDirectory(), err)
	return err
}

// prepareRename sets an inode's ctime and erases the hold on the entry's link, which is about to name the
// wrong place. Given an announcement, it stores that in a directory that is to get another parent.
func (f *FS) prepareRename(ctx context.Context, e entry, announcement *format.Hold) error {
	load := f.load
	if announcement != nil {
		load = f.loadAtRest
	}
	for {
		busy := false
		r, err := load(ctx, e.id())
		if err == nil {
			r, err = f.update(ctx, e.id(), r, func(r *record, op *object.Op) bool {
				if busy = announcement != nil && r.Moving != nil; announcement != nil {
					r.Moving = announcement
				}
				r.Changed = format.At(time.Now())
				op.Reclaiming().DeleteKey(object.Attrs, format.HoldKey(e.Target.Link))
				return !busy
			})
		}
		switch {
		case errors.Is(err, ErrStale):
			return object.ErrGuard
		case err != nil:
			return err
		case !busy:
			f.relink(ctx, e.id(), r)
			return nil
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
	_, err = f.update(ctx, dir, r, func(r *record, op *object.Op) bool {
		op.Reclaiming()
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
