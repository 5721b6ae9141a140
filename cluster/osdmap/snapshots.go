package osdmap

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// Limits on the live snapshots of one pool.
const (
	maxPoolSnapshots        = 1024
	maxSelfManagedSnapshots = 16384
	MaxSnapshotOwner        = 64
)

// The snapshots of all pools may take maxSnapshotBytes of a whole map, each its text and snapshotOverhead.
const maxSnapshotBytes, snapshotOverhead = 3 << 20, 64

func (m *Map) checkSnapshotRoom(text string) error {
	bytes := snapshotOverhead + len(text)
	for _, list := range m.snapshots {
		bytes += list.bytes
	}
	if bytes > maxSnapshotBytes {
		return errors.New("the map has no room for another snapshot: remove some, from any pool")
	}
	return nil
}

var (
	// ErrSnapshotExists means that a snapshot's name is taken in its pool.
	ErrSnapshotExists = errors.New("the snapshot already exists")
	// ErrNoSnapshot means that a pool has no such snapshot.
	ErrNoSnapshot = errors.New("there is no such snapshot")
)

// SnapID numbers the snapshots of a pool, of both kinds, from 1. Ids are never used twice. Zero is the head.
type SnapID uint64

// Snapshot is a live snapshot. One with a name covers its whole pool. One without is self-managed: it covers
// the objects whose writers name it.
type Snapshot struct {
	Pool PoolID `msgpack:"pool"`
	ID   SnapID `msgpack:"id"`
	Name string `msgpack:"name"`
	// Owner is what the maker of a self-managed snapshot said of it, so that one which it failed to record can be found.
	Owner string `msgpack:"owner"`
	// Created is the first epoch that has it. Taken is the leader's wall clock in Unix nanoseconds, for people.
	Created Epoch `msgpack:"created"`
	Taken   int64 `msgpack:"taken"`
}

// snapshotList is one pool's snapshots in order of id. It is replaced, never changed.
type snapshotList struct {
	all   []Snapshot
	named []SnapID
	bytes int
}

func newSnapshotList(all []Snapshot) snapshotList {
	list := snapshotList{all: slices.Clip(all)}
	for _, snapshot := range all {
		if list.bytes += snapshotOverhead + len(snapshot.Name) + len(snapshot.Owner); snapshot.Name != "" {
			list.named = append(list.named, snapshot.ID)
		}
	}
	list.named = slices.Clip(list.named)
	return list
}

func findSnapshot(all []Snapshot, id SnapID) (int, bool) {
	return slices.BinarySearchFunc(all, id, func(s Snapshot, id SnapID) int { return cmp.Compare(s.ID, id) })
}

// Snapshots returns a pool's live snapshots of both kinds, oldest first.
func (m *Map) Snapshots(pool PoolID) []Snapshot { return m.snapshots[pool].all }

// PoolSnapIDs returns the ids of the live snapshots that cover a whole pool, oldest first.
func (m *Map) PoolSnapIDs(pool PoolID) []SnapID { return m.snapshots[pool].named }

// Snapshot returns the live snapshot with an id. One that is not live, and not above the pool's SnapSeq, has
// been removed for good.
func (m *Map) Snapshot(pool PoolID, id SnapID) (Snapshot, bool) {
	all := m.Snapshots(pool)
	if index, found := findSnapshot(all, id); found {
		return all[index], true
	}
	return Snapshot{}, false
}

// SnapshotNamed returns the pool snapshot with a name.
func (m *Map) SnapshotNamed(pool PoolID, name string) (Snapshot, bool) {
	for _, snapshot := range m.Snapshots(pool) {
		if name != "" && snapshot.Name == name {
			return snapshot, true
		}
	}
	return Snapshot{}, false
}

// MakeSnapshot takes a snapshot of a whole pool.
func (d *Draft) MakeSnapshot(poolName, name string, now time.Time) (SnapID, error) {
	pool, err := d.pool(poolName)
	if err == nil {
		err = checkName("snapshot", name)
	}
	if err != nil {
		return 0, err
	}
	if known, taken := d.next.SnapshotNamed(pool.ID, name); taken {
		return known.ID, fmt.Errorf("%w: %q in pool %q; choose another name, or remove it with `shoal osd pool rmsnap`", ErrSnapshotExists, name, pool.Name)
	}
	if len(d.next.PoolSnapIDs(pool.ID)) >= maxPoolSnapshots {
		return 0, fmt.Errorf("a pool has at most %d snapshots: remove one with `shoal osd pool rmsnap`", maxPoolSnapshots)
	}
	if err := d.next.checkSnapshotRoom(name); err != nil {
		return 0, err
	}
	d.note("pool %q has snapshot %q", pool.Name, name)
	return d.addSnapshot(pool, name, "", now), nil
}

// MakeSelfManagedSnapshot issues an id for writers to name in their snapshot context.
func (d *Draft) MakeSelfManagedSnapshot(id PoolID, owner string, now time.Time) (SnapID, error) {
	pool, err := d.poolWithID(id)
	if err != nil {
		return 0, err
	}
	if len(owner) > MaxSnapshotOwner {
		return 0, fmt.Errorf("a snapshot's owner has at most %d bytes, and this has %d", MaxSnapshotOwner, len(owner))
	}
	if len(d.next.Snapshots(id))-len(d.next.PoolSnapIDs(id)) >= maxSelfManagedSnapshots {
		return 0, fmt.Errorf("a pool has at most %d snapshots of files and volumes: remove one", maxSelfManagedSnapshots)
	}
	if err := d.next.checkSnapshotRoom(owner); err != nil {
		return 0, err
	}
	d.note("pool %q has self-managed snapshot %d", pool.Name, pool.SnapSeq+1)
	return d.addSnapshot(pool, "", owner, now), nil
}

func (d *Draft) addSnapshot(pool *Pool, name, owner string, now time.Time) SnapID {
	pool.SnapSeq++
	d.next.changeSnapshots([]Snapshot{{pool.ID, pool.SnapSeq, name, owner, d.next.Epoch, now.UnixNano()}}, nil)
	return pool.SnapSeq
}

// RemoveSnapshot removes a snapshot of a whole pool. The OSDs then trim the clones that served only it.
func (d *Draft) RemoveSnapshot(poolName, name string) error {
	pool, err := d.pool(poolName)
	if err != nil {
		return err
	}
	snapshot, found := d.next.SnapshotNamed(pool.ID, name)
	if !found {
		return fmt.Errorf("%w as %.300q in pool %q: `shoal osd pool lssnap` lists them", ErrNoSnapshot, name, pool.Name)
	}
	d.dropSnapshot(pool, snapshot)
	d.note("pool %q no longer has snapshot %q", pool.Name, name)
	return nil
}

// RemoveSelfManagedSnapshot retires an id. Doing so again changes nothing.
func (d *Draft) RemoveSelfManagedSnapshot(poolID PoolID, id SnapID) error {
	pool, err := d.poolWithID(poolID)
	if err != nil {
		return err
	}
	switch snapshot, live := d.next.Snapshot(poolID, id); {
	case id == 0 || id > pool.SnapSeq:
		return fmt.Errorf("%w as %d in pool %q", ErrNoSnapshot, id, pool.Name)
	case snapshot.Name != "":
		return fmt.Errorf("snapshot %d covers all of pool %q, as %q: remove it with `shoal osd pool rmsnap`", id, pool.Name, snapshot.Name)
	case live:
		d.dropSnapshot(pool, snapshot)
		d.note("pool %q no longer has self-managed snapshot %d", pool.Name, id)
	}
	return nil
}

func (d *Draft) dropSnapshot(pool *Pool, snapshot Snapshot) {
	pool.SnapsRemoved++
	d.next.changeSnapshots(nil, []Snapshot{snapshot})
}

// changeSnapshots also forgets the snapshots of pools that are gone. It leaves alone what other maps share.
func (m *Map) changeSnapshots(added, removed []Snapshot) {
	edited := map[PoolID][]Snapshot{}
	locate := func(snapshot Snapshot) ([]Snapshot, int, bool) {
		if _, started := edited[snapshot.Pool]; !started {
			edited[snapshot.Pool] = slices.Clone(m.Snapshots(snapshot.Pool))
		}
		index, found := findSnapshot(edited[snapshot.Pool], snapshot.ID)
		return edited[snapshot.Pool], index, found
	}
	for _, snapshot := range added {
		if all, index, found := locate(snapshot); !found {
			edited[snapshot.Pool] = slices.Insert(all, index, snapshot)
		}
	}
	for _, snapshot := range removed {
		if all, index, found := locate(snapshot); found {
			edited[snapshot.Pool] = slices.Delete(all, index, index+1)
		}
	}
	lists := map[PoolID]snapshotList{}
	maps.Copy(lists, m.snapshots)
	for pool, all := range edited {
		lists[pool] = newSnapshotList(all)
	}
	maps.DeleteFunc(lists, func(pool PoolID, list snapshotList) bool { return len(list.all) == 0 || m.Pool(pool) == nil })
	m.snapshots = lists
}

// snapshotsNotIn returns the snapshots that another map lacks.
func (m *Map) snapshotsNotIn(other *Map) (extra []Snapshot) {
	for _, pool := range m.Pools {
		if twin := other.Pool(pool.ID); twin != nil && twin.SnapSeq == pool.SnapSeq && twin.SnapsRemoved == pool.SnapsRemoved {
			continue
		}
		for _, snapshot := range m.Snapshots(pool.ID) {
			if _, shared := other.Snapshot(pool.ID, snapshot.ID); !shared {
				extra = append(extra, snapshot)
			}
		}
	}
	return extra
}
