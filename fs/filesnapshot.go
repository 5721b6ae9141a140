package fs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// A file's snapshot is a self-managed id that all writes to the file name. It is made in four steps: get the id, list
// it in the head as held by this session, wait until every writer knows of it, and let go of it. It is removed by
// holding it again, retiring the id and erasing the entry. So one whose holder has ended is removed, by anyone.

// MaxFileSnapshots bounds the snapshots of one file.
const MaxFileSnapshots = 256

// The failures of a file's snapshots.
var (
	ErrNoFileSnapshot       = errors.New("the file has no snapshot of that name")
	ErrTooManyFileSnapshots = fmt.Errorf("a file has at most %d snapshots", MaxFileSnapshots)
)

// FileSnapshot describes the bytes of one file as they were at some moment.
type FileSnapshot struct {
	Name    string
	ID      uint64
	Size    int64
	Created time.Time
}

func describeSnapshot(s format.Snapshot) FileSnapshot {
	return FileSnapshot{s.Name, s.ID, s.Size, s.Created.Time()}
}

// CreateFileSnapshot takes a snapshot of a regular file's bytes, under a name that it does not have yet. The cost does
// not depend on the size. The snapshot holds all that any client had synced before the call, and nothing that is written
// after it. For that it waits until every client that may write in the pool has answered or has lost its session.
func (f *FS) CreateFileSnapshot(ctx context.Context, id ID, name string) (taken FileSnapshot, err error) {
	if err := f.checkChange(id, name); err != nil {
		return taken, err
	}
	err = f.change(ctx, id, func(ctx context.Context) error {
		// The register leads a sweeper to the ids of a session, even those that no file lists.
		if err := f.enlist(ctx, id, boundSession(ctx)); err != nil {
			return err
		}
		s, err := f.beginSnapshot(ctx, id, name)
		if err == nil {
			err = f.tellWriters(ctx, id, s.ID)
		}
		if err == nil {
			s, err = f.completeSnapshot(ctx, id, s)
		}
		if taken = describeSnapshot(s); err != nil && s.ID != 0 {
			f.abandonSnapshot(ctx, id, s.ID)
		}
		return err
	})
	return taken, err
}

// beginSnapshot lists a new snapshot in the head. If it fails, it still returns any id that it has got.
func (f *FS) beginSnapshot(ctx context.Context, id ID, name string) (format.Snapshot, error) {
	s := format.Snapshot{Name: name, Holder: sessionID(ctx)}
	for {
		c, err := f.catalogAtRest(ctx, id)
		switch _, missing := c.named(name); {
		case err != nil:
			return s, err
		case missing == nil:
			return s, ErrExists
		case c.Whole != 0:
			return s, ErrJoined
		case len(c.table) >= MaxFileSnapshots:
			return s, ErrTooManyFileSnapshots
		case s.ID != 0 && len(c.table) > 0 && s.ID < c.table[len(c.table)-1].ID:
			// The objects take their snapshots in order of id, and another client has got ahead.
			if err := f.retireSnapshots(ctx, id, s.ID); err != nil {
				return s, err
			}
			s.ID = 0
		}
		if s.ID == 0 {
			issued, err := f.store.MakeSnapshotID(ctx, id.pool(), format.SnapshotOwner(id.number(), s.Holder))
			if s.ID = uint64(issued); err != nil {
				return s, staleIfGone(err)
			}
		}
		if err := f.replaceSnapshot(ctx, id, c, s.ID, &s); !refused(err) {
			return s, err
		}
	}
}

// completeSnapshot records the size that the file has in a snapshot which every writer preserves.
func (f *FS) completeSnapshot(ctx context.Context, id ID, s format.Snapshot) (format.Snapshot, error) {
	past := body{fs: f, id: id, at: s.ID}
	result, err := awaitHead(ctx, past.start(ctx, 0, loadOp()))
	if err != nil {
		return s, err
	}
	r, err := parseLiving(id, result, time.Time{})
	if err == nil && r.pending != nil {
		r, err = f.withoutUncopied(ctx, id, r, s.ID)
	}
	s.Size, s.Created, s.Holder = r.extent.Size, format.At(time.Now()), 0
	for err == nil {
		var c catalog
		if c, err = f.loadCatalog(ctx, id); err == nil {
			if err = f.replaceSnapshot(ctx, id, c, s.ID, &s); !refused(err) {
				break
			}
			err = nil
		}
	}
	return s, err
}

// FileSnapshots returns a file's snapshots, the oldest first.
func (f *FS) FileSnapshots(ctx context.Context, id ID) (all []FileSnapshot, err error) {
	c, err := f.loadCatalog(ctx, id)
	for _, s := range c.table {
		if s.Holder == 0 {
			all = append(all, describeSnapshot(s))
		}
	}
	return all, err
}

// RemoveFileSnapshot removes a snapshot, and fails the reads of those who have it open. Its space returns in the
// background. Deleting a file removes all its snapshots.
func (f *FS) RemoveFileSnapshot(ctx context.Context, id ID, name string) error {
	if err := f.checkWritable(id); err != nil {
		return err
	}
	var s format.Snapshot
	return f.change(ctx, id, func(ctx context.Context) error {
		return f.bookmarked(ctx, id, func() error {
			// A snapshot that an earlier session has held is as good as removed.
			for s.Holder == 0 {
				c, err := f.catalogAtRest(ctx, id)
				if err == nil {
					s, err = c.named(name)
				}
				if err != nil {
					return err
				}
				s.Holder = sessionID(ctx)
				if err = f.replaceSnapshot(ctx, id, c, s.ID, &s); refused(err) || fenced(err) {
					s.Holder = 0
				}
				if fenced(err) {
					return err
				}
			}
			return f.discardFully(ctx, id, s.ID)
		})
	})
}

// OpenFileSnapshot opens a snapshot for reading. That also keeps the file open.
func (f *FS) OpenFileSnapshot(ctx context.Context, id ID, name string) (*File, Attr, error) {
	file, attr, err := f.Open(ctx, id, OpenOptions{})
	if err != nil {
		return nil, Attr{}, err
	}
	c, err := f.loadCatalog(ctx, id)
	var s format.Snapshot
	if err == nil {
		s, err = c.named(name)
	}
	if err != nil {
		return nil, Attr{}, errors.Join(err, file.Close(ctx))
	}
	file.ahead.drop()
	file.snapshot = &s
	c.extent.Size, c.revision = s.Size, s.ID
	attr.Size, attr.Allocated, attr.Revision = s.Size, s.Size, c.publicRevision(id)
	attr.Modified, attr.Changed = s.Created.Time(), s.Created.Time()
	return file, attr, nil
}

// Rollback gives the file the bytes and the size of one of its snapshots, and keeps them all. It is a truncation to
// other writers. It takes effect at once: if it is cut short, whoever uses the file next finishes it, or a sweeper does.
func (file *File) Rollback(ctx context.Context, name string) error {
	return file.change(ctx, func(ctx context.Context, n *node) error {
		for {
			c, err := n.fs.loadCatalog(ctx, n.id)
			if err != nil {
				return err
			}
			s, err := c.named(name)
			if err == nil {
				err = n.adoptLocked(ctx, c.record)
			}
			if err == nil {
				op := ifKeyIs(n.stored.resizeOp(), format.KeySnapshots, c.rawTable)
				err = n.cutLocked(ctx, op, s.Size, newStamp(), s.ID, func(op *object.Op) { expectData(op) })
			}
			if !refused(err) {
				n.countLocked(ctx)
				return err
			}
			if err := n.awaitWritersLocked(ctx, true); err != nil {
				return err
			}
		}
	})
}
