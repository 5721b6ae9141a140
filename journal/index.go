package journal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	indexCacheBytes    = 40 << 20 // Pebble charges its memtables to this too.
	indexMemtableBytes = 8 << 20
	maxLevelZeroDepth  = 24
)

func (s *Store) openIndex(create bool) error {
	const never = 1 << 20
	options := &pebble.Options{
		FS:                    s.indexFS,
		Logger:                indexLogger{s},
		FormatMajorVersion:    pebble.FormatValueSeparation,
		DisableWAL:            true,
		ErrorIfNotExists:      !create,
		CacheSize:             indexCacheBytes,
		MemTableSize:          indexMemtableBytes,
		MaxOpenFiles:          512,
		L0CompactionThreshold: 8,
		// Pebble retries a failed flush or compaction for ever, and a call that it
		// has stalled cannot be woken. So the store does the waiting itself: see
		// waitForFlush and waitForCompactions.
		L0StopWritesThreshold:       never,
		MemTableStopWritesThreshold: never,
		// Forced flushes are small and span all keys, so each compaction out of
		// level 0 rewrites the whole base level.
		LBaseMaxBytes: 16 << 20,
		EventListener: &pebble.EventListener{
			BackgroundError: s.indexFailed,
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				if !s.guard.readOnly {
					s.fail(corrupt("index file %s: %v", s.fs.PathBase(info.Path), info.Details))
				}
			},
		},
	}
	if s.guard.readOnly {
		options.DisableAutomaticCompactions, options.DisableConsistencyCheck, options.DisableTableStats = true, true, true
	}
	for i := range options.Levels {
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	db, err := pebble.Open(s.fs.PathJoin(s.dir, indexDir), options)
	if isLoss(err) {
		return corrupt("index: %v", err)
	}
	s.db = db
	return indexError(err)
}

// isLoss tells whether Pebble failed to open because a file is missing or cut
// short. It marks neither as corruption, and has no error value for the second.
func isLoss(err error) bool {
	return errors.Is(err, pebble.ErrDBDoesNotExist) || errors.Is(err, pebble.ErrDBNotPristine) ||
		errors.Is(err, os.ErrNotExist) || err != nil && strings.Contains(err.Error(), "object size mismatch")
}

func (s *Store) indexFailed(err error) {
	if errors.Is(err, pebble.ErrCancelledCompaction) {
		return
	}
	s.fail(indexError(err))
	// Pebble retries at once and until it is closed; keep that from taking a core.
	time.Sleep(10 * time.Millisecond)
}

// flushIndex makes durable all that was applied before the call.
func (s *Store) flushIndex() error {
	if err := s.waitForCompactions(); err != nil {
		return err
	}
	flushed, err := s.db.AsyncFlush()
	if err != nil {
		return indexError(err)
	}
	select {
	case <-flushed:
		return nil
	case <-s.failed:
		return s.Err()
	}
}

// waitForCompactions holds back flushes, and through them writers, while level 0 is too deep.
func (s *Store) waitForCompactions() error {
	for !s.guard.readOnly && s.db.Metrics().Levels[0].Sublevels >= maxLevelZeroDepth {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-s.failed:
			return s.Err()
		}
	}
	return nil
}

func indexError(err error) error {
	switch {
	case err == nil:
		return nil
	case pebble.IsCorruptionError(err):
		return corrupt("index: %v", err)
	}
	return fmt.Errorf("index: %w", err)
}

// lookUp returns a copy of a key's value.
func lookUp(reader pebble.Reader, key []byte) ([]byte, bool, error) {
	value, closer, err := reader.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, indexError(err)
	}
	defer closer.Close()
	return bytes.Clone(value), true, nil
}

// lookUpRow returns a row with id 0 if the object is absent.
func lookUpRow(reader pebble.Reader, key []byte) (row, error) {
	value, found, err := lookUp(reader, key)
	if !found {
		return row{}, err
	}
	return decodeRow(value)
}

func visitRange(iter *pebble.Iterator, start, end []byte, visit func(key, value []byte) bool) error {
	iter.SetBounds(start, end)
	for iter.First(); iter.Valid(); iter.Next() {
		value, err := iter.ValueAndErr()
		if err != nil {
			return indexError(err)
		}
		if !visit(iter.Key(), value) {
			break
		}
	}
	return indexError(iter.Error())
}

// withIterator gives use one unchanging view of the index, however often it seeks.
func withIterator(reader pebble.Reader, use func(*pebble.Iterator) error) error {
	iter, err := reader.NewIter(nil)
	if err != nil {
		return indexError(err)
	}
	defer iter.Close()
	return use(iter)
}

// orderedMarkers syncs the directory before Pebble creates or removes a marker.
// Pebble creates a manifest, creates the marker that names it and removes the old
// marker with one directory sync at the end. Where a power cut can reorder those,
// it would be left with a marker but no manifest, or with no marker.
type orderedMarkers struct{ vfs.FS }

func (fs orderedMarkers) barrier(path string) error {
	if !strings.HasPrefix(fs.PathBase(path), "marker.") {
		return nil
	}
	return syncDir(fs.FS, fs.PathDir(path))
}

func (fs orderedMarkers) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := fs.barrier(path); err != nil {
		return nil, err
	}
	return fs.FS.Create(path, category)
}

func (fs orderedMarkers) Remove(path string) error {
	if err := fs.barrier(path); err != nil {
		return err
	}
	return fs.FS.Remove(path)
}

func (fs orderedMarkers) Unwrap() vfs.FS { return fs.FS }

type indexLogger struct{ *Store }

func (l indexLogger) Infof(format string, args ...any) {
	l.logger.Debug("index", "message", fmt.Sprintf(format, args...))
}

func (l indexLogger) Errorf(format string, args ...any) {
	l.logger.Error("index", "message", fmt.Sprintf(format, args...))
}

func (l indexLogger) Fatalf(format string, args ...any) {
	cause := fmt.Errorf("the index cannot go on: %s", fmt.Sprintf(format, args...))
	for _, arg := range args {
		if err, ok := arg.(error); ok {
			cause = fmt.Errorf("the index cannot go on: %w", indexError(err))
		}
	}
	l.indexLost(cause)
}
