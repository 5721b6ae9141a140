package fs

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Link gives another name, which must be free, to anything but a directory. A file with no name can get one
// only from an FS that has it open.
func (f *FS) Link(ctx context.Context, id, dir ID, name string) (Attr, error) {
	return f.LinkOver(ctx, id, dir, name, func(old ID) error {
		if old != 0 {
			return ErrExists
		}
		return nil
	})
}

// LinkOver is Link, but atomically replaces what has the name, unless that is a directory. If allow is set, it is
// told which inode that is, or zero for none, and may refuse with an error; it is asked again if the name changes
// meanwhile. Sync a new file first, so that it appears whole.
func (f *FS) LinkOver(ctx context.Context, id, dir ID, name string, allow func(old ID) error) (Attr, error) {
	switch err := f.checkChange(dir, name); {
	case err != nil:
		return Attr{}, err
	case id == Root:
		return Attr{}, ErrIsDirectory
	case id.pool() != dir.pool():
		return Attr{}, ErrCrossPool
	}
	err := f.change(ctx, dir, func(ctx context.Context) error {
		if _, err := f.loadDirectory(ctx, dir); err != nil {
			return err
		}
		for {
			old, err := f.liveEntry(ctx, slot{dir, name})
			if err == nil && allow != nil {
				err = allow(old.idIfExists())
			}
			switch {
			case err != nil || old.id() == id:
				return err
			case old.isDirectory():
				return ErrIsDirectory
			}
			storeName := func(target format.Target) error { return f.nameOver(ctx, old, target) }
			if err := f.bookmarked(ctx, id, func() error { return f.tryLink(ctx, id, old.slot, storeName) }); !refused(err) {
				return err
			}
			if err := f.breakSeal(ctx, dir); err != nil {
				return err
			}
		}
	})
	if err != nil {
		return Attr{}, err
	}
	return f.Stat(ctx, id)
}

// tryLink counts the link, with a hold that says where its name should be, and then stores the name. So the
// count is never too low, and the hold lets a sweeper mend one that is too high.
func (f *FS) tryLink(ctx context.Context, id ID, at slot, storeName func(format.Target) error) error {
	link := format.FirstLink + 1 + rand.Uint64N(1<<63)
	r, err := f.addLink(ctx, id, link, newHold(ctx, at))
	if err != nil {
		return err
	}
	target := format.Target{Inode: id.number(), Type: r.Type(), Link: link}
	switch err = storeName(target); {
	case err == nil:
		f.hints.forgetHome(id)
		f.relink(ctx, id, r)
		// The link has been made, and a hold that stays does no harm.
		f.reportReclaim(f.eraseKeys(ctx, id, format.Object(id.number(), 0), object.Attrs, []string{format.HoldKey(link)}))
	case settled(err):
		if undoErr := f.finishUnlink(ctx, id, format.Unlink{Target: target}); undoErr != nil {
			return undoErr
		}
	}
	return err
}

// nameOver gives a slot to a target, with an Unlink for what it held.
func (f *FS) nameOver(ctx context.Context, old entry, target format.Target) error {
	fill := edit{names: replacing(old, plainEntry(old.slot, target)), fills: true, grows: true}
	if !old.exists() {
		return f.rewrite(ctx, fill)
	}
	removed, err := f.newRemoval(ctx, old, rand.Uint64(), true)
	if err != nil {
		return err
	}
	fill.unlink = removed.unlink
	err = f.rewrite(ctx, fill)
	f.concludeRemoval(ctx, removed, true, err)
	return err
}

func (f *FS) addLink(ctx context.Context, id ID, link uint64, hold format.Hold) (record, error) {
	r, err := f.load(ctx, id)
	if err != nil {
		return r, err
	}
	var refusal error
	r, err = f.update(ctx, id, r, func(r *record, op *object.Op) bool {
		switch {
		case r.Type() == format.TypeDirectory:
			refusal = ErrIsDirectory
		case len(r.Links) == 0 && !f.inUse(id):
			refusal = ErrNotFound
		case len(r.Links) >= MaxLinks:
			refusal = ErrTooManyLinks
		}
		r.Links, r.Changed = append(slices.Clip(r.Links), link), format.At(time.Now())
		op.SetKey(object.Attrs, format.HoldKey(link), format.Encode(hold))
		return refusal == nil
	})
	return r, errors.Join(err, refusal)
}

// CreateUnnamed is Create for a file with no name, as O_TMPFILE makes. Unless Link gives it one, it is deleted
// once it is closed.
func (f *FS) CreateUnnamed(ctx context.Context, dir ID, spec Spec) (file *File, attr Attr, err error) {
	spec.Mode = format.TypeRegular | spec.Mode&format.Permissions
	if err := errors.Join(f.checkWritable(dir), spec.check()); err != nil {
		return nil, Attr{}, err
	}
	err = f.change(ctx, dir, func(ctx context.Context) (err error) {
		parent, err := f.loadDirectory(ctx, dir)
		if err != nil {
			return err
		}
		id, done, err := f.allocate(ctx, dir)
		if err != nil {
			return err
		}
		defer func() { done(err) }()
		r := newRecord(spec.inode(dir, &parent), time.Now())
		r.Links = nil
		r.raw = format.Encode(r.Inode)
		result, err := f.do(ctx, id, r.createOp())
		if err != nil {
			return err
		}
		r.version = result.Version
		// The pin counts as an open file until there is one.
		defer f.unpin(f.pin(id, true))
		if err := f.keepOrphan(ctx, id, 0); err != nil {
			return err
		}
		file, attr, err = f.openCreated(ctx, id, r)
		return err
	})
	return file, attr, err
}
