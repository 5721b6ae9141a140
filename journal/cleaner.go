package journal

import (
	"errors"
	"fmt"
)

// joinShare bounds what is copied out of other segments to join extents, as a
// share of the garbage in the one being cleaned. Each cleaning thus frees more
// than it spoils, and more than the half that it lets writers use.
const joinShare = 4

// maxWalks bounds how often the cleaner goes through one segment before it sets it aside.
const maxWalks = 8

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
		victim, part, seal := s.chooseWork()
		if victim != nil {
			if err := s.clean(victim, part, &batch); err != nil {
				return fmt.Errorf("clean segment %d: %w", victim.number, err)
			}
		} else if seal {
			if err := s.commitOwn(submission{seal: true}); err != nil {
				return err
			}
		} else if more, err := s.dissolveSome(); !more || err != nil {
			return err
		}
	}
}

// chooseWork returns a segment to clean, or else whether to end the newest one so that it can be.
func (s *Store) chooseWork() (victim *segment, part space, seal bool) {
	s.mu.Lock()
	idle, p, b := s.idle >= idleIntervals, s.pressureLocked(), s.budgetLocked()
	s.mu.Unlock()
	// The cleaner must not be what fills a disk and stops the store.
	if p.clean || idle {
		victim, part = s.segments.dirtiest(b.copyRoom())
	}
	s.mu.Lock()
	was := s.starved
	s.starved = p.clean && victim == nil && b.dead+b.spare == 0 && !b.worthSealing() && s.segments.layout().space == b.space
	changed := s.starved != was
	if victim == nil || !p.clean && part.garbage <= part.needed {
		victim, seal = nil, p.seal || idle && !s.sealedIdle && b.mostlyWaste()
		s.sealedIdle = s.sealedIdle || seal
	}
	s.mu.Unlock()
	if changed {
		s.reviewSpace(0)
	}
	// Copies take room, so past the limit the flush that frees some comes first.
	if p.over && p.flush {
		return nil, space{}, seal
	}
	return victim, part, seal
}

// mostlyWaste tells whether an idle store should give back its newest segment.
// What was only preallocated is no reason to copy much: it may yet be filled.
func (b budget) mostlyWaste() bool {
	const worthwhile = 1 << 20
	return b.newest.needed <= b.copyRoom()-b.tail &&
		(b.newest.garbage > max(b.newest.needed, worthwhile) || b.newest.needed < worthwhile/4 && b.tail > 2*worthwhile)
}

func (s *Store) clean(victim *segment, part space, batch *moveBatch) error {
	s.mu.Lock()
	spareRoom := s.budgetLocked().slack - part.needed
	s.mu.Unlock()
	joinBytes := max(0, min(part.garbage/joinShare, spareRoom))
	var damage error
	// A clone can take data to where the walk has been already.
	for walks := 0; walks < maxWalks && damage == nil && (walks == 0 || s.segments.holdsData(victim)); walks++ {
		walk := segmentWalk{segment: victim.number, joinBytes: joinBytes}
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
		joinBytes = walk.joinBytes
	}
	if left := s.segments.setAside(victim); left > 0 {
		s.logger.Warn("a segment is kept because data in it is unreadable", "segment", victim.number, "bytes", left, "error", damage)
	} else {
		s.cleaned.Add(1)
	}
	s.reviewSpace(0)
	return nil
}

func (s *Store) commitMoves(moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	return s.commitOwn(submission{moves: moves, size: measureMoves(moves)})
}

// commitOwn takes its turn in the queue, and is never held back for room.
func (s *Store) commitOwn(sub submission) error {
	result := make(chan error, 1)
	sub.done = func(err error) { result <- err }
	s.enqueue(sub)
	return <-result
}
