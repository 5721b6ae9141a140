// Package fs keeps files and directories in a cluster's pools. It has no server: every FS works on the
// objects directly, and any number of them may share a pool. It knows nothing of FUSE, NBD or HTTP, and
// checks no permissions.
//
// Invariants:
//   - A change to names or attributes is durable when its call returns. Written bytes are durable when
//     File.Sync or File.Close returns nil.
//   - A change that spans objects stores an intent with its first step and guards each later step by it.
//     Stopping anywhere leaves a valid tree, which whoever meets the intent finishes or calls off.
//   - A file's stored size grows only over bytes that are already stored. Only a large append departs from that.
//
// All methods are safe for concurrent use. They wait while data is unreachable. A change whose context
// ends may or may not happen. Package format describes what is stored.
package fs

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// Limits.
const (
	MaxNameLength   = 255
	MaxTargetLength = 4095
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
	// defaultLinger is how long a file that a rename replaced is kept for its readers on other mounts.
	defaultLinger = 10 * time.Second
)

// ID names an inode among all the pools of a cluster, and is never used for another.
type ID uint64

// Root is the directory that lists the pools.
const Root ID = 1

const maxPoolID = 1<<(64-format.NumberBits) - 1

func (id ID) pool() osdmap.PoolID { return osdmap.PoolID(id >> format.NumberBits) }
func (id ID) number() uint64      { return uint64(id) & (1<<format.NumberBits - 1) }

// sibling returns another inode of the same pool.
func (id ID) sibling(number uint64) ID { return id - ID(id.number()) + ID(number) }

// Options configures an FS.
type Options struct {
	// ReadOnly refuses all changes, and writes nothing to the cluster.
	ReadOnly bool
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// FS is one client's view of the files in a cluster.
type FS struct {
	store    store.Store
	readOnly bool
	logger   *slog.Logger
	started  time.Time
	patience time.Duration
	linger   time.Duration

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
	reclaim     reclaimer
	usage       usageCache

	mu     sync.Mutex
	nodes  map[ID]*node
	closed bool
}

// New returns the files of the cluster that c is connected to. Close it before c.
func New(c *client.Client, options Options) *FS { return Over(store.Cluster(c), options) }

// Over is New for another object store. It is for the tests of this package and its front ends.
func Over(objects store.Store, options Options) *FS {
	f := &FS{
		store:       objects,
		readOnly:    options.ReadOnly,
		logger:      cmp.Or(options.Logger, slog.Default()),
		started:     time.Now(),
		patience:    defaultPatience,
		linger:      defaultLinger,
		memory:      semaphore.NewWeighted(memoryBudget),
		aheadMemory: semaphore.NewWeighted(memoryBudget / 2),
		nodes:       make(map[ID]*node),
	}
	f.reclaim.slots = semaphore.NewWeighted(maxReclaims)
	f.sessions.opening = semaphore.NewWeighted(1)
	f.life, f.end = context.WithCancel(context.Background())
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
	f.mu.Unlock()
	var failures []error
	for _, n := range f.pinAll() {
		failures = append(failures, n.shutDown())
		f.unpin(n)
	}
	f.finishReclaiming()
	if s := f.sessions.current.Load(); s != nil {
		f.eraseBookmarks(f.life, s, time.Now().Add(bookmarkLifetime))
	}
	f.end()
	// Passing through the lock orders this after every spawn that saw the FS alive.
	f.mu.Lock()
	clear(f.nodes)
	f.mu.Unlock()
	f.workers.Wait()
	return errors.Join(failures...)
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

// tend does what is due by time: flushing idle files, dropping unused read-ahead, and reclaiming space.
func (f *FS) tend() {
	ticker := time.NewTicker(tendInterval)
	defer ticker.Stop()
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
		f.reclaimDue(time.Now())
	}
}

// do runs an operation on an inode's head.
func (f *FS) do(ctx context.Context, id ID, op *object.Op) (*object.Result, error) {
	return awaitHead(ctx, f.start(ctx, id, 0, op))
}

func awaitHead(ctx context.Context, call store.Call) (*object.Result, error) {
	result, err := call.Wait(ctx)
	if errors.Is(err, object.ErrNotFound) || errors.Is(err, object.ErrNoPool) {
		err = ErrStale
	}
	return result, err
}

// waiter paces a loop that waits for another client to finish.
type waiter struct{ waited time.Duration }

// wait sleeps a little, and reports false once patience has run out.
func (w *waiter) wait(ctx context.Context, patience time.Duration) bool {
	if w.waited >= patience {
		return false
	}
	// The pause is random so that two clients who keep stopping each other fall out of step.
	pause := time.Millisecond + rand.N(w.waited+time.Millisecond)
	w.waited += pause
	select {
	case <-ctx.Done():
	case <-time.After(pause):
	}
	return true
}
