// Package reserve rations an OSD's background work: Slots says which PGs may repair themselves, and Pacer
// how fast. Neither has a clock or a goroutine.
package reserve

import "slices"

type claim[K comparable] struct {
	key      K
	priority int
	// asked says that the holder has been told to make way.
	asked bool
}

// Slots hands out a few slots, to the highest priority first and then to the longest waiting. It holds one
// claim at most for each key.
type Slots[K comparable] struct {
	held, waiting []claim[K]
}

// Request queues a claim, in place of any that the key has.
func (s *Slots[K]) Request(key K, priority int) {
	s.Release(key)
	place := slices.IndexFunc(s.waiting, func(c claim[K]) bool { return c.priority < priority })
	if place < 0 {
		place = len(s.waiting)
	}
	s.waiting = slices.Insert(s.waiting, place, claim[K]{key: key, priority: priority})
}

// Release gives up a key's slot or its place in the queue.
func (s *Slots[K]) Release(key K) {
	mine := func(c claim[K]) bool { return c.key == key }
	s.held, s.waiting = slices.DeleteFunc(s.held, mine), slices.DeleteFunc(s.waiting, mine)
}

// Grant gives the next claim a slot, if fewer than limit are held.
func (s *Slots[K]) Grant(limit int) (key K, granted bool) {
	if len(s.waiting) == 0 || len(s.held) >= limit {
		return key, false
	}
	next := s.waiting[0]
	s.held, s.waiting = append(s.held, next), slices.Delete(s.waiting, 0, 1)
	return next.key, true
}

// Preempt names, once, the holder that should make way for a more urgent claim.
func (s *Slots[K]) Preempt() (key K, found bool) {
	if len(s.waiting) == 0 || len(s.held) == 0 {
		return key, false
	}
	lowest := &s.held[0]
	for index := range s.held {
		if s.held[index].priority < lowest.priority {
			lowest = &s.held[index]
		}
	}
	if lowest.asked || lowest.priority >= s.waiting[0].priority {
		return key, false
	}
	lowest.asked = true
	return lowest.key, true
}

// Idle reports whether no slot is held or wanted.
func (s *Slots[K]) Idle() bool { return len(s.held)+len(s.waiting) == 0 }
