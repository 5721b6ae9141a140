package journal

import (
	"errors"
	"fmt"
	"os"

	"github.com/cockroachdb/pebble/v2"
)

// ending is what replay knows at the place where a segment's sound groups end.
type ending struct {
	found     headerKind // What is at that place: kindEnd, kindSeal, or anything else.
	continued bool       // A later segment exists.
	witnessed bool       // Something later says that the group due at that place was synced.
}

type verdict int

const (
	verdictDamaged verdict = iota
	verdictLostSegment
	verdictNextSegment
	verdictCleanEnd
	verdictCutTail
)

// verdict is the recovery table, which docs/journal.md explains row by row.
func (e ending) verdict() verdict {
	switch {
	case e.witnessed:
		return verdictDamaged
	case e.continued:
		return verdictNextSegment
	case e.found == kindSeal:
		return verdictLostSegment
	case e.found == kindEnd:
		return verdictCleanEnd
	default:
		return verdictCutTail
	}
}

// replay brings the index up to the end of the journal and leaves the writer there.
func (s *Store) replay() error {
	last, err := s.segments.load(!s.guard.readOnly)
	if err := s.tolerate(err); err != nil {
		return err
	}
	if err := s.loadIndexState(); err != nil {
		return err
	}
	from := s.applier.state.position
	s.writer.position = from
	for more := true; more; {
		if more, err = s.replaySegment(last); err != nil {
			return s.tolerate(err)
		}
	}
	if s.guard.readOnly {
		return nil
	}
	s.segments.noteWriting(s.writer.position)
	if groups := s.writer.sequence - from.sequence; groups > 0 {
		s.logger.Info("replayed the journal", "groups", groups)
	}
	// What Pebble loaded may be only in the page cache of a killed process. A
	// change makes the flush sync the manifest before any segment is deleted.
	if s.dead = s.segments.takeDead(); len(s.dead) == 0 && s.writer.sequence == from.sequence {
		return nil
	}
	if err := s.db.Set(appliedKey, s.applier.state.encode(nil), pebble.NoSync); err != nil {
		return indexError(err)
	}
	return s.settle(true)
}

func (s *Store) loadIndexState() error {
	value, _, err := lookUp(s.db, appliedKey)
	if err != nil {
		return err
	}
	state, err := decodeApplied(value)
	if err != nil {
		return err
	}
	s.applier = newApplier(s.db, &s.cache, s.segments, state)
	live := map[int64]tally{}
	var damage error
	err = withIterator(s.db, func(iter *pebble.Iterator) error {
		return visitRange(iter, []byte{prefixLive}, []byte{prefixLive + 1}, func(key, value []byte) bool {
			if count, ok := decodeTally(value); !ok || len(key) != 9 {
				damage = corrupt("malformed count of live bytes %x", key)
			} else {
				number := int64(bigEndian.Uint64(key[1:]))
				if live[number], damage = s.segments.liveAfter(number, count); damage != nil && s.tolerate(damage) == nil {
					s.segments.grow(number, 0)
					live[number], damage = count, nil
				}
			}
			return damage == nil
		})
	})
	if err := s.tolerate(errors.Join(err, damage)); err != nil {
		return err
	}
	s.segments.noteApplied(state.segment, live)
	return nil
}

// replaySegment replays from the writer's position and tells whether another segment follows.
func (s *Store) replaySegment(last int64) (more bool, err error) {
	w := &s.writer
	scan, err := s.scanSegment(w.segment)
	if err != nil {
		return false, err
	}
	w.file, w.nonce, w.written = scan.file, scan.start.nonce, scan.size
	if scan.size < w.offset || scan.start.sequence > w.sequence {
		return false, corrupt("segment %d does not reach the index's position", w.segment)
	}
	// A killed process may have written a group and not synced it.
	if !s.guard.readOnly {
		if err := w.file.SyncData(); err != nil {
			return false, fmt.Errorf("sync segment %d: %w", w.segment, err)
		}
	}
	end := ending{continued: w.segment < last}
	if end.found, err = s.replayGroups(scan); err != nil {
		return false, err
	}
	if end.continued {
		end.witnessed, err = s.startsLater(w.segment+1, w.sequence)
	} else {
		end.witnessed, err = scan.findWitness(w.position)
	}
	if err != nil {
		return false, err
	}
	return end.continued, s.carryOut(end)
}

func (s *Store) replayGroups(scan *segmentScan) (headerKind, error) {
	w := &s.writer
	for {
		h, err := scan.headerAt(w.offset)
		if err != nil || h.sequence != w.sequence {
			return 0, err
		} else if h.kind != kindGroup {
			return h.kind, nil
		}
		records, sound, err := scan.readGroup(h)
		if !sound {
			return 0, err
		}
		if err := errors.Join(s.applier.apply(h, records), s.Err()); err != nil {
			return 0, err
		}
		w.position = h.next()
		// Nothing else bounds the memtables until reclaimLoop runs.
		if s.unflushed.add(s.applier.added, 1); s.unflushed.indexBytes >= maxIndexBytes {
			if err := s.flush(); err != nil {
				return 0, err
			}
		}
	}
}

// startsLater tells whether a segment's first group comes after the given one.
func (s *Store) startsLater(number, sequence int64) (bool, error) {
	scan, err := s.scanSegment(number)
	if err != nil {
		return false, err
	}
	defer scan.file.Close()
	if scan.start.sequence < sequence {
		return false, corrupt("segment %d overlaps the one before", number)
	}
	return scan.start.sequence > sequence, nil
}

func (s *Store) carryOut(end ending) error {
	w := &s.writer
	switch end.verdict() {
	case verdictDamaged:
		return corrupt("group %d, at byte %d of segment %d, was synced and is unreadable", w.sequence, w.offset, w.segment)
	case verdictLostSegment:
		return corrupt("segment %d is missing", w.segment+1)
	case verdictNextSegment:
		var err error
		if end.found != kindSeal && !s.guard.readOnly {
			err = w.writeMark(kindSeal)
		}
		err = errors.Join(err, w.file.Close())
		w.file, w.segment, w.offset = nil, w.segment+1, blockBytes
		return err
	case verdictCutTail:
		if s.guard.readOnly {
			s.tailCut.Store(true)
			return nil
		}
		s.logger.Warn("cut a torn write from the end of the journal", "segment", w.segment, "offset", w.offset)
		// The report must be durable before the evidence is overwritten.
		if !s.tailCut.Swap(true) {
			if err := s.createFile(tailCutFile, []byte("The end of the journal was cut.\n")); err != nil {
				return err
			}
		}
		if err := syncDir(s.fs, s.dir); err != nil {
			return err
		}
		return w.writeMark(kindEnd)
	}
	return nil
}

// TailCut tells whether an Open has cut the end of the journal since the last
// ForgetTailCut. What was cut is most likely a write that was never
// acknowledged, but rot in the last acknowledged one looks the same.
func (s *Store) TailCut() bool { return s.tailCut.Load() }

// ForgetTailCut durably clears TailCut. If it was set, this waits for a sync.
func (s *Store) ForgetTailCut() error {
	if err := s.beginRead(); err != nil {
		return err
	}
	defer s.reads.Done()
	if !s.tailCut.Load() {
		return nil
	}
	if err := s.fs.Remove(s.path(tailCutFile)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := syncDir(s.fs, s.dir); err != nil {
		s.fail(err)
		return err
	}
	s.tailCut.Store(false)
	return nil
}
