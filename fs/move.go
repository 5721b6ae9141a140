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

// awaits reports whether a move's source is still as the mover read it, so that the move may yet commit.
func awaits(source entry, m *format.Move) bool {
	return source.Target == m.Target && source.Stamp == m.FromStamp
}

// move renames between directories in four steps:
//
//  1. reserve: the destination gets Arriving, and keeps its meaning
//  2. commit: the source, if unchanged, gets Left, and means nothing or, in an exchange, the other file
//  3. arrive: the destination gets the file and, except in an exchange, an Unlink for what it held
//  4. tidy: the source loses Left
//
// Only the mover commits, so it always knows the outcome. Anyone may do steps 3 and 4 of a move that has
// committed, or call off one that has not.
func (f *FS) move(ctx context.Context, from, to entry, id uint64, exchange bool) error {
	m := &format.Move{
		ID: id, Owner: sessionID(ctx), Target: from.Target,
		FromDir: from.dir.number(), FromName: from.name, FromStamp: from.Stamp,
		ToDir: to.dir.number(), ToName: to.name,
	}
	if exchange {
		m.Back = to.Target
	}
	reserved := newEntry(to.slot, format.Entry{Target: to.Target, Arriving: m})
	if err := f.rewrite(ctx, edit{names: replacing(to, reserved), fills: true, quiet: true}); err != nil {
		return err
	}
	err := f.rewrite(ctx, edit{names: replacing(from, newEntry(from.slot, format.Entry{Target: m.Back, Left: m}))})
	if err == nil {
		// If the session has ended, the move has still happened, and a sweeper finishes it.
		return unlessFenced(f.finishMove(ctx, from.dir, m))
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
	if m.Back.Type == format.TypeDirectory {
		if err := f.endMoving(ctx, in.sibling(m.Back.Inode), m.ID, m.FromDir); err != nil {
			return err
		}
	}
	to, err := f.peekEntry(ctx, destinationOf(in, m))
	if err == nil && sameMove(to.Arriving, m) {
		arrive := edit{names: replacing(to, plainEntry(to.slot, m.Target))}
		if m.Back.Inode == 0 {
			arrive.unlink = format.Unlink{ID: m.ID, Owner: m.Owner, Target: to.Target, Replaced: true}
		}
		err = f.rewrite(ctx, arrive)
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
		if !awaits(from, m) {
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
