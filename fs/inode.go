package fs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Attr describes an inode.
type Attr struct {
	ID ID
	// Mode has the type and permission bits of POSIX.
	Mode     uint32
	UID, GID uint32
	Device   uint32
	// Links is the number of names. For a directory it is 2 more than its subdirectories, or 1 if they are not counted.
	Links uint32
	Size  int64
	// Allocated is how many bytes are not holes.
	Allocated int64
	// HasXattrs says that there are extended attributes.
	HasXattrs bool
	// Parent is the directory that holds a directory.
	Parent ID
	// Revision of a regular file changes when its bytes or its size are changed, whatever is then done to its times.
	// Other clients see that when they see the new Modified or, if the writer dies first, once its session has ended.
	Revision uint64

	Accessed, Modified, Changed time.Time
	// Expires is when these attributes should be asked for again.
	Expires time.Time
}

// record is an inode as it was stored at one moment.
type record struct {
	format.Inode
	// raw is the stored form of Inode, for guards.
	raw    []byte
	extent format.Extent
	stamp
	// pending is the stored form of an append that may not have reached its objects, or nil.
	pending []byte
	// allocation and xattrs are the stored forms of a format.Allocation and a format.XattrIndex, or nil.
	allocation, xattrs []byte
	// void says that the file is known to have no data at all.
	void bool
	// subdirectories is the stored form of their number, or nil.
	subdirectories []byte
	version        object.Version
	read           time.Time
}

func (r *record) fresh() bool { return time.Since(r.read) < cacheLifetime }

func (r *record) attr(id ID) Attr {
	attr := Attr{
		ID: id, Mode: r.Mode, UID: r.UID, GID: r.GID, Device: r.Device, Links: uint32(len(r.Links)), Size: r.extent.Size,
		Accessed: r.Accessed.Time(), Modified: r.times.Modified.Time(), Changed: r.times.Changed.Time(),
		Allocated: r.allocated(), Revision: r.publicRevision(id), HasXattrs: len(r.xattrs) > 0, Expires: r.read.Add(cacheLifetime),
	}
	if changed := r.Changed.Time(); changed.After(attr.Changed) {
		attr.Changed = changed
	}
	switch r.Type() {
	case format.TypeSymlink:
		attr.Size = int64(len(r.Target))
	case format.TypeDirectory:
		attr.Parent, attr.Links = Root, directoryLinks(r.subdirectories)
		if r.Parent != 0 {
			attr.Parent = id.sibling(r.Parent)
		}
	}
	return attr
}

// loadSteps is the number of steps in loadOp; a caller's own steps come after them.
const loadSteps = 9

func loadOp() *object.Op {
	return object.NewOp().GetKey(object.Attrs, format.KeyInode).GetKey(object.Attrs, format.KeyExtent).
		GetKey(object.Attrs, format.KeyTimes).GetKey(object.Attrs, format.KeyPending).
		GetKey(object.Attrs, format.KeyAllocation).GetKey(object.Attrs, format.KeyXattrs).GetKey(object.Attrs, format.KeySubdirectories).
		GetKey(object.Attrs, format.KeyVoid).GetKey(object.Attrs, format.KeyRevision)
}

// parseRecord reads the result of a loadOp that began at a given time. It accepts a dead inode.
func parseRecord(id ID, result *object.Result, began time.Time) (r record, err error) {
	r = record{raw: result.Output(0).Value, pending: result.Output(3).Value, version: result.Version, read: began}
	r.allocation, r.xattrs, r.subdirectories = result.Output(4).Value, result.Output(5).Value, result.Output(6).Value
	r.void = result.Output(7).Found
	r.revision, _ = format.ParseNumber(result.Output(8).Value)
	if r.Inode, err = format.Decode[format.Inode](r.raw); err == nil && r.Mode != 0 {
		r.times, err = format.DecodeTimes(result.Output(2).Value)
	}
	if err == nil && r.Type() == format.TypeRegular {
		r.extent, err = format.DecodeExtent(result.Output(1).Value)
		err = errors.Join(err, r.Layout.Check())
	}
	if err != nil {
		return record{}, fmt.Errorf("inode %x of pool %d: %w", id.number(), id.pool(), err)
	}
	return r, nil
}

// parseLiving is parseRecord for callers to whom a dead inode is gone.
func parseLiving(id ID, result *object.Result, began time.Time) (record, error) {
	r, err := parseRecord(id, result, began)
	if err == nil && r.Dead {
		err = ErrStale
	}
	return r, err
}

// load reads an inode from the cluster.
func (f *FS) load(ctx context.Context, id ID) (record, error) {
	began := time.Now()
	result, err := f.do(ctx, id, loadOp())
	if errors.Is(err, ErrStale) && id.number() == format.RootNumber {
		return f.makePoolRoot(ctx, id)
	}
	if err != nil {
		return record{}, err
	}
	r, err := parseLiving(id, result, began)
	if err == nil {
		f.directories.put(id, r)
	}
	return r, err
}

// loadCached is load, but may use a directory's record from the last second.
func (f *FS) loadCached(ctx context.Context, id ID) (record, error) {
	if _, doomed := f.reclaim.doomed.Load(id); doomed {
		return record{}, ErrStale
	}
	if r, found := f.directories.get(id); found {
		return r, nil
	}
	return f.load(ctx, id)
}

func newRecord(inode format.Inode, now time.Time) record {
	inode.Accessed, inode.Links = format.At(now), []uint64{format.FirstLink}
	r := record{Inode: inode, raw: format.Encode(inode), stamp: stamp{times: format.Touched(now)}, read: now}
	if r.Type() == format.TypeDirectory {
		r.subdirectories = format.Number(0)
	}
	return r
}

// createOp stores a new inode.
func (r *record) createOp() *object.Op {
	op := object.NewOp().IfAbsent().
		SetKey(object.Attrs, format.KeyInode, r.raw).SetKey(object.Attrs, format.KeyTimes, r.times.Encode())
	if r.Type() == format.TypeRegular {
		op.SetKey(object.Attrs, format.KeyExtent, r.extent.Encode())
	}
	return withCount(op, r.subdirectories)
}

// processDirectory returns a directory that belongs to the user of this process.
func processDirectory(now time.Time) record {
	return newRecord(format.Inode{
		Mode: format.TypeDirectory | 0o755, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Layout: format.DefaultLayout,
	}, now)
}

// makePoolRoot gives a pool its top directory on first use.
func (f *FS) makePoolRoot(ctx context.Context, id ID) (record, error) {
	if f.readOnly {
		return processDirectory(f.started), nil
	}
	r := processDirectory(time.Now())
	err := f.inSession(ctx, func(ctx context.Context) error {
		_, err := f.do(ctx, id, r.createOp().Reclaiming())
		return err
	})
	if errors.Is(err, object.ErrExists) {
		return f.load(ctx, id)
	}
	return r, err
}

// update changes an inode by compare-and-swap, starting from a guess at what is stored. The edit may add
// changes to the operation, or return false to leave the inode alone.
func (f *FS) update(ctx context.Context, id ID, r record, edit func(*record, *object.Op) bool) (record, error) {
	for {
		op := object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, r.raw)
		if !edit(&r, op) {
			return r, nil
		}
		r.raw = format.Encode(r.Inode)
		result, err := f.do(ctx, id, op.SetKey(object.Attrs, format.KeyInode, r.raw))
		if err == nil {
			r.version = result.Version
			f.directories.put(id, r)
		}
		if !refused(err) {
			return r, err
		}
		if r, err = f.load(ctx, id); err != nil {
			return r, err
		}
	}
}

// Stat describes an inode, with what this FS has written to it.
func (f *FS) Stat(ctx context.Context, id ID) (Attr, error) {
	if id == Root {
		r := processDirectory(f.started)
		r.subdirectories = format.Number(uint64(len(f.store.Pools())))
		r.read = time.Now()
		return r.attr(Root), nil
	}
	if attr, open, err := f.statOpen(ctx, id); open {
		return attr, err
	}
	if f.isPast() {
		return f.statPast(ctx, id)
	}
	r, err := f.loadCached(ctx, id)
	return r.attr(id), err
}

// Readlink returns the target of a symbolic link.
func (f *FS) Readlink(ctx context.Context, id ID) (string, error) {
	r, err := f.load(ctx, id)
	if err == nil && r.Type() != format.TypeSymlink {
		err = ErrInvalid
	}
	return r.Target, err
}

// Change lists the attributes to set. Those left nil stay as they are.
type Change struct {
	// Mode has permission bits only.
	Mode               *uint32
	UID, GID           *uint32
	Size               *int64
	Accessed, Modified *time.Time
}

// SetAttr changes an inode's attributes, after flushing what was written to it.
func (f *FS) SetAttr(ctx context.Context, id ID, change Change) (Attr, error) {
	if err := f.checkWritable(id); err != nil {
		return Attr{}, err
	}
	n, err := f.lock(ctx, id)
	if err != nil {
		return Attr{}, err
	}
	defer f.unlock(n)
	// The flush comes first so that the time of an earlier write cannot replace one set here.
	if err = n.flushQuietlyLocked(ctx); err == nil {
		err = f.inSession(ctx, func(ctx context.Context) error { return n.setLocked(ctx, change) })
	}
	return n.attrLocked(), err
}

func (n *node) setLocked(ctx context.Context, change Change) (err error) {
	// The writers hear of what this finds.
	_ = n.checkSessionLocked()
	if len(n.files) == 0 || !n.stored.fresh() {
		err = n.reloadLocked(ctx)
	}
	if err == nil && change.Size != nil {
		err = n.truncateLocked(ctx, *change.Size)
	}
	if err == nil && change != (Change{Size: change.Size}) {
		if r, batched := n.fs.changeLater(ctx, n.id, n.stored, change); batched {
			n.stored = r
			return nil
		}
		err = n.changeLocked(ctx, change)
	}
	return err
}

func (n *node) changeLocked(ctx context.Context, change Change) error {
	r, err := n.fs.update(ctx, n.id, n.stored, change.apply)
	if err != nil {
		return err
	}
	return n.adoptLocked(ctx, r)
}

func (c Change) apply(r *record, op *object.Op) bool {
	r.Changed = format.At(time.Now())
	if c.Mode != nil {
		r.Mode = r.Type() | *c.Mode&format.Permissions
	}
	if c.UID != nil {
		r.UID = *c.UID
	}
	if c.GID != nil {
		r.GID = *c.GID
	}
	if c.Accessed != nil {
		r.Accessed = format.At(*c.Accessed)
	}
	if c.Modified != nil {
		r.times = format.Times{Modified: format.At(*c.Modified), Changed: r.Changed}
		op.SetKey(object.Attrs, format.KeyTimes, r.times.Encode())
	}
	return true
}
