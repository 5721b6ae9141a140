package fs

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

const (
	// sweepInterval is the least time between two looks at a pool's register, and retryInterval that after a failure.
	sweepInterval = time.Second
	retryInterval = 30 * time.Second
	// sweepWidth is how many inodes are swept at once.
	sweepWidth = 16
)

// sweeper finishes what ended sessions have left. A session ends in a new map, so each pool's register is read
// again only after one. Several clients may sweep at once, since every step is guarded.
type sweeper struct {
	mu    sync.Mutex
	pools map[osdmap.PoolID]*sweepState
}

type sweepState struct {
	running, swept bool
	epoch          osdmap.Epoch
	next           time.Time
}

func (f *FS) tendSweeps() {
	epoch := f.store.Epoch()
	var due []func()
	f.sweeper.mu.Lock()
	current := make(map[osdmap.PoolID]*sweepState)
	for _, pool := range f.store.Pools() {
		state := f.sweeper.pools[pool.ID]
		if state == nil {
			state = new(sweepState)
		}
		current[pool.ID] = state
		if pool.ID <= maxPoolID && !state.running && (!state.swept || state.epoch != epoch) && time.Now().After(state.next) {
			state.running = true
			due = append(due, func() { f.sweepAt(pool.ID, epoch, state) })
		}
	}
	f.sweeper.pools = current
	f.sweeper.mu.Unlock()
	for _, work := range due {
		f.spawn(work)
	}
}

func (f *FS) sweepAt(pool osdmap.PoolID, epoch osdmap.Epoch, state *sweepState) {
	err := f.sweep(f.life, poolRoot(pool))
	if !errors.Is(err, object.ErrDenied) {
		f.reportReclaim(err)
	}
	f.sweeper.mu.Lock()
	defer f.sweeper.mu.Unlock()
	*state = sweepState{swept: err == nil, epoch: epoch, next: time.Now().Add(sweepInterval)}
	if err != nil {
		state.next = time.Now().Add(retryInterval)
	}
}

// sweep finishes what the ended sessions have left in a pool.
func (f *FS) sweep(ctx context.Context, root ID) error {
	ended, err := f.endedSessions(ctx, root)
	for _, owner := range ended {
		err = errors.Join(err, f.inSession(ctx, func(ctx context.Context) error { return f.sweepSession(ctx, root, owner) }))
	}
	return errors.Join(err, f.adoptListedOrphans(ctx, root))
}

// endedSessions returns those that are in a pool's register, as members or for their bookmarks.
func (f *FS) endedSessions(ctx context.Context, root ID) (ended []uint64, err error) {
	for _, space := range []object.Space{object.Attrs, object.Omap} {
		for from, more := "", true; more; {
			result, err := f.register(ctx, root, object.NewOp().ListKeys(space, from, keyPage))
			if err != nil {
				return nil, unlessStale(err)
			}
			page := result.Output(0)
			for _, pair := range page.Pairs {
				owner, err := format.ParseSession([]byte(pair.Key))
				if err != nil {
					return nil, err
				}
				if f.store.SessionEnded(osdmap.SessionID(owner)) && !slices.Contains(ended, owner) {
					ended = append(ended, owner)
				}
				from = format.MemberKey(owner + 1)
			}
			more = page.More && len(page.Pairs) > 0
		}
	}
	return ended, nil
}

func (f *FS) sweepSession(ctx context.Context, root ID, owner uint64) error {
	var keys []string
	var spans, blocks []span
	for pair, err := range f.listKeys(ctx, root, format.Register, object.Omap, format.MemberKey(owner)) {
		if err != nil {
			return unlessStale(err)
		}
		inodes, err := parseBookmark(root, pair.Value)
		if err != nil {
			return err
		}
		if keys, spans = append(keys, pair.Key), append(spans, inodes); inodes.end > inodes.first+1 {
			blocks = append(blocks, inodes)
		}
	}
	dead := remains{
		owns:    func(other uint64) bool { return other == owner },
		created: func(id ID) bool { return slices.ContainsFunc(blocks, func(block span) bool { return block.holds(id) }) },
	}
	var group errgroup.Group
	group.SetLimit(sweepWidth)
	for _, inodes := range spans {
		for id := inodes.first; id < inodes.end && ctx.Err() == nil; id++ {
			group.Go(func() error {
				err := f.sweepInode(ctx, id, dead)
				if err == nil && inodes.overwritten {
					err = f.revise(direct(ctx), id)
				}
				if errors.Is(err, ErrCorrupt) {
					// No later sweep would do better, and a bookmark that stayed would hide this from a check.
					f.logger.Warn("damage was found; `shoal fsck` describes it", "error", err)
					return nil
				}
				return err
			})
		}
	}
	if err := errors.Join(group.Wait(), f.sweepSnapshotIDs(ctx, root, owner), ctx.Err()); err != nil {
		return err
	}
	if err := f.eraseKeys(ctx, root, format.Register, object.Omap, keys); err != nil {
		return err
	}
	return f.eraseKeys(ctx, root, format.Register, object.Attrs, []string{format.MemberKey(owner)})
}

// adoptListedOrphans takes charge of the orphans that format 1 kept in a list.
func (f *FS) adoptListedOrphans(ctx context.Context, root ID) error {
	for pair, err := range f.listKeys(ctx, root, format.Orphans, object.Omap, "") {
		if err != nil {
			return unlessStale(err)
		}
		number, err := format.ParseNumber([]byte(pair.Key))
		if err == nil {
			err = f.keepOrphan(ctx, root.sibling(number), 0)
		}
		if err == nil {
			err = f.eraseKeys(ctx, root, format.Orphans, object.Omap, []string{pair.Key})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
