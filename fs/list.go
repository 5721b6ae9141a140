package fs

import (
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

const (
	// maxListing bounds the entries of one List, and so the inodes that it fetches at once.
	maxListing = 1024
	// pageLifetime is how long what one page read may serve the next. rm lists each directory twice.
	pageLifetime = cacheLifetime / 4
)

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
	// NamesOnly leaves entries undescribed, which spares reading their inodes.
	NamesOnly bool
	// Fits, if set, is shown the names in order, and ends the page before one that it refuses, unless that is the first.
	Fits func(name string) bool
	// Cached is for a front end that keeps attributes for a second anyway. The page may use what the last one read
	// a moment ago, and LookupCached follows it.
	Cached bool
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
	if dir.listsSnapshots() {
		return f.listSnapshots(ctx, dir.pool(), from, limit)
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
		for index, pair := range page.Pairs {
			if options.Fits != nil && !options.Fits(pair.Key) && index > 0 {
				page.Pairs, page.More = page.Pairs[:index], true
				break
			}
		}
		if entries, err = f.describe(ctx, dir, page.Pairs, options); err != nil {
			return nil, false, err
		}
		if more = page.More && len(page.Pairs) > 0; more {
			from = page.Pairs[len(page.Pairs)-1].Key + "\x00"
		}
	}
	if options.Cached && len(entries) > 0 {
		names := make([]listedName, len(entries))
		for index, e := range entries {
			names[index] = listedName{name: e.Name, id: e.Attr.ID}
		}
		f.lookahead.follow(dir, options.From, names)
	}
	return entries, more, nil
}

// describe fetches the inodes of a page of names, all at once. The transport sends each OSD its share together.
func (f *FS) describe(ctx context.Context, dir ID, pairs []object.Pair, options ListOptions) ([]Listed, error) {
	certain := func(entry) bool { return false }
	if options.NamesOnly {
		certain = f.certainNames(ctx, dir)
	}
	var before, page map[ID]sighted
	var counts *changeCounts
	if a := &f.lookahead; options.Cached && options.Xattr == "" {
		a.mu.Lock()
		before, page, counts = a.page, make(map[ID]sighted), a.counts()
		a.mu.Unlock()
	}
	entries, loads := make([]Listed, len(pairs)), make([]inodeLoad, len(pairs))
	for index, pair := range pairs {
		e, _ := parseEntry(slot{dir, pair.Key}, pair.Value)
		entries[index].DirEntry = DirEntry{Name: e.name, Attr: Attr{ID: e.id(), Mode: e.Target.Type}}
		var count uint32
		if counts != nil {
			count = counts.ofInode(e.id()).Load()
		}
		switch seen := before[e.id()]; {
		case certain(e):
		case time.Since(seen.read) < pageLifetime && seen.count == count && !e.moving() && !f.inUse(e.id()):
			entries[index].Attr, entries[index].Described = seen.attr(e.id()), true
		default:
			loads[index] = f.startLoad(ctx, e, options.Xattr)
			loads[index].count = count
		}
	}
	var failure error
	for index, load := range loads {
		listed := &entries[index]
		// Even after a failure each call is waited for, since that is what cancels it.
		if r, value, found := f.finishLoad(ctx, load); found {
			if listed.Attr, listed.Described, listed.Xattr = r.attr(load.id()), true, value; page != nil {
				page[load.id()] = sighted{r, load.count}
			}
		} else if load.name != "" && failure == nil {
			failure = f.describeSlowly(ctx, dir, listed, options.Xattr)
		}
	}
	if a := &f.lookahead; page != nil {
		a.mu.Lock()
		a.page = page
		a.mu.Unlock()
	}
	return slices.DeleteFunc(entries, func(e Listed) bool { return e.Name == "" }), failure
}

// certainNames returns a test of whether an entry that has just been read is sure to have an inode. One that was
// stored together with its inode may lack that for as long as the inode has a bookmark.
func (f *FS) certainNames(ctx context.Context, dir ID) func(entry) bool {
	brief, cancel := context.WithTimeout(ctx, recallTimeout)
	defer cancel()
	result, err := f.register(brief, dir, object.NewOp().ListKeys(object.Omap, "", keyPage))
	unknown := unlessStale(err) != nil || result.Output(0).More
	var blocks []span
	for _, pair := range result.Output(0).Pairs {
		inodes, err := parseBookmark(dir, pair.Value)
		if unknown = unknown || err != nil; inodes != spanOf(inodes.first) {
			blocks = append(blocks, inodes)
		}
	}
	return func(e entry) bool {
		return !unknown && e.exists() && !e.moving() && !slices.ContainsFunc(blocks, func(block span) bool { return block.holds(e.id()) })
	}
}

// inodeLoad is the read of an entry's inode. It has no call if that would not be enough to describe the entry.
type inodeLoad struct {
	entry
	call  store.Call
	began time.Time
	count uint32
}

func (f *FS) startLoad(ctx context.Context, e entry, xattr string) inodeLoad {
	load := inodeLoad{entry: e, began: time.Now()}
	if e.exists() && !e.moving() && !f.inUse(e.id()) {
		op := loadOp()
		if xattr != "" {
			op.GetKey(object.Attrs, format.PrefixXattr+xattr)
		}
		load.call = f.start(ctx, e.id(), 0, op)
	}
	return load
}

func (f *FS) finishLoad(ctx context.Context, load inodeLoad) (r record, xattr []byte, found bool) {
	if load.call == nil {
		return r, nil, false
	}
	result, err := awaitHead(ctx, load.call)
	if err == nil {
		r, err = parseLiving(load.id(), result, load.began)
	}
	if err != nil || r.pending != nil && f.isPast() {
		return r, nil, false
	}
	f.directories.put(load.id(), r)
	f.hints.put(load.entry, &r, nil)
	return r, result.Output(loadSteps).Value, true
}

// describeSlowly leaves a damaged entry undescribed, and takes the name from one that is gone.
func (f *FS) describeSlowly(ctx context.Context, dir ID, listed *Listed, xattr string) error {
	attr, err := f.Lookup(ctx, dir, listed.Name)
	if err == nil && xattr != "" && attr.HasXattrs {
		if listed.Xattr, err = f.GetXattr(ctx, attr.ID, xattr); errors.Is(err, ErrNoXattr) || absent(err) {
			err = nil
		}
	}
	switch {
	case err == nil:
		listed.Attr, listed.Described = attr, true
	case errors.Is(err, ErrNotFound):
		listed.Name = ""
	case !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrNewer) && !errors.Is(err, object.ErrIO) && !errors.Is(err, errLost):
		return err
	}
	return nil
}
