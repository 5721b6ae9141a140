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
)

// numbers hands out inode numbers from the runs that each pool has granted to this client.
type numbers struct {
	mu    sync.Mutex
	pools map[osdmap.PoolID]*grant
}

type grant struct {
	mu              sync.Mutex
	next, end, size uint64
}

// allocate returns an unused ID in the pool of dir.
func (f *FS) allocate(ctx context.Context, dir ID) (ID, error) {
	s, err := f.session(ctx)
	if err != nil {
		return 0, err
	}
	ctx = s.bind(ctx)
	s.numbers.mu.Lock()
	g := s.numbers.pools[dir.pool()]
	if g == nil {
		g = new(grant)
		putBounded(&s.numbers.pools, osdmap.MaxPools, dir.pool(), g)
	}
	s.numbers.mu.Unlock()

	g.mu.Lock()
	defer g.mu.Unlock()
	for g.next == g.end {
		size := min(max(2*g.size, smallestGrant), largestGrant)
		granted, err := f.requestGrant(ctx, dir.pool(), size)
		if err == nil {
			g.next, g.end, g.size = granted.First, granted.End, size
		} else if !refused(err) {
			return 0, err
		}
	}
	g.next++
	return dir.sibling(g.next - 1), nil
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
	next := format.Grant{Owner: f.store.ID(), First: last.End, End: last.End + size}
	if next.End > 1<<format.NumberBits {
		return format.Grant{}, ErrNoNumbers
	}
	raw := format.Encode(next)
	op.SetKey(object.Attrs, format.KeyNext, raw).SetKey(object.Omap, string(format.Number(next.First)), raw)
	_, err = f.send(ctx, poolRoot(pool), format.Numbers, op).Wait(ctx)
	return next, err
}
