package mount

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

// maxCopy bounds one copy_file_range, during which the kernel keeps others from writing the destination.
const maxCopy = 64 << 20

func (a *adapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	next := (*fs.File).NextHole
	if in.Whence == unix.SEEK_DATA {
		next = (*fs.File).NextData
	}
	offset, err := next(a.open.get(in.Fh), ctx, int64(in.Offset))
	out.Offset = uint64(offset)
	return a.status(err)
}

// Fallocate sets no space aside, since every write goes to a new place on disk. It refuses what could not fit now.
func (a *adapter) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const clearing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(clearing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	ctx, done := a.begin(in.Pid)
	defer done()
	file, offset, length := a.open.get(in.Fh), int64(in.Offset), int64(in.Length)
	if in.Mode&unix.FALLOC_FL_PUNCH_HOLE == 0 {
		if offset > fs.MaxFileSize-length {
			return a.status(fs.ErrTooLarge)
		}
		if status := a.checkRoom(ctx, a.id(in.NodeId), length); status != fuse.OK {
			return status
		}
	}
	var err error
	if in.Mode&clearing != 0 {
		err = file.PunchHole(ctx, offset, length)
	}
	if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		err = file.Grow(ctx, offset+length)
	}
	return a.status(err)
}

// checkRoom gives the benefit of the doubt: the file's data may all lie in the range, and the pool's figures be unknown.
func (a *adapter) checkRoom(ctx context.Context, id fs.ID, length int64) fuse.Status {
	attr, err := a.files.Stat(ctx, id)
	if err != nil || length <= attr.Allocated {
		return a.status(err)
	}
	if usage := a.files.Usage(ctx, id); usage != (fs.Usage{}) && length-attr.Allocated > usage.AvailableBytes {
		return fuse.Status(unix.ENOSPC)
	}
	return fuse.OK
}

// CopyFileRange copies within this process, which saves the bytes two trips through the kernel.
func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	ctx, done := a.begin(in.Pid)
	defer done()
	from, to := a.open.get(in.FhIn), a.open.get(in.FhOut)
	var copied int64
	for length := int64(min(in.Len, maxCopy)); copied < length; {
		count, err := copyPiece(ctx, from, to, int64(in.OffIn)+copied, int64(in.OffOut)+copied, min(length-copied, maxRequest))
		if copied += count; err != nil && copied == 0 {
			return 0, a.status(err)
		}
		if err != nil || count == 0 {
			break
		}
	}
	if flags, found := a.syncing.Load(in.FhOut); found {
		if err := syncAsOpened(ctx, to, flags.(uint32)); err != nil {
			return 0, a.status(err)
		}
	}
	return uint32(copied), fuse.OK
}

func copyPiece(ctx context.Context, from, to *fs.File, source, destination, length int64) (copied int64, err error) {
	data, err := from.Read(ctx, source, int(length))
	if err != nil {
		return 0, err
	}
	defer data.Release()
	for _, part := range data.Parts {
		if err := to.WriteAt(ctx, part, destination+copied); err != nil {
			return copied, err
		}
		copied += int64(len(part))
	}
	return copied, nil
}
