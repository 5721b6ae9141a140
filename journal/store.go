package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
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
	// SegmentBytes is the length past which a segment takes no more groups: 32 MiB.
	SegmentBytes int64
	// FlushBytes is how much journal forces a flush of the index: 256 MiB. Replay
	// reads at most twice this, and three groups.
	FlushBytes int64
	// Capacity, unless zero, is the size of the disk if its file system is larger.
	Capacity int64
	// PullFile, unless empty, is a path outside the disk. While it exists, every I/O fails.
	PullFile string
}

func (o Options) withDefaults() Options {
	if o.FS == nil || o.FS == vfs.Default {
		o.FS = realFS{vfs.Default}
	}
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.SegmentBytes = roundUp(max(cmp.Or(o.SegmentBytes, 32<<20), 2*blockBytes), blockBytes)
	o.FlushBytes = max(cmp.Or(o.FlushBytes, 256<<20), blockBytes)
	return o
}

// Store is one open disk.
type Store struct {
	dir      string
	options  Options
	fs       vfs.FS
	logger   *slog.Logger
	lock     io.Closer
	db       *pebble.DB
	segments *segmentTable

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
	inFlight     []time.Time // When each group in progress had its first submission.
	queuedBytes  int64
	room         chan struct{} // Closed when the queue has room; nil if nobody waits.
	committers   int
	unflushed    unflushed
	idle         int   // Ticks since a client's last transaction.
	credit       int64 // What writers may add while the store is over its limit.
	paced        bool  // Writers wait for the cleaner.
	starved      bool  // The file system has no room for the cleaner's copies.
	measured     Usage
	failure      error
	closing      bool // No more transactions.
	closed       bool // No more reads.
}

func newStore(dir string, opts Options) *Store {
	opts = opts.withDefaults()
	s := &Store{
		dir: dir, options: opts, fs: opts.FS, logger: opts.Logger.With("disk", dir),
		segments:     newSegmentTable(opts.FS, opts.FS.PathJoin(dir, segmentDir)),
		wake:         make(chan struct{}, 1),
		wakeCleaner:  make(chan struct{}, 1),
		wakeScrubber: make(chan struct{}, 1),
		failed:       make(chan struct{}),
	}
	s.life, s.endLife = context.WithCancel(context.Background())
	s.writer = writer{segments: s.segments, segmentBytes: opts.SegmentBytes, mark: alignedBuffer(blockBytes)}
	s.queueChanged.L, s.drained.L, s.flushed.L = &s.mu, &s.mu, &s.mu
	return s
}

// Open locks the store in dir and replays its journal. All that can be read
// afterwards is durable. It never formats; see ErrUnformatted, ErrLocked,
// ErrNewerFormat and ErrCorrupt.
func Open(dir string, opts Options) (*Store, error) {
	s := newStore(dir, opts)
	if err := s.open(); err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, errors.Join(err, s.closeFiles()))
	}
	s.measured.FileSystem = fileSystemID(dir)
	s.measureDisk()
	s.committers = 2
	go s.commitLoop()
	go s.commitLoop()
	s.workers.Go(s.reclaimLoop)
	s.workers.Go(s.cleanLoop)
	s.workers.Go(s.scrubLoop)
	s.reviewSpace(0)
	return s, nil
}

func (s *Store) open() error {
	l, err := readLabel(s.fs, s.dir)
	if err != nil {
		return err
	}
	s.writer.storeID = l.storeID
	if err := s.lockDir(); err != nil {
		return err
	}
	cut, err := exists(s.fs, s.path(tailCutFile))
	if err != nil {
		return err
	}
	s.tailCut.Store(cut)
	if err := s.openIndex(false); err != nil {
		return err
	}
	return s.replay()
}

// Err is the failure that stopped the store, or nil. A stopped store fails all
// transactions and reads, and must still be closed.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// Failed is closed when the store stops, which can happen with no transaction under way.
func (s *Store) Failed() <-chan struct{} { return s.failed }

func (s *Store) fail(err error) {
	s.mu.Lock()
	first := s.failure == nil
	if first {
		s.failure = err
		close(s.failed)
		s.endLife()
		s.flushed.Broadcast()
	}
	s.mu.Unlock()
	if first {
		s.logger.Error("the store has stopped", "error", err)
	}
}

// await returns false when the worker that calls it is to end.
func (s *Store) await(wake <-chan struct{}) bool {
	select {
	case <-s.life.Done():
	case <-wake:
	}
	return s.life.Err() == nil
}

func (s *Store) stoppedLocked() error {
	if s.failure == nil && s.closed {
		return ErrClosed
	}
	return s.failure
}

// Close finishes the transactions submitted before it, waits for reads in
// progress, and flushes so that the next Open replays nothing. It returns the
// failure that stopped the store, if one did. It waits as long as a hung disk does.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.mu.Lock()
		s.closing = true
		s.offerRoomLocked()
		s.queueChanged.Broadcast()
		for s.committers > 0 {
			s.drained.Wait()
		}
		s.closed = true
		s.mu.Unlock()
		s.reads.Wait()
		s.endLife()
		s.workers.Wait()
		err := s.Err()
		if err == nil {
			err = s.settle(s.unflushed.bytes > 0)
		}
		s.closeErr = errors.Join(err, s.closeFiles())
	})
	return s.closeErr
}

// settle flushes and deletes what is dead, while reclaimLoop is not running.
func (s *Store) settle(changed bool) error {
	if s.dead = append(s.dead, s.segments.takeDead()...); changed || len(s.dead) > 0 {
		if err := s.flush(); err != nil {
			return err
		}
	}
	return errors.Join(s.retireUnpinned(false), s.segments.deleteSpares())
}

func (s *Store) closeFiles() error {
	var errs []error
	s.segments.close()
	if s.writer.file != nil {
		errs = append(errs, s.writer.file.Close())
	}
	if s.db != nil {
		errs = append(errs, indexError(s.db.Close()))
	}
	if s.lock != nil {
		errs = append(errs, s.lock.Close())
	}
	return errors.Join(errs...)
}
