package mount

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/fs"
)

const (
	// nameLifetime is how long the kernel trusts a name. It never remembers that one was absent.
	nameLifetime = time.Second
	blockSize    = 4096
)

// adapter answers the kernel. Requests that it leaves to the embedded default get ENOSYS.
type adapter struct {
	fuse.RawFileSystem
	files   *fs.FS
	cluster string
	logger  *slog.Logger
	// ctx, root and server are set before the first request.
	ctx    context.Context
	root   fs.ID
	server *fuse.Server

	open handles[*fs.File]
	// syncing has the flags of the open files that have O_SYNC or O_DSYNC.
	syncing sync.Map
	// room bounds the requests that have been taken from the kernel, and reading the bytes of reads.
	room, reading    *semaphore.Weighted
	listings         handles[*listing]
	retries          retries
	lastSeen         lastSeen
	staleDirectories staleDirectories
	callers          callers
	interrupts       interrupts
	bare             bare
	sizes            sizes
	lookups          lookupCounts
}

func newAdapter(files *fs.FS, cluster string, logger *slog.Logger) *adapter {
	return &adapter{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), files: files, cluster: cluster, logger: cmp.Or(logger, slog.Default()),
		root: fs.Root, room: semaphore.NewWeighted(maxRequestBytes), reading: semaphore.NewWeighted(maxReadBytes),
	}
}

func (a *adapter) String() string           { return subtype }
func (a *adapter) Init(server *fuse.Server) { a.server = server }

func (a *adapter) id(node uint64) fs.ID {
	if node == fuse.FUSE_ROOT_ID {
		return a.root
	}
	return fs.ID(node)
}

func (a *adapter) filesOf(node uint64) *fs.FS { return a.files.For(a.id(node)) }

var errnos = []struct {
	err   error
	errno unix.Errno
}{
	{fs.ErrNotFound, unix.ENOENT},
	{fs.ErrExists, unix.EEXIST},
	{fs.ErrNotDirectory, unix.ENOTDIR},
	{fs.ErrIsDirectory, unix.EISDIR},
	{fs.ErrNotEmpty, unix.ENOTEMPTY},
	{fs.ErrNameTooLong, unix.ENAMETOOLONG},
	{fs.ErrReadOnly, unix.EROFS},
	{fs.ErrPoolList, unix.EPERM},
	{fs.ErrJoined, unix.EPERM},
	{fs.ErrInvalid, unix.EINVAL},
	{fs.ErrTooLarge, unix.EFBIG},
	{fs.ErrTooManyLinks, unix.EMLINK},
	{fs.ErrCrossPool, unix.EXDEV},
	{fs.ErrNoNumbers, unix.ENOSPC},
	{fs.ErrClosed, unix.ENOTCONN},
	{fs.ErrPastEnd, unix.ENXIO},
	{fs.ErrLocked, unix.EAGAIN},
	{fs.ErrTooManyLocks, unix.ENOLCK},
	{fs.ErrNoXattr, unix.ENODATA},
	{fs.ErrXattrTooLarge, unix.E2BIG},
	{fs.ErrXattrsFull, unix.ENOSPC},
	{object.ErrNoSpace, unix.ENOSPC},
	{object.ErrQuota, unix.EDQUOT},
	{object.ErrDenied, unix.EACCES},
	{context.Canceled, unix.EINTR},
	// On ESTALE the kernel looks the path up afresh and tries once more.
	{fs.ErrStale, unix.ESTALE},
	{fs.ErrSnapshotRemoved, unix.ESTALE},
}

// status turns an error into an errno. EIO says nothing of its cause, so that is logged.
func (a *adapter) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errors.Is(err, fs.ErrStale) || errors.Is(err, fs.ErrSnapshotRemoved) {
		// The kernel is about to look again, and must learn the truth.
		a.files.DropCached()
	}
	for _, known := range errnos {
		if errors.Is(err, known.err) {
			return fuse.Status(known.errno)
		}
	}
	a.logger.Error("a file operation failed with EIO", "error", err)
	return fuse.EIO
}

func fillAttr(out *fuse.Attr, attr fs.Attr) {
	*out = fuse.Attr{
		Ino: uint64(attr.ID), Size: uint64(attr.Size), Blocks: uint64(attr.Allocated+511) / 512, Blksize: maxRequest,
		Mode: attr.Mode, Nlink: attr.Links, Owner: fuse.Owner{Uid: attr.UID, Gid: attr.GID}, Rdev: attr.Device,
	}
	out.SetTimes(&attr.Accessed, &attr.Modified, &attr.Changed)
}

// fillEntry gives the kernel a reference to a node, which it returns with Forget.
func (a *adapter) fillEntry(out *fuse.EntryOut, attr fs.Attr) {
	a.lastSeen.note(attr, 1)
	a.bare.note(attr)
	a.sizes.note(attr)
	out.NodeId = uint64(attr.ID)
	fillAttr(&out.Attr, attr)
	out.SetEntryTimeout(nameLifetime)
	out.SetAttrTimeout(max(time.Until(attr.Expires), 0))
}

func (a *adapter) replyEntry(out *fuse.EntryOut, attr fs.Attr, err error) fuse.Status {
	if err == nil {
		a.fillEntry(out, attr)
	}
	return a.status(err)
}

func (a *adapter) replyAttr(out *fuse.AttrOut, attr fs.Attr, err error) fuse.Status {
	if err == nil {
		a.lastSeen.note(attr, 0)
		a.bare.note(attr)
		a.sizes.note(attr)
		fillAttr(&out.Attr, attr)
		out.SetTimeout(max(time.Until(attr.Expires), 0))
	}
	return a.status(err)
}

// handles numbers what the kernel has open. Its size is bounded by the kernel's limit on open files.
type handles[T any] struct {
	mu     sync.RWMutex
	last   uint64
	values map[uint64]T
}

func (h *handles[T]) add(value T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.values == nil {
		h.values = make(map[uint64]T)
	}
	h.last++
	h.values[h.last] = value
	return h.last
}

func (h *handles[T]) get(handle uint64) T {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.values[handle]
}

func (h *handles[T]) remove(handle uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	value := h.values[handle]
	delete(h.values, handle)
	return value
}
