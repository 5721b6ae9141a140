// Package fs keeps files and directories in a cluster's pools. It has no server: every FS works on the
// objects directly, and any number of them may share a pool. It knows nothing of FUSE, NBD or HTTP, and
// checks no permissions.
//
// Invariants:
//   - Written bytes, and the file's whole path, are durable when File.Sync or File.Close returns nil. A change
//     to names or attributes is durable when its call returns or, under a lease, within a second or at FS.Sync.
//   - Every change is stamped with a session, and none happens after that has ended.
//   - A change that spans objects stores an intent with its first step and guards each later step by it.
//     Stopping anywhere leaves a valid tree, which whoever meets the intent finishes or calls off. If nobody
//     does, a sweeper finds it by the bookmarks of the ended session.
//   - A file's stored size grows only over bytes that are already stored: in their objects or, for a short append,
//     in its intent.
//
// All methods are safe for concurrent use. They wait while data is unreachable. A change whose context
// ends may or may not happen. Package format describes what is stored.
package fs

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/client"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// Limits.
const (
	MaxNameLength   = 255
	MaxTargetLength = 4095
	MaxLinks        = 1024
	MaxFileSize     = format.MaxFileSize
)

const (
	// memoryBudget bounds the file data that is gathered, in flight or read ahead.
	memoryBudget = 192 << 20
	// cacheLifetime is how long attributes may be used without being read again.
	cacheLifetime = time.Second
	tendInterval  = 250 * time.Millisecond
	// defaultPatience is how long another client's unfinished change is given before it is called off.
	defaultPatience = 250 * time.Millisecond
	// defaultLinger is how long a file that a rename replaced is kept for those who have just looked it up.
	defaultLinger = 5 * time.Second
)

// ID names an inode among all the pools of a cluster, and is never used for another.
type ID uint64

// Root is the directory that lists the pools.
const Root ID = 1

const maxPoolID = 1<<(64-format.NumberBits) - 1

func (id ID) pool() osdmap.PoolID { return osdmap.PoolID(id >> format.NumberBits) }
func (id ID) number() uint64      { return uint64(id) & (1<<format.NumberBits - 1) }

// Pool returns the pool that an inode is in.
func (id ID) Pool() osdmap.PoolID { return id.pool() }

// sibling returns another inode of the same pool.
func (id ID) sibling(number uint64) ID { return id - ID(id.number()) + ID(number) }

// Options configures an FS.
type Options struct {
	// ReadOnly refuses all changes, and writes nothing to the cluster.
	ReadOnly bool
	// Gateway is for a server whose own clients cannot ask for a sync. Nothing is batched, so every change to names
	// or attributes is durable when it returns. Lookup and List describe a file as the last Close on any FS left it,
	// even if it is open here. Only the attributes of directories may be a second old.
	Gateway bool
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// FS is one client's view of the files in a cluster.
type FS struct {
	store     store.Store
	readOnly  bool
	gateway   bool
	logger    *slog.Logger
	started   time.Time
	patience  time.Duration
	linger    time.Duration
	tendEvery time.Duration
	// unleased and unswept turn leases and the sweeper off.
	unleased, unswept bool
	// knownNames is maxKnownNames, except in tests.
	knownNames int64

	// life ends in Close. Work that outlives its caller runs under it, and is counted in workers.
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	memory *semaphore.Weighted
	// aheadMemory is the share of memory that reading ahead may take, so that it cannot starve writers.
	aheadMemory *semaphore.Weighted

	sessions    sessions
	directories directoryCache
	hints       hints
	lookahead   lookahead
	reclaim     reclaimer
	orphans     orphans
	sweeper     sweeper
	leases      leases
	presences   presences
	visits      visits
	moved       moved
	views       *views
	// recalled has the directories whose leases are being given up for another client.
	recalled sync.Map
	usage    usageCache

	mu     sync.Mutex
	nodes  map[ID]*node
	closed bool
	// past is the FS of the snapshots, once one has been asked for.
	past *FS
}

// New returns the files of the cluster that c is connected to. Close it before c.
func New(c *client.Client, options Options) *FS { return Over(store.Cluster(c), options) }

// Over is New for another object store. It is for the tests of this package and its front ends.
func Over(objects store.Store, options Options) *FS { return newFS(objects, options).begin() }

func newFS(objects store.Store, options Options) *FS {
	f := &FS{
		store:       objects,
		readOnly:    options.ReadOnly,
		gateway:     options.Gateway,
		unleased:    options.Gateway,
		logger:      cmp.Or(options.Logger, slog.Default()),
		started:     time.Now(),
		patience:    defaultPatience,
		linger:      defaultLinger,
		knownNames:  maxKnownNames,
		tendEvery:   tendInterval,
		memory:      semaphore.NewWeighted(memoryBudget),
		aheadMemory: semaphore.NewWeighted(memoryBudget / 2),
		nodes:       make(map[ID]*node),
	}
	f.views = &views{Store: objects, started: f.started}
	f.reclaim.slots, f.reclaim.room = semaphore.NewWeighted(maxReclaims), semaphore.NewWeighted(maxRemovals)
	f.reclaim.directories = make(map[ID]*removals)
	f.sessions.opening = semaphore.NewWeighted(1)
	f.life, f.end = context.WithCancel(context.Background())
	return f
}

// begin starts the work in the background.
func (f *FS) begin() *FS {
	f.workers.Go(f.tend)
	// With a session at hand, changes go on if the monitors lose their quorum. A failure is met again by the first.
	f.workers.Go(func() { _, _ = f.session(f.life) })
	return f
}

// Close makes all written data durable, returns the space of removed files, and stops the FS. If ctx ends
// first, it gives up and says so. Files still open fail from then on.
func (f *FS) Close(ctx context.Context) error {
	defer context.AfterFunc(ctx, f.end)()
	f.mu.Lock()
	f.closed = true
	past := f.past
	f.mu.Unlock()
	var failures []error
	if past != nil {
		failures = append(failures, past.Close(ctx))
	}
	for _, n := range f.pinAll() {
		failures = append(failures, n.shutDown())
		f.unpin(n)
	}
	failures = append(failures, f.releaseLeases())
	f.finishReclaiming()
	f.finishBookmarks()
	f.end()
	// Passing through the lock orders this after every spawn that saw the FS alive.
	f.mu.Lock()
	clear(f.nodes)
	f.mu.Unlock()
	f.workers.Wait()
	f.leavePools()
	return errors.Join(failures...)
}

func (f *FS) isClosed() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.closed
}

// spawn runs work that ends when life does, and that Close waits for.
func (f *FS) spawn(work func()) {
	f.mu.Lock()
	alive := f.life.Err() == nil
	if alive {
		f.workers.Go(work)
	}
	f.mu.Unlock()
	if !alive {
		work()
	}
}

// tend does what is due by time: flushing idle files and batches, dropping what is unused, and reclaiming space.
func (f *FS) tend() {
	ticker := time.NewTicker(f.tendEvery)
	defer ticker.Stop()
	chores := []func(){
		// These do not wait for earlier rounds, so that one PG that is down holds up nothing else.
		func() { f.spawn(f.eraseFinished) },
		func() {
			if s := f.sessions.current.Load(); s != nil {
				f.spawn(func() { f.eraseBookmarks(f.life, s, time.Now().Add(-bookmarkLifetime)) })
			}
		},
		f.repeatable(func() { f.deleteOrphans(false) }),
		f.tendPresences,
		f.lookahead.tend,
	}
	if !f.readOnly && !f.unswept {
		chores = append(chores, f.tendSweeps)
	}
	for {
		select {
		case <-f.life.Done():
			return
		case <-ticker.C:
		}
		for _, n := range f.pinAll() {
			n.tend()
			f.unpin(n)
		}
		f.tendLeases()
		if !f.isClosed() {
			for _, chore := range chores {
				chore()
			}
		}
	}
}

// repeatable returns a function that starts some work in the background, unless that is still running.
func (f *FS) repeatable(work func()) func() {
	var running atomic.Bool
	return func() {
		if running.CompareAndSwap(false, true) {
			f.spawn(func() {
				defer running.Store(false)
				work()
			})
		}
	}
}
