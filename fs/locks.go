package fs

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// MaxLocks bounds the ranges that are locked in one file, by all clients together.
const MaxLocks = 2048

// The failures of locking.
var (
	ErrLocked       = errors.New("another owner holds a lock in the way")
	ErrTooManyLocks = errors.New("the file has too many locks")
)

// LockKind says whom a lock keeps out.
type LockKind uint8

// The kinds of lock.
const (
	Unlocked LockKind = iota
	Shared
	Exclusive
)

// Lock is an advisory lock on the bytes from Start to Last. It replaces what its owner held there.
//
// It is released when the File that took it closes, or when this FS's session ends; that File, and all that have
// the file open for writing, then fail from there on. The locks of a read-only FS wait for those of other clients,
// but are not seen by them.
type Lock struct {
	Kind LockKind
	// Owner tells the users of one FS apart.
	Owner       uint64
	Start, Last int64
	// Whole makes it a lock as of flock(2): it covers the file, meets only others of its sort, and is given up
	// before it is changed.
	Whole bool
	// Process is for Conflict to report.
	Process uint32
}

func (l Lock) stored() (format.Lock, error) {
	if l.Whole {
		l.Start, l.Last = 0, math.MaxInt64
	}
	if l.Start < 0 || l.Last < l.Start || l.Kind > Exclusive {
		return format.Lock{}, ErrInvalid
	}
	return format.Lock{Owner: l.Owner, Start: l.Start, Last: l.Last, Exclusive: l.Kind == Exclusive, Whole: l.Whole, Process: l.Process}, nil
}

type lockOwner struct {
	id    uint64
	whole bool
}

func ownerOf(l format.Lock) lockOwner { return lockOwner{l.Owner, l.Whole} }

// locking is a node's locks. They are decided here and copied to the head, where they stand with those of others.
type locking struct {
	// held has no Session set.
	held []format.Lock
	// holders has the File through which each owner last took a lock.
	holders map[lockOwner]*File
	// unpublished says that the head may have locks of this session that differ from held.
	unpublished bool
	// table is the head's as last seen.
	table    format.LockTable
	rawTable []byte
	// foreign says that another client has changed the table since the last lock was granted here.
	foreign bool
	// released is closed when held changes, if anyone waits for that.
	released chan struct{}
}

// inTheWay returns the first of some locks that conflicts with another.
func inTheWay(locks []format.Lock, wanted format.Lock) (format.Lock, bool) {
	for _, l := range locks {
		if (l.Session != wanted.Session || l.Owner != wanted.Owner) && l.Whole == wanted.Whole &&
			(l.Exclusive || wanted.Exclusive) && l.Start <= wanted.Last && wanted.Start <= l.Last {
			return l, true
		}
	}
	return format.Lock{}, false
}

// withLock returns locks after an owner has taken a range or given it up. Neighbours of one kind are joined.
func withLock(locks []format.Lock, change format.Lock, take bool) (after []format.Lock) {
	joined := change
	for _, l := range locks {
		switch {
		case ownerOf(l) != ownerOf(change):
			after = append(after, l)
		case take && l.Exclusive == change.Exclusive && l.Start-1 <= change.Last && change.Start-1 <= l.Last:
			joined.Start, joined.Last = min(joined.Start, l.Start), max(joined.Last, l.Last)
		default:
			if left := l; l.Start < change.Start {
				left.Last = min(l.Last, change.Start-1)
				after = append(after, left)
			}
			if right := l; l.Last > change.Last {
				right.Start = max(l.Start, change.Last+1)
				after = append(after, right)
			}
		}
	}
	if take {
		after = append(after, joined)
	}
	slices.SortStableFunc(after, func(a, b format.Lock) int { return cmp.Compare(a.Start, b.Start) })
	return after
}

// TryLock takes, changes or releases a lock, or fails with ErrLocked. What this FS has written to the file is
// stored first, and reads that follow see all that earlier holders wrote. It reports whether another client may
// have changed the file since this FS last looked, for callers who keep a cache.
func (file *File) TryLock(ctx context.Context, lock Lock) (changed bool, err error) {
	changed, _, err = file.tryLock(ctx, lock)
	return changed, err
}

// WaitLock is TryLock, but waits while a lock is in the way. Closing giveUp ends that wait with ErrLocked, and
// unlike the context, disturbs nothing else. Deadlocks are not detected.
func (file *File) WaitLock(ctx context.Context, lock Lock, giveUp <-chan struct{}) (changed bool, err error) {
	for p := (poller{limit: maxPollPause}); ; {
		changed, released, err := file.tryLock(ctx, lock)
		if !errors.Is(err, ErrLocked) {
			return changed, err
		}
		select {
		case <-released:
		case <-time.After(p.next()):
		case <-giveUp:
			return changed, err
		case <-ctx.Done():
			return changed, ctx.Err()
		}
	}
}

func (file *File) tryLock(ctx context.Context, lock Lock) (changed bool, released <-chan struct{}, err error) {
	wanted, err := lock.stored()
	if err != nil {
		return false, nil, err
	}
	n, err := file.lock(ctx)
	if err != nil {
		return false, nil, err
	}
	defer n.mu.Unlock()
	if lock.Kind == Unlocked {
		return false, nil, errors.Join(n.unlockLocked(ctx, wanted), file.failure)
	}
	for attempt := 0; file.failure == nil; attempt++ {
		changed, err = n.takeLockLocked(ctx, file, wanted)
		if errors.Is(err, ErrLocked) && lock.Whole {
			err = cmp.Or(n.unlockLocked(ctx, wanted), err)
		}
		if _ = n.checkSessionLocked(); attempt > 0 || !errors.Is(err, object.ErrFenced) {
			break
		}
	}
	if n.locks.released == nil {
		n.locks.released = make(chan struct{})
	}
	return changed, n.locks.released, cmp.Or(file.failure, err)
}

func (n *node) takeLockLocked(ctx context.Context, file *File, wanted format.Lock) (changed bool, err error) {
	if _, found := inTheWay(n.locks.held, wanted); found {
		return false, ErrLocked
	}
	if err := n.flushQuietlyLocked(ctx); err != nil || file.failure != nil {
		return false, err
	}
	if !n.fs.readOnly {
		if err := n.joinSessionLocked(ctx); err != nil {
			return false, err
		}
	}
	generation, held := n.generation, withLock(n.locks.held, wanted, true)
	if err = n.publishLocked(ctx, held, &wanted); err == nil {
		putBounded(&n.locks.holders, 2*MaxLocks, ownerOf(wanted), file)
		n.setHeldLocked(held)
	}
	if n.locks.foreign = n.locks.foreign || n.generation != generation; err != nil {
		return false, err
	}
	changed, n.locks.foreign = n.locks.foreign, false
	// What was read ahead may be from before a write that changed neither size nor times.
	n.generation++
	return changed, nil
}

// unlockLocked releases a range here at once. If the head cannot be told now, it is told later.
func (n *node) unlockLocked(ctx context.Context, lock format.Lock) error {
	held := withLock(n.locks.held, lock, false)
	switch {
	case slices.Equal(held, n.locks.held):
		return nil
	case len(held) > len(n.locks.held) && len(held)+len(n.othersLocked()) > MaxLocks:
		return ErrTooManyLocks
	}
	n.setHeldLocked(held)
	n.locks.unpublished = !n.fs.readOnly
	return n.republishLocked(ctx)
}

func (n *node) setHeldLocked(held []format.Lock) {
	l := &n.locks
	holders := make(map[lockOwner]*File)
	for _, lock := range held {
		holders[ownerOf(lock)] = l.holders[ownerOf(lock)]
	}
	l.held, l.holders = held, holders
	n.hasLocks.Store(len(held) > 0)
	if l.released != nil {
		close(l.released)
		l.released = nil
	}
}

// dropLocksLocked releases, here, the locks that were taken through a File.
func (n *node) dropLocksLocked(file *File) {
	held := slices.DeleteFunc(slices.Clone(n.locks.held), func(l format.Lock) bool { return n.locks.holders[ownerOf(l)] == file })
	if len(held) < len(n.locks.held) {
		n.setHeldLocked(held)
		n.locks.unpublished = !n.fs.readOnly
	}
}

// Conflict returns a lock that would be in the way of another, or one that is Unlocked. Its Process is zero if
// it is another client's.
func (file *File) Conflict(ctx context.Context, lock Lock) (Lock, error) {
	wanted, err := lock.stored()
	if err != nil {
		return Lock{}, err
	}
	n, err := file.lock(ctx)
	if err != nil {
		return Lock{}, err
	}
	defer n.mu.Unlock()
	l, found := inTheWay(n.locks.held, wanted)
	if !found {
		result, err := n.fs.do(ctx, n.id, object.NewOp().GetKey(object.Attrs, format.KeyLocks))
		if err == nil {
			err = n.learnLocksLocked(result.Output(0).Value)
		}
		if l, found = inTheWay(n.othersLocked(), wanted); !found || err != nil {
			return Lock{}, err
		}
		l.Owner, l.Process = 0, 0
	}
	conflict := Lock{Kind: Shared, Owner: l.Owner, Start: l.Start, Last: l.Last, Whole: l.Whole, Process: l.Process}
	if l.Exclusive {
		conflict.Kind = Exclusive
	}
	return conflict, nil
}
