package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/node"
)

type fsckReport struct {
	Clean                                bool
	Files, Directories, Objects, Unswept int
	Problems                             []struct{ Kind, Path string }
}

// The checks share a cluster, and go from a sound tree to a damaged one.
func TestTreeOfFiles(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	second := filepath.Join(t.TempDir(), "second")
	c.run("mount", second, "--detach")
	other := func(name string) string { return filepath.Join(second, "data", name) }

	// The second mount sees a batch at once, and keeps a file that the first removes.
	c.must(os.MkdirAll(c.file("a/b"), 0o755))
	c.write(c.file("a/b/kept"), "kept")
	c.write(c.file("a/open"), "still here")
	c.must(os.Link(c.file("a/b/kept"), c.file("twin")))
	c.must(os.Mkdir(c.file("a/batched"), 0o755))
	c.must(os.Remove(other("a/batched")))
	open, err := os.Open(other("a/open"))
	c.must(err)
	defer open.Close()
	c.must(os.Remove(c.file("a/open")))

	// A mount that is killed with a lease and an unnamed file leaves only what was closed.
	unnamed, err := unix.Open(c.file("a"), unix.O_TMPFILE|unix.O_WRONLY|unix.O_CLOEXEC, 0o600)
	c.must(err)
	defer unix.Close(unnamed)
	c.must(os.MkdirAll(c.file("new/path"), 0o755))
	c.write(c.file("new/path/closed"), "closed")
	c.run("daemon", "kill", "mount")
	c.expectFile(other("new/path/closed"), "closed")
	content := make([]byte, 20)
	if count, _ := open.Read(content); string(content[:count]) != "still here" {
		t.Fatalf("the removed file has %q", content[:count])
	}
	c.must(open.Close())
	c.until("the space returns", func() bool {
		report := decode[fsckReport](c, "fsck", "data")
		return report.Clean && report.Unswept == 0 && report.Files == 2 && report.Directories == 5 && report.Objects == 7
	})

	pool := filepath.Join(second, "scratch")
	c.must(os.Mkdir(pool, 0o755))
	c.put("scratch", "raw", "x")
	if err := unix.Rmdir(pool); !errors.Is(err, unix.ENOTEMPTY) {
		t.Fatalf("removing a pool with a raw object gave %v", err)
	}
	c.run("object", "rm", "scratch", "raw")
	c.must(unix.Rmdir(pool))
	c.refuse(1, `no pool "scratch"`, "fsck", "scratch")

	var status unix.Stat_t
	c.must(unix.Stat(other("new/path"), &status))
	c.run("umount", second)
	c.deleteHead(status.Ino)
	if found := c.try("fsck", "data"); found.status != 1 || !strings.Contains(found.stderr, "--repair") {
		t.Fatalf("a damaged tree gave %+v", found)
	}
	c.expectText(c.run("fsck", "data", "--repair"), "dangling: /new/path", "nameless: /lost+found/", "(repaired)")
	c.run("mount", second, "--detach")
	rescued, _ := filepath.Glob(other("lost+found/*"))
	if len(rescued) != 1 {
		t.Fatalf("lost+found has %q", rescued)
	}
	c.expectFile(rescued[0], "closed")
	c.expectText(c.run("fsck", "data"), "files 2", "clean")
}

// deleteHead deletes the object that holds an inode of the first pool.
func (c *cluster) deleteHead(inode uint64) {
	ctx, dir := context.Background(), node.Dir(c.dir)
	settings, err := dir.Running()
	c.must(err)
	config, err := dir.ClientConfig(settings, slog.New(slog.DiscardHandler))
	c.must(err)
	connected, err := client.Connect(ctx, config)
	c.must(err)
	defer connected.Close()
	name := object.Name{Namespace: "fs", Name: strconv.FormatUint(inode&(1<<44-1), 16)}
	_, err = connected.PoolByID(1).Do(ctx, name, object.NewOp().IfExists().Delete())
	c.must(err)
}
