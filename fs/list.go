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

// ListOptions chooses a page of a directory.
type ListOptions struct {
	// From is the least name wanted, bytewise. It may be any string.
	From string
	// Limit is the most names wanted, and is brought within 1 to 1,024.
	Limit int
	// Xattr, if set, names an extended attribute to read along with each inode.
	Xattr string
}

// Listed is a DirEntry, with the value of the extended attribute that was asked for if it has that.
type Listed struct {
	DirEntry
	Xattr []byte
}

// List returns up to limit names that sort, bytewise, after a given one, and whether there may be more.
// It returns none only at the end. A name that exists throughout a listing appears in it once.
func (f *FS) List(ctx context.Context, dir ID, after string, limit int) (entries []DirEntry, more bool, err error) {
	page, more, err := f.ListPage(ctx, dir, ListOptions{From: after + "\x00", Limit: limit})
	entries = make([]DirEntry, len(page))
	for index := range page {
		entries[index] = page[index].DirEntry
	}
	return entries, more, err
}

// ListPage is List with more choices.
func (f *FS) ListPage(ctx context.Context, dir ID, options ListOptions) (entries []Listed, more bool, err error) {
	from, limit := options.From, min(max(options.Limit, 1), maxListing)
	if len(from) > MaxNameLength {
		from = from[:MaxNameLength] + "\x00"
	}
	if dir == Root {
		entries, more = f.listPools(ctx, from, limit)
		return entries, more, nil
	}
	f.join(ctx, dir)
	defer f.lookIn(dir)()
	if _, err := f.loadDirectory(ctx, dir); err != nil {
		return nil, false, err
	}
	for more = true; more && len(entries) == 0; {
		result, err := f.readNames(ctx, dir, func(op *object.Op) *object.Op { return op.ListKeys(object.Omap, from, limit) })
		if errors.Is(err, ErrStale) && dir.number() == format.RootNumber {
			_, err = f.load(ctx, dir)
		}
		if err != nil {
			return nil, false, err
		}
		page := result.Output(1)
		if entries, err = f.describe(ctx, dir, page.Pairs, options.Xattr); err != nil {
			return nil, false, err
		}
		if more = page.More && len(page.Pairs) > 0; more {
			from = page.Pairs[len(page.Pairs)-1].Key + "\x00"
		}
	}
	return entries, more, nil
}

// describe fetches the inodes of a page of names, all at once.
func (f *FS) describe(ctx context.Context, dir ID, pairs []object.Pair, xattr string) ([]Listed, error) {
	began := time.Now()
	stored := make([]entry, len(pairs))
	calls := make([]store.Call, len(pairs))
	for index, pair := range pairs {
		e, err := parseEntry(slot{dir, pair.Key}, pair.Value)
		if stored[index] = e; err == nil && e.exists() && !e.moving() && !f.inUse(e.id()) {
			op := loadOp()
			if xattr != "" {
				op.GetKey(object.Attrs, format.PrefixXattr+xattr)
			}
			calls[index] = f.start(ctx, e.id(), 0, op)
		}
	}
	entries := make([]Listed, 0, len(pairs))
	for index, e := range stored {
		attr, value, err := f.describeOne(ctx, e, calls[index], began, xattr)
		switch {
		case err == nil:
			entries = append(entries, Listed{DirEntry{e.name, attr, true}, value})
		case errors.Is(err, ErrCorrupt), errors.Is(err, ErrNewer), errors.Is(err, object.ErrIO), errors.Is(err, errLost):
			entries = append(entries, Listed{DirEntry: DirEntry{Name: e.name, Attr: Attr{ID: e.id(), Mode: e.Target.Type}}})
		case !errors.Is(err, ErrNotFound):
			return nil, err
		}
	}
	return entries, nil
}

func (f *FS) describeOne(ctx context.Context, e entry, call store.Call, began time.Time, xattr string) (Attr, []byte, error) {
	if call != nil {
		if result, err := awaitHead(ctx, call); err == nil {
			if r, err := parseLiving(e.id(), result, began); err == nil {
				f.directories.put(e.id(), r)
				f.hints.put(e, uint32(len(r.Links)), nil)
				return r.attr(e.id()), result.Output(loadSteps).Value, nil
			}
		}
	}
	attr, err := f.Lookup(ctx, e.dir, e.name)
	if err != nil || xattr == "" || !attr.HasXattrs {
		return attr, nil, err
	}
	value, err := f.GetXattr(ctx, attr.ID, xattr)
	if errors.Is(err, ErrNoXattr) {
		err = nil
	}
	return attr, value, unlessStale(err)
}
