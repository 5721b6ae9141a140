package fs

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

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
	}
	return f.Stat(ctx, poolRoot(pools[index].ID))
}

// listPools describes no pool, so that one whose PGs are down does not hide the others.
func (f *FS) listPools(ctx context.Context, after string, limit int) (entries []DirEntry, more bool) {
	if after == "" {
		f.refreshPools(ctx)
	}
	for _, pool := range f.store.Pools() {
		if pool.Name > after {
			entries = append(entries, DirEntry{Name: pool.Name, Attr: Attr{ID: poolRoot(pool.ID), Mode: format.TypeDirectory}})
		}
	}
	slices.SortFunc(entries, func(a, b DirEntry) int { return strings.Compare(a.Name, b.Name) })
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
