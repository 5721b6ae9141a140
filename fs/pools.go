package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// monitorTimeout bounds a question to the monitors, since files stay usable without a quorum.
const monitorTimeout = 2 * time.Second

func poolRoot(pool osdmap.PoolID) ID { return ID(pool)<<format.NumberBits | format.RootNumber }

// refreshPools asks for the newest map. If that fails, the pools already known are the best answer.
func (f *FS) refreshPools(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	if err := f.store.Refresh(ctx); err != nil {
		f.logger.Debug("the list of pools may be out of date", "error", err)
	}
}

// FindPool returns the top directory of the pool with a name. Unlike Lookup it touches nothing in the pool.
func (f *FS) FindPool(ctx context.Context, name string) (ID, error) {
	for _, last := range []bool{false, true} {
		pools := f.store.Pools()
		if index := slices.IndexFunc(pools, func(pool store.Pool) bool { return pool.Name == name }); index >= 0 {
			if pools[index].ID > maxPoolID {
				return 0, ErrNoNumbers
			}
			return poolRoot(pools[index].ID), nil
		}
		if !last {
			f.refreshPools(ctx)
		}
	}
	return 0, ErrNotFound
}

func (f *FS) lookupPool(ctx context.Context, name string) (Attr, error) {
	named := func(pool store.Pool) bool { return pool.Name == name }
	if !slices.ContainsFunc(f.store.Pools(), named) {
		f.refreshPools(ctx)
	}
	pools := f.store.Pools()
	index := slices.IndexFunc(pools, named)
	switch {
	case index < 0:
		return Attr{}, ErrNotFound
	case pools[index].ID > maxPoolID:
		return Attr{}, fmt.Errorf("%w: pool %q has an id above %d", ErrNoNumbers, name, maxPoolID)
	case f.InSnapshot(poolRoot(pools[index].ID)):
		return Attr{}, fmt.Errorf("%w: those of pool %q are in use for a snapshot until the next mount", ErrNoNumbers, name)
	}
	return f.Stat(ctx, poolRoot(pools[index].ID))
}

// makePool makes a pool with the defaults, whose top directory has a spec's owner and permissions.
func (f *FS) makePool(ctx context.Context, name string, spec Spec) (Attr, error) {
	switch {
	case f.readOnly:
		return Attr{}, ErrReadOnly
	case len(name) > osdmap.MaxPoolName:
		return Attr{}, ErrNameTooLong
	case checkName(name) != nil || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return Attr{}, fmt.Errorf("%w: a pool's name is UTF-8 with no control character", ErrInvalid)
	}
	pool, err := f.store.CreatePool(ctx, name)
	switch {
	case errors.Is(err, osdmap.ErrPoolExists):
		return Attr{}, ErrExists
	case err != nil:
		return Attr{}, fmt.Errorf("make pool %q: %w", name, err)
	case pool > maxPoolID:
		return f.lookupPool(ctx, name)
	}
	return f.SetAttr(ctx, poolRoot(pool), Change{Mode: &spec.Mode, UID: &spec.UID, GID: &spec.GID})
}

// removePool seals a pool's top directory, so that no file can be made there, and then has the monitors remove
// the pool. They do so only while the session is live, so others may unseal once it has ended.
func (f *FS) removePool(ctx context.Context, name string) error {
	if f.readOnly {
		return ErrReadOnly
	}
	f.refreshPools(ctx)
	root, err := f.lookupPool(ctx, name)
	if err != nil {
		return err
	}
	return f.change(ctx, root.ID, func(ctx context.Context) error {
		// A seal that an interrupted caller left behind would last as long as the session.
		return f.detach(ctx, boundSession(ctx), func(ctx context.Context) error {
			for {
				if _, err := f.load(ctx, root.ID); err != nil {
					return err
				}
				if err := f.tryRemovePool(ctx, root.ID); !refused(err) {
					return err
				}
			}
		})
	})
}

func (f *FS) tryRemovePool(ctx context.Context, root ID) error {
	s, sealed := boundSession(ctx), false
	var objection error
	err := f.whileSealed(ctx, root, newHold(ctx, slot{}), func() error {
		sealed = true
		if objection = f.checkUnused(ctx, root); objection == nil {
			objection = f.checkUndamaged(ctx, root)
		}
		if objection != nil {
			return ErrNotEmpty
		}
		err := s.RemovePool(ctx, root.pool())
		if errors.Is(err, osdmap.ErrSnapshotExists) {
			err = fmt.Errorf("%w: %w", ErrNotEmpty, err)
		}
		return err
	})
	if f.directories.forget(root); sealed && !settled(err) {
		// The pool may yet be removed, or be left sealed. The session's end settles both.
		s.end()
	}
	return cmp.Or(objection, err)
}

// checkUndamaged fails if a pool with no names may have files that have lost theirs.
func (f *FS) checkUndamaged(ctx context.Context, root ID) error {
	_, found, err := f.findFaults(ctx, root, CheckOptions{})
	for fault := range found {
		if fault.kind == Nameless || fault.kind == Cycle || fault.kind == Unreadable {
			f.logger.Warn("a pool that looks empty has files with no path; `shoal fsck` describes them", "pool", root.pool())
			return fmt.Errorf("%w: the pool has files with no path", ErrNotEmpty)
		}
	}
	return err
}

// checkUnused fails if a pool with no names has snapshots, raw objects or a file that is still open.
func (f *FS) checkUnused(ctx context.Context, root ID) error {
	if f.refreshPools(ctx); len(f.views.named(root.pool())) > 0 {
		return fmt.Errorf("%w: the pool has snapshots", ErrNotEmpty)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxInquiry)
	for name, err := range f.store.Objects(ctx, root.pool()) {
		if err == nil && name.Namespace != format.Namespace {
			err = fmt.Errorf("%w: the pool has raw objects", ErrNotEmpty)
		}
		if err != nil {
			return cmp.Or(group.Wait(), err)
		}
		if number, index, valid := format.ParseObject(name.Name); valid && index == 0 && number != format.RootNumber {
			group.Go(func() error {
				open, _, err := f.askOthers(ctx, root.sibling(number))
				if open || f.hasOpen(ctx, root.sibling(number)) {
					err = fmt.Errorf("%w: a removed file is still open", ErrNotEmpty)
				}
				return err
			})
		}
	}
	return group.Wait()
}

// listPools describes no pool, so that one whose PGs are down does not hide the others.
func (f *FS) listPools(ctx context.Context, from string, limit int) (entries []Listed, more bool) {
	if from <= "\x00" {
		f.refreshPools(ctx)
	}
	for _, pool := range f.store.Pools() {
		if pool.Name >= from {
			entries = append(entries, Listed{DirEntry: DirEntry{Name: pool.Name, Attr: Attr{ID: poolRoot(pool.ID), Mode: format.TypeDirectory}}})
		}
	}
	slices.SortFunc(entries, func(a, b Listed) int { return strings.Compare(a.Name, b.Name) })
	return entries[:min(limit, len(entries))], len(entries) > limit
}

// Usage is space as files see it: one copy is counted.
type Usage struct{ UsedBytes, AvailableBytes int64 }

// usageCache keeps the last answer for each pool, for when the monitors give none.
type usageCache struct {
	mu    sync.Mutex
	pools map[osdmap.PoolID]Usage
}

// Usage returns the space of the pool that holds an inode. For Root it is what all pools use, and the most
// that any could still take. Without a quorum it is the last figure known, or zero.
func (f *FS) Usage(ctx context.Context, id ID) Usage {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	if in, known := f.views.find(id.pool()); known {
		id = poolRoot(in.pool)
	}
	var total Usage
	for _, pool := range f.store.Pools() {
		if id != Root && id.pool() != pool.ID {
			continue
		}
		used, available, err := f.store.Usage(ctx, pool.ID)
		f.usage.mu.Lock()
		if err == nil {
			putBounded(&f.usage.pools, osdmap.MaxPools, pool.ID, Usage{max(used, 0), max(available, 0)})
		}
		known := f.usage.pools[pool.ID]
		f.usage.mu.Unlock()
		total = Usage{total.UsedBytes + known.UsedBytes, max(total.AvailableBytes, known.AvailableBytes)}
	}
	return total
}
