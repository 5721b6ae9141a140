package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"shoal/cluster/object"
	"shoal/fs"
)

var zeros [1 << 20]byte

// OpenOptions says how a Disk will be used.
type OpenOptions struct {
	// ReadOnly takes no lock. It must be set for a snapshot.
	ReadOnly bool
}

// Disk is an open volume. Each change is durable when it returns, so a failed one harms no other, and a Disk goes
// on working after it. It is safe for concurrent use.
type Disk struct {
	volume Volume
	// mu is held for reading by each call, and for writing while the files are replaced.
	mu sync.RWMutex
	// reader holds the lock, which so outlives a writer that has failed. A read-only Disk has no writer.
	reader, writer *fs.File
	fenced         atomic.Bool
}

// Open opens a volume. Unless that is read-only, it fails with ErrInUse if another holds it beyond LockPatience.
func (v Volume) Open(ctx context.Context, options OpenOptions) (d *Disk, err error) {
	d = &Disk{volume: v}
	switch {
	case !options.ReadOnly:
		if d.reader, err = v.hold(ctx, fs.OpenOptions{}, nil); err != nil {
			break
		}
		if d.writer, _, err = v.files.Open(ctx, v.ID, fs.OpenOptions{Write: true}); err != nil {
			err = errors.Join(err, d.reader.Close(ctx))
		} else if err = d.Confirm(ctx); err != nil {
			// A writer that was opened after the lock was lost would not fail with it.
			_ = d.Close(ctx)
			return nil, err
		}
	case v.Snapshot != "":
		d.reader, _, err = v.files.OpenFileSnapshot(ctx, v.ID, v.Snapshot)
	default:
		d.reader, _, err = v.files.Open(ctx, v.ID, fs.OpenOptions{})
	}
	if err != nil {
		return nil, v.failed(err)
	}
	return d, nil
}

// Close lets another writer have the volume.
func (d *Disk) Close(ctx context.Context) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.writer != nil {
		err = d.writer.Close(ctx)
	}
	return errors.Join(err, d.reader.Close(ctx))
}

// Fenced reports whether the Disk has lost the volume for good. Every call then fails with ErrFenced.
func (d *Disk) Fenced() bool { return d.fenced.Load() }

// Confirm makes sure that the Disk still has its lock, or takes it again as any call would.
func (d *Disk) Confirm(ctx context.Context) error {
	_, err := d.Read(ctx, 0, 0)
	return err
}

// Size returns the size as it is now.
func (d *Disk) Size(ctx context.Context) (int64, error) {
	if d.volume.Snapshot != "" {
		return d.volume.Size, nil
	}
	attr, err := d.volume.files.Stat(ctx, d.volume.ID)
	return attr.Size, err
}

// Read lends exactly length bytes, of which there may be up to 8 MiB.
func (d *Disk) Read(ctx context.Context, offset int64, length int) (data *fs.Data, err error) {
	err = d.do(ctx, false, func() (err error) {
		if data, err = d.reader.Read(ctx, offset, length); err == nil && data.Len() < length {
			data.Release()
			err = fmt.Errorf("%w: a program that took no lock has cut the volume short", fs.ErrPastEnd)
		}
		return err
	})
	return data, err
}

// Extents lists the parts of a range that are not holes.
func (d *Disk) Extents(ctx context.Context, offset, length int64) (extents []fs.Extent, err error) {
	err = d.do(ctx, false, func() (err error) {
		extents, err = d.reader.Extents(ctx, offset, length)
		return err
	})
	return extents, err
}

// Write stores data.
func (d *Disk) Write(ctx context.Context, data []byte, offset int64) error {
	return d.do(ctx, true, func() error {
		if err := d.writer.WriteAt(ctx, data, offset); err != nil {
			return err
		}
		return d.writer.SyncData(ctx)
	})
}

// WriteZeros stores zeros that take space.
func (d *Disk) WriteZeros(ctx context.Context, offset, length int64) error {
	return d.do(ctx, true, func() error {
		for done := int64(0); done < length; done += int64(len(zeros)) {
			if err := d.writer.WriteAt(ctx, zeros[:min(length-done, int64(len(zeros)))], offset+done); err != nil {
				return err
			}
		}
		return d.writer.SyncData(ctx)
	})
}

// Discard makes a range read as zeros, and returns its space.
func (d *Disk) Discard(ctx context.Context, offset, length int64) error {
	return d.do(ctx, true, func() error { return d.writer.PunchHole(ctx, offset, length) })
}

// do runs a call, and runs it again if it failed only because a session ended.
func (d *Disk) do(ctx context.Context, changes bool, call func() error) error {
	for !d.Fenced() {
		d.mu.RLock()
		writer, err := d.writer, fs.ErrReadOnly
		if writer != nil || !changes {
			err = call()
		}
		d.mu.RUnlock()
		lapsed := errors.Is(err, object.ErrFenced)
		if err == nil || writer == nil || ctx.Err() != nil || !changes && !lapsed {
			return err
		}
		if trouble := d.reopen(ctx, writer); trouble != nil || !lapsed {
			return cmp.Or(trouble, err)
		}
	}
	return d.volume.failed(ErrFenced)
}

// reopen replaces a writer that has failed, as a File does for good.
func (d *Disk) reopen(ctx context.Context, failed *fs.File) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.writer != failed || d.Fenced() {
		return nil
	}
	writer, _, err := d.volume.files.Open(ctx, d.volume.ID, fs.OpenOptions{Write: true})
	if err != nil {
		return err
	}
	// The lock is looked at only now: if it is lost later, the new writer fails with it.
	if _, err = d.reader.Read(ctx, 0, 0); errors.Is(err, object.ErrFenced) {
		err = d.relockLocked(ctx)
	}
	if err == nil {
		d.writer, writer = writer, failed
	}
	// Whatever it lost has been reported to those who wrote it.
	_ = writer.Close(ctx)
	return err
}

// relockLocked takes the lock again after a pause that ended the session, provided that nobody had it between.
func (d *Disk) relockLocked(ctx context.Context) error {
	reader, _, err := d.volume.files.Open(ctx, d.volume.ID, fs.OpenOptions{})
	if err != nil {
		return err
	}
	changed, err := reader.TryLock(ctx, exclusive())
	if changed || errors.Is(err, fs.ErrLocked) {
		d.fenced.Store(true)
		err = d.volume.failed(ErrFenced)
	}
	if err == nil {
		d.reader, reader = reader, d.reader
	}
	_ = reader.Close(ctx)
	return err
}
