package main

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

var fioFileSize = flag.String("fio-file-size", "64k", "the size of each of the 48 files that fio writes while pools are resized")

// fioPass overwrites some files in random order with blocks that only this pass has, and reads them back. With
// --verify_only it checks an earlier pass.
func fioPass(dir string, pass int, flags ...string) error {
	line := append([]string{
		"--name=resize", "--directory=" + dir, "--nrfiles=48", "--filesize=" + *fioFileSize, "--rw=randwrite", "--bs=32k", "--direct=1",
		"--fallocate=none", "--end_fsync=1", "--verify=pattern", "--verify_fatal=1", "--verify_state_save=0", "--randseed=" + strconv.Itoa(pass),
		fmt.Sprintf("--verify_pattern=0x%08x%%o", pass), "--rate_iops=300",
	}, flags...)
	if output, err := exec.Command("timeout", append([]string{fmt.Sprint(3 * patience.Seconds()), "fio"}, line...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("pass %d of fio in %s: %w\n%s", pass, dir, err, output)
	}
	return nil
}

func (c *cluster) poolCount(pool, key string) int {
	c.t.Helper()
	return int(decode[map[string]any](c, "osd", "pool", "get", pool, key)[key].(float64))
}

func TestFioRunsWhilePoolsSplitAndMerge(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--mons", "1")
	pools := []string{"copies", "shards"}
	c.run("osd", "pool", "rm", "data", "--yes")
	c.run("osd", "pool", "create", "copies", "8")
	c.run("osd", "pool", "create", "shards", "8", "--erasure", "2+1")
	c.waitClean()
	forEachPool := func(do func(pool, dir string)) {
		for _, pool := range pools {
			do(pool, filepath.Join(c.dir, "mnt", pool))
		}
	}

	// The source of the snapshots is a tree outside the cluster: a first pass of fio, and files that will be removed.
	source := filepath.Join(c.scratch, "source")
	c.must(os.MkdirAll(filepath.Join(source, "removed"), 0o755))
	for index := range 16 {
		c.write(filepath.Join(source, "removed", strconv.Itoa(index)), noiseText(byte(index), index*10_000))
	}
	c.must(fioPass(source, 1))
	tree, err := digestTree(source)
	c.must(err)
	forEachPool(func(pool, dir string) {
		c.must(os.CopyFS(dir, os.DirFS(source)))
		c.run("osd", "pool", "mksnap", pool, "before")
		c.must(os.RemoveAll(filepath.Join(dir, "removed")))
	})

	var writers errgroup.Group
	var enough atomic.Bool
	passes := map[string]*atomic.Int64{}
	forEachPool(func(pool, dir string) {
		done := new(atomic.Int64)
		done.Store(1)
		passes[pool] = done
		writers.Go(func() error {
			for !enough.Load() {
				if err := fioPass(dir, int(done.Load())+1); err != nil {
					return err
				}
				done.Add(1)
			}
			return nil
		})
	})
	defer func() {
		enough.Store(true)
		_ = writers.Wait()
	}()
	reach := func(count int, meanwhile func()) {
		began := time.Now()
		forEachPool(func(pool, _ string) { c.run("osd", "pool", "set", pool, "pg_num", strconv.Itoa(count)) })
		meanwhile()
		waiting := c.startJob(nil, c.binary, "wait", "clean", "--dir", c.dir, "--timeout", (5 * patience).String())
		if <-waiting.done; waiting.err != nil {
			t.Fatalf("waiting for %d PGs: %v\n%s", count, waiting.err, &waiting.output)
		}
		forEachPool(func(pool, _ string) {
			if pgs, placed := c.poolCount(pool, "pg_num"), c.poolCount(pool, "pgp_num"); pgs != count || placed != count {
				t.Fatalf("%s has pg_num %d and pgp_num %d, not %d", pool, pgs, placed, count)
			}
		})
		t.Logf("%d PGs after %.1f s", count, time.Since(began).Seconds())
	}
	reach(64, func() {
		c.run("daemon", "kill", "osd.1")
		c.run("daemon", "start", "osd.1")
	})
	// This one sleeps through the merges, and returns with PGs that no longer exist.
	reach(12, func() {
		c.run("daemon", "kill", "osd.2")
		c.run("osd", "out", "osd.2")
	})
	c.run("daemon", "start", "osd.2")
	c.run("osd", "in", "osd.2")
	c.waitClean()
	enough.Store(true)
	c.must(writers.Wait())

	// Another mount has nothing cached.
	fresh := filepath.Join(c.scratch, "fresh")
	c.must(os.Mkdir(fresh, 0o755))
	c.run("mount", fresh, "--detach")
	for _, pool := range pools {
		last := int(passes[pool].Load())
		c.must(fioPass(filepath.Join(fresh, pool), last, "--verify_only"))
		if err := fioPass(filepath.Join(fresh, pool), last-1, "--verify_only"); err == nil || !strings.Contains(err.Error(), "verify") {
			t.Errorf("fio cannot tell pass %d from the one before: %v", last, err)
		}
		kept, err := digestTree(filepath.Join(fresh, pool, ".snap", "before"))
		if c.must(err); !maps.Equal(kept, tree) {
			t.Errorf("the snapshot of %s holds\n%v\nand its source\n%v", pool, kept, tree)
		}
		t.Logf("%s: %d passes of fio", pool, last-1)
	}
	c.run("umount", fresh)
	disk := c.daemon("osd.2").Path
	c.run("daemon", "stop", "osd.2")
	c.expectText(c.run("store", "fsck", "--path", disk), " 0 errors")

	// A shard with clones goes out and in again.
	type row struct {
		PGID, Name, Version string
		Snap                int
	}
	listed := decode[[]row](c, "store", "list", "--path", disk)
	index := slices.IndexFunc(listed, func(r row) bool { return r.Snap != 0 && strings.Contains(r.PGID, "s") })
	if index < 0 {
		t.Fatalf("the disk lists no clone on a shard: %+v", listed)
	}
	shard, file := listed[index].PGID, filepath.Join(c.scratch, "export")
	c.expectText(c.run("store", "info", "--path", disk, "--pgid", shard), "pgid: "+shard)
	c.run("store", "export", "--path", disk, "--pgid", shard, file)
	c.expectText(c.run("store", "import", "--path", disk, file, "--yes"), "imported PG "+shard)
	if again := decode[[]row](c, "store", "list", "--path", disk); !slices.Equal(again, listed) {
		t.Errorf("the disk had\n%+v\nand after the import has\n%+v", listed, again)
	}
	c.run("store", "fsck", "--path", disk, "--pgid", shard)
}
