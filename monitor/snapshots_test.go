package monitor

import (
	"errors"
	"testing"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func TestWhoMayTakeSnapshots(t *testing.T) {
	c := startCluster(t, 1, nil)
	for _, name := range []string{"mine", "other"} {
		_, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: name, PGNum: 1})
		c.check(err)
	}
	as := func(name string, rights auth.Rights) *monclient.Client {
		return c.connectAs(must(c.admin.CreateKey(c.ctx, name, auth.Client, rights)), monclient.Config{})
	}
	writer, reader := as("writer", auth.Rights{Pools: []int64{1}}), as("reader", auth.Rights{ReadOnly: true})
	id, epoch, err := writer.MakeSelfManagedSnapshot(c.ctx, 1, "a file")
	c.check(err)
	if snapshot, _ := c.newest().Snapshot(1, id); snapshot.Owner != "a file" || snapshot.Created != epoch {
		t.Errorf("id %d of epoch %d is %+v", id, epoch, snapshot)
	}
	_, _, elsewhere := writer.MakeSelfManagedSnapshot(c.ctx, 2, "")
	_, _, whole := writer.MakeSnapshot(c.ctx, "mine", "all")
	_, _, making := reader.MakeSelfManagedSnapshot(c.ctx, 1, "")
	_, removing := reader.RemoveSelfManagedSnapshot(c.ctx, 1, id)
	for index, err := range []error{elsewhere, whole, making, removing} {
		if !errors.Is(err, monclient.ErrDenied) {
			t.Errorf("call %d gave %v", index, err)
		}
	}
	for range 2 {
		must(writer.RemoveSelfManagedSnapshot(c.ctx, 1, id))
	}
	_, _, err = c.admin.MakeSnapshot(c.ctx, "other", "kept")
	c.check(err)
	session, _, err := c.admin.OpenSession(c.ctx, "a mount")
	c.check(err)
	if _, err := c.admin.RemovePoolIn(c.ctx, 2, session); !errors.Is(err, osdmap.ErrSnapshotExists) {
		t.Errorf("a mount that removes a pool with a snapshot gets %v", err)
	}
	if _, err := c.admin.RemoveSnapshot(c.ctx, "mine", "all"); !errors.Is(err, osdmap.ErrNoSnapshot) || len(c.newest().Snapshots(1)) > 0 {
		t.Errorf("got %v, with %v left", err, c.newest().Snapshots(1))
	}
}
