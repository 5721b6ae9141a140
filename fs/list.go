package fs

import (
	"context"
	"errors"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// maxListing bounds the entries of one List, and so the inodes that it fetches at once.
const maxListing = 1024

// DirEntry is a name in a listing.
type DirEntry struct {
	Name string
	// Attr has only ID and the type in Mode unless Described is set. Lookup then gives the rest, or the
	// reason that it cannot be had.
	Attr      Attr
	Described bool
}

// List returns up to limit names that sort, bytewise, after a given one, and whether there may be more.
// It returns none only at the end. A name that exists throughout a listing appears in it once.
func (f *FS) List(ctx context.Context, dir ID, after string, limit int) (entries []DirEntry, more bool, err error) {
	limit = min(max(limit, 1), maxListing)
	if dir == Root {
		entries, more = f.listPools(ctx, after, limit)
		return entries, more, nil
	}
	f.join(ctx, dir)
	defer f.lookIn(dir)()
	if _, err := f.loadDirectory(ctx, dir); err != nil {
		return nil, false, err
	}
	for more = true; more && len(entries) == 0; {
		result, err := f.readNames(ctx, dir, func(op *object.Op) *object.Op { return op.ListKeys(object.Omap, after+"\x00", limit) })
		if errors.Is(err, ErrStale) && dir.number() == format.RootNumber {
			_, err = f.load(ctx, dir)
		}
		if err != nil {
			return nil, false, err
		}
		page := result.Output(1)
		if entries, err = f.describe(ctx, dir, page.Pairs); err != nil {
			return nil, false, err
		}
		if more = page.More && len(page.Pairs) > 0; more {
			after = page.Pairs[len(page.Pairs)-1].Key
		}
	}
	return entries, more, nil
}

// describe fetches the inodes of a page of names, all at once.
func (f *FS) describe(ctx context.Context, dir ID, pairs []object.Pair) ([]DirEntry, error) {
	began := time.Now()
	stored := make([]entry, len(pairs))
	calls := make([]store.Call, len(pairs))
	for index, pair := range pairs {
		e, err := parseEntry(slot{dir, pair.Key}, pair.Value)
		if stored[index] = e; err == nil && e.exists() && !e.moving() && !f.inUse(e.id()) {
			calls[index] = f.start(ctx, e.id(), 0, loadOp())
		}
	}
	entries := make([]DirEntry, 0, len(pairs))
	for index, e := range stored {
		attr, err := f.describeOne(ctx, e, calls[index], began)
		switch {
		case err == nil:
			entries = append(entries, DirEntry{e.name, attr, true})
		case errors.Is(err, ErrCorrupt), errors.Is(err, ErrNewer), errors.Is(err, object.ErrIO), errors.Is(err, errLost):
			entries = append(entries, DirEntry{Name: e.name, Attr: Attr{ID: e.id(), Mode: e.Target.Type}})
		case !errors.Is(err, ErrNotFound):
			return nil, err
		}
	}
	return entries, nil
}

func (f *FS) describeOne(ctx context.Context, e entry, call store.Call, began time.Time) (Attr, error) {
	if call != nil {
		if result, err := awaitHead(ctx, call); err == nil {
			if r, err := parseLiving(e.id(), result, began); err == nil {
				f.directories.put(e.id(), r)
				f.hints.put(e, uint32(len(r.Links)), nil)
				return r.attr(e.id()), nil
			}
		}
	}
	return f.Lookup(ctx, e.dir, e.name)
}
