package journal

import (
	"context"
	"fmt"
	"runtime"
	"slices"
)

// queueBytes is how much may be submitted and unfinished before WaitRoom blocks.
// It is less on a disk under 512 MiB.
const queueBytes = 32 << 20

// Submit queues a transaction and never blocks. done, which may be nil, is
// called once the transaction is synced and visible to reads, or has failed.
// The calls come one at a time and in the order of submission, never from inside
// Submit. They may submit and read, but not call WaitRoom or Close.
//
// The caller must leave txn and its slices alone until done. A transaction that
// fails may or may not be there after the next Open, but never in part. After a
// failure, ErrInvalid included, every later transaction fails.
func (s *Store) Submit(txn *Txn, done func(error)) {
	sub := submission{txn: txn, done: done}
	sub.size, sub.invalid = txn.measure()
	s.enqueue(sub)
}

func (s *Store) enqueue(sub submission) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		sub.invalid = ErrClosed
	}
	if sub.txn != nil {
		s.clientBytes += sub.size.total()
	}
	s.queue = append(s.queue, sub)
	s.queuedBytes += sub.size.total()
	if s.closing && s.committers == 0 {
		// Nobody is left to refuse it. This goroutine ends when the queue is empty.
		s.committers++
		go s.commitLoop()
	}
	s.queueChanged.Signal()
}

// WaitRoom blocks while more than 32 MiB (less on a small disk) are submitted and
// unfinished, and while the cleaner is behind. Call it with no lock held that a done
// callback takes. It returns an error if ctx ends first or if the store has stopped.
func (s *Store) WaitRoom(ctx context.Context) error {
	for {
		s.mu.Lock()
		if err := s.stoppedLocked(); err != nil || s.hasRoomLocked() {
			s.mu.Unlock()
			return err
		}
		if s.room == nil {
			s.room = make(chan struct{})
		}
		room := s.room
		s.mu.Unlock()
		select {
		case <-room:
		case <-s.failed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// HasRoom reports whether WaitRoom would have nothing to wait for.
func (s *Store) HasRoom() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hasRoomLocked()
}

func (s *Store) hasRoomLocked() bool {
	return s.queuedBytes <= min(queueBytes, 8*s.scale.Load()) && (!s.paced || s.closing)
}

func (s *Store) offerRoomLocked() {
	if s.room != nil && s.hasRoomLocked() {
		close(s.room)
		s.room = nil
	}
}

// commitLoop carries one group at a time from the queue to its callbacks. Two of
// these take turns, so one group is written while the one before is applied, and
// no group changes goroutine on its way. Taking the second turn before giving up
// the first keeps them in order.
func (s *Store) commitLoop() {
	var g group
	for {
		s.writeTurn.Lock()
		if !s.nextGroup(&g) {
			s.writeTurn.Unlock()
			return
		}
		err := s.writeGroup(&g)
		s.applyTurn.Lock()
		s.writeTurn.Unlock()
		if err == nil {
			err = s.applyGroup(&g)
		}
		s.finishGroup(&g, err)
		s.applyTurn.Unlock()
	}
}

// nextGroup waits for work. It returns false when this committer is to end.
func (s *Store) nextGroup(g *group) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	var b budget
	for {
		if len(s.queue) > 0 {
			if b = s.budgetLocked(); s.fitsLocked(b, &s.queue[0], s.queue[0].size.weight()) || s.holdLocked(b) {
				break
			}
		} else if s.closing {
			s.committers--
			s.drained.Broadcast()
			return false
		}
		s.queueChanged.Wait()
		// Whatever else is ready to run may have more for the same sync.
		s.mu.Unlock()
		runtime.Gosched()
		s.mu.Lock()
	}
	// An invalid transaction starts a group, so that those before it succeed.
	count, size, limit := 1, s.queue[0].size.weight(), min(groupBytes, s.scale.Load())
	for ; count < min(len(s.queue), groupTxns) && s.queue[count].invalid == nil; count++ {
		if size += s.queue[count].size.weight(); size > limit || !s.fitsLocked(b, &s.queue[count], size) {
			break
		}
	}
	g.submissions = append(g.submissions, s.queue[:count]...)
	if s.held && slices.ContainsFunc(g.submissions, func(sub submission) bool { return sub.txn != nil }) {
		s.held, s.hopeless = false, 0
	}
	clear(s.queue[:count])
	if count == len(s.queue) {
		s.queue = s.queue[:0]
	} else {
		s.queue = s.queue[count:]
	}
	return true
}

func (s *Store) writeGroup(g *group) error {
	if s.writeErr == nil {
		s.writeErr = s.Err()
	}
	if s.writeErr == nil {
		s.writeErr = g.submissions[0].invalid
	}
	if s.writeErr == nil {
		g.encode()
		// A failed sync is never retried: the kernel may have dropped the pages,
		// and a second sync would then succeed.
		s.writeErr = s.writer.append(g)
	}
	return s.writeErr
}

func (s *Store) applyGroup(g *group) error {
	if err := s.waitForFlush(); err != nil {
		return err
	}
	rolled := g.header.segment != s.applier.state.segment
	if err := s.applier.apply(g.header, g.records()); err != nil {
		return fmt.Errorf("apply group %d: %w", g.header.sequence, err)
	}
	if s.applier.orphaned {
		nudge(s.wakeCleaner)
	}
	spent := g.clientBytes()
	s.noteUnflushed(s.applier.added, rolled, spent > 0)
	s.reviewSpace(-spent)
	return nil
}

func (s *Store) finishGroup(g *group, err error) {
	// Once Close has refused one transaction, those behind it get the same answer.
	if err != nil && err != ErrClosed { //nolint:errorlint // A refusal is exactly this value.
		s.fail(err)
		err = s.Err()
	}
	s.mu.Lock()
	for _, sub := range g.submissions {
		if s.queuedBytes -= sub.size.total(); sub.txn != nil {
			s.clientBytes -= sub.size.total()
		}
	}
	s.offerRoomLocked()
	s.mu.Unlock()
	for _, sub := range g.submissions {
		if sub.done != nil {
			sub.done(err)
		}
	}
	g.reset()
}
