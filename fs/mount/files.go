package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

// openForExec is the flag with which the kernel opens a program to run it.
const openForExec = 0x20

func writes(flags uint32) bool { return flags&unix.O_ACCMODE != unix.O_RDONLY }

// openFlags bypasses the page cache, which saves a copy and lets requests reach 1 MiB. The cache is used for
// programs, whose size the kernel then checks afresh, and on kernels that could not map the file otherwise.
func (a *adapter) openFlags(flags uint32) (out uint32) {
	if flags&openForExec == 0 && a.server.KernelSettings().Flags64()&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0 {
		out |= fuse.FOPEN_DIRECT_IO
	}
	return out
}

// expireAttributes makes the kernel ask for an inode's attributes again. It touches no pages, so it takes
// none of the locks that a request in progress may hold.
func (a *adapter) expireAttributes(node uint64) { a.server.InodeNotify(node, -1, 0) }

func (a *adapter) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	file, attr, err := a.filesOf(in.NodeId).Create(ctx, a.id(in.NodeId), name, fs.Spec{Mode: in.Mode, UID: in.Uid, GID: in.Gid})
	if err = a.inDirectory(&in.InHeader, err); errors.Is(err, fs.ErrExists) && in.Flags&unix.O_EXCL == 0 {
		// Another mount made the file just now. The kernel must start again, to check its permissions.
		err = fs.ErrStale
	}
	if err == nil {
		a.sizes.opened(attr.ID, in.Flags, nil)
		out.Fh, out.OpenFlags = a.addOpen(file, in.Flags), a.openFlags(in.Flags)
	}
	return a.replyEntry(&out.EntryOut, attr, a.retries.after(in.Pid, err))
}

func (a *adapter) addOpen(file *fs.File, flags uint32) uint64 {
	handle := a.open.add(file)
	if flags&unix.O_DSYNC != 0 {
		a.syncing.Store(handle, flags)
	}
	return handle
}

func (a *adapter) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	options := fs.OpenOptions{Write: writes(in.Flags), Random: in.Flags&unix.O_DIRECT != 0}
	file, attr, err := a.filesOf(in.NodeId).Open(ctx, a.id(in.NodeId), options)
	if err != nil {
		return a.status(a.retries.after(in.Pid, err))
	}
	if a.retries.due(in.Pid, attr.ID, attr.Links == 0 || a.mayHaveMoved(in.Pid, attr.ID)) {
		return a.status(errors.Join(fs.ErrStale, file.Close(ctx)))
	}
	a.bare.note(attr)
	// Close-to-open covers the size too, and the kernel's may be a second old.
	a.sizes.opened(attr.ID, in.Flags, a.stretcher(ctx, in, file, attr))
	if !a.sizes.isKnown(attr) {
		a.expireAttributes(in.NodeId)
	}
	out.Fh, out.OpenFlags = a.addOpen(file, in.Flags), a.openFlags(in.Flags)
	return fuse.OK
}

// read lends the fetched bytes to reply, so that they reach the kernel with no copy in this process.
func (a *adapter) read(in *fuse.ReadIn, reply func(parts [][]byte, status fuse.Status)) {
	ctx, done := a.begin(in.Pid)
	defer done()
	if err := a.reading.Acquire(ctx, int64(in.Size)); err != nil {
		reply(nil, a.status(err))
		return
	}
	defer a.reading.Release(int64(in.Size))
	data, err := a.open.get(in.Fh).Read(ctx, int64(in.Offset), int(in.Size))
	if err != nil {
		reply(nil, a.status(err))
		return
	}
	defer data.Release()
	reply(data.Parts, fuse.OK)
}

func (a *adapter) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if err := a.write(in, data); err != nil {
		return 0, a.status(err)
	}
	return uint32(len(data)), fuse.OK
}

func (a *adapter) write(in *fuse.WriteIn, data []byte) (err error) {
	ctx, done := a.begin(in.Pid)
	defer done()
	file := a.open.get(in.Fh)
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		dropped, err := file.DropPrivileges(ctx)
		if err != nil {
			return err
		}
		if dropped {
			a.expireAttributes(in.NodeId)
		}
	}
	if in.Flags&unix.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		_, err = file.Append(ctx, data)
	} else {
		err = file.WriteAt(ctx, data, int64(in.Offset))
	}
	if err != nil {
		return err
	}
	return syncAsOpened(ctx, file, in.Flags)
}

// syncAsOpened follows a write. The kernel sends no fsync after a synchronous one that bypasses its cache.
func syncAsOpened(ctx context.Context, file *fs.File, flags uint32) error {
	switch {
	case flags&unix.O_SYNC == unix.O_SYNC:
		return file.Sync(ctx)
	case flags&unix.O_DSYNC != 0:
		return file.SyncData(ctx)
	}
	return nil
}

// Flush is close(2): the last moment at which a failure can reach the writer, and the end of the process's
// fcntl locks.
func (a *adapter) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	return a.status(a.open.get(in.Fh).Leave(ctx, in.LockOwner))
}

func (a *adapter) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	const dataOnly = 1
	if in.FsyncFlags&dataOnly != 0 {
		return a.status(a.open.get(in.Fh).SyncData(ctx))
	}
	return a.status(a.open.get(in.Fh).Sync(ctx))
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	a.sizes.released(a.id(in.NodeId), in.Flags)
	a.syncing.Delete(in.Fh)
	// No caller waits for this. Package fs logs any loss of data.
	_ = a.open.remove(in.Fh).Close(a.ctx)
}

// setAttr truncates through the descriptor, if there is one, since that may have lost the lock that it relied on.
func (a *adapter) setAttr(ctx context.Context, in *fuse.SetAttrIn, change fs.Change) (fs.Attr, error) {
	if handle, open := in.GetFh(); open && change.Size != nil {
		attr, err := a.open.get(handle).Truncate(ctx, *change.Size)
		if change.Size = nil; err != nil || change == (fs.Change{}) {
			return attr, err
		}
	}
	return a.filesOf(in.NodeId).SetAttr(ctx, a.id(in.NodeId), change)
}
