package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// occupied is what the OSDs' disks hold between them, in bytes.
func (c *cluster) occupied() int {
	c.t.Helper()
	return decode[struct {
		Summary struct {
			Used int `json:"total_kb_used"`
		}
	}](c, "osd", "df").Summary.Used << 10
}

func (c *cluster) expectAt(ctx context.Context, pool *client.Pool, snap osdmap.SnapID, name string, want []byte) {
	c.t.Helper()
	result, err := pool.AtSnapshot(snap).Do(ctx, object.Named(name), object.NewOp().Read(0, object.MaxData))
	if c.must(err); !bytes.Equal(result.Output(0).Data, want) {
		c.t.Fatalf("%s in snapshot %d of pool %d is not what it was", name, snap, pool.ID())
	}
}

func TestObjectsInSnapshots(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount")
	c.run("osd", "pool", "create", "coded", "2", "--erasure", "2+1")
	c.run("osd", "pool", "create", "copied", "2")
	c.useSnapshotCommands("coded")

	// Eight snapshots of each kind of pool take the space of one object, before and after its disk is replaced.
	const size, snapshots = 4 << 20, 8
	const oneCopy = size*3 + size*3/2
	ctx, connection, _ := c.connect()
	var pools []*client.Pool
	held := map[osdmap.PoolID]map[osdmap.SnapID][]byte{}
	for _, name := range []string{"copied", "coded"} {
		pool, err := connection.Pool(ctx, name)
		c.must(err)
		pools, held[pool.ID()] = append(pools, pool), map[osdmap.SnapID][]byte{}
		content := []byte(noiseText(1, size))
		_, err = pool.Do(ctx, object.Named("disk"), object.NewOp().Write(0, content))
		c.must(err)
		var context []osdmap.SnapID
		for index := range snapshots {
			id, err := pool.MakeSnapshot(ctx, "test")
			c.must(err)
			context, held[pool.ID()][id] = append(context, id), bytes.Clone(content)
			patch := fmt.Append(nil, "patch ", index)
			copy(content[index*size/snapshots:], patch)
			_, err = pool.WithSnapshots(context).Do(ctx, object.Named("disk"), object.NewOp().Write(int64(index*size/snapshots), patch))
			c.must(err)
		}
		_, err = pool.WithSnapshots(context).Do(ctx, object.Named("disk"), object.NewOp().Delete())
		c.must(err)
	}
	c.run("daemon", "stop", "osd.0")
	c.run("disk", "replace", "osd.0", filepath.Join(c.scratch, "new"), "--yes")
	c.waitClean()
	c.run("daemon", "stop", "osd.1")
	c.run("osd", "pool", "set", "coded", "min_size", "2", "--yes")
	for _, pool := range pools {
		for id, want := range held[pool.ID()] {
			c.expectAt(ctx, pool, id, "disk", want)
		}
	}
	c.run("daemon", "start", "osd.1")
	c.waitClean()
	var before int
	c.until("the disks hold the objects once", func() bool {
		before = c.occupied()
		return before > oneCopy && before < oneCopy*3/2
	})

	for _, pool := range pools {
		for id := range held[pool.ID()] {
			c.must(pool.RemoveSnapshot(ctx, id))
			if _, err := pool.AtSnapshot(id).Do(ctx, object.Named("disk"), object.NewOp().Stat()); !errors.Is(err, object.ErrNoSnapshot) {
				t.Fatalf("a read of a removed snapshot gets %v", err)
			}
		}
	}
	c.until("the space returns", func() bool { return c.occupied() < before-oneCopy*9/10 })
}

func (c *cluster) useSnapshotCommands(pool string) {
	c.put(pool, "report", "draft")
	c.put(pool, "gone", "still here")
	c.run("object", "omap", "set", pool, "report", "state", "open")
	id := decode[struct{ SnapID int }](c, "osd", "pool", "mksnap", pool, "monday").SnapID
	type stat struct{ Version, MTime string }
	was := decode[stat](c, "object", "stat", pool, "report")
	c.put(pool, "report", "the final text")
	c.put(pool, "new", "later")
	c.run("object", "omap", "set", pool, "report", "state", "closed")
	c.run("object", "rm", pool, "gone")

	for _, snap := range []string{"monday", strconv.Itoa(id)} {
		if got := c.run("object", "get", pool, "report", "-", "--snap", snap); got != "draft" {
			c.t.Fatalf("the report in snapshot %s is %q", snap, got)
		}
	}
	if got := decode[stat](c, "object", "stat", pool, "report", "--snap", "monday"); got != was {
		c.t.Fatalf("the snapshot has %+v, not %+v", got, was)
	}
	if got := strings.Fields(c.run("object", "ls", pool, "--snap", "monday")); !slices.Equal(slices.Sorted(slices.Values(got)), []string{"gone", "report"}) {
		c.t.Fatalf("the snapshot lists %q", got)
	}
	c.refuse(exitFailure, "lssnap", "object", "ls", pool, "--snap", "tuesday")
	c.refuse(exitUsage, "--snap", "object", "ls", pool, "--snap", "")
	c.refuse(exitFailure, `in snapshot "monday"`, "object", "rollback", pool, "new", "monday")
	c.run("object", "rollback", pool, "report", "monday")
	c.run("object", "rollback", pool, "gone", "monday")
	c.run("osd", "pool", "rmsnap", pool, "monday")
	c.expectObject(pool, "report", "draft")
	c.expectObject(pool, "gone", "still here")
	c.expectObject(pool, "new", "later")
	c.expectText(c.run("object", "omap", "get", pool, "report", "state"), "open")
}
