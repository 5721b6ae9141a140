package fs

import (
	"context"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// sourceOf and destinationOf return the two ends of a move in the pool of an inode.
func sourceOf(in ID, m *format.Move) slot      { return slot{in.sibling(m.FromDir), m.FromName} }
func destinationOf(in ID, m *format.Move) slot { return slot{in.sibling(m.ToDir), m.ToName} }

func sameMove(a, b *format.Move) bool { return a != nil && a.ID == b.ID }

// move renames between directories in four steps:
//
//  1. reserve: the destination gets Arriving, and keeps its meaning
//  2. commit: the source, if unchanged, becomes Left
//  3. arrive: the destination gets the file, and an Unlink for what it held
//  4. tidy: the source is deleted
//
// Only the mover commits, so it always knows the outcome. Anyone may do steps 3 and 4 of a move that has
// committed, or call off one that has not.
func (f *FS) move(ctx context.Context, from, to entry, id uint64) error {
	m := &format.Move{
		ID: id, Owner: f.store.ID(), Target: from.Target,
		FromDir: from.dir.number(), FromName: from.name, FromStamp: from.Stamp,
		ToDir: to.dir.number(), ToName: to.name,
	}
	reserved := format.Encode(format.Entry{Target: to.Target, Arriving: m})
	if _, err := f.do(ctx, to.dir, to.fillOp().SetKey(object.Omap, to.name, reserved)); err != nil {
		return err
	}
	err := f.changeNames(ctx, from.dir, from.changeOp().SetKey(object.Omap, from.name, format.Encode(format.Entry{Left: m})))
	if err == nil {
		return f.finishMove(ctx, from.dir, m)
	}
	if unlessOvertaken(err) != nil {
		return err
	}
	if err := f.abortMove(ctx, from.dir, m); err != nil {
		return err
	}
	return object.ErrGuard
}

// finishMove does what is left of a move that has committed. The source goes last, because it is the only
// proof of the commit.
func (f *FS) finishMove(ctx context.Context, in ID, m *format.Move) error {
	if m.Target.Type == format.TypeDirectory {
		if err := f.endMoving(ctx, in.sibling(m.Target.Inode), m.ID, m.ToDir); err != nil {
			return err
		}
	}
	to, err := f.peekEntry(ctx, destinationOf(in, m))
	if err == nil && sameMove(to.Arriving, m) {
		op := to.changeOp().SetKey(object.Omap, to.name, plainEntry(to.slot, m.Target).raw)
		err = f.changeNames(ctx, to.dir, withUnlink(op, format.Unlink{ID: m.ID, Owner: m.Owner, Target: to.Target, Replaced: true}))
	}
	if unlessOvertaken(err) != nil {
		return err
	}
	from, err := f.peekEntry(ctx, sourceOf(in, m))
	if err == nil && sameMove(from.Left, m) {
		err = f.restamp(ctx, from)
	}
	return unlessOvertaken(err)
}

// abortMove calls a move off, or finishes it if it turns out to have committed.
func (f *FS) abortMove(ctx context.Context, in ID, m *format.Move) error {
	for {
		from, err := f.peekEntry(ctx, sourceOf(in, m))
		if err != nil {
			return err
		}
		if sameMove(from.Left, m) {
			return f.finishMove(ctx, in, m)
		}
		if from.Target != m.Target || from.Stamp != m.FromStamp {
			break
		}
		if err := f.restamp(ctx, from); unlessOvertaken(err) != nil {
			return err
		}
	}
	to, err := f.peekEntry(ctx, destinationOf(in, m))
	if err == nil && sameMove(to.Arriving, m) {
		err = f.restamp(ctx, to)
	}
	return unlessOvertaken(err)
}
