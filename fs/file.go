package fs

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// openFetch is how much of a file is read along with its inode, which makes a small file one round.
const openFetch = 64 << 10

// OpenOptions says how a File will be used.
type OpenOptions struct {
	Write bool
	// Random turns reading ahead off.
	Random bool
}

// File is an open regular file. It stays usable if any client removes its name.
type File struct {
	node     *node
	writable bool
	ahead    readAhead
	// failure is the first loss of written data or of a lock while the File was open. The node's lock guards it.
	failure error
	// missed is that loss of data for a File that only reads, which fails nothing but its syncs.
	missed error
	// snapshot, if set, is what the File reads in place of the present.
	snapshot *format.Snapshot
}

// Open opens a regular file. It sees everything written by Files closed before, on any FS.
func (f *FS) Open(ctx context.Context, id ID, options OpenOptions) (*File, Attr, error) {
	switch {
	case id == Root:
		return nil, Attr{}, ErrIsDirectory
	case options.Write && f.readOnly:
		return nil, Attr{}, ErrReadOnly
	}
	f.join(ctx, id)
	n, err := f.lock(ctx, id)
	if err != nil {
		return nil, Attr{}, err
	}
	defer f.unlock(n)
	if err := n.flushQuietlyLocked(ctx); err != nil {
		return nil, Attr{}, err
	}
	op := loadOp()
	if options.Write {
		op.ListKeys(object.Omap, "", maxListedClaims)
	} else if !options.Random {
		op.Read(0, openFetch)
	}
	began := time.Now()
	result, err := f.do(ctx, id, op)
	if errors.Is(err, object.ErrIO) {
		// Damage in the first bytes must not keep the others from being read.
		result, err = f.do(ctx, id, loadOp())
	}
	if err != nil {
		return nil, Attr{}, err
	}
	defer result.Release()
	if err := n.adoptOpenedLocked(ctx, result, began); err != nil {
		return nil, Attr{}, err
	}
	if options.Write && n.stored.Whole != 0 {
		return nil, Attr{}, ErrJoined
	}
	file := n.openLocked(options)
	file.ahead.seed(n.viewLocked(), result.Payload, result.Output(loadSteps).Data)
	return file, n.attrLocked(), nil
}

func (n *node) adoptOpenedLocked(ctx context.Context, result *object.Result, began time.Time) error {
	r, err := parseLiving(n.id, result, began)
	switch {
	case err != nil:
		return err
	case r.Type() == format.TypeDirectory:
		return ErrIsDirectory
	case r.Type() != format.TypeRegular:
		return ErrInvalid
	}
	if err := n.learnClaimsLocked(result.Output(loadSteps).Pairs); err != nil {
		return err
	}
	if err := n.adoptLocked(ctx, r); err != nil {
		return err
	}
	if n.stored.extent != r.extent || r.pending != nil || r.Restoring != 0 {
		// Finishing a cut or an append led to a later state than the data that came with r.
		result.Outputs = nil
	}
	return nil
}

func (n *node) openLocked(options OpenOptions) *File {
	file := &File{node: n, writable: options.Write}
	file.ahead.fs, file.ahead.off = n.fs, options.Random
	if n.files == nil {
		n.files = make(map[*File]struct{})
	}
	n.files[file] = struct{}{}
	n.fs.pin(n.id, true)
	return file
}

// lock locks the file's node, unless the file is closed.
func (file *File) lock(ctx context.Context) (*node, error) {
	n := file.node
	if err := n.lockForCall(ctx); err != nil {
		return nil, err
	}
	if _, open := n.files[file]; !open {
		n.mu.Unlock()
		return nil, ErrClosed
	}
	_ = n.checkSessionLocked()
	return n, nil
}

// with runs work under the node's lock.
func (file *File) with(ctx context.Context, work func(*node) error) error {
	n, err := file.lock(ctx)
	if err != nil {
		return err
	}
	defer n.mu.Unlock()
	return work(n)
}

// Leave is for an owner of locks that is done with a File which others may go on using, as in close(2). It syncs
// a file that was opened for writing, and releases the owner's ranges even if that fails.
func (file *File) Leave(ctx context.Context, owner uint64) error {
	if !file.writable && !file.node.hasLocks.Load() {
		return nil
	}
	n, err := file.lock(ctx)
	if interrupted(err) && ctx != file.node.fs.life {
		f := file.node.fs
		f.spawn(func() { _ = file.Leave(f.life, owner) })
	}
	if err != nil {
		return err
	}
	defer n.mu.Unlock()
	if file.writable {
		err = n.syncLocked(ctx, file, true)
		n.countLocked(ctx)
	}
	return cmp.Or(err, n.unlockLocked(ctx, format.Lock{Owner: owner, Last: math.MaxInt64}))
}

// Close syncs a file that was opened for writing and releases its locks. It frees the File even if that fails.
func (file *File) Close(ctx context.Context) error {
	n, err := file.lock(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	defer n.mu.Unlock()
	return n.closeLocked(ctx, file)
}

func (n *node) closeLocked(ctx context.Context, file *File) (err error) {
	if file.writable {
		err = n.syncLocked(ctx, file, true)
	}
	n.dropLocksLocked(file)
	if n.republishLocked(ctx) != nil && !n.owing {
		n.owing = true
		n.fs.pin(n.id, true)
	}
	if file.writable && !n.dirtyLocked() {
		if tried := n.unmarkLocked(); tried != nil {
			_ = await(ctx, tried)
		}
		n.countLocked(ctx)
	}
	n.releaseLocked(file)
	return err
}

func (n *node) releaseLocked(file *File) {
	f := n.fs
	file.ahead.close()
	delete(n.files, file)
	if len(n.files) == 0 {
		n.discardLocked()
	}
	f.unpin(n)
}

// DropPrivileges clears the set-user-ID and set-group-ID bits, as a write by an ordinary user must. It
// reports whether there were any.
func (file *File) DropPrivileges(ctx context.Context) (bool, error) {
	n, err := file.lock(ctx)
	if err != nil {
		return false, err
	}
	defer n.mu.Unlock()
	// Nothing else makes a writer look at the mode, which another client may have changed.
	if err := unlessStale(n.refreshLocked(ctx)); err != nil || !file.writable || unprivileged(n.stored.Mode) == n.stored.Mode {
		return false, err
	}
	return true, n.fs.inSession(ctx, func(ctx context.Context) error {
		return n.editLocked(ctx, func(r *record, _ *object.Op) error {
			r.Mode = unprivileged(r.Mode)
			return nil
		})
	})
}

func unprivileged(mode uint32) uint32 {
	const groupExecute = 0o010
	if mode&groupExecute != 0 {
		mode &^= format.SetGID
	}
	return mode &^ format.SetUID
}
