package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// Open locks the store in dir and replays its journal. All that can be read
// afterwards is durable. It never formats; see ErrUnformatted, ErrLocked,
// ErrNewerFormat, ErrCorrupt and ErrDiskFailed.
func Open(dir string, opts Options) (*Store, error) {
	s := newStore(dir, opts)
	if err := s.openWatched(); err != nil {
		return nil, err
	}
	s.committers = 2
	go s.commitLoop()
	go s.commitLoop()
	s.workers.Go(s.reclaimLoop)
	s.workers.Go(s.cleanLoop)
	s.workers.Go(s.scrubLoop)
	s.workers.Go(s.compactLoop)
	s.workers.Go(func() { s.every(s.options.tick, s.probe) })
	s.reviewSpace(0)
	nudge(s.wakeCleaner)
	return s, nil
}

// openWatched returns even if the disk hangs. The files are then closed whenever it wakes.
func (s *Store) openWatched() error {
	hung := make(chan struct{})
	if !s.guard.readOnly {
		s.workers.Go(func() { s.watchForHangs(hung) })
	}
	opened := make(chan error)
	go func() {
		err := s.open()
		if err = cmp.Or(s.Err(), err); err != nil {
			s.endLife()
			err = errors.Join(err, s.closeFiles())
		}
		select {
		case opened <- err:
		case <-hung:
			if err == nil {
				_ = s.closeFiles() // Nobody is left to tell.
			}
		}
	}()
	select {
	case err := <-opened:
		if err == nil {
			return nil
		} else if s.Err() == nil {
			return fmt.Errorf("open %w", s.explain(err))
		}
	case <-hung:
	case <-s.lost:
	}
	return fmt.Errorf("open %w", s.Err())
}

func (s *Store) open() error {
	if err := s.holdPlace(); err != nil {
		return err
	}
	l, err := readLabel(s.fs, s.dir)
	if err != nil {
		return err
	}
	s.storeID, s.writer.storeID = l.storeID, l.storeID
	if err := s.lockDir(); err != nil {
		return err
	}
	if err := s.raiseVersion(l); err != nil {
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
	if err := s.replay(); err != nil {
		return err
	}
	s.measureDisk()
	return nil
}

// holdPlace does nothing on a file system that a caller has supplied.
func (s *Store) holdPlace() error {
	if _, real := s.guard.FS.(realFS); !real {
		return nil
	}
	return s.guard.try(reads, func() error {
		p, err := holdPlace(s.dir)
		if err == nil {
			s.guard.place.Store(p)
			s.guard.ballast.load(p.resolve(s.path(ballastFile)))
			s.fileSystem = p.fileSystemID()
		}
		return err
	})
}

// await returns false when the worker that calls it is to end.
func (s *Store) await(wake <-chan struct{}) bool {
	select {
	case <-s.life.Done():
	case <-wake:
	}
	return s.life.Err() == nil
}

// Close finishes the transactions submitted before it, but for those that wait
// for room, waits for reads in progress, and flushes so that the next Open replays
// nothing. It returns the failure that stopped the store, if one did. It waits as
// long as a hung disk does. If the index could not write its manifest, the store
// stays locked until the process ends.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		closed := make(chan error, 1)
		go func() { closed <- s.close() }()
		select {
		case s.closeErr = <-closed:
		case <-s.lost:
			s.closeErr = s.Err()
		}
	})
	return s.closeErr
}

func (s *Store) close() error {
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
	if err == nil && !s.guard.readOnly {
		err = s.settle(s.unflushed.bytes > 0)
	}
	return errors.Join(err, s.closeFiles())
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
	if p := s.guard.place.Load(); p != nil {
		// The number of its descriptor may soon name something else.
		s.guard.closed.Store(true)
		errs = append(errs, p.close())
	}
	return errors.Join(errs...)
}
