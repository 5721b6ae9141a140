package mount

import (
	"context"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

func (a *adapter) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	dir := a.id(in.NodeId)
	a.lookups.of(dir).Add(1)
	if attr, found := a.files.For(dir).LookupCached(ctx, dir, name); found {
		a.retries.lookedUp(in.Pid, attr.ID, true)
		a.fillEntry(out, attr)
		out.SetEntryTimeout(out.AttrTimeout())
		return fuse.OK
	}
	attr, err := a.files.Resolve(ctx, dir, name)
	a.retries.lookedUp(in.Pid, attr.ID, err == nil)
	return a.replyEntry(out, attr, a.retries.after(in.Pid, a.inDirectory(in, err)))
}

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	attr, err := a.filesOf(in.NodeId).Stat(ctx, a.id(in.NodeId))
	if errors.Is(err, fs.ErrStale) {
		if last, known := a.lastSeen.removed(a.id(in.NodeId)); known {
			attr, err = last, nil
		}
	}
	return a.replyAttr(out, attr, a.retries.after(in.Pid, err))
}

// optional returns a value's address if it is set, and otherwise nil.
func optional[T any](value T, set bool) *T {
	if !set {
		return nil
	}
	return &value
}

func (a *adapter) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	change := fs.Change{
		Mode: optional(in.GetMode()), UID: optional(in.GetUID()), GID: optional(in.GetGID()),
		Size:     optional(int64(in.Size), in.Valid&fuse.FATTR_SIZE != 0),
		Accessed: optional(in.GetATime()), Modified: optional(in.GetMTime()),
	}
	if change.Size != nil && in.Valid&fuse.FATTR_MTIME_NOW != 0 {
		// Truncating sets the time by itself, in the same write.
		change.Modified = nil
	}
	attr, err := a.setAttr(ctx, in, change)
	return a.replyAttr(out, attr, err)
}

func (a *adapter) make(in *fuse.InHeader, name string, spec fs.Spec, out *fuse.EntryOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	spec.UID, spec.GID = in.Uid, in.Gid
	attr, err := a.filesOf(in.NodeId).Make(ctx, a.id(in.NodeId), name, spec)
	return a.replyEntry(out, attr, a.inDirectory(in, err))
}

func (a *adapter) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(&in.InHeader, name, fs.Spec{Mode: in.Mode, Device: in.Rdev}, out)
}

func (a *adapter) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(&in.InHeader, name, fs.Spec{Mode: unix.S_IFDIR | in.Mode}, out)
}

func (a *adapter) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return a.make(in, name, fs.Spec{Mode: unix.S_IFLNK | 0o777, Target: target}, out)
}

func (a *adapter) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	ctx, done := a.begin(in.Pid)
	defer done()
	if a.mayHaveMoved(in.Pid, a.id(in.NodeId)) && a.retries.begin(in.Pid) {
		return nil, a.status(fs.ErrStale)
	}
	target, err := a.filesOf(in.NodeId).Readlink(ctx, a.id(in.NodeId))
	return []byte(target), a.status(a.retries.after(in.Pid, err))
}

func (a *adapter) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	return a.status(a.inDirectory(in, a.filesOf(in.NodeId).Unlink(ctx, a.id(in.NodeId), name)))
}

func (a *adapter) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	if a.namesSnapshots(ctx, in.NodeId, name) {
		return fuse.EROFS
	}
	return a.status(a.inDirectory(in, a.filesOf(in.NodeId).Rmdir(ctx, a.id(in.NodeId), name)))
}

// namesSnapshots reports whether a name is that of a pool's snapshots, which the kernel takes for any directory.
func (a *adapter) namesSnapshots(ctx context.Context, dir uint64, name string) bool {
	if name != fs.SnapshotDirectory {
		return false
	}
	attr, err := a.files.Resolve(ctx, a.id(dir), name)
	return err == nil && a.files.InSnapshot(attr.ID)
}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return fuse.EINVAL
	}
	if a.namesSnapshots(ctx, in.NodeId, from) || a.namesSnapshots(ctx, in.Newdir, to) {
		return fuse.EROFS
	}
	options := fs.RenameOptions{NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0}
	return a.status(a.inDirectory(&in.InHeader, a.files.Rename(ctx, a.id(in.NodeId), from, a.id(in.Newdir), to, options)))
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	attr, err := a.files.Link(ctx, a.id(in.Oldnodeid), a.id(in.NodeId), name)
	return a.replyEntry(out, attr, a.inDirectory(&in.InHeader, err))
}

func (a *adapter) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	file, attr, err := a.filesOf(in.NodeId).CreateUnnamed(ctx, a.id(in.NodeId), fs.Spec{Mode: in.Mode, UID: in.Uid, GID: in.Gid})
	if err == nil {
		a.sizes.opened(attr.ID, in.Flags, nil)
		out.Fh, out.OpenFlags = a.addOpen(file, in.Flags), a.openFlags(in.Flags)
	}
	// The kernel takes one link off what it is told.
	attr.Links = 1
	return a.replyEntry(&out.EntryOut, attr, a.inDirectory(&in.InHeader, err))
}

func (a *adapter) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	usage := a.files.Usage(ctx, a.id(in.NodeId))
	used, available := uint64(usage.UsedBytes+blockSize-1)/blockSize, uint64(usage.AvailableBytes)/blockSize
	*out = fuse.StatfsOut{
		Blocks: used + available, Bfree: available, Bavail: available,
		Bsize: blockSize, Frsize: blockSize, NameLen: fs.MaxNameLength,
	}
	return fuse.OK
}
