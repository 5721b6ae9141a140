package fs

import (
	"context"
	"math/rand/v2"
	"time"
)

func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func closed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// waiter paces a loop that waits for another client to finish.
type waiter struct{ waited time.Duration }

// wait sleeps a little, and reports false once patience has run out.
func (w *waiter) wait(ctx context.Context, patience time.Duration) bool {
	if w.waited >= patience {
		return false
	}
	// The pause is random so that two clients who keep stopping each other fall out of step.
	pause := time.Millisecond + rand.N(w.waited+time.Millisecond)
	w.waited += pause
	select {
	case <-ctx.Done():
	case <-time.After(pause):
	}
	return true
}

// poller paces a wait for another client that has no deadline.
type poller struct{ last, limit time.Duration }

// next is random, so that clients who wait for each other fall out of step.
func (p *poller) next() time.Duration {
	p.last = min(2*p.last+time.Millisecond, p.limit)
	return p.last/2 + rand.N(p.last/2)
}

func (p *poller) pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(p.next()):
		return nil
	}
}
