package volume

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"shoal/fs"
)

// owners tells apart the holders in one process.
var owners atomic.Uint64

// hold opens the volume with its lock. Waiting, if set, is called once if another has that.
func (v Volume) hold(ctx context.Context, options fs.OpenOptions, waiting func()) (*fs.File, error) {
	if v.ReadOnly {
		return nil, fmt.Errorf("%w: a snapshot cannot be changed", fs.ErrReadOnly)
	}
	file, _, err := v.files.Open(ctx, v.ID, options)
	if err != nil {
		return nil, err
	}
	lock := exclusive()
	if _, err = file.TryLock(ctx, lock); errors.Is(err, fs.ErrLocked) {
		if waiting != nil {
			waiting()
		}
		giveUp := make(chan struct{})
		defer time.AfterFunc(LockPatience, func() { close(giveUp) }).Stop()
		_, err = file.WaitLock(ctx, lock, giveUp)
	}
	if errors.Is(err, fs.ErrLocked) {
		err = ErrInUse
	}
	if err == nil {
		err = v.CheckNamed(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close(ctx))
	}
	return file, nil
}

// CheckNamed fails if the volume's name no longer leads to it. It is for whoever has just got the lock: the last holder
// may have removed the volume, and what is written to a file with no name is lost.
func (v Volume) CheckNamed(ctx context.Context) error {
	attr, err := v.files.Lookup(ctx, v.dir, v.entry)
	if errors.Is(err, fs.ErrNotFound) || err == nil && attr.ID != v.ID {
		return ErrReplaced
	}
	return err
}

func exclusive() fs.Lock { return fs.Lock{Kind: fs.Exclusive, Whole: true, Owner: owners.Add(1)} }

// alone makes a change while nobody else holds the volume.
func (v Volume) alone(ctx context.Context, waiting func(), change func(*fs.File) error) error {
	file, err := v.hold(ctx, fs.OpenOptions{Write: true}, waiting)
	if err != nil {
		return v.failed(err)
	}
	return v.failed(errors.Join(change(file), file.Close(ctx)))
}

// Grow makes the volume at least so large. It may be in use.
func (v Volume) Grow(ctx context.Context, size int64) error {
	if v.ReadOnly {
		return v.failed(fs.ErrReadOnly)
	}
	file, _, err := v.files.Open(ctx, v.ID, fs.OpenOptions{Write: true})
	if err != nil {
		return v.failed(err)
	}
	return v.failed(errors.Join(file.Grow(ctx, size), file.Close(ctx)))
}

// Shrink cuts the volume off at a size. Like Remove and Rollback, it fails with ErrInUse unless the volume is
// free within LockPatience, and calls waiting, if that is set, when it begins to wait.
func (v Volume) Shrink(ctx context.Context, size int64, waiting func()) error {
	return v.alone(ctx, waiting, func(file *fs.File) error {
		_, err := file.Truncate(ctx, size)
		return err
	})
}

// Remove takes the volume's name away. Its data and snapshots go with its last name.
func (v Volume) Remove(ctx context.Context, waiting func()) error {
	return v.alone(ctx, waiting, func(*fs.File) error { return v.files.UnlinkIf(ctx, v.dir, v.entry, v.ID) })
}

// Rollback gives the volume the content and size that it had at one of its snapshots.
func (v Volume) Rollback(ctx context.Context, snapshot string, waiting func()) error {
	return v.alone(ctx, waiting, func(file *fs.File) error { return file.Rollback(ctx, snapshot) })
}
