package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestRecoveryFromAMonitorThatMissedEverything(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "2", "--no-mount")
	c.run("daemon", "stop", "mon.c")
	c.run("osd", "pool", "create", "late", "8", "--size", "2")
	c.put("late", "object", "content")
	revoked := c.makeKey("revoked")
	epoch := decode[struct{ Epoch int }](c, "auth", "rm", "revoked").Epoch
	c.waitClean()
	for _, name := range []string{"osd.0", "osd.1", "mon.a", "mon.b"} {
		c.run("daemon", "kill", name)
	}
	// The OSDs return at ports that no map has. With no quorum they cannot become ready, so nothing waits for that.
	for _, name := range []string{"osd.0", "osd.1"} {
		starting := c.command(t.Context(), "daemon", "start", name)
		c.must(starting.Start())
		defer func() { _ = starting.Wait() }()
	}
	c.until("the recovery would hear both OSDs", func() bool {
		warning := c.try("mon", "recover", "c").stderr
		return strings.Contains(warning, "pass --yes") && !strings.Contains(warning, "did not answer")
	})
	c.run("mon", "recover", "c", "--yes")

	c.expectObject("late", "object", "content")
	c.put("late", "object", "changed")
	c.refuse(exitFailure, "has been revoked", "--key", revoked, "status")
	c.waitClean()
	if status := c.status(); status.OSDMap.Epoch <= epoch || slices.Contains(status.QuorumNames, "a") || slices.Contains(status.QuorumNames, "b") {
		t.Errorf("got %+v", status)
	}
	c.expectObject("late", "object", "changed")
}

func TestATrialClusterOnAFullFileSystem(t *testing.T) {
	t.Parallel()
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=512m"); errors.Is(err, syscall.EPERM) {
		t.Skip("mounting a small file system needs root")
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	c := newCluster(t)
	c.dir = filepath.Join(disk, "state")
	c.up("--osds", "3", "--no-mount")
	c.put("data", "kept", "content")
	c.put("data", "spare", strings.Repeat("x", 1<<20))

	filler, err := os.Create(filepath.Join(disk, "filler"))
	c.must(err)
	defer filler.Close()
	fill := func() {
		for _, size := range []int{1 << 20, 1 << 12} {
			for block, err := make([]byte, size), error(nil); err == nil; {
				_, err = filler.Write(block)
			}
		}
	}
	fill()
	c.until("the monitors' disk is reported", func() bool { return c.status().Health.Checks["MON_DISK_CRIT"] != nil })
	c.run("down")
	fill()
	c.up()
	c.expectObject("data", "kept", "content")
	c.run("object", "rm", "data", "spare")

	c.must(filler.Truncate(0))
	c.until("writes resume", func() bool { return c.feed(strings.NewReader("more"), "object", "put", "data", "new", "-").status == 0 })
	c.until("the checks clear", func() bool { return c.status().Health.Checks["MON_DISK_CRIT"] == nil })
	c.expectObject("data", "kept", "content")
}
