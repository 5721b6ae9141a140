package fs

import (
	"context"
	"fmt"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// claimPartsLocked comes before the first write to a joined file. Its revision tells whoever deletes it that the parts
// are no longer what they were.
func (n *node) claimPartsLocked(ctx context.Context) error {
	if !n.stored.joined() || n.stored.revision != 0 {
		return nil
	}
	revision := newRevision()
	op := object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, n.stored.raw).Reclaiming()
	switch _, err := n.changeHeadLocked(ctx, withRevision(op, revision)); {
	case err == nil:
		n.stored.revision = revision
		return nil
	case !refused(err):
		return err
	}
	if err := n.reloadLocked(ctx); err != nil {
		return err
	}
	return n.claimPartsLocked(ctx)
}

// whatIsGone explains why a change to a joined file found no head. It returns ErrStale only if that is the file's own.
func (f *FS) whatIsGone(ctx context.Context, id ID) error {
	if _, err := f.load(ctx, id); err != nil {
		return err
	}
	return fmt.Errorf("%w: inode %x of pool %d has lost a part, which `shoal fsck` names; copy the file to keep the rest", ErrCorrupt, id.number(), id.pool())
}

// releaseParts lets go of the parts of a joined file that is dead.
func (f *FS) releaseParts(ctx context.Context, whole ID, r *record, runs *format.Runs) error {
	parts := runs.Parts()
	return forEach(ctx, len(parts), func(ctx context.Context, at int) error {
		return f.releasePart(ctx, whole.sibling(parts[at]), whole, r)
	})
}

// releasePart deletes a part that has no name, and makes any other a file of its own again. Whoever takes its last
// name afterwards deletes it.
func (f *FS) releasePart(ctx context.Context, id, whole ID, joined *record) error {
	for {
		r, claims, err := f.loadForDelete(ctx, id)
		switch {
		case err != nil || r.Whole != whole.number():
		case len(r.Links) == 0:
			err = f.destroy(ctx, id, r, claims)
		default:
			op := object.NewOp().IfVersion(r.version).Reclaiming()
			// Whoever is still at work on the joined file is refused from here on.
			r.Whole, r.extent.Sequence = 0, max(r.extent.Sequence, joined.extent.Sequence)+1
			if joined.revision != 0 {
				r.extent.Size = 0
				newStamp().addTo(op.Truncate(0))
			}
			_, err = f.do(ctx, id, op.SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)).
				SetKey(object.Attrs, format.KeyExtent, r.extent.Encode()).SetKey(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence)))
		}
		if !refused(err) {
			return unlessStale(err)
		}
	}
}
