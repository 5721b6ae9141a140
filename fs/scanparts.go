package fs

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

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
