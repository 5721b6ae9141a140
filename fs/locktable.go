package fs

import (
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// othersLocked returns the locks of other living sessions, as last seen.
func (n *node) othersLocked() []format.Lock {
	return slices.DeleteFunc(slices.Clone(n.locks.table.Locks), func(l format.Lock) bool {
		return n.session != nil && l.Session == uint64(n.session.ID()) || n.fs.sessionEnded(l.Session)
	})
}

func (n *node) learnLocksLocked(raw []byte) (err error) {
	if slices.Equal(raw, n.locks.rawTable) {
		return nil
	}
	var table format.LockTable
	if len(raw) > 0 {
		if table, err = format.Decode[format.LockTable](raw); err != nil {
			return err
		}
	}
	// Another client has had a lock, and may have written under it.
	n.locks.table, n.locks.rawTable, n.locks.foreign = table, raw, true
	return nil
}

// republishLocked flushes, and then lets the head know of the locks that were released here.
func (n *node) republishLocked(ctx context.Context) error {
	if !n.locks.unpublished {
		return nil
	}
	if err := n.flushQuietlyLocked(ctx); err != nil || !n.locks.unpublished {
		return err
	}
	n.unmarkLocked()
	err := n.publishLocked(ctx, n.locks.held, nil)
	if _ = n.checkSessionLocked(); errors.Is(err, ErrStale) || errors.Is(err, object.ErrFenced) {
		n.locks.unpublished, err = false, nil
	}
	return err
}

// publishLocked replaces this session's locks in the head of a flushed file, unless another's is in the way of
// the one wanted. For that it also reads the inode, in the same round if the table was guessed rightly.
func (n *node) publishLocked(ctx context.Context, held []format.Lock, wanted *format.Lock) error {
	if err := n.awaitLooseLocked(ctx); err != nil {
		return err
	}
	f, l := n.fs, &n.locks
	ctx = n.bind(ctx)
	for fresh := false; ; fresh = true {
		others := n.othersLocked()
		var obstacle error
		if wanted != nil {
			if _, found := inTheWay(others, *wanted); found {
				obstacle = ErrLocked
			} else if len(others)+len(held) > MaxLocks {
				obstacle = ErrTooManyLocks
			}
		}
		if fresh && (obstacle != nil || f.readOnly) {
			return obstacle
		}
		var swap store.Call
		table, raw := n.tableLocked(others, held)
		if obstacle == nil && !f.readOnly {
			op := ifKeyIs(object.NewOp().IfExists(), format.KeyLocks, l.rawTable)
			swap = f.start(ctx, n.id, 0, op.SetKey(object.Attrs, format.KeyLocks, raw).Reclaiming())
		}
		var read store.Call
		began := time.Now()
		if wanted != nil {
			read = f.start(ctx, n.id, 0, loadOp().GetKey(object.Attrs, format.KeyLocks))
		}
		swapped := false
		if swap != nil {
			_, err := awaitHead(ctx, swap)
			if swapped = err == nil; !refused(err) {
				// Until this returns without error, the head may have a lock that is not held.
				l.unpublished = true
			}
			if swapped {
				l.table, l.rawTable = table, raw
			} else if !refused(err) {
				return err
			}
		}
		if wanted == nil && swapped {
			l.unpublished = false
			return nil
		}
		if read == nil {
			read = f.start(ctx, n.id, 0, loadOp().GetKey(object.Attrs, format.KeyLocks))
		}
		if err := n.adoptLocksLocked(ctx, read, began); err != nil {
			return err
		}
		if swapped {
			return n.grantLocked(ctx, table)
		}
	}
}

// tableLocked returns the table that follows the one last seen.
func (n *node) tableLocked(others, held []format.Lock) (format.LockTable, []byte) {
	if n.session == nil {
		return format.LockTable{}, nil
	}
	table := n.locks.table
	if slices.ContainsFunc(table.Locks, func(l format.Lock) bool { return n.fs.sessionEnded(l.Session) }) {
		table.Epoch = max(table.Epoch, uint32(n.fs.store.Epoch()))
	}
	table.Locks, table.Changes = others, table.Changes+1
	for _, lock := range held {
		lock.Session = uint64(n.session.ID())
		table.Locks = append(table.Locks, lock)
	}
	return table, format.Encode(table)
}

func (n *node) adoptLocksLocked(ctx context.Context, read store.Call, began time.Time) error {
	result, err := awaitHead(ctx, read)
	if err != nil {
		return err
	}
	r, err := parseLiving(n.id, result, began)
	if err != nil {
		return err
	}
	if err := n.learnLocksLocked(result.Output(loadSteps).Value); err != nil {
		return err
	}
	return n.adoptLocked(ctx, r)
}

// grantLocked waits for the map that fences the holders whose locks were taken away.
func (n *node) grantLocked(ctx context.Context, table format.LockTable) error {
	for p := (poller{limit: maxPollPause}); uint32(n.fs.store.Epoch()) < table.Epoch; n.fs.refreshPools(ctx) {
		if err := p.pause(ctx); err != nil {
			return err
		}
	}
	n.locks.unpublished = false
	return nil
}
