package journal

import (
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// maxTombstones forces a flush, because Pebble sorts a memtable's range
	// tombstones afresh after each new one.
	maxTombstones = 256
	// maxIndexBytes forces a flush a little before a memtable is full.
	maxIndexBytes = indexMemtableBytes * 7 / 8

	// idleIntervals without a client's write give the spares back to the file
	// system, and have the segments cleaned that are mostly garbage.
	idleIntervals = 3
)

// unflushed counts what has been applied since the last forced flush began.
type unflushed struct {
	bytes      int64 // Of journal.
	indexBytes int64 // Of memtable.
	tombstones int64
}

func (u *unflushed) add(other unflushed, times int64) {
	u.bytes += times * other.bytes
	u.indexBytes += times * other.indexBytes
	u.tombstones += times * other.tombstones
}

func (s *Store) noteUnflushed(added unflushed, rolled, byClient bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unflushed.add(added, 1)
	if byClient {
		s.idle, s.sealedIdle = 0, false
	}
	// Others may be filling the same file system, so it is measured more often as room runs out.
	if s.unmeasured += added.bytes; rolled || s.flushDueLocked() || s.unmeasured > max(s.measured.free/32, 64<<10) && s.measured.known {
		nudge(s.wake)
	}
}

func (s *Store) flushDueLocked() bool {
	return s.unflushed.bytes >= s.options.FlushBytes || s.unflushed.indexBytes >= s.indexLimit() ||
		s.unflushed.tombstones >= maxTombstones
}

// indexLimit keeps one flush within what a small disk has in reserve.
func (s *Store) indexLimit() int64 { return min(maxIndexBytes, 2*s.scale.Load()) }

// waitForFlush holds back the applier while flushes lag, which is what makes the
// bounds on replay and on memtables firm ones.
func (s *Store) waitForFlush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.failure == nil && (s.unflushed.bytes >= 2*s.options.FlushBytes || s.unflushed.indexBytes >= 2*s.indexLimit()) {
		nudge(s.wake)
		s.flushed.Wait()
	}
	return s.failure
}

// reclaimLoop forces flushes, reuses dead segments and measures the disk.
func (s *Store) reclaimLoop() {
	ticker := time.NewTicker(s.options.tick)
	defer ticker.Stop()
	for ticks := 0; ; {
		tick := false
		select {
		case <-s.life.Done():
			return
		case <-s.wake:
		case <-ticker.C:
			if tick, ticks = true, ticks+1; ticks%retryTicks == 0 {
				s.segments.recount(true)
			}
		}
		if err := s.reclaim(tick); err != nil {
			s.fail(err)
		}
		s.measureDisk()
		s.reviewSpace(0)
	}
}

func (s *Store) reclaim(tick bool) error {
	s.mu.Lock()
	p := s.pressureLocked()
	if tick {
		if s.idle++; s.held {
			s.hopeless++
		}
	}
	// Spares are of no use to an idle store, and take room from a tight one.
	due, busy := s.flushDueLocked() || p.flush, s.idle < idleIntervals && !p.tight
	// Pebble can tell what deletions would free only once they are flushed.
	due = due || tick && !busy && s.unflushed.bytes > 0 && s.measured.index > minIndexGarbageBytes
	if tick && (s.starved || s.idle == idleIntervals) {
		nudge(s.wakeCleaner)
	}
	s.mu.Unlock()

	// Dead segments alone force a flush only on a tick or under pressure, to keep flushes few.
	s.dead = append(s.dead, s.segments.takeDead()...)
	if due || tick && len(s.dead) > 0 {
		if err := s.flush(); err != nil {
			return err
		}
		defer nudge(s.wakeCleaner)
	}
	if err := s.retireUnpinned(busy); err != nil || busy {
		return err
	}
	return s.segments.deleteSpares()
}

// flush makes the index durable, and with it the death of the segments in s.dead.
func (s *Store) flush() error {
	s.mu.Lock()
	covered := s.unflushed
	s.mu.Unlock()
	if err := s.dropOwnerKeys(s.dead); err != nil {
		return indexError(err)
	}
	if err := s.flushIndex(); err != nil {
		return err
	}
	s.reusable, s.dead = append(s.reusable, s.dead...), nil
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unflushed.add(covered, -1)
	s.flushed.Broadcast()
	return nil
}

// dropOwnerKeys needs no record: if a crash undoes it, the segments are found dead again.
func (s *Store) dropOwnerKeys(dead []*segment) error {
	batch := s.db.NewBatch()
	defer batch.Close()
	for _, seg := range dead {
		if err := batch.DeleteRange(numberKey(prefixOwner, seg.number, 0), numberKey(prefixOwner, seg.number+1, 0), nil); err != nil {
			return err
		}
	}
	return batch.Commit(pebble.NoSync)
}

func (s *Store) retireUnpinned(recycle bool) error {
	var pinned []*segment
	var spareBytes int64
	if recycle {
		spareBytes = spareSegments * s.segmentBytes()
	}
	for _, seg := range s.reusable {
		// This waits out any Pin that saw the index before the segment died.
		s.pinning.Lock()
		forgotten := s.segments.forget(seg)
		s.pinning.Unlock()
		if !forgotten {
			s.segments.release(seg)
			pinned = append(pinned, seg)
		} else if err := s.segments.retire(seg, 2*s.segmentBytes(), spareBytes); err != nil {
			return fmt.Errorf("release segment %d: %w", seg.number, err)
		}
	}
	if len(pinned) < len(s.reusable) {
		s.segments.recount(false)
	}
	s.reusable = pinned
	return nil
}
