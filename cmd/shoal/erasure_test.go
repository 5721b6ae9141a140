package main

import (
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// TestErasure has a 2+2 pool as the only pool on the four disks of a trial cluster.
func TestErasure(t *testing.T) {
	t.Parallel()
	shared := startCluster(t, "--mons", "1")
	shared.run("osd", "pool", "rm", "data", "--yes")
	shared.run("osd", "pool", "create", "data", "8", "--erasure", "2+2")
	shared.waitClean()
	for _, part := range []struct {
		name string
		run  func(c *cluster, pool string)
	}{
		{"large files take twice their size", checkOverhead},
		{"the tests of files", checkFilesOnShards},
		{"with three disks down, reads wait", checkTooFewShards},
		{"two disks are lost for good", checkLostDisks},
		{"locate", checkLocate},
		{"df counts 2 bytes for each one, where 3 copies take 3", checkSpaceOfShards},
	} {
		passed := t.Run(part.name, func(t *testing.T) {
			c := *shared
			c.t = t
			part.run(&c, c.file(""))
		})
		if !passed {
			return
		}
	}
}

// mountAfresh returns a mount that has nothing cached, and lasts for this part of the test.
func (c *cluster) mountAfresh(name string) string {
	c.t.Helper()
	path, _ := c.mountAgain(name)
	c.unmountAtEnd(path)
	return path
}

func checkOverhead(c *cluster, pool string) {
	const size = 48*mebibyte + 12345
	before := c.status().PGMap.BytesUsed
	c.write(filepath.Join(pool, "large"), noiseText(1, size))
	var used int64
	c.until("every disk has reported the file", func() bool { used = c.status().PGMap.BytesUsed - before; return used >= 2*size })
	if c.t.Logf("%d bytes take %d on the disks", size, used); used > 2*size*11/10 {
		c.t.Errorf("that is more than 1.1 times twice their size")
	}
}

func checkFilesOnShards(c *cluster, pool string) {
	second, source := c.mountAfresh("second"), filepath.Join(c.scratch, "source")
	checkPrograms(c, second, 2)
	checkSnapshotDirectory(c, second)
	// All of them take minutes on a real cluster.
	chosen := "Sparse|CopyFileRange$|ZerosAfterACut|CloseToOpen|UnlinkedFile|Xattrs|LocalDirectory"
	if *full {
		chosen = ""
	}
	c.script(".", `SHOAL_MOUNTS=$1:$2 go test -vet=off -ldflags=-w -short -count 1 -run "$3" shoal/fs/mount`, pool, second, chosen)
	c.run("daemon", "kill", "osd.1")
	c.script(pool, `cp "$1/large" holes; cp "$1/large" "$1.holes"
		for f in holes "$1.holes"; do fallocate --punch-hole -o 5000 -l 3000000 "$f"; truncate -s 4500001 "$f"; echo more >>"$f"; done
		cmp "$2/holes" "$1.holes"`, source, second)
	c.run("daemon", "start", "osd.1")
	c.waitClean()
	c.run("osd", "pool", "deep-scrub", "data", "--wait")
	c.expectText(c.run("fsck", "data"), "clean")
}

func checkSpaceOfShards(c *cluster, pool string) {
	c.run("osd", "pool", "create", "copies", "8")
	c.until("df shows half as much again as for copies", func() bool {
		_, shards := c.expectSaneSpace(pool, 2)
		_, copies := c.expectSaneSpace(c.file("../copies"), 3)
		return copies > 0 && math.Abs(float64(shards)/float64(copies)-1.5) < 0.05
	})
}

func checkTooFewShards(c *cluster, _ string) {
	path := filepath.Join(c.mountAfresh("waiting"), "large")
	for id := range 3 {
		c.run("daemon", "kill", osdName(id))
	}
	reader := c.startScript("/", `cat "$1" >/dev/null`, path)
	c.until("status says why", func() bool { return c.allDown() && strings.Contains(c.run("status"), "has 1 of its 4 shards up") })
	c.expectText(c.run("status"), "3 osds down", "I/O to these PGs waits")
	if !reader.running() {
		c.t.Fatalf("a read did not wait: %v\n%s", reader.err, &reader.output)
	}
	for id := range 3 {
		c.run("daemon", "start", osdName(id))
	}
	if <-reader.done; reader.err != nil {
		c.t.Fatalf("the read that waited: %v\n%s", reader.err, &reader.output)
	}
	c.waitClean()
}

func (c *cluster) allDown() bool {
	return !slices.ContainsFunc(c.pgs(), func(pg pgReport) bool { return !strings.Contains(pg.State, "down") })
}

// checkLostDisks leaves none of the shards that were first written. The PGs have them on the disks in different
// orders, so two pairs of disks are many pairs of shards.
func checkLostDisks(c *cluster, pool string) {
	want, err := digestTree(pool)
	c.must(err)
	pairs := [][2]int{{0, 3}, {1, 2}}
	if *full {
		pairs = append(pairs, [][2]int{{0, 1}, {2, 3}, {0, 2}, {1, 3}}...)
	}
	for round, pair := range pairs {
		for _, id := range pair {
			c.run("disk", "pull", osdName(id))
		}
		for _, id := range pair {
			c.run("disk", "replace", osdName(id), c.disk(4*round+id))
		}
		c.waitClean()
		got, err := digestTree(c.mountAfresh(fmt.Sprint("after", round)))
		if c.must(err); !maps.Equal(got, want) {
			c.t.Fatalf("without the disks %d, the %d files are not the %d that were written", pair, len(got), len(want))
		}
	}
	c.run("osd", "pool", "deep-scrub", "data", "--wait")
}
