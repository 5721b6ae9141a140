package memstore

import (
	"context"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Monitors is the name under which a Hook sees the calls that make and remove self-managed ids, as a change.
var Monitors = object.Name{Name: "monitors"}

func (c *Client) askMonitors() error {
	c.mu.Lock()
	hook := c.hook
	c.mu.Unlock()
	if hook != nil {
		if err := hook(Monitors, object.NewOp().Create().Steps()); err != nil {
			return err
		}
	}
	c.cluster.fence.RLock()
	defer c.cluster.fence.RUnlock()
	if c.killed {
		return ErrKilled
	}
	return nil
}

// MakeSnapshotID implements store.Store.
func (c *Client) MakeSnapshotID(ctx context.Context, pool osdmap.PoolID, owner string) (osdmap.SnapID, error) {
	if err := c.askMonitors(); err != nil {
		return 0, err
	}
	id := c.cluster.MakeSnapshot(pool, "")
	c.cluster.mu.Lock()
	c.cluster.snapshots[slices.IndexFunc(c.cluster.snapshots, func(s snapshot) bool { return s.ID == id })].Owner = owner
	c.cluster.mu.Unlock()
	return id, c.Refresh(ctx)
}

// RemoveSnapshotID implements store.Store.
func (c *Client) RemoveSnapshotID(ctx context.Context, _ osdmap.PoolID, id osdmap.SnapID) error {
	if err := c.askMonitors(); err != nil {
		return err
	}
	c.cluster.RemoveSnapshot(id)
	return c.Refresh(ctx)
}

// withDataOf returns a copy of the object that has the bytes of another, which may be nil.
func (o *Object) withDataOf(other *Object) *Object {
	if other = other.clone(); other == nil {
		other = newObject()
	}
	other.Keys = o.Keys
	return other
}
