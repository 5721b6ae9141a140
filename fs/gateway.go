package fs

import (
	"cmp"
	"context"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/fs/internal/store"
)

// Pool returns the pool that an inode is in.
func (id ID) Pool() osdmap.PoolID { return id.pool() }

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

// RmdirIf is Rmdir within a pool, but fails with ErrNotEmpty unless removable agrees. That is asked once the
// directory is closed to new names, so it sees every change that an AwaitRmdir has followed.
func (f *FS) RmdirIf(ctx context.Context, dir ID, name string, removable func(ID) (bool, error)) error {
	if err := f.checkChange(dir, name); err != nil {
		return err
	}
	return f.change(ctx, dir, func(ctx context.Context) error {
		for {
			e, err := f.existingEntry(ctx, slot{dir, name})
			if err == nil && !e.isDirectory() {
				err = ErrNotDirectory
			}
			if err != nil {
				return err
			}
			err = f.whileSealed(ctx, e.id(), newHold(ctx, e.slot), func() error {
				if agreed, err := removable(e.id()); !agreed {
					return cmp.Or(err, ErrNotEmpty)
				}
				return f.removeEntry(ctx, e)
			})
			if !refused(err) {
				return err
			}
		}
	})
}

// AwaitRmdir returns when no removal of a directory is under way. The error is ErrStale if one has succeeded.
func (f *FS) AwaitRmdir(ctx context.Context, dir ID) error {
	return f.change(ctx, dir, func(ctx context.Context) error {
		if err := f.breakSeal(ctx, dir); err != nil {
			return err
		}
		_, err := f.load(ctx, dir)
		return err
	})
}
