package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

const (
	renewInterval = osdmap.SessionTimeout / 5
	// validFor leaves a margin for clocks that run at different rates, and for acting on the answer.
	validFor = osdmap.SessionTimeout - time.Second
	// closePatience bounds the wait for the monitors in Close. A session that they do not hear of lapses.
	closePatience = 2 * time.Second
)

// Session is a promise by the monitors that others will take this client for alive. It suits locks and
// leases: record its ID with one, work through Pool.In, and let others take over once the map shows that it
// has ended. From that epoch on its operations fail with object.ErrFenced.
//
// It is renewed in the background, and lapses when the lead monitor has not heard from it for
// osdmap.SessionTimeout. A session that has ended never comes back; open another.
type Session struct {
	client *Client
	id     osdmap.SessionID
	life   context.Context
	end    context.CancelFunc
	// validUntil is a reading of sinceBoot.
	validUntil atomic.Int64
}

// sinceBoot reads CLOCK_BOOTTIME, because Go's monotonic clock stops while the machine is suspended.
func sinceBoot() time.Duration {
	var reading unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &reading) // Every kernel that Go runs on has this clock.
	return time.Duration(reading.Nano())
}

// OpenSession returns a new session once Map shows it.
func (c *Client) OpenSession(ctx context.Context) (*Session, error) {
	host, _ := os.Hostname()
	asked := sinceBoot()
	id, epoch, err := c.monitors.OpenSession(ctx, fmt.Sprintf("%.40s, pid %d on %.64s", filepath.Base(os.Args[0]), os.Getpid(), host))
	if err == nil {
		err = c.awaitEpoch(ctx, epoch)
	}
	if err != nil {
		return nil, fmt.Errorf("opening a session: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return nil, c.Err()
	}
	s := &Session{client: c, id: id}
	s.life, s.end = context.WithCancel(c.life)
	s.validUntil.Store(int64(asked + validFor))
	c.sessions[id] = s
	c.endSessionsLocked()
	c.workers.Go(s.renew)
	return s, nil
}

func (s *Session) renew() {
	ticker := time.NewTicker(renewInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
		}
		asked := sinceBoot()
		ctx, cancel := context.WithTimeout(s.life, validFor)
		_, err := s.client.monitors.RenewSession(ctx, s.id)
		cancel()
		switch {
		case err == nil:
			s.validUntil.Store(int64(asked + validFor))
		case errors.Is(err, monclient.ErrSessionEnded):
			// The map that says so is on its way.
			s.validUntil.Store(0)
			return
		case s.life.Err() == nil:
			s.client.config.Logger.Warn("cannot renew a session", "session", s.id, "error", err)
		}
	}
}

func (c *Client) endSessionsLocked() {
	for id, s := range c.sessions {
		if c.Map().SessionEnded(id) {
			s.end()
			delete(c.sessions, id)
		}
	}
}

// ID returns the number by which the map knows the session.
func (s *Session) ID() osdmap.SessionID { return s.id }

// Done is closed when the client's Map shows that the session has ended, or when either is closed.
func (s *Session) Done() <-chan struct{} { return s.life.Done() }

// Valid reports whether the session cannot have lapsed yet, even if this machine has been frozen or cut
// off. It is false while renewals are overdue, and true again if one then succeeds. Only an operator's
// `osd blocklist add` ends a session while it is valid, and OSDs refuse it all the same.
func (s *Session) Valid() bool {
	return s.life.Err() == nil && sinceBoot() < time.Duration(s.validUntil.Load())
}

// Close ends the session, so that others need not wait for it to lapse. If that fails it lapses.
func (s *Session) Close() error {
	s.end()
	if s.client.Map().SessionEnded(s.id) || s.client.life.Err() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	epoch, err := s.client.monitors.CloseSession(ctx, s.id)
	if err != nil {
		return fmt.Errorf("closing session %d: %w", s.id, err)
	}
	return s.client.awaitEpoch(ctx, epoch)
}

// AwaitSessionEnd returns once Map shows that a session, of any client, has ended. No operation of that
// session can then run after one that this client starts on the same object.
func (c *Client) AwaitSessionEnd(ctx context.Context, id osdmap.SessionID) error {
	_, err := c.await(ctx, func(m *osdmap.Map) bool { return m.SessionEnded(id) })
	return err
}

// In returns the same pool, for operations and watches that hold only while a session of this client is
// live. With nil they need none.
func (p *Pool) In(session *Session) *Pool {
	within := *p
	if within.session = 0; session != nil {
		within.session = session.id
	}
	return &within
}
