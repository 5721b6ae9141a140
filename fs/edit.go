package fs

import (
	"bytes"
	"context"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// edit is an atomic change of names in one directory. It is refused unless each is as it was read.
type edit struct {
	names []replacement
	// fills says that a name may be added, which a sealed directory refuses.
	fills bool
	// grows says that the change takes space, which a full pool refuses.
	grows bool
	// quiet says that the directory lists the same as before, and so keeps its times.
	quiet bool
	// unlink, if it has a target, is stored with the change.
	unlink format.Unlink
}

// replacement puts one entry in the place of another. One with no stored form frees the name.
type replacement struct{ before, after entry }

func replacing(before, after entry) []replacement { return []replacement{{before, after}} }

func (e *edit) dir() ID { return e.names[0].before.dir }

// growth is the change in the number of subdirectories.
func (e *edit) growth() (growth int64) {
	for _, change := range e.names {
		if change.before.isDirectory() {
			growth--
		}
		if change.after.isDirectory() {
			growth++
		}
	}
	return growth
}

// recount returns the stored number of subdirectories after the edit. An unknown one stays so.
func (e *edit) recount(before []byte) []byte {
	count, err := format.ParseNumber(before)
	if err != nil {
		return nil
	}
	return format.Number(uint64(max(int64(count)+e.growth(), 0)))
}

// addTo appends the edit's guards and changes to an operation.
func (e *edit) addTo(op *object.Op, times *format.Times) *object.Op {
	if !e.grows {
		op.Reclaiming()
	}
	if e.fills {
		op.IfKeyAbsent(object.Attrs, format.KeySeal)
	}
	for _, change := range e.names {
		change.before.guard(op)
	}
	for _, change := range e.names {
		setOrDelete(op, change.before.name, change.after.raw)
	}
	if times != nil {
		op.SetKey(object.Attrs, format.KeyTimes, times.Encode())
	}
	return withUnlink(op, e.unlink)
}

func (e *edit) times() *format.Times {
	if e.quiet {
		return nil
	}
	times := format.Touched(time.Now())
	return &times
}

func setOrDelete(op *object.Op, name string, raw []byte) {
	if raw == nil {
		op.DeleteKey(object.Omap, name)
	} else {
		op.SetKey(object.Omap, name, raw)
	}
}

// withUnlink adds the intent to drop a link to the operation that takes its name away.
func withUnlink(op *object.Op, unlink format.Unlink) *object.Op {
	if unlink.Target.Inode == 0 {
		return op
	}
	return op.SetKey(object.Attrs, format.UnlinkKey(unlink.ID), format.Encode(unlink))
}

func withCount(op *object.Op, subdirectories []byte) *object.Op {
	if subdirectories == nil {
		return op
	}
	return op.SetKey(object.Attrs, format.KeySubdirectories, subdirectories)
}

// rewrite stores an edit, after all that was batched in its directory.
func (f *FS) rewrite(ctx context.Context, e edit) error {
	defer f.lookahead.namesChanged(e)
	l, err := f.lockLease(ctx, e.dir())
	switch {
	case err != nil:
		return err
	case l == nil:
		return f.rewriteUnleased(ctx, e)
	case boundSession(ctx) != nil && boundSession(ctx) != l.session:
		l.mu.Unlock()
		return object.ErrFenced
	}
	return l.detach(ctx, func(ctx context.Context) error { return l.rewriteLocked(ctx, e) })
}

func (l *lease) rewriteLocked(ctx context.Context, e edit) error {
	if err := l.commitLocked(ctx, nil, false); err != nil {
		return err
	}
	times, count := e.times(), e.recount(l.subdirectories)
	result, err := l.fs.do(ctx, l.dir, withCount(e.addTo(l.guardedOp(), times), count))
	switch {
	case err == nil:
		l.applyLocked(e)
		l.trimLocked()
		l.fs.directories.touch(l.dir, times, count, result.Version)
	case refused(err) && result.Failed >= len(l.guardedOp().Steps()), outOfSpace(err):
	default:
		l.dropLocked(err)
	}
	return err
}

// rewriteUnleased changes the number of subdirectories by compare-and-swap, starting from a guess.
func (f *FS) rewriteUnleased(ctx context.Context, e edit) error {
	dir, counted := e.dir(), e.growth() != 0
	guess, _ := f.directories.get(dir)
	for count := guess.subdirectories; ; {
		times := e.times()
		result, err := f.changeUnleased(ctx, dir, func(op *object.Op) *object.Op {
			if !counted {
				return e.addTo(op, times)
			}
			return withCount(e.addTo(ifKeyIs(op, format.KeySubdirectories, count), times), e.recount(count))
		})
		stored := result.Output(1).Value
		if err == nil {
			f.directories.touch(dir, times, e.recount(stored), result.Version)
		}
		if !refused(err) || !counted || bytes.Equal(stored, count) {
			return err
		}
		count = stored
	}
}

// directoryLinks returns the link count that POSIX gives a directory, or 1 if its subdirectories are not counted.
func directoryLinks(subdirectories []byte) uint32 {
	count, err := format.ParseNumber(subdirectories)
	if err != nil || count >= 1<<31 {
		return 1
	}
	return uint32(count) + 2
}
