package fs

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// A lease makes one FS the only one that reads or changes a directory's names, so that it can answer from
// memory and batch its changes. The rules, which docs/file-layout.md argues:
//
//  1. The lease is a token in the directory, set only where there is neither a token nor a seal.
//  2. Every change of names is guarded: the holder's by its token, anyone else's by the absence of one.
//     Every read of names also reads the token, and counts only if there is none or its session has ended.
//  3. The holder removes its token with its last batch. Others remove it only after its session has ended.
//  4. A directory gets no name until its own name is stored.
//
// Locks are taken in the order: a node, a directory's lease, its parent's lease, leases.mu, FS.mu.

const (
	// maxLeases bounds the directories that are leased. Changes in others are not batched.
	maxLeases = 512
	// maxKnownNames bounds the names that all leases keep, apart from those in their batches.
	maxKnownNames = 128 << 10
	// firstNames is how many names are read when a lease is taken. Others are read as they are needed.
	firstNames = 4096
	// leaseLifetime is how long a lease outlasts its last change.
	leaseLifetime = 2 * time.Second
	// sharedLifetime is how long a directory that two clients have wanted goes without a lease.
	sharedLifetime = 10 * time.Second
	maxShared      = 4096
)

// leases is an FS's leases, and the changes that wait under them.
type leases struct {
	serial      atomic.Uint64
	knownNames  atomic.Int64
	filterBytes atomic.Int64
	// losses counts the batches that were lost. It changes under mu.
	losses atomic.Uint64

	mu    sync.Mutex
	byDir map[ID]*lease
	// shared has the time from which a directory may be leased again.
	shared map[ID]time.Time
	// held has the inodes with changes in a batch.
	held map[ID]*heldInode
	// turns has, for an inode with operations that wait for a batch, what closes when the last has been sent.
	turns map[ID]chan struct{}
	// lost has the new inodes whose names could not be stored, and unreported those with any change that was
	// lost and that Sync has not yet told of.
	lost, unreported map[ID]error
}

type lease struct {
	fs      *FS
	dir     ID
	session *session
	token   []byte
	tending atomic.Bool

	// used and dirtied are the times of the last change and of the first in the batch. leases.mu guards them.
	used, dirtied time.Time

	// mu guards the rest, and is held across operations on the cluster.
	mu mutex
	// over says that the lease has left leases.byDir.
	over       bool
	unbookmark func(error)
	// names has entries as they are with the batch, and nil for a free name. Unless complete is set, others may exist.
	names    map[string][]byte
	complete bool
	filter   nameFilter
	// missed says that the last name to be read was free, as it is when files are being made.
	missed         bool
	subdirectories []byte
	batch          batch
	// seal, if set, is stored as the token is removed, and sealed says that it has been.
	seal   []byte
	sealed bool
	// alone says that no other client could write in the pool at some moment of the lease. It is nil until asked.
	alone *bool
	// cachedUntil is when the names that others looked up before the lease expire, and asked says that they
	// have been asked whether there are any.
	cachedUntil time.Time
	asked       bool
}

func (f *FS) newLease(s *session, dir ID) *lease {
	token := format.BookmarkKey(uint64(s.ID()), f.leases.serial.Add(1))
	return &lease{
		fs: f, dir: dir, session: s, token: []byte(token), used: time.Now(), mu: newMutex(),
		unbookmark: func(error) {}, names: make(map[string][]byte),
	}
}

// add enters a lease, unless its directory has one, is shared, or is one too many.
func (all *leases) add(l *lease) bool {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byDir[l.dir] != nil || len(all.byDir) >= maxLeases || time.Now().Before(all.shared[l.dir]) {
		return false
	}
	putBounded(&all.byDir, maxLeases, l.dir, l)
	return true
}

func (all *leases) of(dir ID) *lease {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.byDir[dir]
}

func (all *leases) list() (list []*lease) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, l := range all.byDir {
		list = append(list, l)
	}
	return list
}

// share notes that another client uses a directory, so that the two do not take a lease from each other in turn.
func (all *leases) share(dir ID) {
	all.mu.Lock()
	defer all.mu.Unlock()
	putBounded(&all.shared, maxShared, dir, time.Now().Add(sharedLifetime))
}

// lockLease returns the lease on a directory, locked, or nil if this FS has none that it can rely on.
func (f *FS) lockLease(ctx context.Context, dir ID) (*lease, error) {
	for {
		if err := f.leases.loss(dir); err != nil && !isDirect(ctx) {
			return nil, err
		}
		l := f.leases.of(dir)
		if l == nil {
			return nil, nil
		}
		if err := l.mu.LockContext(ctx); err != nil {
			return nil, err
		}
		if !l.over && l.reliable() {
			return l, nil
		}
		l.mu.Unlock()
		if err := l.release(ctx); ctx.Err() != nil {
			return nil, err
		}
	}
}

// isLeased reports whether a directory is stored and under a lease of this FS's, and so is sure to exist.
func (f *FS) isLeased(ctx context.Context, dir ID) bool {
	if f.leases.of(dir) == nil || f.leases.heldOf(dir) != nil {
		return false
	}
	l, _ := f.lockLease(ctx, dir)
	if l != nil {
		l.mu.Unlock()
	}
	return l != nil
}

func (l *lease) reliable() bool { return !l.session.ended() && l.session.Valid() }

// takeLease is lockLease, but first tries to get a lease. The context is bound to a session.
func (f *FS) takeLease(ctx context.Context, dir ID) (*lease, error) {
	s := boundSession(ctx)
	if l, err := f.lockLease(ctx, dir); l != nil || err != nil || !f.mayBatch(s, dir) {
		return l, err
	}
	if err := f.commitInode(ctx, dir); err != nil {
		return nil, err
	}
	l := f.newLease(s, dir)
	l.mu.Lock()
	if f.leases.add(l) {
		if err := l.detach(ctx, l.acquireLocked); ctx.Err() != nil {
			return nil, err
		}
	}
	return f.lockLease(ctx, dir)
}

// mayBatch reports whether a change that is put off is all but sure to be stored, and can be asked for.
func (f *FS) mayBatch(s *session, dir ID) bool {
	return !f.unleased && !s.ended() && s.Valid() && f.store.HasRoom(dir.pool()) && f.listensIn(s, dir) && !f.isClosed()
}

// detach runs work on a locked lease and then unlocks it. Other callers depend on the work, so it goes on if
// this one stops waiting.
func (l *lease) detach(ctx context.Context, work func(context.Context) error) error {
	return l.fs.detach(ctx, l.session, func(ctx context.Context) error {
		defer l.mu.Unlock()
		return work(direct(ctx))
	})
}

func (l *lease) acquireLocked(ctx context.Context) error {
	f := l.fs
	call := f.start(ctx, l.dir, 0, object.NewOp().IfExists().IfKeyAbsent(object.Attrs, format.KeyLease).
		IfKeyAbsent(object.Attrs, format.KeySeal).SetKey(object.Attrs, format.KeyLease, l.token))
	// Operations on one object keep their order, so this reads what the token protects.
	names := f.start(ctx, l.dir, 0, object.NewOp().GetKey(object.Attrs, format.KeySubdirectories).ListKeys(object.Omap, "", firstNames))
	done, bookmarkErr := f.bookmark(ctx, l.dir)
	if bookmarkErr == nil {
		l.unbookmark = done
	}
	if _, err := awaitHead(ctx, call); err != nil {
		l.dropLocked(err)
		return err
	}
	result, err := awaitHead(ctx, names)
	if err != nil || bookmarkErr != nil {
		return l.commitLocked(ctx, nil, true)
	}
	l.cachedUntil = time.Now().Add(cacheLifetime)
	l.subdirectories, l.complete = result.Output(0).Value, !result.Output(1).More
	l.filter.cover(result.Output(1))
	for _, pair := range result.Output(1).Pairs {
		l.noteLocked(pair.Key, pair.Value)
	}
	l.trimLocked()
	return nil
}

// release stores the batch and gives the lease up.
func (l *lease) release(ctx context.Context) error {
	if err := l.mu.LockContext(ctx); err != nil {
		return err
	}
	return l.detach(ctx, func(ctx context.Context) error { return l.commitLocked(ctx, nil, true) })
}

// releaseSealed is release, and reports whether it has left a seal in place of the token. It does if the directory is empty.
func (l *lease) releaseSealed(ctx context.Context, seal []byte) (bool, error) {
	if err := l.mu.LockContext(ctx); err != nil {
		return false, err
	}
	var sealed atomic.Bool
	own := boundSession(ctx) == l.session
	err := l.detach(ctx, func(ctx context.Context) error {
		if own && !l.over && l.complete && len(l.names) == 0 {
			l.seal = seal
		}
		err := l.commitLocked(ctx, nil, true)
		sealed.Store(l.sealed)
		return err
	})
	return sealed.Load(), err
}

// dropLocked forgets a lease whose batch is empty. If its token is still stored, the first recall removes it.
func (l *lease) dropLocked(outcome error) {
	all := &l.fs.leases
	all.knownNames.Add(-int64(len(l.names)))
	l.filter.free(&all.filterBytes)
	l.over, l.names = true, nil
	l.unbookmark(outcome)
	all.mu.Lock()
	defer all.mu.Unlock()
	delete(all.byDir, l.dir)
}

// entryLocked returns the stored form of a name, with the batch applied.
func (l *lease) entryLocked(ctx context.Context, name string) ([]byte, error) {
	if raw, known := l.names[name]; known || l.complete || l.filter.lacks(name) {
		return raw, nil
	}
	op := object.NewOp().GetKey(object.Omap, name)
	learning := l.missed && !l.filter.whole && !l.filter.overflowed
	if learning {
		op.ListKeys(object.Omap, l.filter.next, filterPage)
	}
	result, err := l.fs.do(direct(ctx), l.dir, op)
	if err != nil {
		return nil, err
	}
	if l.missed = !result.Output(0).Found; learning {
		for _, pair := range result.Output(1).Pairs {
			l.filter.add(pair.Key, &l.fs.leases.filterBytes)
		}
		l.filter.cover(result.Output(1))
	}
	l.trimLocked()
	l.noteLocked(name, result.Output(0).Value)
	return l.names[name], nil
}

func (l *lease) noteLocked(name string, raw []byte) {
	before := len(l.names)
	if len(raw) > 0 {
		l.names[name] = raw
	} else if l.names[name] = nil; l.complete {
		delete(l.names, name)
	}
	l.fs.leases.knownNames.Add(int64(len(l.names) - before))
}

// trimLocked keeps only the names in the batch, if the leases together keep too many.
func (l *lease) trimLocked() {
	known := &l.fs.leases.knownNames
	if known.Load() <= l.fs.knownNames || len(l.names) <= maxBatch {
		return
	}
	kept := make(map[string][]byte)
	for name := range l.batch.names {
		kept[name] = l.names[name]
	}
	for name, raw := range l.names {
		if raw != nil {
			l.filter.add(name, &l.fs.leases.filterBytes)
		}
	}
	l.filter.whole = l.filter.whole || l.complete
	known.Add(int64(len(kept) - len(l.names)))
	l.names, l.complete = kept, false
}

// owns reports whether a token is that of a lease which this FS holds.
func (all *leases) owns(dir ID, token []byte) bool {
	l := all.of(dir)
	return l != nil && bytes.Equal(l.token, token)
}

// tendLeases stores the batches that have waited for a tick, and gives up the leases that are not being used.
func (f *FS) tendLeases() {
	for _, l := range f.leases.list() {
		f.leases.mu.Lock()
		due, idle := !l.dirtied.IsZero(), time.Since(l.used) >= leaseLifetime
		f.leases.mu.Unlock()
		if idle = idle || !l.reliable(); (due || idle) && l.tending.CompareAndSwap(false, true) {
			f.spawn(func() {
				defer l.tending.Store(false)
				l.mu.Lock()
				defer l.mu.Unlock()
				// A loss is logged, and kept for Sync.
				_ = l.commitLocked(direct(l.session.bind(f.life)), nil, idle)
			})
		}
	}
}
