package fs

import (
	"context"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// dropLink takes a link from an inode, and deletes the inode if that was the last and no one needs it.
// Doing so twice changes nothing.
func (f *FS) dropLink(ctx context.Context, dir ID, unlink format.Unlink) error {
	id := dir.sibling(unlink.Target.Inode)
	if unlink.Target.Type == format.TypeDirectory {
		return unlessStale(f.deleteDirectory(ctx, id))
	}
	n := f.lockEvenClosed(id)
	defer f.unlock(n)
	for {
		if err := n.dropLinkLocked(ctx, unlink); !refused(err) {
			return unlessStale(err)
		}
	}
}

func (n *node) dropLinkLocked(ctx context.Context, unlink format.Unlink) error {
	f := n.fs
	r, claims, err := f.loadForDelete(ctx, n.id)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(r.Links), func(link uint64) bool { return link == unlink.Target.Link })
	last := len(others) == 0
	keep := len(n.files) > 0 || unlink.Replaced
	switch {
	case !r.Dead && len(others) == len(r.Links):
		return nil
	case r.Dead || last && !keep:
		return f.deleteInode(ctx, n.id, r, claims)
	case last:
		hold := format.Encode(format.Hold{ID: unlink.ID, Owner: f.store.ID()})
		if err := f.changeOrphans(ctx, n.id, object.NewOp().SetKey(object.Omap, orphanKey(n.id), hold)); err != nil {
			return err
		}
		if unlink.Replaced {
			f.keepLingering(n.id)
		} else {
			n.orphan = true
		}
	}
	r.Links, r.Changed = others, format.At(time.Now())
	if err := f.swapInode(ctx, n.id, r); err != nil {
		return err
	}
	n.stored.Links, n.stored.read = others, time.Time{}
	return nil
}

// swapInode stores an edited record, unless the inode has changed since it was read.
func (f *FS) swapInode(ctx context.Context, id ID, r record) error {
	_, err := f.do(ctx, id, object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, r.raw).
		SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)))
	return err
}

func orphanKey(id ID) string { return string(format.Number(id.number())) }

func (f *FS) changeOrphans(ctx context.Context, in ID, op *object.Op) error {
	_, err := f.store.Start(ctx, in.pool(), format.Orphans, op).Wait(ctx)
	return err
}

// deleteOrphan deletes an inode that has no name, now or when its last File closes.
func (f *FS) deleteOrphan(ctx context.Context, id ID) error {
	n := f.lockEvenClosed(id)
	defer f.unlock(n)
	if n.orphan = len(n.files) > 0; n.orphan {
		return nil
	}
	for {
		r, claims, err := f.loadForDelete(ctx, id)
		if err == nil && len(r.Links) == 0 {
			err = f.deleteInode(ctx, id, r, claims)
		}
		if unlessStale(err) == nil {
			return f.changeOrphans(ctx, id, object.NewOp().DeleteKey(object.Omap, orphanKey(id)))
		}
		if !refused(err) {
			return err
		}
	}
}

// loadForDelete reads an inode, dead or not, and whether it has claimed any data objects.
func (f *FS) loadForDelete(ctx context.Context, id ID) (r record, claims bool, err error) {
	result, err := f.do(ctx, id, loadOp().ListKeys(object.Omap, "", 1))
	if err != nil {
		return r, false, err
	}
	r, err = parseRecord(id, result, time.Time{})
	return r, len(result.Output(loadSteps).Pairs) > 0, err
}

// deleteInode deletes a file's objects, the head last. It is refused if the head has changed since r.
func (f *FS) deleteInode(ctx context.Context, id ID, r record, claims bool) error {
	if claims && !r.Dead {
		// Readers elsewhere must learn of this before they can take a deleted object for a hole.
		r.Dead, r.Links = true, nil
		if err := f.swapInode(ctx, id, r); err != nil {
			return err
		}
		return object.ErrGuard
	}
	if claims {
		if err := f.forClaimedObjects(ctx, id, 1, func(int64) *object.Op { return deleteOp() }); err != nil {
			return err
		}
	}
	_, err := f.do(ctx, id, object.NewOp().IfVersion(r.version).Delete())
	return err
}
