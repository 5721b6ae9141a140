package journal

import (
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

type ioClass int

const (
	reads ioClass = iota
	writes
	ioClasses
)

// guard is the file system as a store sees it. Every I/O of the journal and of
// the index passes through it, to be timed, kept inside the store's directory,
// failed if the disk is pulled, and given room from the ballast.
type guard struct {
	vfs.FS
	pullFile string
	readOnly bool
	place    atomic.Pointer[place] // Nil unless the file system is the real one.
	closed   atomic.Bool
	ballast  ballast
	onFault  func(error) // The device has failed an I/O that nothing can make up for.
	onFull   func()      // The file system has refused a write for lack of room.

	mu      sync.Mutex
	ticks   int
	pending [ioClasses]map[int]int // How many calls are unfinished, by the tick in which they began.
}

func (g *guard) begin(class ioClass) (tick int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pending[class] == nil {
		g.pending[class] = map[int]int{}
	}
	g.pending[class][g.ticks]++
	return g.ticks
}

func (g *guard) end(class ioClass, tick int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pending[class][tick]--; g.pending[class][tick] == 0 {
		delete(g.pending[class], tick)
	}
}

// tick returns the age, in ticks, of the oldest unfinished call of each class.
func (g *guard) tick() (ages [ioClasses]int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for class, calls := range g.pending {
		for began := range calls {
			ages[class] = max(ages[class], g.ticks-began)
		}
	}
	g.ticks++
	return ages
}

// try makes one call, and leaves its failure to the caller.
func (g *guard) try(class ioClass, call func() error) error {
	defer g.end(class, g.begin(class))
	if g.pullFile != "" && unix.Access(g.pullFile, unix.F_OK) == nil {
		return diskFailed("it has been pulled: %w", unix.EIO)
	}
	if g.closed.Load() {
		return ErrClosed
	}
	if g.readOnly && class == writes {
		return errReadOnly
	}
	err := call()
	if p := g.place.Load(); err != nil && p != nil {
		return p.rename(err)
	}
	return err
}

// do is try for a call whose failure at the device stops the store.
func (g *guard) do(class ioClass, call func() error) error {
	err := g.try(class, call)
	if err != nil && isDeviceError(err) {
		g.onFault(err)
	}
	return err
}

// allocate repeats a call that lacks room, for as long as more than keep is left
// in the ballast. Giving it up any earlier would feed whoever fills the disk.
func (g *guard) allocate(keep int64, call func() error) error {
	return g.do(writes, func() error {
		for step := int64(256 << 10); ; step = min(2*step, 4<<20) {
			err := call()
			if !isNoSpace(err) || errors.As(err, new(failedSync)) {
				return err
			}
			released := g.ballast.release(step, keep)
			if g.onFull(); !released {
				return err
			}
		}
	})
}

func (g *guard) resolve(path string) string {
	if p := g.place.Load(); p != nil {
		return p.resolve(path)
	}
	return path
}

func (g *guard) wrap(path string, file vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return &guardedFile{File: file, guard: g, path: path}, nil
}

func (g *guard) Create(path string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	err = g.allocate(0, func() error { file, err = g.FS.Create(g.resolve(path), category); return err })
	return g.wrap(path, file, err)
}

func (g *guard) OpenReadWrite(path string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (file vfs.File, err error) {
	err = g.allocate(0, func() error { file, err = g.FS.OpenReadWrite(g.resolve(path), category, opts...); return err })
	return g.wrap(path, file, err)
}

func (g *guard) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	err = g.do(writes, func() error { file, err = g.FS.ReuseForWrite(g.resolve(from), g.resolve(to), category); return err })
	return g.wrap(to, file, err)
}

func (g *guard) Open(path string, opts ...vfs.OpenOption) (file vfs.File, err error) {
	err = g.do(reads, func() error { file, err = g.FS.Open(g.resolve(path), opts...); return err })
	return g.wrap(path, file, err)
}

func (g *guard) OpenDir(path string) (file vfs.File, err error) {
	err = g.do(reads, func() error { file, err = g.FS.OpenDir(g.resolve(path)); return err })
	return g.wrap(path, file, err)
}

func (g *guard) Link(from, to string) error {
	return g.allocate(0, func() error { return g.FS.Link(g.resolve(from), g.resolve(to)) })
}

func (g *guard) Rename(from, to string) error {
	return g.allocate(0, func() error { return g.FS.Rename(g.resolve(from), g.resolve(to)) })
}

func (g *guard) Remove(path string) error {
	return g.allocate(0, func() error { return g.FS.Remove(g.resolve(path)) })
}

func (g *guard) RemoveAll(path string) error {
	return g.do(writes, func() error { return g.FS.RemoveAll(g.resolve(path)) })
}

func (g *guard) MkdirAll(path string, mode os.FileMode) error {
	return g.allocate(0, func() error { return g.FS.MkdirAll(g.resolve(path), mode) })
}

func (g *guard) Lock(path string) (lock io.Closer, err error) {
	err = g.allocate(0, func() error { lock, err = g.FS.Lock(g.resolve(path)); return err })
	return lock, err
}

func (g *guard) List(path string) (names []string, err error) {
	err = g.do(reads, func() error { names, err = g.FS.List(g.resolve(path)); return err })
	return names, err
}

func (g *guard) Stat(path string) (info vfs.FileInfo, err error) {
	err = g.do(reads, func() error { info, err = g.FS.Stat(g.resolve(path)); return err })
	return info, err
}

func (g *guard) GetDiskUsage(path string) (usage vfs.DiskUsage, err error) {
	err = g.do(reads, func() error { usage, err = g.FS.GetDiskUsage(g.resolve(path)); return err })
	return usage, err
}

func (g *guard) Unwrap() vfs.FS { return g.FS }

// direct marks a file as one of the journal's own.
func (g *guard) direct(file vfs.File) vfs.File {
	guarded := file.(*guardedFile)
	guarded.segment = true
	if fs, ok := g.FS.(directFS); ok {
		guarded.File = fs.direct(guarded.File)
	}
	return guarded
}

type guardedFile struct {
	vfs.File
	guard   *guard
	path    string
	segment bool
	growth  bool // What is being written holds clients' data.
}

// keep is the part of the ballast that a write may not have. The last quarter of the least reserve is for the
// index, which could not open without any room, and the one before it for peering and deletes.
func (f *guardedFile) keep() int64 {
	switch {
	case f.growth:
		return minReserveBytes / 2
	case f.segment:
		return minReserveBytes / 4
	}
	return 0
}

func (f *guardedFile) Read(buffer []byte) (n int, err error) {
	err = f.guard.do(reads, func() error { n, err = f.File.Read(buffer); return err })
	return n, err
}

// ReadAt does not stop the store for a bad block of a segment, which another copy can mend.
func (f *guardedFile) ReadAt(buffer []byte, offset int64) (n int, err error) {
	read := func() error { n, err = f.File.ReadAt(buffer, offset); return err }
	if f.segment {
		err = f.guard.try(reads, read)
	} else {
		err = f.guard.do(reads, read)
	}
	return n, err
}

func (f *guardedFile) Write(data []byte) (done int, err error) {
	err = f.guard.allocate(f.keep(), func() error {
		n, err := f.File.Write(data[done:])
		done += n
		return err
	})
	return done, err
}

func (f *guardedFile) WriteAt(data []byte, offset int64) (n int, err error) {
	err = f.guard.allocate(f.keep(), func() error { n, err = f.File.WriteAt(data, offset); return err })
	return n, err
}

// writeSyncedAt repeats from its start a write that lacks room, but never one whose sync has failed.
func (f *guardedFile) writeSyncedAt(vector [][]byte, offset int64) error {
	if writer, can := f.File.(syncedWriter); can {
		return f.guard.allocate(f.keep(), func() error { return f.stillLinked(writer.writeSyncedAt(vector, offset)) })
	}
	if err := f.guard.allocate(f.keep(), func() error { return writeVector(f.File, offset, vector) }); err != nil {
		return err
	}
	return f.SyncData()
}

func (f *guardedFile) Preallocate(offset, length int64) error {
	return f.guard.do(writes, func() error { return f.File.Preallocate(offset, length) })
}

func (f *guardedFile) Sync() error { return f.sync(f.File.Sync) }

func (f *guardedFile) SyncData() error { return f.sync(f.File.SyncData) }

func (f *guardedFile) SyncTo(length int64) (full bool, err error) {
	err = f.sync(func() error { full, err = f.File.SyncTo(length); return err })
	return full, err
}

// sync is never repeated.
func (f *guardedFile) sync(call func() error) error {
	return f.guard.do(writes, func() error { return f.stillLinked(call()) })
}

// stillLinked fails a sync of a file that has been deleted, so that nothing is acknowledged into one.
func (f *guardedFile) stillLinked(synced error) error {
	if synced == nil && f.guard.place.Load() != nil && unlinked(f.Fd()) {
		return diskFailed("its file %q was deleted while in use", f.guard.PathBase(f.path))
	}
	return synced
}

func isNoSpace(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

func isExhaustion(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}

// isDeviceError tells a fault of the disk from one of the caller or of this process.
func isDeviceError(err error) bool {
	var code unix.Errno
	if errors.As(err, &code) {
		switch code {
		case unix.EIO, unix.EROFS, unix.ENXIO, unix.ENODEV, unix.ENOMEDIUM, unix.ESTALE, unix.ENOTCONN, unix.ECONNABORTED,
			unix.ETIMEDOUT, unix.EREMOTEIO, unix.EUCLEAN, unix.EBADMSG, unix.ENODATA, unix.EILSEQ:
			return true
		}
	}
	return errors.Is(err, ErrDiskFailed)
}
