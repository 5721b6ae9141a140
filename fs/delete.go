package fs

import (
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// errOpen stops the deletion of a file that this FS has open.
var errOpen = errors.New("the file is open")

// finishUnlink takes a link from an inode. If that leaves none, it deletes the inode or makes it an orphan.
// Doing so twice changes nothing.
func (f *FS) finishUnlink(ctx context.Context, dir ID, unlink format.Unlink) error {
	id := dir.sibling(unlink.Target.Inode)
	if unlink.Target.Type == format.TypeDirectory {
		return f.deleteDirectory(ctx, id, object.NewOp())
	}
	for {
		if err := f.tryUnlink(ctx, id, unlink); !refused(err) {
			return unlessStale(err)
		}
	}
}

func (f *FS) tryUnlink(ctx context.Context, id ID, unlink format.Unlink) error {
	r, claims, err := f.loadForDelete(ctx, id)
	if err != nil {
		return err
	}
	linger := unlink.Replaced && !r.Dead && f.orphans.mayLinger()
	if slices.Equal(r.Links, []uint64{unlink.Target.Link}) && !linger && r.Whole == 0 {
		// The last name is gone, so a client that joins from now on cannot find the file.
		_, alone, err := f.askOthers(ctx, id)
		if err == nil && alone {
			err = f.deleteUnopened(ctx, id, r, claims)
		}
		if !errors.Is(err, errOpen) && (err != nil || alone) {
			return err
		}
	}
	// The link goes before the others are asked, so that one who opens the file after answering sees it gone.
	if r, err = f.dropLink(ctx, id, r, unlink.Target.Link); err != nil || len(r.Links) > 0 || r.Whole != 0 {
		return err
	}
	if linger {
		return f.keepOrphan(ctx, id, f.linger)
	}
	if gone, err := f.deleteOrphan(ctx, id); gone || err != nil {
		return err
	}
	return f.keepOrphan(ctx, id, 0)
}

// dropLink takes a link, and any hold on it, from an inode that was last seen as r.
func (f *FS) dropLink(ctx context.Context, id ID, r record, link uint64) (record, error) {
	dropped := false
	r, err := f.update(ctx, id, r, func(r *record, op *object.Op) bool {
		dropped = withoutLink(r, op, link)
		return dropped
	})
	if err == nil && dropped {
		f.relink(ctx, id, r)
	}
	return r, err
}

func withoutLink(r *record, op *object.Op, link uint64) bool {
	index := slices.Index(r.Links, link)
	if index >= 0 {
		r.Links, r.Changed = slices.Delete(slices.Clone(r.Links), index, index+1), format.At(time.Now())
		op.Reclaiming().DeleteKey(object.Attrs, format.HoldKey(link))
	}
	return index >= 0
}

// relink tells the node of an open inode, if any, of a change to its links or its ctime.
func (f *FS) relink(ctx context.Context, id ID, r record) {
	_ = f.ifInUse(ctx, id, func(n *node) { n.stored.Links, n.stored.Changed, n.stored.read = r.Links, r.Changed, time.Time{} })
}

// hasOpen reports whether this FS has a File for an inode, or could not find out.
func (f *FS) hasOpen(ctx context.Context, id ID) (open bool) {
	err := f.ifInUse(ctx, id, func(n *node) { open = len(n.files) > 0 })
	return open || err != nil
}

// deleteOrphan deletes an inode if it has no name and no client has it open. It reports whether that leaves
// nothing to look after.
func (f *FS) deleteOrphan(ctx context.Context, id ID) (gone bool, err error) {
	for {
		r, claims, err := f.loadForDelete(ctx, id)
		if err == nil && r.Whole != 0 {
			// A part goes with the file that was joined from it.
			return true, nil
		}
		open := false
		if err == nil && len(r.Links) == 0 && !r.Dead {
			open, _, err = f.askOthers(ctx, id)
		}
		if err == nil && len(r.Links) == 0 && !open {
			err = f.deleteUnopened(ctx, id, r, claims)
		}
		switch {
		case open || errors.Is(err, errOpen):
			return false, nil
		case !refused(err):
			return unlessStale(err) == nil, unlessStale(err)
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

// deleteUnopened deletes a file's objects, the head last. It is refused if the head has changed since r.
func (f *FS) deleteUnopened(ctx context.Context, id ID, r record, claims bool) error {
	n := f.pin(id, true)
	defer f.unpin(n)
	if err := n.mu.LockContext(ctx); err != nil {
		return err
	}
	defer n.mu.Unlock()
	if len(n.files) > 0 && !r.Dead {
		return errOpen
	}
	return f.destroy(ctx, id, r, claims)
}

// destroy is deleteUnopened, whoever has the file open.
func (f *FS) destroy(ctx context.Context, id ID, r record, claims bool) error {
	if (claims || r.joined() || len(r.Snapshots) > 0) && !r.Dead {
		// A reader that nobody knows of must learn of this before it can take a deleted object for a hole.
		r.Dead, r.Links = true, nil
		result, err := f.do(ctx, id, object.NewOp().Reclaiming().IfVersion(r.version).
			SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)))
		if err != nil {
			return err
		}
		r.version = result.Version
	}
	b, err := f.bodyOf(ctx, id, &r)
	if err == nil {
		err = f.retireSnapshots(ctx, id, r.Snapshots...)
	}
	if b.preserved = nil; err == nil && claims {
		err = b.forClaimedObjects(ctx, 1, func(index int64) *object.Op { return b.disposal(&r, index) })
	}
	if err == nil && r.joined() {
		err = f.releaseParts(ctx, id, &r, b.Runs)
	}
	if err == nil {
		_, err = f.do(ctx, id, object.NewOp().Reclaiming().IfVersion(r.version).Delete())
	}
	return err
}

// disposal returns what deleting a file does to one of its data objects, or nil. Those of a part stay unless the
// joined file has been changed. The guard spares what is written once the part is a file of its own again.
func (b body) disposal(r *record, index int64) *object.Op {
	switch part, within := b.Object(index); {
	case part == 0:
		return deleteOp()
	case within == 0 || r.revision == 0:
		return nil
	}
	return object.NewOp().IfExists().IfKeyAtMost(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence)).Delete().Reclaiming()
}
