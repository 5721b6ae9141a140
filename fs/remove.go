package fs

import (
	"bytes"
	"cmp"
	"context"
	"math/rand/v2"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

// Unlink removes a name of anything but a directory. The space returns in the background, once the file has
// no name and no client has it open.
func (f *FS) Unlink(ctx context.Context, dir ID, name string) error {
	return f.UnlinkIf(ctx, dir, name, 0)
}

// UnlinkIf is Unlink, but fails with ErrChanged unless the name refers to a given inode, or that is zero.
func (f *FS) UnlinkIf(ctx context.Context, dir ID, name string, id ID) error {
	if err := f.checkChange(dir, name); err != nil {
		return err
	}
	return f.change(ctx, dir, func(ctx context.Context) error {
		if e, found := f.hints.take(slot{dir, name}); found && !e.isDirectory() && (id == 0 || e.id() == id) {
			if err := f.removeEntry(ctx, e); !refused(err) {
				return err
			}
		}
		for {
			e, err := f.existingEntry(ctx, slot{dir, name})
			switch {
			case err != nil:
				return err
			case id != 0 && e.id() != id:
				return ErrChanged
			case e.isDirectory():
				return ErrIsDirectory
			}
			if err := f.removeEntry(ctx, e); !refused(err) {
				return err
			}
		}
	})
}

// Rmdir removes an empty directory. In Root it removes a pool that has no files and no other objects.
func (f *FS) Rmdir(ctx context.Context, dir ID, name string) error {
	if dir == Root {
		return f.removePool(ctx, name)
	}
	return f.RmdirIf(ctx, dir, name, func(ID) (bool, error) { return true, nil })
}

// RmdirIf is Rmdir within a pool, but fails with ErrNotEmpty unless removable agrees. That is asked once the
// directory is closed to new names, so it sees every change that an AwaitRmdir has followed.
func (f *FS) RmdirIf(ctx context.Context, dir ID, name string, removable func(ID) (bool, error)) error {
	if err := f.checkChange(dir, name); err != nil {
		return err
	}
	return f.change(ctx, dir, func(ctx context.Context) error {
		for {
			e, err := f.existingEntry(ctx, slot{dir, name})
			if err == nil && !e.isDirectory() {
				err = ErrNotDirectory
			}
			if err != nil {
				return err
			}
			err = f.whileSealed(ctx, e.id(), newHold(ctx, e.slot), func() error {
				if agreed, err := removable(e.id()); !agreed {
					return cmp.Or(err, ErrNotEmpty)
				}
				return f.removeEntry(ctx, e)
			})
			if !refused(err) {
				return err
			}
		}
	})
}

// AwaitRmdir returns when no removal of a directory is under way. The error is ErrStale if one has succeeded.
func (f *FS) AwaitRmdir(ctx context.Context, dir ID) error {
	return f.change(ctx, dir, func(ctx context.Context) error {
		if err := f.breakSeal(ctx, dir); err != nil {
			return err
		}
		_, err := f.load(ctx, dir)
		return err
	})
}

func (f *FS) existingEntry(ctx context.Context, at slot) (entry, error) {
	e, err := f.liveEntry(ctx, at)
	if err == nil && !e.exists() {
		err = ErrNotFound
	}
	return e, err
}

// removeEntry swaps a name for an Unlink.
func (f *FS) removeEntry(ctx context.Context, e entry) error {
	removed, err := f.newRemoval(ctx, e, rand.Uint64(), false)
	if err != nil {
		return err
	}
	clearing := edit{names: replacing(e, entry{}), unlink: removed.unlink}
	var l *lease
	if !f.isObserved(ctx, e) {
		l, err = f.lockBatch(ctx, e.dir)
	}
	if l != nil && !e.isDirectory() && l.cachedElsewhereLocked(ctx) {
		l.mu.Unlock()
		l = nil
	}
	if l != nil {
		defer l.mu.Unlock()
		if err = l.addLocked(ctx, clearing); err == nil {
			l.batch.removals = append(l.batch.removals, removed)
			f.doom(removed)
			return nil
		}
	} else if err == nil {
		err = f.rewrite(ctx, clearing)
	}
	// A mount that still has the name cached tells by the link count that it must look again.
	f.concludeRemoval(ctx, removed, !e.isDirectory(), err)
	return err
}

// isObserved reports whether the link count of an entry's inode may be looked at after the name has gone.
func (f *FS) isObserved(ctx context.Context, e entry) bool {
	if e.isDirectory() {
		return false
	}
	if _, single := f.hints.home(e.id()); single || f.inUse(e.id()) {
		return f.inUse(e.id())
	}
	r, err := f.load(ctx, e.id())
	return err == nil && len(r.Links) > 1
}

// concludeRemoval follows the attempt to store an Unlink. The link of an observed inode is dropped at once.
func (f *FS) concludeRemoval(ctx context.Context, removed removal, observed bool, outcome error) {
	if outcome == nil {
		f.doom(removed)
	}
	if id := removed.target(); outcome == nil && observed {
		r, err := f.load(ctx, id)
		if err == nil {
			r, err = f.dropLink(ctx, id, r, removed.unlink.Target.Link)
		}
		if err == nil && (len(r.Links) > 0 || r.Type() == format.TypeSymlink) {
			f.announceMove(ctx, removed.dir, id)
		}
		f.reportReclaim(err)
	}
	f.finishRemoval(boundSession(ctx), removed, outcome)
}

// whileSealed closes an empty directory to new names and runs remove. That must be guarded by the entry that
// the hold names, as it was read before the seal was set, so that anyone can make the seal void by restamping it.
func (f *FS) whileSealed(ctx context.Context, dir ID, hold format.Hold, remove func() error) error {
	return f.bookmarked(ctx, dir, func() error {
		seal := format.Encode(hold)
		if err := f.seal(ctx, dir, seal); err != nil {
			return err
		}
		err := remove()
		if err != nil && settled(err) {
			err = cmp.Or(f.unseal(ctx, dir, seal), err)
		}
		return err
	})
}

// seal fails if a directory has names, and is refused if it had to clear something out of the way.
func (f *FS) seal(ctx context.Context, dir ID, seal []byte) error {
	if l := f.leases.of(dir); l != nil {
		if sealed, err := l.releaseSealed(ctx, seal); sealed || err != nil {
			return err
		}
	}
	_, err := f.changeUnleased(ctx, dir, func(op *object.Op) *object.Op {
		return op.Reclaiming().IfKeyAbsent(object.Attrs, format.KeySeal).IfNoKeys(object.Omap).SetKey(object.Attrs, format.KeySeal, seal)
	})
	if err != nil && unlessOvertaken(err) == nil {
		err = cmp.Or(unlessStale(f.checkEmpty(ctx, dir)), error(object.ErrGuard))
	}
	return err
}

// checkEmpty clears a directory of what unfinished changes left in it, and fails if it has a real name.
func (f *FS) checkEmpty(ctx context.Context, dir ID) error {
	const page = 16
	result, err := f.readNames(ctx, dir, func(op *object.Op) *object.Op { return op.ListKeys(object.Omap, "", page) })
	if err != nil {
		return err
	}
	for _, pair := range result.Output(1).Pairs {
		e, err := f.liveEntry(ctx, slot{dir, pair.Key})
		if err != nil {
			return err
		}
		if e.exists() {
			return ErrNotEmpty
		}
	}
	return f.breakSeal(ctx, dir)
}

// breakSeal leaves a directory either unsealed or, if its removal had committed, deleted.
func (f *FS) breakSeal(ctx context.Context, dir ID) error {
	var w waiter
	var seal []byte
	for {
		result, err := f.do(ctx, dir, object.NewOp().GetKey(object.Attrs, format.KeySeal))
		if err != nil || !result.Output(0).Found {
			return err
		}
		if !bytes.Equal(seal, result.Output(0).Value) {
			w, seal = waiter{}, result.Output(0).Value
		}
		if w.wait(ctx, f.patience) {
			continue
		}
		hold, err := format.Decode[format.Hold](seal)
		switch {
		case err != nil:
			return err
		case dir.number() != format.RootNumber:
			return f.voidSeal(ctx, dir, seal, &hold)
		case f.store.SessionEnded(osdmap.SessionID(hold.Owner)):
			// The monitors remove a pool only for a live session.
			return f.unseal(ctx, dir, seal)
		}
		f.refreshPools(ctx)
		w = waiter{}
	}
}

func (f *FS) voidSeal(ctx context.Context, dir ID, seal []byte, hold *format.Hold) error {
	parent := dir.sibling(hold.Dir)
	if err := f.fence(ctx, dir, hold); err != nil {
		return err
	}
	// If the name was removed, its intent is in the parent, and finishing that deletes the directory.
	if err := unlessStale(f.commitInode(ctx, parent)); err != nil {
		return err
	}
	if _, err := f.finishUnlinks(ctx, parent, func(unlink format.Unlink) bool { return unlink.Target.Inode == dir.number() }); err != nil {
		return err
	}
	return f.unseal(ctx, dir, seal)
}

func (f *FS) unseal(ctx context.Context, dir ID, seal []byte) error {
	_, err := f.do(ctx, dir, object.NewOp().Reclaiming().IfExists().
		IfKeyEquals(object.Attrs, format.KeySeal, seal).DeleteKey(object.Attrs, format.KeySeal))
	return unlessOvertaken(err)
}
