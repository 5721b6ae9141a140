package memstore

import (
	"maps"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// snapshot is a live snapshot of either kind.
type snapshot struct {
	osdmap.Snapshot
	// kept has the objects that have changed since, as they were: nil for one that was absent.
	kept map[object.Name]*Object
}

// scope is the snapshot that an operation reads, and the self-managed ones that it preserves.
type scope struct {
	read     osdmap.SnapID
	preserve []osdmap.SnapID
}

// MakeSnapshot takes a snapshot of a whole pool or, with no name, issues a self-managed id.
func (c *Cluster) MakeSnapshot(pool osdmap.PoolID, name string) osdmap.SnapID {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastSnapshot++
	c.snapshots = append(c.snapshots, snapshot{
		osdmap.Snapshot{Pool: pool, ID: c.lastSnapshot, Name: name, Created: osdmap.Epoch(c.epoch.Add(1)), Taken: time.Now().UnixNano()},
		make(map[object.Name]*Object),
	})
	return c.lastSnapshot
}

// RemoveSnapshot removes a snapshot of either kind.
func (c *Cluster) RemoveSnapshot(id osdmap.SnapID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.epoch.Add(1)
	c.snapshots = slices.DeleteFunc(c.snapshots, func(s snapshot) bool { return s.ID == id })
}

// Snapshots implements store.Store. Like Pools, it is as of the last Refresh.
func (c *Client) Snapshots(pool osdmap.PoolID) []osdmap.Snapshot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.snapshots), func(s osdmap.Snapshot) bool { return s.Pool != pool })
}

// findLocked returns an object as it is in a snapshot, or nil, and whether there is such a snapshot.
func (c *Cluster) findLocked(target key, id osdmap.SnapID) (o *Object, live bool) {
	for _, s := range c.snapshots {
		if s.ID == id && s.Pool == target.pool {
			if o, changed := s.kept[target.name]; changed {
				return o, true
			}
			live = true
		}
	}
	return c.objects[target], live || id == 0
}

// preserveLocked comes before a change.
func (c *Cluster) preserveLocked(target key, named []osdmap.SnapID) {
	for _, s := range c.snapshots {
		if _, changed := s.kept[target.name]; !changed && s.Pool == target.pool && (s.Name != "" || slices.Contains(named, s.ID)) {
			s.kept[target.name] = c.objects[target].clone()
		}
	}
}

func (o *Object) clone() *Object {
	if o == nil {
		return nil
	}
	other := *o
	other.Keys = [2]map[string][]byte{maps.Clone(o.Keys[0]), maps.Clone(o.Keys[1])}
	other.data, other.extents = slices.Clone(o.data), slices.Clone(o.extents)
	return &other
}
