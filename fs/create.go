package fs

import (
	"context"
	"errors"
	"time"

	"shoal/cluster/object"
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
// the name, one succeeds.
func (f *FS) Make(ctx context.Context, dir ID, name string, spec Spec) (Attr, error) {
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

func (f *FS) create(ctx context.Context, at slot, spec Spec) (ID, record, error) {
	if err := errors.Join(f.checkChange(at.dir, at.name), spec.check()); err != nil {
		return 0, record{}, err
	}
	parent, err := f.loadDirectory(ctx, at.dir)
	if err != nil {
		return 0, record{}, err
	}
	for {
		id, err := f.allocate(ctx, at.dir)
		if err != nil {
			return 0, record{}, err
		}
		r := newRecord(spec.inode(at.dir, &parent), time.Now())
		if err := f.tryCreate(ctx, at, id, &r); !refused(err) {
			return id, r, err
		}
		e, err := f.liveEntry(ctx, at)
		if err == nil && e.exists() {
			err = ErrExists
		}
		if err == nil {
			err = f.breakSeal(ctx, at.dir)
		}
		if err != nil {
			return 0, record{}, err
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

// tryCreate writes the name and the inode in one round. A name with no inode is invisible, and an inode
// with no name carries a hold that says where its name should be.
func (f *FS) tryCreate(ctx context.Context, at slot, id ID, r *record) error {
	free := entry{slot: at}
	named := plainEntry(at, format.Target{Inode: id.number(), Type: r.Type(), Link: format.FirstLink})
	call := f.start(ctx, id, 0, r.createOp().SetKey(object.Attrs, format.KeyNew, format.Encode(f.newHold(at))))
	nameErr := f.changeNames(ctx, at.dir, free.fillOp().SetKey(object.Omap, at.name, named.raw))
	result, inodeErr := awaitHead(ctx, call)
	unwanted := r.raw
	switch {
	case nameErr == nil && inodeErr == nil:
		r.version = result.Version
		f.directories.put(id, *r)
		f.hints.put(named)
		return nil
	case nameErr == nil && errors.Is(inodeErr, object.ErrExists):
		// Another client lost patience and called this create off.
		if err := f.dropName(ctx, named); err != nil {
			return err
		}
		nameErr, unwanted = object.ErrGuard, calledOff
	case nameErr == nil:
		return inodeErr
	case unlessOvertaken(nameErr) != nil:
		// The name may have been stored, so the inode has to stay.
		return nameErr
	}
	// The guard spares another file's inode, should damage to the grants ever repeat a number.
	_, err := f.do(ctx, id, object.NewOp().IfKeyEquals(object.Attrs, format.KeyInode, unwanted).Delete())
	if unlessOvertaken(err) != nil {
		return err
	}
	return nameErr
}

// abortCreate frees a name whose inode has not appeared. It first puts a dead inode in that place, so that
// a creator who is only slow fails.
func (f *FS) abortCreate(ctx context.Context, e entry) error {
	_, err := f.do(ctx, e.id(), object.NewOp().IfAbsent().SetKey(object.Attrs, format.KeyInode, calledOff))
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
	_, err := f.do(ctx, e.dir, e.changeOp().DeleteKey(object.Omap, e.name))
	return unlessOvertaken(err)
}
