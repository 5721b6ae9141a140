package fs

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

const (
	// Views take the ids of pools from firstView on, of which there are viewRange.
	firstView = 1 << 18
	viewRange = 1 << 18
	// maxViews bounds the snapshots that one FS can look at in its life, since a view's id is never used again.
	maxViews = viewRange / 2
)

// views is a Store in which each snapshot of a pool is a pool of its own, so that its inodes have their own IDs.
// A snapshot is the tree as the death of all clients would have left it, and so every session counts as ended.
type views struct {
	store.Store
	// started is the time of a list of no snapshots.
	started time.Time

	mu        sync.RWMutex
	snapshots map[osdmap.PoolID]viewed
}

type viewed struct {
	pool     osdmap.PoolID
	snapshot osdmap.SnapID
}

// topOf returns the top directory of a snapshot. It is the same on every FS unless two views have collided.
func (v *views) topOf(s osdmap.Snapshot) (ID, error) {
	// The multiplier spreads the pools evenly over the range.
	const spread = 162_013
	wanted, pools := viewed{s.Pool, s.ID}, v.Pools()
	v.mu.Lock()
	defer v.mu.Unlock()
	for place := uint64(s.Pool)*spread + uint64(s.ID); ; place += spread {
		id := osdmap.PoolID(firstView + place%viewRange)
		known, taken := v.snapshots[id]
		switch {
		case known == wanted:
			return poolRoot(id), nil
		case taken || slices.ContainsFunc(pools, func(pool store.Pool) bool { return pool.ID == id }):
		case len(v.snapshots) >= maxViews:
			return 0, fmt.Errorf("%w: this mount has looked at %d snapshots, and must be mounted again", ErrNoNumbers, maxViews)
		default:
			putBounded(&v.snapshots, maxViews, id, wanted)
			return poolRoot(id), nil
		}
	}
}

func (v *views) find(pool osdmap.PoolID) (viewed, bool) {
	if pool < firstView {
		return viewed{}, false
	}
	v.mu.RLock()
	defer v.mu.RUnlock()
	found, known := v.snapshots[pool]
	return found, known
}

// named returns the snapshots that cover a whole pool, oldest first.
func (v *views) named(pool osdmap.PoolID) []osdmap.Snapshot {
	return slices.DeleteFunc(slices.Clone(v.Snapshots(pool)), func(s osdmap.Snapshot) bool { return s.Name == "" })
}

func (v *views) SessionEnded(osdmap.SessionID) bool { return true }

func (v *views) Start(ctx context.Context, pool osdmap.PoolID, name object.Name, op *object.Op) store.Call {
	in, known := v.find(pool)
	if !known {
		return v.readList(pool, op)
	}
	if own, _ := store.SnapshotsIn(ctx); own != 0 {
		// The file was being rolled back, and is read from that snapshot of its own.
		return v.Store.Start(ctx, in.pool, name, op)
	}
	return viewCall{v.Store.Start(store.AtSnapshot(ctx, in.snapshot), in.pool, name, op)}
}

func (v *views) Objects(ctx context.Context, pool osdmap.PoolID) iter.Seq2[object.Name, error] {
	in, _ := v.find(pool)
	return v.Store.Objects(store.AtSnapshot(ctx, in.snapshot), in.pool)
}

// readList answers for the inode of the directory that lists a pool's snapshots, which is not stored.
func (v *views) readList(pool osdmap.PoolID, op *object.Op) store.Call {
	all, changed := v.named(pool), v.started
	if len(all) > 0 {
		changed = time.Unix(0, all[len(all)-1].Taken)
	}
	r := processDirectory(changed)
	r.Mode, r.Parent = format.TypeDirectory|0o555, format.RootNumber
	outputs, _ := evaluate(map[string][]byte{
		format.KeyInode: format.Encode(r.Inode), format.KeyTimes: r.times.Encode(), format.KeySubdirectories: format.Number(uint64(len(all))),
	}, op.Steps())
	return finished{result: &object.Result{Outputs: outputs}}
}

// viewCall keeps the removal of a snapshot from passing for a hole or an absent name.
type viewCall struct{ store.Call }

func (c viewCall) Wait(ctx context.Context) (*object.Result, error) {
	result, err := c.Call.Wait(ctx)
	if errors.Is(err, object.ErrNoSnapshot) || errors.Is(err, object.ErrNoPool) {
		return nil, ErrSnapshotRemoved
	}
	return result, err
}
