package fs

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// SnapshotDirectory is the name, in the top directory of a pool, under which Resolve finds the pool's snapshots.
const SnapshotDirectory = ".snap"

// commitTimeout is how long clients have to store their batches before a snapshot is taken without them.
const commitTimeout = 2 * time.Second

// ErrSnapshotRemoved means that an ID is in a snapshot that no longer exists.
var ErrSnapshotRemoved = errors.New("the snapshot has been removed")

// listsSnapshots reports whether an ID is a pool's SnapshotDirectory, which has a number that no inode does.
func (id ID) listsSnapshots() bool { return id != 0 && id.number() == 0 }

// InSnapshot reports whether an ID is a pool's SnapshotDirectory, or lies under it.
func (f *FS) InSnapshot(id ID) bool {
	_, known := f.views.find(id.pool())
	return known || id.listsSnapshots()
}

// For returns the FS on which to use an ID that came from Resolve: f itself, or a read-only one for what is in
// a snapshot. That shares the memory of f, and is closed with it.
func (f *FS) For(id ID) *FS {
	if f.isPast() || !f.InSnapshot(id) {
		return f
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.past == nil {
		f.past = newFS(f.views, Options{ReadOnly: true, Logger: f.logger})
		f.past.views, f.past.started, f.past.memory, f.past.aheadMemory = f.views, f.started, f.memory, f.aheadMemory
		if f.past.closed = f.closed; f.closed {
			f.past.end()
		} else {
			f.past.begin()
		}
	}
	return f.past
}

// isPast reports whether this is the FS that For returns for snapshots.
func (f *FS) isPast() bool { return f.store == store.Store(f.views) }

// Resolve is Lookup, but also finds a pool's SnapshotDirectory, unless a stored entry has that name, and all that is
// under it. No listing has that directory. An ID under it is unlike those of the pool, and is to be used through For.
func (f *FS) Resolve(ctx context.Context, dir ID, name string) (Attr, error) {
	if name != SnapshotDirectory || dir == Root || dir.number() != format.RootNumber || f.InSnapshot(dir) {
		return f.For(dir).Lookup(ctx, dir, name)
	}
	// This look recalls no lease, so a stuck client does not keep others from the snapshots.
	result, err := f.do(direct(ctx), dir, object.NewOp().GetKey(object.Omap, name))
	if errors.Is(err, ErrStale) {
		_, err = f.load(ctx, dir)
	}
	if err != nil {
		return Attr{}, err
	}
	if result.Output(0).Found {
		if attr, err := f.Lookup(ctx, dir, name); !errors.Is(err, ErrNotFound) {
			return attr, err
		}
	}
	return f.For(dir.sibling(0)).Stat(ctx, dir.sibling(0))
}

// lookupSnapshot asks the monitors only if what was last heard of a name leads nowhere.
func (f *FS) lookupSnapshot(ctx context.Context, pool osdmap.PoolID, name string) (Attr, error) {
	for refreshed := false; ; refreshed = true {
		all := f.views.named(pool)
		if index := slices.IndexFunc(all, func(s osdmap.Snapshot) bool { return s.Name == name }); index >= 0 {
			top, err := f.views.topOf(all[index])
			if err == nil {
				_, err = f.load(ctx, top)
			}
			if err == nil {
				return f.Stat(ctx, top)
			}
			if !errors.Is(err, ErrSnapshotRemoved) {
				return Attr{}, err
			}
		}
		if refreshed {
			return Attr{}, ErrNotFound
		}
		f.refreshPools(ctx)
	}
}

// listSnapshots is listPools for a SnapshotDirectory.
func (f *FS) listSnapshots(ctx context.Context, pool osdmap.PoolID, from string, limit int) (entries []Listed, more bool, err error) {
	if from <= "\x00" {
		f.refreshPools(ctx)
	}
	all := slices.DeleteFunc(f.views.named(pool), func(s osdmap.Snapshot) bool { return s.Name < from })
	slices.SortFunc(all, func(a, b osdmap.Snapshot) int { return strings.Compare(a.Name, b.Name) })
	for _, s := range all[:min(limit, len(all))] {
		top, err := f.views.topOf(s)
		if err != nil {
			return nil, false, err
		}
		entries = append(entries, Listed{DirEntry: DirEntry{Name: s.Name, Attr: Attr{ID: top, Mode: format.TypeDirectory}}})
	}
	return entries, len(all) > limit, nil
}

// statPast is Stat in a snapshot. Nobody will finish an append there, so the size must be what a reader finds.
func (f *FS) statPast(ctx context.Context, id ID) (Attr, error) {
	r, err := f.loadCached(ctx, id)
	if err == nil && r.pending != nil {
		r, err = f.settleAppend(ctx, id, r)
	}
	attr := r.attr(id)
	if in, known := f.views.find(id.pool()); known && id.number() == format.RootNumber {
		attr.Parent = poolRoot(in.pool).sibling(0)
	}
	return attr, err
}

// StoreBatches asks all clients of a pool to store the changes of names and attributes that they have put off, so
// that a snapshot taken next has them. It waits briefly, and returns how many clients did not answer.
func StoreBatches(ctx context.Context, c *client.Client, pool osdmap.PoolID) (silent int, err error) {
	return storeBatches(ctx, store.Cluster(c), pool)
}

func storeBatches(ctx context.Context, objects store.Store, pool osdmap.PoolID) (silent int, err error) {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout+recallTimeout)
	defer cancel()
	notified, err := objects.Notify(ctx, pool, format.Register, format.Encode(format.Question{Commit: true}), commitTimeout)
	if err != nil {
		return 0, unlessStale(staleIfGone(err))
	}
	return len(notified.Silent), nil
}

func (f *FS) answerCommit(root ID) {
	ctx, cancel := context.WithTimeout(f.life, commitTimeout)
	defer cancel()
	_ = f.commitPool(ctx, root)
}
