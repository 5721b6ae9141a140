package journal

import (
	"errors"
	"fmt"
	"time"
)

// joinShare bounds what is copied out of other segments to join extents, as a
// share of the garbage in the one being cleaned. Each cleaning thus frees more
// than it spoils, and more than the half that it lets writers use.
const joinShare = 4

// cleanLoop empties one segment at a time, by copying what is live in it to the
// end of the journal. reclaimLoop then finds it dead like any other.
func (s *Store) cleanLoop() {
	for s.await(s.wakeCleaner) {
		if err := s.cleanWhileDue(); errors.Is(err, ErrClosed) {
			return
		} else if err != nil {
			s.fail(err)
		}
	}
}

func (s *Store) cleanWhileDue() error {
	var batch moveBatch // Its memory goes when the work is done.
	for {
		victim, part := s.chooseVictim()
		starved := victim != nil && !s.hasRoomToCopy(part)
		s.mu.Lock()
		s.starved = starved
		s.mu.Unlock()
		if starved {
			s.reviewSpace(0)
		}
		if victim == nil || starved {
			return nil
		}
		if err := s.clean(victim, part, &batch); err != nil {
			return fmt.Errorf("clean segment %d: %w", victim.number, err)
		}
	}
}

// chooseVictim returns nil if there is nothing to do for now.
func (s *Store) chooseVictim() (*segment, space) {
	s.mu.Lock()
	idle := s.idle >= idleIntervals
	s.mu.Unlock()
	p := s.pressure()
	// Copies take room, so past the limit the flush that frees some comes first.
	if p.over && p.flush || !p.clean && !idle {
		return nil, space{}
	}
	victim, part := s.segments.dirtiest()
	if !p.clean && part.garbage <= part.needed {
		return nil, space{}
	}
	return victim, part
}

// hasRoomToCopy keeps the cleaner from being what fills a disk and stops the store.
func (s *Store) hasRoomToCopy(part space) bool {
	disk, err := s.fs.GetDiskUsage(s.dir)
	return err != nil || int64(disk.AvailBytes) >= part.needed+part.garbage/joinShare+s.options.SegmentBytes/4
}

func (s *Store) clean(victim *segment, part space, batch *moveBatch) error {
	walk := segmentWalk{segment: victim.number, joinBytes: part.garbage / joinShare}
	var damage error
	for !walk.finished {
		if err := s.view(batch.planner(&walk)); err != nil {
			return err
		}
		if err := batch.read(s.segments); damage == nil {
			damage = err
		}
		if err := s.commitMoves(batch.moves()); err != nil {
			return err
		}
		s.reviewSpace(int64(float64(batch.fromVictim.needed()) / float64(part.needed) * float64(part.garbage) / 2))
	}
	if left := s.segments.setAside(victim); left > 0 {
		s.logger.Warn("a segment is kept because data in it is unreadable", "segment", victim.number, "bytes", left, "error", damage)
	} else {
		s.cleaned.Add(1)
	}
	s.reviewSpace(0)
	return nil
}

// commitMoves takes its turn in the queue, and is never held back for room.
func (s *Store) commitMoves(moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	result := make(chan error, 1)
	s.enqueue(submission{moves: moves, size: measureMoves(moves), at: time.Now(), done: func(err error) { result <- err }})
	return <-result
}
