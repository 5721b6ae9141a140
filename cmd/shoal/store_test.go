package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// fingerprint changes when anything under a directory is written, made or removed.
func (c *cluster) fingerprint(dir string) string {
	var text strings.Builder
	c.must(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			fmt.Fprintln(&text, path, info.Size(), info.ModTime())
		}
		return err
	}))
	return text.String()
}

// The only copy of a PG is on a damaged disk. It is carried to another OSD, which was never a member.
func TestAPGIsRescuedByExportAndImport(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount")
	// However long the source is down, the PG must not move, or the target may have a copy of its own.
	c.run("osd", "set", "noout")
	c.run("osd", "pool", "create", "single", "1", "--size", "1")
	contents := map[string]string{"large": noiseText(1, 9<<20), "odd\n\xffname": "odd", "empty": "", "rotten": noiseText(2, 8192)}
	for name, content := range contents {
		c.put("single", name, content)
	}
	c.run("object", "omap", "set", "single", "empty", "key", "value")
	c.put("single", "gone", "gone")
	c.run("object", "rm", "single", "gone")
	placed := decode[pgReport](c, "osd", "map", "single", "large")
	from, to := osdName(placed.Acting[0]), osdName((placed.Acting[0]+1)%3)
	source, target, pg := c.daemon(from).Path, c.daemon(to).Path, placed.PGID
	c.refuse(exitFailure, "stop its OSD", "store", "list-pgs", "--path", source)
	c.run("daemon", "kill", from)

	before := c.fingerprint(source)
	c.refuse(exitUsage, "--path", "store", "fsck")
	c.refuse(exitUsage, "--pgid", "store", "info", "--path", source)
	c.refuse(exitFailure, "holds no store", "store", "list", "--path", c.scratch)
	c.refuse(exitFailure, "no such PG", "store", "log", "--path", source, "--pgid", "9.0", "-f", "json")
	type row struct {
		Op, Name, Version string
		Size              int
	}
	info := decode[struct {
		LastUpdate string `json:"last_update"`
		Objects    int    `json:"num_objects"`
	}](c, "store", "info", "--path", source, "--pgid", pg)
	log := decode[[]row](c, "store", "log", "--path", source, "--pgid", pg)
	listed := decode[[]row](c, "store", "list", "--path", source)
	if !slices.Contains(decode[[]string](c, "store", "list-pgs", "--path", source), pg) || info.Objects != len(contents) ||
		log[len(log)-1] != (row{"delete", "gone", info.LastUpdate, 0}) || len(listed) != len(contents) {
		t.Fatalf("the info is %+v, the log %+v and the list %+v", info, log, listed)
	}
	c.expectText(c.run("store", "fsck", "--path", source), "4 objects", " 0 errors")
	file := filepath.Join(c.scratch, "export")
	c.expectText(c.run("store", "export", "--path", source, "--pgid", pg, file), "4 objects")
	c.refuse(exitFailure, "already exists", "store", "export", "--path", source, "--pgid", pg, "--file", file)
	exported := c.run("store", "export", "--path", source, "--pgid", pg)
	c.expectFile(file, exported)
	if after := c.fingerprint(source); after != before {
		t.Fatalf("reading changed the disk from\n%s\nto\n%s", before, after)
	}

	// A copy is replaced only when asked, and only by a sound export.
	c.write(file+".cut", exported[:len(exported)-1])
	c.refuse(exitFailure, "cut short", "store", "import", "--path", source, file+".cut", "--yes")
	c.refuse(exitFailure, "--yes", "store", "import", "--path", source, file)
	segments, err := filepath.Glob(source + "/segments/*.segment")
	c.must(err)
	for _, segment := range segments {
		content, err := os.ReadFile(segment)
		c.must(err)
		if at := strings.Index(string(content), contents["rotten"]); at >= 0 {
			c.flipByte(segment, int64(at))
		}
	}
	if result := c.try("store", "fsck", "--path", source); result.status != exitFailure || !strings.Contains(result.stdout, `"rotten"`) {
		t.Fatalf("fsck of a rotten object: %+v", result)
	}
	c.refuse(exitFailure, "--skip-damaged", "store", "export", "--path", source, "--pgid", pg, file+".partial")
	c.expectText(c.run("store", "export", "--path", source, "--pgid", pg, file+".partial", "--skip-damaged"), "4 objects")
	c.run("store", "import", "--path", source, file+".partial", "--yes")
	c.expectText(c.try("store", "fsck", "--path", source).stdout, `"rotten": 4096 bytes are recorded as lost`, " 1 errors")

	c.run("daemon", "stop", to)
	if result := c.feed(strings.NewReader(exported), "store", "import", "--path", target); result.status != 0 {
		t.Fatalf("importing from a pipe: %+v", result)
	}
	c.run("store", "fsck", "--path", target)
	c.run("daemon", "start", to)
	c.run("osd", "out", from)
	c.run("osd", "lost", from, "--yes")
	for name, content := range contents {
		c.expectObject("single", name, content)
	}
	c.expectText(c.run("object", "omap", "get", "single", "empty", "key"), "value")
	c.put("single", "new", "the PG takes writes again")

	to = osdName(decode[pgReport](c, "osd", "map", "single", "large").Acting[0])
	target = c.daemon(to).Path
	c.run("daemon", "stop", to)
	c.refuse(exitFailure, "OLDER", "store", "import", "--path", target, file)
	c.expectText(c.try("store", "import", "--path", target, file, "--yes").stderr, "later writes are lost")
}
