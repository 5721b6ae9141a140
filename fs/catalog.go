package fs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// catalog is a regular file's inode with its snapshots.
type catalog struct {
	record
	table    format.SnapshotTable
	rawTable []byte
}

func (f *FS) loadCatalog(ctx context.Context, id ID) (c catalog, err error) {
	if id == Root {
		return c, ErrIsDirectory
	}
	began := time.Now()
	result, err := f.do(ctx, id, loadOp().GetKey(object.Attrs, format.KeySnapshots))
	if err == nil {
		c.record, err = parseLiving(id, result, began)
	}
	switch c.rawTable = result.Output(loadSteps).Value; {
	case err != nil:
	case c.Type() == format.TypeDirectory:
		err = ErrIsDirectory
	case c.Type() != format.TypeRegular:
		err = fmt.Errorf("%w: only a regular file has snapshots of its own", ErrInvalid)
	case len(c.rawTable) > 0:
		c.table, err = format.Decode[format.SnapshotTable](c.rawTable)
	}
	return c, err
}

// named returns a snapshot that is neither being taken nor being removed.
func (c *catalog) named(name string) (format.Snapshot, error) {
	for _, s := range c.table {
		if s.Name == name && s.Holder == 0 {
			return s, nil
		}
	}
	return format.Snapshot{}, ErrNoFileSnapshot
}

// ifUnchanged guards an operation on the head by the inode and the snapshots.
func (c *catalog) ifUnchanged(op *object.Op) *object.Op {
	return ifKeyIs(op.IfExists().IfKeyEquals(object.Attrs, format.KeyInode, c.raw), format.KeySnapshots, c.rawTable)
}

// replaceSnapshot stores the entry for an id, or with nil erases it. It is refused if the head has changed since c.
func (f *FS) replaceSnapshot(ctx context.Context, id ID, c catalog, snapshot uint64, entry *format.Snapshot) error {
	op := c.ifUnchanged(object.NewOp()).Reclaiming()
	table := slices.DeleteFunc(slices.Clone(c.table), func(s format.Snapshot) bool { return s.ID == snapshot })
	if entry != nil {
		table = append(table, *entry)
	}
	slices.SortFunc(table, func(a, b format.Snapshot) int { return cmp.Compare(a.ID, b.ID) })
	c.Snapshots = nil
	for _, s := range table {
		c.Snapshots = append(c.Snapshots, s.ID)
	}
	if op.SetKey(object.Attrs, format.KeyInode, format.Encode(c.Inode)); len(table) > 0 {
		op.SetKey(object.Attrs, format.KeySnapshots, format.Encode(table))
	} else {
		op.DeleteKey(object.Attrs, format.KeySnapshots)
	}
	_, err := f.do(ctx, id, op)
	return err
}

// catalogAtRest waits until no cut is pending and no snapshot is being taken or removed.
func (f *FS) catalogAtRest(ctx context.Context, id ID) (catalog, error) {
	for p := (poller{limit: maxPollPause}); ; {
		c, err := f.loadCatalog(ctx, id)
		switch held := slices.IndexFunc(c.table, func(s format.Snapshot) bool { return s.Holder != 0 }); {
		case err != nil:
		case c.Cutting:
			_, err = f.finishCut(ctx, id, c.record)
		case held < 0:
			return c, nil
		case f.sessionEnded(c.table[held].Holder):
			err = f.discardSnapshot(ctx, id, c.table[held].ID)
		default:
			err = p.pause(ctx)
		}
		if err != nil {
			return c, err
		}
	}
}

// retireSnapshots makes the monitors forget ids, after which the OSDs return the space.
func (f *FS) retireSnapshots(ctx context.Context, in ID, snapshots ...uint64) error {
	return forEach(ctx, len(snapshots), func(ctx context.Context, at int) error {
		return f.store.RemoveSnapshotID(ctx, in.pool(), osdmap.SnapID(snapshots[at]))
	})
}

// discardSnapshot removes a snapshot that is held by this session or by one that has ended, or that is not listed.
func (f *FS) discardSnapshot(ctx context.Context, id ID, snapshot uint64) error {
	for retired := false; ; retired = true {
		c, err := f.loadCatalog(ctx, id)
		if unlessStale(err) != nil {
			return err
		}
		at := slices.IndexFunc(c.table, func(s format.Snapshot) bool { return s.ID == snapshot })
		if at >= 0 && c.table[at].Holder == 0 {
			// The step whose outcome was not known has completed it, or has failed to take hold of it.
			return errSnapshotStands
		}
		if !retired {
			if err := f.retireSnapshots(ctx, id, snapshot); err != nil {
				return err
			}
		}
		if at < 0 {
			return nil
		}
		if err := f.replaceSnapshot(ctx, id, c, snapshot, nil); !refused(err) {
			return unlessStale(err)
		}
	}
}

var errSnapshotStands = errors.New("the snapshot could not be removed; try again")

// discardFully is discardSnapshot for the holder. After a failure it goes on in the background for as long as the
// session lasts, since others wait for a held snapshot until then.
func (f *FS) discardFully(ctx context.Context, id ID, snapshot uint64) error {
	s := boundSession(ctx)
	over := func(err error) bool {
		return err == nil || errors.Is(err, errSnapshotStands) || s.ended() ||
			!slices.ContainsFunc(f.store.Pools(), func(pool store.Pool) bool { return pool.ID == id.pool() })
	}
	err := f.discardSnapshot(ctx, id, snapshot)
	if !over(err) {
		f.spawn(func() {
			for p := (poller{limit: proofLifetime}); p.pause(f.life) == nil && !over(f.discardSnapshot(s.bind(f.life), id, snapshot)); {
			}
		})
	}
	return err
}

// abandonSnapshot takes back a snapshot that could not be completed. The caller has a failure to report already.
func (f *FS) abandonSnapshot(ctx context.Context, id ID, snapshot uint64) {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	_ = f.discardFully(ctx, id, snapshot)
}

// sweepSnapshots removes the snapshots of a file that ended sessions hold.
func (f *FS) sweepSnapshots(ctx context.Context, id ID) error {
	c, err := f.loadCatalog(ctx, id)
	for _, s := range c.table {
		if err == nil && s.Holder != 0 && f.sessionEnded(s.Holder) {
			err = f.discardSnapshot(ctx, id, s.ID)
		}
	}
	if errors.Is(err, errSnapshotStands) {
		return nil
	}
	return err
}

// sweepSnapshotIDs removes the ids that an ended session got for snapshots which it did not complete.
func (f *FS) sweepSnapshotIDs(ctx context.Context, root ID, ended uint64) error {
	for _, s := range f.store.Snapshots(root.pool()) {
		inode, maker, valid := format.ParseSnapshotOwner(s.Owner)
		if !valid || maker != ended {
			continue
		}
		err := f.discardSnapshot(direct(ctx), root.sibling(inode), uint64(s.ID))
		if err != nil && !errors.Is(err, errSnapshotStands) && !errors.Is(err, ErrCorrupt) {
			return err
		}
	}
	return nil
}
