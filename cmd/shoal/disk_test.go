package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/node"
	"shoal/pg/osd"
)

func TestDisksComeAndGo(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.up("--no-mount", "--disk", c.disk(0), "--disk", c.disk(1), c.disk(2))
	c.expectOnlyLoopback()
	expectAll := func() {
		t.Helper()
		c.waitClean()
		for seed := range byte(6) {
			c.expectObject("data", fmt.Sprint(seed), noiseText(seed, mebibyte))
		}
	}
	for seed := range byte(5) {
		c.put("data", fmt.Sprint(seed), noiseText(seed, mebibyte))
	}

	c.run("disk", "pull", "1")
	c.expectText(c.run("status"), c.disk(1), "shoal disk plug osd.1")
	c.refuse(exitFailure, "pulled", "daemon", "start", "osd.1")
	c.put("data", "5", noiseText(5, mebibyte))
	c.run("disk", "plug", "osd.1")
	expectAll()
	c.refuse(exitFailure, "no daemon", "disk", "pull", "9")
	c.refuse(exitUsage, "not an OSD", "disk", "pull", "mon.a")

	// A disk that goes away is served again when it returns, with no command.
	c.must(os.Rename(c.disk(1), c.disk(9)))
	c.until("the disk is missed", func() bool { return c.daemon("osd.1").Fault == "missing" })
	c.must(os.Rename(c.disk(9), c.disk(1)))
	c.awaitDaemon("osd.1", "running")

	c.run("daemon", "stop", "osd.2")
	manifests, _ := filepath.Glob(filepath.Join(c.disk(2), "index", "MANIFEST-*"))
	for _, manifest := range manifests {
		c.write(manifest, noiseText(9, 4096))
	}
	c.refuse(exitFailure, "disk replace osd.2", "daemon", "start", "osd.2")
	c.expectText(c.run("status"), "damaged", c.disk(2), "disk replace osd.2")
	c.refuse(exitFailure, "already uses", "disk", "replace", "osd.2", c.disk(0))
	c.refuse(exitFailure, "--yes", "disk", "replace", "osd.2", c.disk(2))
	c.run("disk", "replace", "osd.2", c.disk(2), "--yes")
	expectAll()

	c.refuse(exitFailure, "nowhere to go", "disk", "remove", "osd.0")
	c.run("disk", "add", c.disk(3))
	c.run("osd", "set", "nobackfill")
	c.refuse(exitFailure, "nobackfill", "disk", "remove", "osd.0")
	c.run("osd", "unset", "nobackfill")
	// A frozen OSD holds the drain up, so that it is certainly cut short.
	frozen := c.daemon("osd.3").PID
	c.must(syscall.Kill(frozen, syscall.SIGSTOP))
	c.refuse(exitFailure, "carries on", "disk", "remove", "osd.0", "--timeout", "0.5")
	c.must(syscall.Kill(frozen, syscall.SIGCONT))
	c.run("disk", "remove", "osd.0")
	if daemons := c.run("daemon", "ls"); strings.Contains(daemons, "osd.0") || c.status().OSDMap.Total != 3 {
		t.Errorf("the removed disk is still there:\n%s", daemons)
	}
	c.run("disk", "remove", "osd.0")
	c.refuse(exitFailure, "does not exist", "disk", "remove", "osd.9")
	expectAll()

	// The only copy is given up only on a double say-so.
	c.run("osd", "pool", "create", "single", "16", "--size", "1")
	c.waitClean()
	c.refuse(exitFailure, "cannot be spared", "disk", "replace", "osd.3", c.disk(4))
	c.run("disk", "pull", "osd.3")
	c.refuse(exitFailure, "would be lost", "disk", "remove", "osd.3", "--yes")
	c.refuse(exitFailure, "would be lost", "disk", "replace", "osd.3", c.disk(4))
	c.run("disk", "replace", "osd.3", c.disk(4), "--force", "--yes")
	c.expectObject("data", "0", noiseText(0, mebibyte))

	// The next start follows a disk to its new place.
	c.run("down")
	c.must(os.Rename(c.disk(1), c.disk(5)))
	c.up("--disk", c.disk(5), c.disk(2))
	if daemon := c.daemon("osd.1"); daemon.State != "running" || daemon.Path != c.disk(5) || c.status().OSDMap.Total != 3 {
		t.Errorf("after the move, osd.1 is %+v", daemon)
	}

	// A replacement that was cut short before it erased the old store does not do so by itself later.
	c.run("osd", "pool", "rm", "single", "--yes")
	c.waitClean()
	c.run("down")
	dir := node.Dir(c.dir)
	settings, err := dir.Load()
	c.must(err)
	old, err := osd.ReadIdentity(c.disk(2))
	c.must(err)
	settings.Disks[settings.DiskOf(2)] = node.Disk{ID: "new", Path: c.disk(2), OSD: 2, Replaces: true}
	text, err := json.Marshal(settings)
	c.must(err)
	c.write(dir.Path("node.json"), string(text))
	c.expectText(c.try("up", "--detach").stderr, "disk replace osd.2")
	if found, err := osd.ReadIdentity(c.disk(2)); found != old {
		t.Fatalf("the old store has become %+v (%v)", found, err)
	}
	c.refuse(exitFailure, "--yes", "disk", "replace", "osd.2", c.disk(2))
	c.run("disk", "replace", "osd.2", c.disk(2), "--yes")
	expectAll()
}

// smallDisk mounts a file system of a size, in the builder role.
func (c *cluster) smallDisk(path, size string) string {
	c.must(os.Mkdir(path, 0o755))
	c.must(unix.Mount("disk", path, "tmpfs", 0, "size="+size))
	return path
}

func TestAFullStateDirectory(t *testing.T) {
	t.Parallel()
	if !inRole(t, builder) {
		return
	}
	c := newCluster(t)
	small, large := c.smallDisk(c.disk(0), "256m"), c.smallDisk(c.disk(1), "768m")
	defer func() {
		c.try("down")
		c.expectNoCrash()
		for _, path := range []string{small, large, c.dir} {
			c.must(unix.Unmount(path, unix.MNT_DETACH))
		}
	}()
	c.smallDisk(c.dir, "128m")
	c.up("--disk", small, large, "--dashboard", "off")
	var weights []float64
	for _, item := range decode[struct {
		Nodes []struct {
			Type   string
			Weight float64 `json:"crush_weight"`
		}
	}](c, "osd", "tree").Nodes {
		if item.Type == "osd" {
			weights = append(weights, item.Weight)
		}
	}
	if slices.Sort(weights); len(weights) != 2 || weights[1] < 2.8*weights[0] || weights[1] > 3.2*weights[0] {
		t.Errorf("disks of 256 and 768 MiB weigh %v", weights)
	}
	c.write(c.file("kept"), "kept")

	fill := func() {
		filler, err := os.OpenFile(filepath.Join(c.dir, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		c.must(err)
		defer filler.Close()
		for block := make([]byte, mebibyte); err == nil; {
			_, err = filler.Write(block)
		}
		if !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
	}
	for _, args := range [][]string{
		{"daemon", "kill", "osd.0"}, {"daemon", "start", "osd.0"}, {"disk", "pull", "1"}, {"disk", "plug", "1"}, {"status"},
		{"down"}, {"up", "--detach", "--dashboard", "on"}, {"mount", filepath.Join(c.scratch, "other"), "--detach"}, {"disk", "add", c.disk(2)},
	} {
		fill()
		c.run(args...)
	}
	c.expectFile(c.file("kept"), "kept")
}

func TestAsAService(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	socket := &net.UnixAddr{Net: "unixgram", Name: filepath.Join(c.scratch, "notify")}
	manager, err := net.ListenUnixgram(socket.Net, socket)
	c.must(err)
	defer manager.Close()
	expectNews := func(want string) {
		t.Helper()
		news := make([]byte, 100)
		c.must(manager.SetReadDeadline(time.Now().Add(patience)))
		if count, err := manager.Read(news); string(news[:max(count, 0)]) != want {
			t.Fatalf("the service manager heard %q (%v), want %q", news, err, want)
		}
	}
	c.env = []string{"NOTIFY_SOCKET=" + socket.Name}
	greeting, end := c.foreground("up", "--osds", "1", "--mons", "1")
	expectNews("READY=1")
	addr := c.daemon("dashboard").Addr
	c.expectText(greeting, "http://"+addr+"/\n")
	c.must(os.Mkdir(c.file("just made"), 0o755))
	c.must(end(syscall.SIGTERM))
	expectNews("STOPPING=1")
	c.expectNothingLeft()

	// The dashboard keeps its port if it can, gives way if it may, and never fails `up`.
	c.env = nil
	c.expectText(c.up(), "http://"+addr+"/")
	_, err = os.Stat(c.file("just made"))
	c.must(err)
	c.run("down")
	squatter, err := net.Listen("tcp", addr)
	c.must(err)
	defer squatter.Close()
	if c.up(); c.daemon("dashboard").State != "running" {
		t.Error("the dashboard did not give way")
	}
	c.run("down")
	if started := c.try("up", "--detach", "--dashboard", addr); started.status != 0 || !strings.Contains(started.stderr, "--dashboard") {
		t.Errorf("with the dashboard's port taken: %+v", started)
	}
}

// peakMemory returns the most that a process has had resident, in bytes.
func (c *cluster) peakMemory(pid int) (size int64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	c.must(err)
	_, figure, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(figure, &size)
	c.must(err)
	return size << 10
}

func TestALongRecoveryStaysWithinItsMemory(t *testing.T) {
	const budget, large, small = 192 * mebibyte, 100, 20_000
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount", "--dashboard", "off")
	c.run("osd", "set", "noout")
	c.run("daemon", "kill", "osd.2")
	_, _, pool := c.connect()
	data := []byte(noiseText(1, 4*mebibyte))
	var writers errgroup.Group
	writers.SetLimit(64)
	// Twice the budget has to be repaired, so no OSD can hold it all.
	for index := range large + small {
		size := 100
		if index%(small/large) == 0 {
			size = len(data)
		}
		writers.Go(func() error {
			_, err := pool.Start(t.Context(), object.Named(fmt.Sprint(index)), object.NewOp().Append(data[:size])).Wait(t.Context())
			return err
		})
	}
	c.must(writers.Wait())
	// New processes, so that the peaks are those of the repair: first from the logs, then by backfill.
	c.run("down")
	c.up()
	for _, repair := range [][]string{{"osd", "unset", "noout"}, {"disk", "replace", "osd.0", c.disk(0)}} {
		c.run(repair...)
		c.waitClean()
		for id := range 3 {
			peak := c.peakMemory(c.daemon(osdName(id)).PID)
			if t.Logf("after %s, osd.%d peaked at %d MiB", repair[:2], id, peak/mebibyte); peak > budget {
				t.Errorf("that is over %d MiB", budget/mebibyte)
			}
		}
	}
	c.expectObject("data", "0", string(data))
}
