package reserve

import (
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Files returns a file system whose writes Insist. Pebble's own vfs.OnDiskFull tries only once more.
func (r *Reserve) Files(inner vfs.FS) vfs.FS { return files{inner, r} }

type files struct {
	vfs.FS
	reserve *Reserve
}

func (f files) Unwrap() vfs.FS { return f.FS }

func (f files) open(open func() (vfs.File, error)) (vfs.File, error) {
	opened := &file{reserve: f.reserve}
	if err := f.reserve.Insist(func() (err error) { opened.File, err = open(); return err }); err != nil {
		return nil, err
	}
	return opened, nil
}

func (f files) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.open(func() (vfs.File, error) { return f.FS.Create(name, category) })
}

func (f files) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := f.Rename(old, name); err != nil {
		return nil, err
	}
	return f.open(func() (vfs.File, error) { return f.OpenReadWrite(name, category) })
}

func (f files) Rename(old, name string) error {
	return f.reserve.Insist(func() error { return f.FS.Rename(old, name) })
}

func (f files) MkdirAll(dir string, mode os.FileMode) error {
	return f.reserve.Insist(func() error { return f.FS.MkdirAll(dir, mode) })
}

func (f files) Lock(name string) (lock io.Closer, err error) {
	err = f.reserve.Insist(func() (err error) { lock, err = f.FS.Lock(name); return err })
	return lock, err
}

// file does not repeat a failed sync, after which nothing is known of what was written.
type file struct {
	vfs.File
	reserve *Reserve
}

func (f *file) Write(data []byte) (written int, err error) {
	err = f.reserve.Insist(func() error {
		n, err := f.File.Write(data[written:])
		written += n
		return err
	})
	return written, err
}

// Preallocate does nothing, since Pebble would take megabytes ahead of need.
func (f *file) Preallocate(_, _ int64) error { return nil }
