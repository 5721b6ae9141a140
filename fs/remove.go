package fs

import (
	"bytes"
	"context"
	"math/rand/v2"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Unlink removes the name of anything but a directory. The space returns in the background, once this FS
// has closed the file.
func (f *FS) Unlink(ctx context.Context, dir ID, name string) error {
	if err := f.checkChange(dir, name); err != nil {
		return err
	}
	if e, found := f.hints.take(slot{dir, name}); found && !e.isDirectory() {
		if err := f.removeEntry(ctx, e); !refused(err) {
			return err
		}
	}
	for {
		e, err := f.existingEntry(ctx, slot{dir, name})
		if err != nil {
			return err
		}
		if e.isDirectory() {
			return ErrIsDirectory
		}
		if err := f.removeEntry(ctx, e); !refused(err) {
			return err
		}
	}
}

// Rmdir removes an empty directory.
func (f *FS) Rmdir(ctx context.Context, dir ID, name string) error {
	if err := f.checkChange(dir, name); err != nil {
		return err
	}
	for {
		e, err := f.existingEntry(ctx, slot{dir, name})
		if err != nil {
			return err
		}
		if !e.isDirectory() {
			return ErrNotDirectory
		}
		if err := f.whileSealed(ctx, e, func() error { return f.removeEntry(ctx, e) }); !refused(err) {
			return err
		}
	}
}

func (f *FS) existingEntry(ctx context.Context, at slot) (entry, error) {
	e, err := f.liveEntry(ctx, at)
	if err == nil && !e.exists() {
		err = ErrNotFound
	}
	return e, err
}

func (f *FS) removeEntry(ctx context.Context, e entry) error {
	unlink := format.Unlink{ID: rand.Uint64(), Owner: f.store.ID(), Target: e.Target}
	if err := f.changeNames(ctx, e.dir, withUnlink(e.changeOp().DeleteKey(object.Omap, e.name), unlink)); err != nil {
		return err
	}
	f.reclaimLink(ctx, e.dir, unlink)
	return nil
}

// withUnlink adds the intent to drop a link to the operation that takes its name away.
func withUnlink(op *object.Op, unlink format.Unlink) *object.Op {
	if unlink.Target.Inode == 0 {
		return op
	}
	unlink.Began = format.At(time.Now())
	return op.SetKey(object.Attrs, format.UnlinkKey(unlink.ID), format.Encode(unlink))
}

// whileSealed closes an empty directory to new names and runs remove, which must be guarded by e. Since e
// was read before the seal was set, anyone can make the seal void by restamping the entry.
func (f *FS) whileSealed(ctx context.Context, e entry, remove func() error) error {
	seal := format.Encode(f.newHold(e.slot))
	_, err := f.do(ctx, e.id(), object.NewOp().IfExists().IfKeyAbsent(object.Attrs, format.KeySeal).
		IfNoKeys(object.Omap).SetKey(object.Attrs, format.KeySeal, seal))
	if err != nil {
		if unlessOvertaken(err) == nil {
			err = unlessStale(f.checkEmpty(ctx, e.id()))
		}
		if err == nil {
			err = object.ErrGuard
		}
		return err
	}
	err = remove()
	if refused(err) {
		if err := f.unseal(ctx, e.id(), seal); err != nil {
			return err
		}
	}
	return err
}

// checkEmpty clears a directory of what unfinished changes left in it, and fails if it has a real name.
func (f *FS) checkEmpty(ctx context.Context, dir ID) error {
	const batch = 16
	result, err := f.do(ctx, dir, object.NewOp().ListKeys(object.Omap, "", batch))
	if err != nil {
		return err
	}
	for _, pair := range result.Output(0).Pairs {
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
		if !w.wait(ctx, f.patience) {
			break
		}
	}
	hold, err := format.Decode[format.Hold](seal)
	if err != nil {
		return err
	}
	if err := f.fence(ctx, dir, &hold); err != nil {
		return err
	}
	// If the name was removed, its intent is in the parent, and finishing that deletes the directory.
	if err := f.finishUnlinks(ctx, dir.sibling(hold.Dir), dir); err != nil {
		return err
	}
	return f.unseal(ctx, dir, seal)
}

func (f *FS) unseal(ctx context.Context, dir ID, seal []byte) error {
	_, err := f.do(ctx, dir, object.NewOp().IfExists().
		IfKeyEquals(object.Attrs, format.KeySeal, seal).DeleteKey(object.Attrs, format.KeySeal))
	return unlessOvertaken(err)
}
