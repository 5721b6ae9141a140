package fs

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

const (
	// maxDirtyAge is how long a file that is written without pause goes between flushes.
	maxDirtyAge = 5 * time.Second
	// maxListedClaims bounds the claims that are read on opening, and maxKnownClaims those that are remembered. Others
	// are made again as needed.
	maxListedClaims = 1024
	maxKnownClaims  = 16 << 10
)

// node is what an FS holds for an inode that is open or being changed. All its Files share it.
type node struct {
	fs *FS
	id ID
	// pins keeps the node in FS.nodes, and is guarded by FS.mu.
	pins    int
	tending atomic.Bool

	// mu is held across operations on the cluster, except for reads, punches and syncs of overwrites.
	mu     mutex
	files  map[*File]struct{}
	stored record
	// runs is set if stored is joined.
	runs *format.Runs
	// generation changes whenever data that was read ahead may have become wrong.
	generation uint64
	// doubt says that a change of size had no clear outcome, so the inode must be read before the next write.
	doubt bool
	// session is the one that the node's writes, mark and locks belong to, and end with.
	session *session
	// owing says that the node is pinned until it has released its locks in the head.
	owing bool
	// written is the time of the last write.
	written time.Time

	gathering *write
	flying    []*write
	// unfenced counts the writes that could not notice a truncation, and fenced those that the head has since vouched for.
	unfenced, fenced uint64
	// loose has a channel for each change of data that may be under way and is not in flying: a punch, or a write
	// that was given up.
	loose   []chan struct{}
	hearing hearing
	// appended is the object that the last append was copied into.
	appended sample
	// callers counts the calls that wait for mu, and yield, if set, stops the work in the background that holds it.
	callers atomic.Int32
	yield   atomic.Pointer[context.CancelFunc]
	// claims has the groups known to be claimed; the call is set while the claim is in flight.
	claims map[format.Group]store.Call
	uncommitted
	uncounted uncounted

	// mark and hasLocks change under mu, and may be read without it.
	mark      atomic.Pointer[writerMark]
	hasLocks  atomic.Bool
	sightings map[string]sighting
	locks     locking
}

// uncommitted is what has been written to a file but is not yet in its inode.
type uncommitted struct {
	// end is the end of the furthest write, and next that of the latest.
	end, next int64
	// reach has, by object, the end of the furthest write in it.
	reach map[int64]int64
	// first and last are the times of the writes, and zero if there were none.
	first, last time.Time
	// revised is the revision of the latest write.
	revised uint64
	// overwrite is set once a write has been sent that does not store a revision.
	overwrite *overwrite
	// vetted says that no dead writer's bytes were found past the size.
	vetted bool
	// reserved says that the writes are one append, and that the commit ends its reservation.
	reserved bool
}

func (f *FS) pin(id ID, create bool) *node {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.nodes[id]
	if n == nil && create {
		n = &node{fs: f, id: id, mu: newMutex()}
		f.nodes[id] = n
	}
	if n != nil {
		n.pins++
	}
	return n
}

func (f *FS) pinAll() []*node {
	f.mu.Lock()
	defer f.mu.Unlock()
	all := make([]*node, 0, len(f.nodes))
	for _, n := range f.nodes {
		n.pins++
		all = append(all, n)
	}
	return all
}

func (f *FS) unpin(n *node) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n.pins--; n.pins == 0 {
		delete(f.nodes, n.id)
	}
}

func (f *FS) inUse(id ID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.nodes[id] != nil
}

// lock returns an inode's node, locked, unless the FS is closed.
func (f *FS) lock(ctx context.Context, id ID) (*node, error) {
	n := f.pin(id, true)
	if err := n.mu.LockContext(ctx); err != nil {
		f.unpin(n)
		return nil, err
	}
	if f.isClosed() {
		f.unlock(n)
		return nil, ErrClosed
	}
	if s := f.sessions.current.Load(); n.stored.raw == nil && f.listensIn(s, id) {
		n.hearing.session = s
	}
	return n, nil
}

// ifInUse runs work under the lock of an inode's node, if it has one. It fails only if the context ends first.
func (f *FS) ifInUse(ctx context.Context, id ID, work func(*node)) error {
	n := f.pin(id, false)
	if n == nil {
		return nil
	}
	defer f.unpin(n)
	if err := n.mu.LockContext(ctx); err != nil {
		return err
	}
	defer n.mu.Unlock()
	work(n)
	return nil
}

// lockForCall is for a caller who should not wait for a count of blocks.
func (n *node) lockForCall(ctx context.Context) error {
	n.callers.Add(1)
	defer n.callers.Add(-1)
	if stop := n.yield.Load(); stop != nil {
		(*stop)()
	}
	return n.mu.LockContext(ctx)
}

func (f *FS) unlock(n *node) {
	n.mu.Unlock()
	f.unpin(n)
}

// statOpen describes an inode if this FS has it open.
func (f *FS) statOpen(ctx context.Context, id ID) (attr Attr, open bool, err error) {
	n := f.pin(id, false)
	if n == nil {
		return Attr{}, false, nil
	}
	if err := n.mu.LockContext(ctx); err != nil {
		f.unpin(n)
		return Attr{}, true, err
	}
	defer f.unlock(n)
	if len(n.files) == 0 {
		return Attr{}, false, nil
	}
	if err = n.refreshLocked(ctx); errors.Is(err, ErrStale) {
		n.stored.Links, err = nil, nil
	}
	if n.uncounted.punched {
		n.countLocked(ctx)
	}
	return n.attrLocked(), true, err
}

func (n *node) dirtyLocked() bool { return !n.last.IsZero() }
func (n *node) sizeLocked() int64 { return max(n.stored.extent.Size, n.end) }

func (n *node) attrLocked() Attr {
	r := n.stored
	if n.dirtyLocked() {
		r.extent.Size, r.stamp = n.sizeLocked(), n.stampLocked()
	}
	attr := r.attr(n.id)
	attr.Allocated = n.allocatedLocked()
	return attr
}

// unstoredLocked reports whether bytes, and not just times, are yet to be made durable.
func (n *node) unstoredLocked() bool {
	return n.gathering != nil || len(n.flying) > 0 || n.end > n.stored.extent.Size
}

// refreshLocked reads the inode again if it is old, unless that would stall a stream of writes.
func (n *node) refreshLocked(ctx context.Context) error {
	if n.stored.fresh() || len(n.flying) > 0 {
		return nil
	}
	return n.reloadLocked(ctx)
}

// reloadLocked reads the inode again. No write may be in flight.
func (n *node) reloadLocked(ctx context.Context) error {
	r, err := n.fs.load(ctx, n.id)
	if err != nil {
		return err
	}
	return n.adoptLocked(ctx, r)
}

// adoptLocked takes r as the stored inode, first dealing with a truncation or an append that it reveals.
func (n *node) adoptLocked(ctx context.Context, r record) (err error) {
	if r.Cutting && !n.fs.readOnly {
		if r, err = n.fs.finishCut(ctx, n.id, r); err != nil {
			return err
		}
	}
	if r.pending != nil {
		if r, err = n.fs.settleAppend(ctx, n.id, r); err != nil {
			return err
		}
	}
	if r.joined() && n.runs == nil {
		if n.runs, err = n.fs.loadRuns(ctx, n.id, &r); err != nil {
			return err
		}
	}
	if r.Whole != 0 && n.dirtyLocked() {
		return n.failLocked(ErrJoined)
	}
	if r.extent.Sequence != n.stored.extent.Sequence && n.dirtyLocked() {
		if err := n.recountLocked(ctx, &r); err != nil {
			return err
		}
	}
	if r.extent != n.stored.extent || r.times != n.stored.times {
		n.generation++
	}
	n.stored, n.doubt = r, false
	return nil
}

func (n *node) learnClaimsLocked(pairs []object.Pair) error {
	groups, err := parseGroups(pairs)
	for _, group := range groups {
		putBounded(&n.claims, maxKnownClaims, group, nil)
	}
	return err
}

// tend does what is due once the file's writers have paused, and frees what its readers have abandoned.
func (n *node) tend() {
	n.beat()
	if n.tending.Load() || !n.mu.TryLock() {
		return
	}
	for file := range n.files {
		file.ahead.dropIfIdle()
	}
	idle := time.Since(n.written) >= tendInterval
	due := n.dirtyLocked() && (idle || time.Since(n.first) >= maxDirtyAge) || n.locks.unpublished || n.owing ||
		idle && (n.mark.Load() != nil || n.uncounted.due())
	n.mu.Unlock()
	if !due {
		return
	}
	n.tending.Store(true)
	n.fs.spawn(func() {
		defer n.tending.Store(false)
		n.mu.Lock()
		defer n.mu.Unlock()
		// A failure is kept in the Files, for the writers to hear of.
		if n.flushLocked(n.fs.life, true) == nil && time.Since(n.written) >= tendInterval {
			n.unmarkLocked()
			n.countUnlessWantedLocked()
		}
		if n.republishLocked(n.fs.life) == nil && n.owing {
			n.owing = false
			n.fs.unpin(n)
		}
	})
}

// shutDown flushes the node and closes its Files.
func (n *node) shutDown() (err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for file := range n.files {
		err = cmp.Or(err, n.closeLocked(n.fs.life, file))
	}
	return err
}
