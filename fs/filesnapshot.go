package fs

import (
	"context"
	"errors"
	"time"
)

// MaxFileSnapshots bounds the snapshots of one file.
const MaxFileSnapshots = 256

// The failures of a file's snapshots.
var (
	ErrNoFileSnapshot       = errors.New("the file has no snapshot of that name")
	ErrTooManyFileSnapshots = errors.New("the file has too many snapshots")
)

// FileSnapshot describes the bytes of one file as they were at some moment.
type FileSnapshot struct {
	Name    string
	ID      uint64
	Size    int64
	Created time.Time
}

// CreateFileSnapshot takes a snapshot of a regular file, under a name that it must not have yet.
func (f *FS) CreateFileSnapshot(ctx context.Context, id ID, name string) (FileSnapshot, error) {
	return FileSnapshot{}, errors.ErrUnsupported
}

// FileSnapshots returns a file's snapshots, the oldest first.
func (f *FS) FileSnapshots(ctx context.Context, id ID) ([]FileSnapshot, error) {
	return nil, errors.ErrUnsupported
}

// RemoveFileSnapshot removes a snapshot. Its space returns in the background.
func (f *FS) RemoveFileSnapshot(ctx context.Context, id ID, name string) error {
	return errors.ErrUnsupported
}

// OpenFileSnapshot opens a snapshot for reading.
func (f *FS) OpenFileSnapshot(ctx context.Context, id ID, name string) (*File, Attr, error) {
	return nil, Attr{}, errors.ErrUnsupported
}

// Rollback gives the file the bytes and the size of one of its snapshots.
func (file *File) Rollback(ctx context.Context, name string) error { return errors.ErrUnsupported }
