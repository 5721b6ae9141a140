package monclient

import (
	"context"
	"fmt"
	"time"

	"shoal/cluster/osdmap"
)

// Verbs of snapshots. VerbSnapshotInForce reads a Verdict on a pool and an epoch.
const (
	VerbMakeSnapshot              Verb = "osd pool mksnap"
	VerbRemoveSnapshot            Verb = "osd pool rmsnap"
	VerbSnapshotInForce           Verb = "osd pool snap-in-force"
	VerbMakeSelfManagedSnapshot   Verb = "osd pool selfmanaged-snap create"
	VerbRemoveSelfManagedSnapshot Verb = "osd pool selfmanaged-snap rm"
)

// MakeSnapshot takes a snapshot of a whole pool, and returns when no OSD can take a write without knowing of it. While a PG
// is down that may be never. If the wait fails the snapshot exists all the same, and its id is returned with the error.
// If the name is taken, the error is osdmap.ErrSnapshotExists.
func (c *Client) MakeSnapshot(ctx context.Context, pool, name string) (osdmap.SnapID, osdmap.Epoch, error) {
	snapshot, err := c.BeginSnapshot(ctx, pool, name)
	if err == nil {
		err = c.AwaitSnapshot(ctx, snapshot, nil)
	}
	return snapshot.ID, snapshot.Created, err
}

// BeginSnapshot is the first half of MakeSnapshot. Writes may get into the snapshot until AwaitSnapshot has returned.
func (c *Client) BeginSnapshot(ctx context.Context, pool, name string) (osdmap.Snapshot, error) {
	answer, err := c.call(ctx, Call{Verb: VerbMakeSnapshot, Pool: osdmap.Pool{Name: pool}, Value: name}, nil)
	if err != nil {
		return osdmap.Snapshot{}, err
	}
	return osdmap.Snapshot{Pool: answer.Pool, ID: answer.Snap, Name: name, Created: answer.Epoch}, nil
}

// AwaitSnapshot is the second half of MakeSnapshot. It tells waiting, unless that is nil, what stands in the way.
func (c *Client) AwaitSnapshot(ctx context.Context, snapshot osdmap.Snapshot, waiting func(reason string)) error {
	call := Call{Verb: VerbSnapshotInForce, Pool: osdmap.Pool{ID: snapshot.Pool}, Epoch: snapshot.Created}
	for pause := retryPause; ; pause = min(pause+retryPause/5, 10*retryPause) {
		verdict, err := report[Verdict](ctx, c, call)
		if err != nil {
			return fmt.Errorf("the snapshot exists, but may not be in force yet: %w", err)
		}
		if verdict.OK {
			return nil
		}
		if waiting != nil {
			waiting(verdict.Reason)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("the snapshot exists, but may still take in new writes, because %s: %w", verdict.Reason, ctx.Err())
		}
	}
}

// RemoveSnapshot removes a snapshot of a whole pool, or fails with osdmap.ErrNoSnapshot.
func (c *Client) RemoveSnapshot(ctx context.Context, pool, name string) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbRemoveSnapshot, Pool: osdmap.Pool{Name: pool}, Value: name})
}

// MakeSelfManagedSnapshot issues an id for writers to name in their snapshot context. The map keeps owner, of at most
// osdmap.MaxSnapshotOwner bytes, with it. The credential must allow writing to the pool.
func (c *Client) MakeSelfManagedSnapshot(ctx context.Context, pool osdmap.PoolID, owner string) (osdmap.SnapID, osdmap.Epoch, error) {
	answer, err := c.call(ctx, Call{Verb: VerbMakeSelfManagedSnapshot, Pool: osdmap.Pool{ID: pool}, Value: owner}, nil)
	return answer.Snap, answer.Epoch, err
}

// RemoveSelfManagedSnapshot retires an id, unless it has been retired already. For one that was never issued the
// error is osdmap.ErrNoSnapshot.
func (c *Client) RemoveSelfManagedSnapshot(ctx context.Context, pool osdmap.PoolID, id osdmap.SnapID) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbRemoveSelfManagedSnapshot, Pool: osdmap.Pool{ID: pool}, Snap: id})
}
