package journal

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"shoal/journal/internal/aio"
)

// directFS is a file system that can bypass the page cache.
type directFS interface {
	// direct takes over a file. All I/O on the result must be block-aligned.
	direct(vfs.File) vfs.File
}

// syncedWriter is a file that can write and sync in one call.
type syncedWriter interface {
	writeSyncedAt(vector [][]byte, offset int64) error
}

func openSegmentFile(fs vfs.FS, path string, write bool) (file vfs.File, err error) {
	if write {
		file, err = fs.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	} else {
		file, err = fs.Open(path)
	}
	if err != nil {
		return nil, err
	}
	if fs, ok := fs.(directFS); ok {
		file = fs.direct(file)
	}
	return file, nil
}

func writeSynced(file vfs.File, offset int64, vector ...[]byte) error {
	if writer, ok := file.(syncedWriter); ok {
		return writer.writeSyncedAt(vector, offset)
	}
	if err := writeVector(file, offset, vector); err != nil {
		return err
	}
	return file.SyncData()
}

func writeVector(file vfs.File, offset int64, vector [][]byte) error {
	for _, buffer := range vector {
		if _, err := file.WriteAt(buffer, offset); err != nil {
			return err
		}
		offset += int64(len(buffer))
	}
	return nil
}

func syncDir(fs vfs.FS, path string) error {
	dir, err := fs.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func exists(fs vfs.FS, path string) (bool, error) {
	_, err := fs.Stat(path)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// realFS is the operating system's file system.
type realFS struct{ vfs.FS }

// Lock uses flock, because the fcntl lock of vfs.Default does not keep out the
// same process under another spelling of the path.
func (realFS) Lock(path string) (io.Closer, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return fileLock{file}, nil
}

type fileLock struct{ file *os.File }

// Close unlocks first, since a child between fork and exec shares the descriptor.
func (l fileLock) Close() error {
	return errors.Join(unix.Flock(int(l.file.Fd()), unix.LOCK_UN), l.file.Close())
}

func (realFS) direct(file vfs.File) vfs.File {
	f := directFile{File: file}
	// A file system that refuses is used through the page cache.
	if f.setDirect(true) && isWritable(file) && honoursSyncFlag(file) {
		// Without this the file is written and synced in two calls.
		f.twin, _ = os.Open(fmt.Sprint("/proc/self/fd/", file.Fd()))
	}
	return f
}

func isWritable(file vfs.File) bool {
	flags, err := unix.FcntlInt(file.Fd(), unix.F_GETFL, 0)
	return err == nil && flags&unix.O_ACCMODE != unix.O_RDONLY
}

// honoursSyncFlag knows the file systems on which an asynchronous write with RWF_DSYNC is as durable as after fdatasync.
// Any file system accepts the flag, but FUSE, for one, need not ask its server for a sync.
func honoursSyncFlag(file vfs.File) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &fs) != nil {
		return false
	}
	kind := uint32(fs.Type)
	return kind == unix.EXT4_SUPER_MAGIC || kind == unix.XFS_SUPER_MAGIC || kind == unix.BTRFS_SUPER_MAGIC
}

type directFile struct {
	vfs.File
	// twin is the same file opened again, for writebackError. It is nil unless one call can write and sync.
	twin *os.File
}

func (f directFile) Close() error {
	if f.twin != nil {
		f.twin.Close()
	}
	return f.File.Close()
}

// writebackError tells whether a call that writes and syncs has failed in its sync. Its own error cannot: ENOSPC comes
// from a full file system, and also from a thin volume under it.
//
// A direct write that fails leaves nothing behind, and may be made again. But a file system may use the page cache in
// spite of O_DIRECT, as ext4 does for an encrypted directory. Once it has failed to write pages back, writing the same
// bytes again succeeds, and they read as zeros after a restart. The kernel reports such a failure once to each opening
// of the file, so the twin still has it to tell.
func (f directFile) writebackError() error {
	return unix.SyncFileRange(int(f.twin.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WAIT_AFTER)
}

// failedSync marks an error after which the file may have lost data, so that the call is not made again.
type failedSync struct{ error }

func (f failedSync) Unwrap() error { return f.error }

func (f directFile) setDirect(on bool) bool {
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
	if err != nil {
		return false
	}
	if flags &^= unix.O_DIRECT; on {
		flags |= unix.O_DIRECT
	}
	_, err = unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err == nil
}

// withFallback serves file systems that accept O_DIRECT and then refuse the I/O.
func (f directFile) withFallback(transfer func() (int, error)) (int, error) {
	n, err := transfer()
	if errors.Is(err, unix.EINVAL) && f.setDirect(false) {
		return transfer()
	}
	return n, err
}

// Preallocate also makes the file that long, since a write that lengthens one is never asynchronous.
func (f directFile) Preallocate(offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), 0, offset, length)
}

func (f directFile) ReadAt(buffer []byte, offset int64) (int, error) {
	if queue := aio.Shared(); queue != nil {
		if n, err := queue.ReadAt(f.Fd(), buffer, offset); err == nil && n == len(buffer) {
			return n, nil
		}
	}
	// Whatever went wrong, the plain call deals with it or names it.
	return f.withFallback(func() (int, error) { return f.File.ReadAt(buffer, offset) })
}

// writeSome writes the start of a vector, and tells whether that is durable already.
func (f directFile) writeSome(vector [][]byte, offset int64) (n int, synced bool, err error) {
	if queue := aio.Shared(); queue != nil && f.twin != nil {
		if n, err = queue.WriteSyncedAt(f.Fd(), vector, offset); err != nil {
			if lost := f.writebackError(); lost != nil {
				return 0, false, failedSync{lost}
			}
		}
		// These errors say that the kernel or the file system has not taken the call.
		if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EOPNOTSUPP) && !errors.Is(err, unix.EAGAIN) {
			return n, true, err
		}
	}
	n, err = f.withFallback(func() (int, error) { return unix.Pwritev(int(f.Fd()), vector, offset) })
	return n, false, err
}

func (f directFile) writeSyncedAt(vector [][]byte, offset int64) error {
	const maxVector = 1024 // IOV_MAX
	allSynced := true
	for len(vector) > 0 {
		n, synced, err := f.writeSome(vector[:min(len(vector), maxVector)], offset)
		allSynced = allSynced && synced
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return os.NewSyscallError("write", err)
		case n == 0:
			return io.ErrShortWrite
		}
		offset += int64(n)
		for len(vector) > 0 && n >= len(vector[0]) {
			n, vector = n-len(vector[0]), vector[1:]
		}
		if n > 0 {
			vector = append([][]byte{vector[0][n:]}, vector[1:]...) // The caller may try again with its own.
		}
	}
	if !allSynced {
		if err := f.SyncData(); err != nil {
			return failedSync{err}
		}
	}
	return nil
}
