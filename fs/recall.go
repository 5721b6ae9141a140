package fs

import (
	"bytes"
	"context"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

const (
	// recallTimeout is how long one recall waits for the holder's answer. It is repeated until the token is gone.
	recallTimeout = 500 * time.Millisecond
	// recallPatience is how long a holder delays its answer to a recall, and so to all that follows.
	recallPatience = 100 * time.Millisecond
)

// readNames runs the reads that add appends, at a moment when no other client holds changes to the directory.
// Their outputs start at index 1.
func (f *FS) readNames(ctx context.Context, dir ID, add func(*object.Op) *object.Op) (*object.Result, error) {
	var void []byte
	var w waiter
	for {
		result, err := f.do(ctx, dir, add(object.NewOp().GetKey(object.Attrs, format.KeyLease)))
		token := result.Output(0).Value
		switch {
		case err != nil || len(token) == 0 || bytes.Equal(token, void) || f.leases.owns(dir, token):
			return result, err
		case f.isVoid(token):
			// Only a read that starts after the session's end is sure to follow its last batch.
			void = token
		default:
			err = f.recall(ctx, dir, token, &w)
		}
		if err != nil {
			return nil, err
		}
	}
}

// changeUnleased runs the guards and changes that add appends, at a moment when the directory has no lease.
func (f *FS) changeUnleased(ctx context.Context, dir ID, add func(*object.Op) *object.Op) (*object.Result, error) {
	var w waiter
	for {
		op := object.NewOp().GetKey(object.Attrs, format.KeyLease).GetKey(object.Attrs, format.KeySubdirectories)
		result, err := f.do(ctx, dir, add(op.IfExists().IfKeyAbsent(object.Attrs, format.KeyLease)))
		token := result.Output(0).Value
		switch {
		case !refused(err) || len(token) == 0:
			return result, err
		case f.isVoid(token):
			err = f.removeToken(ctx, dir, token)
		default:
			err = f.recall(ctx, dir, token, &w)
		}
		if err != nil {
			return nil, err
		}
	}
}

// isVoid reports whether a token can no longer be used by whoever set it.
func (f *FS) isVoid(token []byte) bool {
	holder, err := format.ParseSession(token)
	return err != nil || f.store.SessionEnded(osdmap.SessionID(holder))
}

func (f *FS) removeToken(ctx context.Context, dir ID, token []byte) error {
	_, err := f.do(direct(ctx), dir, object.NewOp().Reclaiming().IfExists().
		IfKeyEquals(object.Attrs, format.KeyLease, token).DeleteKey(object.Attrs, format.KeyLease))
	return unlessOvertaken(err)
}

// recall asks a lease's holder to give it up. The caller then looks again, since a holder may not have heard.
func (f *FS) recall(ctx context.Context, dir ID, token []byte, w *waiter) error {
	if f.isOwnToken(token) {
		return f.giveUp(ctx, dir, token)
	}
	f.leases.share(dir)
	if w.waited == 0 {
		w.waited = time.Millisecond
	} else if !w.wait(ctx, recallPatience) {
		// The holder may be dead, and the news of that in a map that has not come.
		f.refreshPools(ctx)
		w.waited = recallPatience / 2
	}
	question := format.Encode(format.Question{Recall: dir.number(), Token: token})
	// The register's PG may be down, while the holder gives the lease up by itself.
	brief, cancel := context.WithTimeout(ctx, 2*recallTimeout)
	defer cancel()
	if _, err := f.store.Notify(brief, dir.pool(), format.Register, question, recallTimeout); brief.Err() == nil {
		return staleIfGone(err)
	}
	return ctx.Err()
}

func (f *FS) isOwnToken(token []byte) bool {
	holder, _ := format.ParseSession(token)
	s := f.sessions.current.Load()
	return s != nil && uint64(s.ID()) == holder
}

// giveUp removes a token that this FS set, with the lease's batch if it still has the lease.
func (f *FS) giveUp(ctx context.Context, dir ID, token []byte) error {
	if l := f.leases.of(dir); l != nil && bytes.Equal(l.token, token) {
		if err := l.release(ctx); ctx.Err() != nil {
			return err
		}
		return nil
	}
	return f.removeToken(ctx, dir, token)
}

// answerRecall gives up a lease that another client wants, if it is this FS's.
func (f *FS) answerRecall(dir ID, token []byte) {
	if !f.isOwnToken(token) {
		return
	}
	f.leases.share(dir)
	// A recall is repeated while a batch cannot be stored, and must not pile up work.
	if _, busy := f.recalled.LoadOrStore(dir, true); busy {
		return
	}
	ctx, cancel := context.WithTimeout(f.life, recallPatience)
	defer cancel()
	_ = f.detach(ctx, f.sessions.current.Load(), func(ctx context.Context) error {
		defer f.recalled.Delete(dir)
		return f.giveUp(ctx, dir, token)
	})
}
