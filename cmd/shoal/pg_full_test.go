package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"shoal/cluster/client"
	"shoal/cluster/object"
)

const floodBytes = 4 << 20

// flood starts many large writes at once, and returns the objects that were taken. The rest must get a refusal.
func (c *cluster) flood(ctx context.Context, pool *client.Pool, count int, refusal error) (taken []string) {
	c.t.Helper()
	data := []byte(noiseText(1, floodBytes))
	var calls []*client.Call
	for index := range count {
		calls = append(calls, pool.Start(ctx, object.Named(fmt.Sprint("flood", index)), object.NewOp().Write(0, data)))
	}
	for index, call := range calls {
		if _, err := call.Wait(ctx); err == nil {
			taken = append(taken, fmt.Sprint("flood", index))
		} else if !errors.Is(err, refusal) {
			c.t.Fatalf("write %d: %v", index, err)
		}
	}
	return taken
}

func bytesOnDisk(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		if stat := new(syscall.Stat_t); syscall.Lstat(path, stat) == nil {
			bytes += stat.Blocks * 512
		}
		return nil
	})
	return bytes
}

func TestAFullClusterRestartsDeletesAndWritesAgain(t *testing.T) {
	t.Parallel()
	const diskBytes = 200 << 20
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount", "--disk-size", fmt.Sprint(diskBytes))
	c.waitClean()
	before := c.osdMap()
	ctx, _, pool := c.connect()
	taken := c.flood(ctx, pool, 2*diskBytes/floodBytes, object.ErrNoSpace)
	if held := len(taken) * floodBytes; held < diskBytes/2 || held > diskBytes {
		t.Fatalf("disks of %d bytes took %d", diskBytes, held)
	}
	for index, osd := range c.osdMap().OSDs {
		if used := bytesOnDisk(c.daemon(osdName(osd.OSD)).Path); used > diskBytes || osd != before.OSDs[index] {
			t.Errorf("osd.%d uses %d bytes, and has gone from %+v to %+v", osd.OSD, used, before.OSDs[index], osd)
		}
	}
	c.untilHealth("OSD_FULL", true)

	c.run("down")
	c.up()
	c.waitClean()
	c.expectObject("data", taken[0], noiseText(1, floodBytes))
	if result := c.feed(strings.NewReader(noiseText(2, floodBytes)), "object", "put", "data", "more", "-"); !strings.Contains(result.stderr, "is full") {
		t.Errorf("a write after the restart gave %+v", result)
	}
	ctx, _, pool = c.connect()
	for _, name := range taken[1:] {
		_, err := pool.Do(ctx, object.Named(name), object.NewOp().Delete())
		c.must(err)
	}
	c.untilHealth("OSD_FULL", false)
	c.put("data", "more", noiseText(2, floodBytes))

	// A quota holds against writes that all come at once, and a removed pool gives its space back.
	const quota = 10
	c.run("osd", "pool", "create", "limited", "8")
	c.run("osd", "pool", "set-quota", "limited", "max_bytes", fmt.Sprint(quota*floodBytes))
	ctx, connection, _ := c.connect()
	limited, err := connection.Pool(ctx, "limited")
	c.must(err)
	if held := len(c.flood(ctx, limited, 3*quota, object.ErrQuota)); held < quota || held > quota+3 {
		t.Errorf("a quota of %d objects' worth let in %d", quota, held)
	}
	c.run("osd", "pool", "rm", "limited", "--yes")
	disk := c.daemon("osd.0").Path
	c.until("the space is back", func() bool { return bytesOnDisk(disk) < quota*floodBytes })
}

// fillFile writes until something fails, and returns that error.
func fillFile(path string, limit int) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	block := []byte(noiseText(3, 1<<20))
	for written := 0; written < limit && err == nil; written += len(block) {
		_, err = file.Write(block)
	}
	return errors.Join(err, file.Close())
}

func TestTheMountSaysWhenThereIsNoRoom(t *testing.T) {
	t.Parallel()
	const diskBytes = 128 << 20
	c := startCluster(t, "--osds", "3", "--mons", "1", "--disk-size", fmt.Sprint(diskBytes))
	kept := noiseText(4, 1<<20)
	c.write(c.file("kept"), kept)
	c.run("osd", "pool", "set-quota", "data", "max_bytes", "16M")
	if err := fillFile(c.file("large"), diskBytes); !errors.Is(err, syscall.EDQUOT) {
		t.Fatalf("writing past the quota: %v", err)
	}
	c.must(os.Remove(c.file("large")))
	c.run("osd", "pool", "set-quota", "data", "max_bytes", "0")
	// A primary goes on refusing until it has the new map, and this waits for all to report from that.
	c.waitClean()
	if err := fillFile(c.file("large"), 2*diskBytes); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("writing past the end of the disks: %v", err)
	}

	c.run("down")
	c.up()
	c.expectFile(c.file("kept"), kept)
	c.must(os.Remove(c.file("large")))
	c.until("there is room again", func() bool { return fillFile(c.file("again"), 16<<20) == nil })
}
