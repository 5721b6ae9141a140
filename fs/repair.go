package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// lostAndFound is the directory, at the top of a pool, in which a repair gives names to files that have none.
const lostAndFound = "lost+found"

// amending returns a repair of an entry's inode, which is refused if that or the entry has changed.
func (f *FS) amending(e entry, r record, amend func(*format.Inode)) func(context.Context) error {
	return func(ctx context.Context) error {
		now, err := f.readEntry(ctx, e.slot)
		if err != nil || !bytes.Equal(now.raw, e.raw) {
			return cmp.Or(err, error(object.ErrGuard))
		}
		amend(&r.Inode)
		_, err = f.do(ctx, e.id(), object.NewOp().Reclaiming().IfVersion(r.version).SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)))
		f.directories.forget(e.id())
		return err
	}
}

// setSubdirectories also stores the inode in this format, since an earlier program would not keep the count.
func (f *FS) setSubdirectories(ctx context.Context, dir ID, r record, count []byte) error {
	_, err := f.changeUnleased(ctx, dir, func(op *object.Op) *object.Op {
		return withCount(op.Reclaiming().IfVersion(r.version), count).SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode))
	})
	f.directories.forget(dir)
	return err
}

// rescue gives a link that has no name one in lost+found.
func (f *FS) rescue(ctx context.Context, l link, r record) error {
	root := poolRoot(l.inode.pool())
	own := processDirectory(f.started)
	dir, err := f.Make(ctx, root, lostAndFound, Spec{Mode: format.TypeDirectory | 0o700, UID: own.UID, GID: own.GID})
	if errors.Is(err, ErrExists) {
		dir, err = f.Lookup(ctx, root, lostAndFound)
	}
	if err == nil {
		_, err = f.loadDirectory(ctx, dir.ID)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", lostAndFound, err)
	}
	if r.Type() == format.TypeDirectory {
		r.Parent, r.Moving = dir.ID.number(), nil
	}
	// The hold has to go, or a sweeper would look for the name where it was.
	_, err = f.do(ctx, l.inode, object.NewOp().Reclaiming().IfVersion(r.version).
		DeleteKey(object.Attrs, format.HoldKey(l.id)).SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)))
	if f.directories.forget(l.inode); err != nil {
		return err
	}
	at := slot{dir.ID, fmt.Sprintf("%x-%x", l.inode.number(), l.id)}
	named := plainEntry(at, format.Target{Inode: l.inode.number(), Type: r.Type(), Link: l.id})
	return f.rewrite(ctx, edit{names: replacing(entry{slot: at}, named), fills: true})
}

// detachDirectory takes a directory's name out of a cycle, which leaves it to be rescued.
func (f *FS) detachDirectory(ctx context.Context, inner, outer ID) error {
	for pair, err := range f.listKeys(ctx, outer, format.Object(outer.number(), 0), object.Omap, "") {
		if err != nil {
			return err
		}
		if e, _ := parseEntry(slot{outer, pair.Key}, pair.Value); e.id() == inner {
			return f.dropName(ctx, e)
		}
	}
	return object.ErrGuard
}
