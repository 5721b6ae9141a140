package fs

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

// A write to a data object preserves only the snapshots that its writer knows of. So whoever takes one lists it in the
// head, and then asks each session in the pool's register until it has heard or has ended. A writer in turn writes only
// from what it read of the head after its session was in the register. Either it is asked, or it has read the snapshot.

// hearing is how a node keeps up with its file's snapshots.
type hearing struct {
	// session was in the register before the inode was last read. The node's lock guards it.
	session *session
	// snapshot is the last that the node was asked about and has taken in, and busy says that it is at work on one.
	snapshot atomic.Uint64
	busy     atomic.Bool
}

// enlist makes sure that a session is in the register, which joining a pool does not wait for.
func (f *FS) enlist(ctx context.Context, in ID, s *session) error {
	if f.join(ctx, in); f.listensIn(s, in) {
		return nil
	}
	_, err := f.register(s.bind(ctx), in, object.NewOp().Reclaiming().SetKey(object.Attrs, format.MemberKey(uint64(s.ID())), nil))
	return err
}

// listenLocked comes before the node writes in a session. No write may be in flight if that is a new one.
func (n *node) listenLocked(ctx context.Context, s *session) error {
	if n.hearing.session == s {
		return nil
	}
	err := n.fs.enlist(ctx, n.id, s)
	if err == nil {
		// A write to a file that is gone fails when it is flushed, but that of a joined file would land in its parts.
		if err = n.reloadLocked(ctx); !n.stored.joined() {
			err = unlessStale(err)
		}
	}
	if err == nil {
		n.hearing.session = s
	}
	return err
}

// hasHeard reports whether all that this FS writes to a file from now on preserves a snapshot. If not, it sees to that.
func (f *FS) hasHeard(id ID, snapshot uint64) bool {
	n := f.pin(id, false)
	if n == nil {
		return true
	}
	defer f.unpin(n)
	if n.hearing.snapshot.Load() != snapshot && !n.hearing.busy.Swap(true) {
		done := make(chan struct{})
		f.pin(id, true)
		f.spawn(func() {
			defer close(done)
			defer f.unpin(n)
			defer n.hearing.busy.Store(false)
			if n.hear(f.life) == nil {
				n.hearing.snapshot.Store(snapshot)
			}
		})
		// Other questions wait for this answer.
		ctx, cancel := context.WithTimeout(f.life, recallPatience)
		defer cancel()
		_ = await(ctx, done)
	}
	return n.hearing.snapshot.Load() == snapshot
}

// hear finishes all that was sent with the snapshots known so far, and makes the next change read the inode first.
func (n *node) hear(ctx context.Context) error {
	if err := n.lockForCall(ctx); err != nil {
		return err
	}
	defer n.mu.Unlock()
	if n.fs.readOnly {
		return nil
	}
	if err := n.flushQuietlyLocked(ctx); err != nil {
		return err
	}
	if err := n.awaitLooseLocked(ctx); err != nil || len(n.files) == 0 {
		return err
	}
	// This read comes after the operations on the head that are waited for without the lock.
	if n.doubtLocked(); n.reloadLocked(ctx) != nil {
		n.doubtLocked()
	}
	return ctx.Err()
}

// tellWriters returns once no client can change a file without preserving a snapshot that its head lists.
func (f *FS) tellWriters(ctx context.Context, id ID, snapshot uint64) error {
	unheard, err := f.otherMembers(ctx, id)
	question := format.Encode(format.Question{Open: []uint64{id.number()}, Snapshots: snapshot})
	for p := (poller{limit: maxPollPause}); err == nil; err = p.pause(ctx) {
		heard := f.hasHeard(id, snapshot)
		if len(unheard) > 0 {
			notified, failure := f.store.Notify(ctx, id.pool(), format.Register, question, inquiryTimeout)
			if err = staleIfGone(failure); err != nil {
				break
			}
			for _, ack := range notified.Acks {
				if len(ack.Data) == 1 && ack.Data[0] == 0 {
					unheard = slices.DeleteFunc(unheard, func(member osdmap.SessionID) bool { return member == ack.Session })
				}
			}
		}
		if len(unheard) > 0 {
			f.refreshPools(ctx)
		}
		if unheard = slices.DeleteFunc(unheard, f.store.SessionEnded); heard && len(unheard) == 0 {
			return nil
		}
	}
	if len(unheard) > 0 {
		return fmt.Errorf("session %d may write the file and has not answered; `shoal osd blocklist ls` shows whose it is: %w", unheard[0], err)
	}
	return err
}
