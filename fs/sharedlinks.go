package fs

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// findShared reads the directories again if a scan has seen a link under more than one name, as a rename can also
// make it do. It keeps no names before that, to save memory.
func (s *scan) findShared(ctx context.Context) error {
	names := make(map[link][]entry)
	for l, balance := range s.unmatched {
		if balance > 0 || len(names) >= MaxProblems {
			continue
		}
		r, _, err := s.fs.loadForDelete(ctx, l.inode)
		if err := s.unlessDamaged(l.inode, "", err); err != nil {
			return err
		}
		if slices.Contains(r.Links, l.id) {
			names[l] = nil
		}
	}
	if len(names) == 0 {
		return nil
	}
	for _, dir := range append([]ID{s.root}, slices.Sorted(maps.Keys(s.parents))...) {
		for pair, err := range s.fs.listKeys(ctx, dir, format.Object(dir.number(), 0), object.Omap, "") {
			if err := s.unlessDamaged(dir, "", err); err != nil {
				return err
			}
			e, _ := parseEntry(slot{dir, pair.Key}, pair.Value)
			l := link{e.id(), e.Target.Link}
			if known, wanted := names[l]; wanted && !e.moving() && len(known) < MaxLinks {
				names[l] = append(known, e)
			}
		}
	}
	for _, all := range names {
		if len(all) > 1 {
			s.suspectShared(ctx, all)
		}
	}
	return nil
}

// suspectShared spares one name: for a directory, one that is in its parent.
func (s *scan) suspectShared(ctx context.Context, all []entry) {
	r, _, _ := s.fs.loadForDelete(ctx, all[0].id())
	spared := all[max(slices.IndexFunc(all, func(e entry) bool { return e.dir.number() == r.Parent }), 0)]
	for _, e := range all {
		if e.slot == spared.slot {
			continue
		}
		s.suspect(suspicion{kind: SharedLink, id: e.dir, name: e.name}, finding{
			detail: fmt.Sprintf("inode %x counts this name and %q in inode %x as one", e.id().number(), spared.name, spared.dir.number()),
			state:  string(e.raw) + string(spared.raw),
			repair: func(ctx context.Context) error { return s.fs.unshare(ctx, e, spared) },
		})
		// Removing the name settles that too.
		s.mu.Lock()
		delete(s.found, suspicion{kind: WrongParent, id: e.dir, name: e.name})
		s.mu.Unlock()
	}
}

func (f *FS) unshare(ctx context.Context, e, spared entry) error {
	if now, err := f.readEntry(ctx, spared.slot); err != nil || !bytes.Equal(now.raw, spared.raw) {
		return cmp.Or(err, error(object.ErrGuard))
	}
	if e.isDirectory() {
		return f.dropName(ctx, e)
	}
	return f.bookmarked(ctx, e.id(), func() error {
		return f.tryLink(ctx, e.id(), e.slot, func(target format.Target) error {
			return f.rewrite(ctx, edit{names: replacing(e, plainEntry(e.slot, target)), quiet: true})
		})
	})
}
