package fs

import (
	"context"
	"fmt"
	"maps"
	"slices"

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

// wholesOf takes objects by inode, and returns those of parts by the joined file. It passes over what is slow to read.
func (f *FS) wholesOf(ctx context.Context, root ID, objects map[uint64][]object.Name) map[uint64][]object.Name {
	ctx, cancel := context.WithTimeout(ctx, pagePatience)
	defer cancel()
	inodes := slices.Collect(maps.Keys(objects))
	found := make([]uint64, len(inodes))
	_ = forEach(ctx, len(inodes), func(ctx context.Context, at int) error {
		r, _, _ := f.loadForDelete(ctx, root.sibling(inodes[at]))
		found[at] = r.Whole
		return nil
	})
	wholes := make(map[uint64][]object.Name)
	for at, whole := range found {
		if whole != 0 {
			wholes[whole] = append(wholes[whole], objects[inodes[at]]...)
		}
	}
	return wholes
}

// visitPart checks that the file which a part belongs to exists.
func (s *scan) visitPart(ctx context.Context, id ID, r record) error {
	f, whole := s.fs, id.sibling(r.Whole)
	if _, _, err := f.loadForDelete(ctx, whole); !absent(err) {
		return s.unlessDamaged(whole, "", err)
	}
	s.suspect(suspicion{kind: Stray, id: id}, finding{
		detail: fmt.Sprintf("it is a part of inode %x, which does not exist", r.Whole), state: r.version.String(),
		repair: func(ctx context.Context) error { return f.releasePart(ctx, id, whole, new(record)) },
	})
	return nil
}

// visitJoined checks that a joined file with a name has all its parts.
func (s *scan) visitJoined(ctx context.Context, id ID, r record) error {
	runs, err := s.fs.loadRuns(ctx, id, &r)
	if err != nil {
		return err
	}
	parts := runs.Parts()
	return forEach(ctx, len(parts), func(ctx context.Context, at int) error {
		part := id.sibling(parts[at])
		found, _, err := s.fs.loadForDelete(ctx, part)
		if absent(err) || err == nil && (found.Dead || found.Whole != id.number()) {
			s.mu.Lock()
			s.lostParts[part] = true
			s.mu.Unlock()
			s.suspect(suspicion{kind: Unreadable, id: id, link: parts[at]}, finding{
				detail: fmt.Sprintf("its part %d, inode %x, is missing", at+1, parts[at]), state: r.version.String(),
			})
		}
		return s.unlessDamaged(part, "", err)
	})
}

// spareLostParts takes back the findings that the objects of a missing part belong to no file. Its joined file still
// reads them.
func (s *scan) spareLostParts() {
	maps.DeleteFunc(s.found, func(key suspicion, _ finding) bool { return key.kind == Stray && key.index > 0 && s.lostParts[key.id] })
}

// isClaimedByWhole reports whether an object that its own inode does not claim is one that a joined file has written.
func (f *FS) isClaimedByWhole(ctx context.Context, id ID, index int64) (bool, error) {
	r, _, err := f.loadForDelete(ctx, id)
	if err != nil || r.Whole == 0 {
		return false, err
	}
	whole := id.sibling(r.Whole)
	if r, _, err = f.loadForDelete(ctx, whole); err != nil || !r.joined() {
		return false, unlessStale(err)
	}
	runs, err := f.loadRuns(ctx, whole, &r)
	if err != nil {
		return false, err
	}
	at := slices.Index(runs.Parts(), id.number())
	if at < 0 || runs.Base(at)+index >= runs.Base(at+1) {
		return false, nil
	}
	result, err := f.do(ctx, whole, object.NewOp().GetKey(object.Omap, format.GroupOf(runs.Base(at)+index).Key()))
	return result.Output(0).Found, err
}
