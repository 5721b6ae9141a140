package journal

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Options are not stored, and may differ from one Open to the next. The zero
// value is for production.
type Options struct {
	FS     vfs.FS       // For both segments and index. Nil is the real one, with direct I/O.
	Logger *slog.Logger // Nil is slog.Default.
	// SegmentBytes is the length past which a segment takes no more groups. The
	// default is 32 MiB, and less on a disk under 4 GiB, down to 1 MiB.
	SegmentBytes int64
	// FlushBytes is how much journal forces a flush of the index: 256 MiB. Replay
	// reads at most twice this, and three groups.
	FlushBytes int64
	// Capacity, unless zero, is the size of the disk, reserve included, if its file system is larger.
	Capacity int64
	// PullFile, unless empty, is a path outside the disk. While it exists, every I/O fails.
	PullFile string

	// The periods of background work and of the watch for hangs: a second each.
	tick, hangTick time.Duration
}

func (o Options) withDefaults() Options {
	if o.FS == nil || o.FS == vfs.Default {
		o.FS = realFS{vfs.Default}
	}
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.SegmentBytes != 0 {
		o.SegmentBytes = roundUp(max(o.SegmentBytes, 2*blockBytes), blockBytes)
	}
	o.tick, o.hangTick = cmp.Or(o.tick, time.Second), cmp.Or(o.hangTick, time.Second)
	o.FlushBytes = max(cmp.Or(o.FlushBytes, 256<<20), blockBytes)
	return o
}

// Store is one open disk.
type Store struct {
	dir      string
	options  Options
	guard    *guard
	fs       vfs.FS // The guard.
	indexFS  vfs.FS
	logger   *slog.Logger
	lock     io.Closer
	db       *pebble.DB
	cache    rowCache
	segments *segmentTable

	storeID    int64
	fileSystem string
	damage     []error
	scale      atomic.Int64 // See scaleFor.

	// The turns order the committers. No method that a caller can reach takes them.
	writeTurn sync.Mutex
	writer    writer
	writeErr  error
	applyTurn sync.Mutex
	applier   *applier

	// These belong to reclaimLoop while it runs.
	dead     []*segment // Waiting for a flush.
	reusable []*segment // Waiting for their pins to go.

	wake         chan struct{}
	wakeCleaner  chan struct{}
	wakeScrubber chan struct{}
	life         context.Context // Ends the workers, on Close or a failure.
	endLife      context.CancelFunc
	workers      sync.WaitGroup
	failed       chan struct{}
	lost         chan struct{} // See indexLost.
	loseOnce     sync.Once
	pinning      sync.RWMutex // Read-held from a look-up of extents until they are pinned.
	reads        sync.WaitGroup
	tailCut      atomic.Bool
	cleaned      atomic.Int64 // Segments that the cleaner has emptied.
	closeOnce    sync.Once
	closeErr     error

	mu           sync.Mutex // Never held across I/O or a callback.
	queueChanged sync.Cond
	drained      sync.Cond
	flushed      sync.Cond
	queue        []submission
	queuedBytes  int64
	clientBytes  int64         // The part of queuedBytes that is not the cleaner's.
	room         chan struct{} // Closed when the queue has room; nil if nobody waits.
	committers   int
	unflushed    unflushed
	idle         int   // Ticks since a client's last transaction.
	credit       int64 // What writers may add while the store is over its limit.
	paced        bool  // Writers wait for the cleaner.
	starved      bool  // The file system has no room for the cleaner's copies.
	sealedIdle   bool  // The newest segment has been ended since a client's last transaction.
	held         bool  // The first in the queue waits for room.
	hopeless     int   // Ticks for which it has waited with no room on its way.
	unmeasured   int64 // Journal bytes since the last measurement.
	measured     measurement
	failure      error
	closing      bool // No more transactions.
	closed       bool // No more reads.
}

func newStore(dir string, opts Options) *Store {
	opts = opts.withDefaults()
	if _, real := opts.FS.(realFS); real {
		if absolute, err := filepath.Abs(dir); err == nil {
			dir = absolute
		}
	}
	g := &guard{FS: opts.FS, pullFile: opts.PullFile}
	s := &Store{
		dir: dir, options: opts, guard: g, fs: g, indexFS: orderedMarkers{g}, logger: opts.Logger.With("disk", dir),
		segments:     newSegmentTable(g, g.PathJoin(dir, segmentDir)),
		wake:         make(chan struct{}, 1),
		wakeCleaner:  make(chan struct{}, 1),
		wakeScrubber: make(chan struct{}, 1),
		failed:       make(chan struct{}),
		lost:         make(chan struct{}),
	}
	g.onFault, g.onFull = s.fail, s.noteFull
	s.scale.Store(maxSegmentBytes)
	s.life, s.endLife = context.WithCancel(context.Background())
	s.writer = writer{segments: s.segments, segmentBytes: s.segmentBytes, hasRoomFor: s.hasRoomFor, mark: alignedBuffer(blockBytes)}
	s.queueChanged.L, s.drained.L, s.flushed.L = &s.mu, &s.mu, &s.mu
	return s
}

// await returns false when the worker that calls it is to end.
func (s *Store) await(wake <-chan struct{}) bool {
	select {
	case <-s.life.Done():
	case <-wake:
	}
	return s.life.Err() == nil
}

// every calls work until the store is closed or fails.
func (s *Store) every(period time.Duration, work func() error) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for s.life.Err() == nil {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
			if err := work(); err != nil && s.life.Err() == nil {
				s.fail(err)
			}
		}
	}
}

// nudge wakes a worker, or has it go round again if it is busy.
func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
