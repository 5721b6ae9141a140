package journal

import (
	"cmp"
	"errors"
	"fmt"
)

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
