package fs

import (
	"context"
	"errors"
	"sync"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

// Grants double in size, so a brief client wastes few numbers and a busy one seldom asks.
const (
	smallestGrant = 1 << 10
	largestGrant  = 1 << 20
	// blockSize is how many numbers of a grant share a bookmark.
	blockSize = 256
)

// numbers hands out inode numbers from the runs that each pool has granted to a session.
type numbers struct {
	mu    sync.Mutex
	pools map[osdmap.PoolID]*grant
}

type grant struct {
	mu                     mutex
	first, next, end, size uint64
}

// allocate returns an unused ID in the pool of dir, with a bookmark on it. The context is bound to a session.
func (f *FS) allocate(ctx context.Context, dir ID) (id ID, unbookmark func(error), err error) {
	id, block, err := f.nextNumber(ctx, dir)
	if err == nil {
		unbookmark, err = f.bookmarkSpan(ctx, block)
	}
	return id, unbookmark, err
}

func (f *FS) nextNumber(ctx context.Context, dir ID) (ID, span, error) {
	s := boundSession(ctx)
	s.numbers.mu.Lock()
	g := s.numbers.pools[dir.pool()]
	if g == nil {
		g = &grant{mu: newMutex()}
		putBounded(&s.numbers.pools, osdmap.MaxPools, dir.pool(), g)
	}
	s.numbers.mu.Unlock()

	if err := g.mu.LockContext(ctx); err != nil {
		return 0, span{}, err
	}
	defer g.mu.Unlock()
	for g.next == g.end {
		size := min(max(2*g.size, smallestGrant), largestGrant)
		granted, err := f.requestGrant(ctx, dir.pool(), size)
		if err == nil {
			g.first, g.next, g.end, g.size = granted.First, granted.First, granted.End, size
		} else if !refused(err) {
			return 0, span{}, err
		}
	}
	id := dir.sibling(g.next)
	first := id - ID((g.next-g.first)%blockSize)
	g.next++
	return id, span{first: first, end: first + blockSize}, nil
}

func (f *FS) requestGrant(ctx context.Context, pool osdmap.PoolID, size uint64) (format.Grant, error) {
	last := format.Grant{End: format.RootNumber + 1}
	op := object.NewOp()
	result, err := f.store.Start(ctx, pool, format.Numbers, object.NewOp().GetKey(object.Attrs, format.KeyNext)).Wait(ctx)
	if errors.Is(err, object.ErrNotFound) {
		op.IfKeyAbsent(object.Attrs, format.KeyNext)
		err = nil
	} else if err == nil {
		op.IfKeyEquals(object.Attrs, format.KeyNext, result.Output(0).Value)
		last, err = format.Decode[format.Grant](result.Output(0).Value)
	}
	if err != nil {
		return format.Grant{}, err
	}
	next := format.Grant{Owner: sessionID(ctx), First: last.End, End: last.End + size}
	if next.End > 1<<format.NumberBits {
		return format.Grant{}, ErrNoNumbers
	}
	raw := format.Encode(next)
	op.SetKey(object.Attrs, format.KeyNext, raw).SetKey(object.Omap, string(format.Number(next.First)), raw)
	_, err = f.send(ctx, poolRoot(pool), format.Numbers, op).Wait(ctx)
	return next, err
}
