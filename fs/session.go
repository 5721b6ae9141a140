package fs

import (
	"context"
	"errors"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/object"
	"shoal/fs/internal/store"
)

// maxSessionsPerCall bounds how often one call starts again because its session had ended.
const maxSessionsPerCall = 3

// session is a session with the monitors, and all that is void once it ends. Every change is stamped with
// one, so whoever sees that it has ended may take over what it held.
type session struct {
	store.Session
	// life ends when the session is known to have, or when the FS gives it up.
	life context.Context
	end  context.CancelFunc

	numbers   numbers
	bookmarks bookmarks
}

// sessions holds the session that new work uses. It is opened at the start, and again when needed after it ends.
type sessions struct {
	opening *semaphore.Weighted
	current atomic.Pointer[session]
}

type sessionKey struct{}

func (s *session) ended() bool {
	select {
	case <-s.Done():
		return true
	default:
		return s.life.Err() != nil
	}
}

// bind returns a context whose changes all belong to this session, and fail once it has ended.
func (s *session) bind(ctx context.Context) context.Context {
	return context.WithValue(ctx, sessionKey{}, s)
}

// boundSession returns the session that a context is bound to, or nil.
func boundSession(ctx context.Context) *session {
	s, _ := ctx.Value(sessionKey{}).(*session)
	return s
}

// session returns the session that ctx is bound to, or else one that is not known to have ended.
func (f *FS) session(ctx context.Context) (*session, error) {
	if s := boundSession(ctx); s != nil {
		return s, nil
	}
	if f.readOnly {
		return nil, ErrReadOnly
	}
	return f.currentSession(ctx)
}

// currentSession also serves a read-only FS, which has a session only so that others can tell when it is gone.
func (f *FS) currentSession(ctx context.Context) (*session, error) {
	if s := f.sessions.current.Load(); s != nil && !s.ended() {
		return s, nil
	}
	if err := f.sessions.opening.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer f.sessions.opening.Release(1)
	if s := f.sessions.current.Load(); s != nil && !s.ended() {
		return s, nil
	}
	return f.openSession(ctx)
}

func (f *FS) openSession(ctx context.Context) (*session, error) {
	if f.life.Err() != nil {
		return nil, ErrClosed
	}
	opened, err := f.store.OpenSession(ctx)
	if err != nil {
		return nil, err
	}
	s := &session{Session: opened}
	s.life, s.end = context.WithCancel(f.life)
	f.sessions.current.Store(s)
	f.spawn(func() {
		select {
		case <-s.Done():
		case <-s.life.Done():
		}
		s.end()
		if f.life.Err() == nil {
			f.logger.Warn("the session has ended: its locks and unsaved changes are lost, and a new one takes over", "session", s.ID())
		}
		if err := s.Close(); err != nil {
			f.logger.Debug("the session is left to lapse", "session", s.ID(), "error", err)
		}
	})
	return s, nil
}

// inSession runs a change under one session. If that turns out to have ended, the change starts again under
// a new one, so it must not report object.ErrFenced once it has taken effect.
func (f *FS) inSession(ctx context.Context, change func(context.Context) error) error {
	for attempt := 1; ; attempt++ {
		s, err := f.session(ctx)
		if err != nil {
			return err
		}
		if err = change(s.bind(ctx)); !fenced(err) || boundSession(ctx) != nil || attempt == maxSessionsPerCall {
			return err
		}
	}
}

// change is inSession for a change of names in the pool of an inode.
func (f *FS) change(ctx context.Context, in ID, change func(context.Context) error) error {
	if f.isClosed() {
		return ErrClosed
	}
	return f.inSession(ctx, func(ctx context.Context) error {
		f.join(ctx, in)
		defer f.lookIn(in)()
		return change(ctx)
	})
}

// detach runs work under a session and waits for it. If ctx ends first, the work goes on.
func (f *FS) detach(ctx context.Context, s *session, work func(context.Context) error) error {
	var err error
	done := make(chan struct{})
	f.spawn(func() {
		defer close(done)
		err = work(s.bind(f.life))
	})
	if err := await(ctx, done); err != nil {
		return err
	}
	return err
}

// sessionID returns what an intent stores of the session that a context is bound to.
func sessionID(ctx context.Context) uint64 { return uint64(boundSession(ctx).ID()) }

func fenced(err error) bool { return errors.Is(err, object.ErrFenced) }
