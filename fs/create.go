package fs

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

// calledOff is the inode that stands in for one whose creation was stopped.
var calledOff = format.Encode(format.Inode{Dead: true})

// Spec describes a new inode.
type Spec struct {
	// Mode has the type and permission bits of POSIX.
	Mode     uint32
	UID, GID uint32
	Device   uint32
	// Target is the content of a symbolic link.
	Target string
}

func (s *Spec) check() error {
	const fifo, character, block, socket = 0o010000, 0o020000, 0o060000, 0o140000
	switch s.Mode & format.TypeMask {
	case format.TypeSymlink:
		if len(s.Target) > MaxTargetLength {
			return ErrNameTooLong
		}
		if s.Target != "" {
			return nil
		}
	case format.TypeRegular, format.TypeDirectory, fifo, character, block, socket:
		if s.Target == "" {
			return nil
		}
	}
	return ErrInvalid
}

// inode returns the inode that the spec makes in a directory.
func (s *Spec) inode(dir ID, parent *record) format.Inode {
	inode := format.Inode{
		Mode: s.Mode & (format.TypeMask | format.Permissions), UID: s.UID, GID: s.GID, Device: s.Device, Target: s.Target,
	}
	if parent.Mode&format.SetGID != 0 {
		inode.GID = parent.GID
	}
	switch inode.Type() {
	case format.TypeDirectory:
		inode.Mode |= parent.Mode & format.SetGID
		inode.Parent, inode.Layout = dir.number(), parent.Layout
	case format.TypeRegular:
		inode.Layout = parent.Layout
	}
	return inode
}

// Make creates an inode of any type under a name that must be free. Of several clients that race for
// the name, one succeeds. A directory in Root is a new pool.
func (f *FS) Make(ctx context.Context, dir ID, name string, spec Spec) (Attr, error) {
	if dir == Root && spec.Mode&format.TypeMask == format.TypeDirectory {
		return f.makePool(ctx, name, spec)
	}
	id, r, err := f.create(ctx, slot{dir, name}, spec)
	return r.attr(id), err
}

// Create is Make for a regular file, which it also opens for writing.
func (f *FS) Create(ctx context.Context, dir ID, name string, spec Spec) (*File, Attr, error) {
	spec.Mode = format.TypeRegular | spec.Mode&format.Permissions
	id, r, err := f.create(ctx, slot{dir, name}, spec)
	if err != nil {
		return nil, Attr{}, err
	}
	return f.openCreated(ctx, id, r)
}

func (f *FS) openCreated(ctx context.Context, id ID, r record) (*File, Attr, error) {
	n, err := f.lock(ctx, id)
	if err != nil {
		return nil, Attr{}, err
	}
	defer f.unlock(n)
	if len(n.files) == 0 {
		n.stored = r
	}
	return n.openLocked(OpenOptions{Write: true}), n.attrLocked(), nil
}

func (f *FS) create(ctx context.Context, at slot, spec Spec) (id ID, r record, err error) {
	if err := errors.Join(f.checkChange(at.dir, at.name), spec.check()); err != nil {
		return 0, record{}, err
	}
	err = f.change(ctx, at.dir, func(ctx context.Context) error {
		parent, err := f.loadDirectory(ctx, at.dir)
		if err != nil {
			return err
		}
		return f.untilFilled(ctx, at, func() (err error) {
			var unbookmark func(error)
			if id, unbookmark, err = f.allocate(ctx, at.dir); err != nil {
				return err
			}
			r = newRecord(spec.inode(at.dir, &parent), time.Now())
			return f.tryCreate(ctx, at, id, &r, unbookmark)
		})
	})
	return id, r, err
}

// untilFilled repeats an attempt to fill a free name, until it is not refused or the name proves to be taken.
func (f *FS) untilFilled(ctx context.Context, at slot, attempt func() error) error {
	for {
		if err := attempt(); !refused(err) {
			return err
		}
		e, err := f.liveEntry(ctx, at)
		if err == nil && e.exists() {
			err = ErrExists
		}
		if err == nil {
			err = f.breakSeal(ctx, at.dir)
		}
		if err != nil {
			return err
		}
	}
}

func (f *FS) loadDirectory(ctx context.Context, dir ID) (record, error) {
	r, err := f.loadCached(ctx, dir)
	if err == nil && r.Type() != format.TypeDirectory {
		err = ErrNotDirectory
	}
	return r, err
}

// tryCreate takes over the bookmark on the new inode.
func (f *FS) tryCreate(ctx context.Context, at slot, id ID, r *record, unbookmark func(error)) error {
	target := format.Target{Inode: id.number(), Type: r.Type(), Link: format.FirstLink}
	named := newEntry(at, format.Entry{Target: target, Stamp: rand.Uint64(), Creator: sessionID(ctx)})
	fill := edit{names: replacing(entry{slot: at}, named), fills: true, grows: true}
	hold := format.Encode(newHold(ctx, at))
	l, err := f.lockBatch(ctx, at.dir)
	switch {
	case l != nil:
		defer l.mu.Unlock()
		if err = l.addLocked(ctx, fill); err == nil {
			l.bearLocked(ctx, &heldInode{id: id, unbookmark: unbookmark, unborn: true, hold: hold, record: *r})
			unbookmark = func(error) {}
		}
	case err == nil:
		err = f.bookmarked(ctx, at.dir, func() error { return f.createNow(ctx, fill, r, hold) })
	}
	if unbookmark(err); err == nil {
		f.directories.put(id, *r)
		f.hints.put(named, r, l)
	}
	return err
}

// bearLocked adds a new inode to the batch that has its name. A directory is leased from the start.
func (l *lease) bearLocked(ctx context.Context, h *heldInode) {
	f := l.fs
	if h.record.Type() == format.TypeDirectory {
		inner := f.newLease(l.session, h.id)
		inner.complete, inner.subdirectories = true, h.record.subdirectories
		// This shares the bookmark that the inode already has, and so does not wait.
		done, err := f.bookmark(context.WithoutCancel(ctx), h.id)
		if inner.unbookmark = done; err == nil && f.leases.add(inner) {
			h.token = inner.token
		} else if err == nil {
			done(nil)
		}
	}
	l.holdLocked(h)
	l.batch.last = h
}

// createNow writes the name and the inode in one round. A name with no inode is invisible, and an inode
// with no name carries a hold that says where its name should be.
func (f *FS) createNow(ctx context.Context, fill edit, r *record, hold []byte) error {
	named := fill.names[0].after
	call := f.start(ctx, named.id(), 0, r.createOp().SetKey(object.Attrs, format.KeyNew, hold))
	nameErr := f.rewrite(ctx, fill)
	result, inodeErr := awaitHead(ctx, call)
	unwanted := r.raw
	switch {
	case nameErr == nil && inodeErr == nil:
		r.version = result.Version
		return nil
	case nameErr == nil && errors.Is(inodeErr, object.ErrExists):
		// Another client lost patience and called this create off.
		if err := f.dropName(ctx, named); err != nil {
			return err
		}
		nameErr, unwanted = object.ErrGuard, calledOff
	case nameErr == nil && outOfSpace(inodeErr):
		return cmp.Or(f.dropName(ctx, named), inodeErr)
	case nameErr == nil:
		return inodeErr
	case !settled(nameErr):
		// The name may have been stored, so the inode has to stay.
		return nameErr
	}
	// The guard spares another file's inode, should damage to the grants ever repeat a number.
	_, err := f.do(ctx, named.id(), object.NewOp().Reclaiming().IfKeyEquals(object.Attrs, format.KeyInode, unwanted).Delete())
	return cmp.Or(unlessOvertaken(err), nameErr)
}

// abortCreate frees a name whose inode has not appeared. It first puts a dead inode in that place, so that
// a creator who is only slow fails.
func (f *FS) abortCreate(ctx context.Context, e entry) error {
	if e.Creator != 0 && f.store.SessionEnded(osdmap.SessionID(e.Creator)) {
		// Nobody would delete the dead inode, and nobody is left to stop.
		if _, err := f.load(ctx, e.id()); !absent(err) {
			return err
		}
		return f.dropName(ctx, e)
	}
	_, err := f.do(ctx, e.id(), object.NewOp().Reclaiming().IfAbsent().SetKey(object.Attrs, format.KeyInode, calledOff))
	if errors.Is(err, object.ErrExists) {
		if _, err = f.load(ctx, e.id()); err == nil {
			return nil
		}
	}
	if unlessStale(err) != nil {
		return err
	}
	return f.dropName(ctx, e)
}

// dropName removes a name that no inode counts, unless it has changed.
func (f *FS) dropName(ctx context.Context, e entry) error {
	return unlessOvertaken(f.rewrite(ctx, edit{names: replacing(e, entry{}), quiet: true}))
}
