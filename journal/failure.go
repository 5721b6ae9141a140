package journal

import (
	"errors"
	"fmt"
)

// Err is the failure that stopped the store, or nil. It names the disk and the
// cause. A stopped store fails all transactions and reads, and must still be closed.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// Failed is closed when the store stops, which can happen with no transaction under way.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// fail stops the store. Files that seem lost or damaged are often just the first
// sign that the whole directory has gone, so it looks at that first.
func (s *Store) fail(err error) {
	if s.Err() != nil {
		return
	}
	if moved := s.probePlace(); errors.Is(moved, ErrDiskFailed) {
		err = moved
	}
	s.stop(s.explain(err))
}

// stop does no I/O.
func (s *Store) stop(err error) {
	s.mu.Lock()
	first := s.failure == nil
	if first {
		s.failure = err
		close(s.failed)
		s.endLife()
		s.flushed.Broadcast()
		s.queueChanged.Broadcast()
	}
	s.mu.Unlock()
	if first {
		s.logger.Error("the store has stopped", "error", err)
	}
}

func (s *Store) explain(err error) error { return fmt.Errorf("%s: %w", s.dir, classify(err)) }

// classify gives an error of the operating system its place among this package's.
func classify(err error) error {
	switch {
	case errors.Is(err, ErrDiskFailed), errors.Is(err, ErrCorrupt), errors.Is(err, ErrFull):
		return err
	case isNoSpace(err):
		return fmt.Errorf("%w: %w; free some space on its file system", ErrFull, err)
	case isDeviceError(err):
		return diskFailed("%w", err)
	}
	return err
}

// indexLost is called when Pebble cannot go on, as when it cannot write its
// manifest. It must not return, since Pebble would report the failed change as a
// success. The goroutine is left here with Pebble's locks, and Close does not wait for it.
func (s *Store) indexLost(err error) {
	s.fail(err)
	s.loseOnce.Do(func() { close(s.lost) })
	select {}
}

func (s *Store) stoppedLocked() error {
	if s.failure == nil && s.closed {
		return ErrClosed
	}
	return s.failure
}
