package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"shoal/fs/mount"
)

// foreground starts a command in a process group of its own, as a shell does, and returns once it has
// written a line that mentions Ctrl-C. The function that it returns signals the group and waits.
func (c *cluster) foreground(args ...string) (greeting string, end func(syscall.Signal) error) {
	c.t.Helper()
	// The command runs through many of the test's waits.
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	c.t.Cleanup(cancel)
	command := c.command(ctx, append(args, "--dir", c.dir)...)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	output, err := command.StdoutPipe()
	c.must(err)
	command.Stderr = command.Stdout
	c.must(command.Start())
	for lines := bufio.NewReader(output); !strings.Contains(greeting, "Ctrl-C"); {
		line, err := lines.ReadString('\n')
		if greeting += line; err != nil {
			c.t.Fatalf("shoal %q ended early (%v):\n%s", args, command.Wait(), greeting)
		}
	}
	return greeting, func(signal syscall.Signal) error {
		c.must(syscall.Kill(-command.Process.Pid, signal))
		farewell, _ := io.ReadAll(output)
		if err := command.Wait(); err != nil || strings.Contains(string(farewell), "cleanly") {
			return errors.Join(err, errors.New(string(farewell)))
		}
		return nil
	}
}

func TestCtrlCFlushesAndLeavesNothing(t *testing.T) {
	c := newCluster(t)
	greeting, end := c.foreground("up")
	c.expectText(greeting, filepath.Join(c.dir, "mnt"), "cp ", "daemon kill", "status")
	c.refuse(exitFailure, "already running", "up", "--detach")

	other := filepath.Join(c.scratch, "other mount")
	_, endMount := c.foreground("mount", other)
	c.must(os.Mkdir(filepath.Join(other, "data", "from the other"), 0o755))
	c.must(endMount(syscall.SIGINT))
	if mount.IsMounted(other) {
		t.Fatal("Ctrl-C left the second mount")
	}
	c.run("mount", other, "--detach")
	c.must(os.Mkdir(c.file("just made"), 0o755))
	c.must(end(syscall.SIGINT))
	c.expectNothingLeft()

	_, end = c.foreground("up")
	for _, name := range []string{"just made", "from the other"} {
		_, err := os.Stat(c.file(name))
		c.must(err)
	}
	c.write(c.file("kept"), "kept")
	if end(syscall.SIGKILL) == nil {
		t.Fatal("the supervisor survived SIGKILL")
	}
	c.until("the daemons have followed their supervisor", func() bool { return c.processes() == nil })
	c.expectText(c.run("down"), "Nothing is running")
	c.expectNothingLeft()
	c.refuse(exitFailure, "shoal up", "status")
	c.up()
	c.expectFile(c.file("kept"), "kept")
}

func TestTwoClustersAtOnce(t *testing.T) {
	one, other := newCluster(t), newCluster(t)
	// The control socket's path is far over the kernel's limit.
	other.dir = filepath.Join(other.scratch, strings.Repeat("a long näme ", 15)+"end")
	elsewhere := filepath.Join(other.scratch, "elsewhere")
	one.up("--osds", "3", "--mons", "1")
	other.up("--osds", "2", "--mons", "1", "--mount", elsewhere, "--disk-size", "1.5G")
	one.write(one.file("name"), "one")
	other.write(filepath.Join(elsewhere, "data", "name"), "other")

	// What one cluster can spare says nothing of the other's disks.
	key := one.makeKey("operator", "--admin")
	other.refuse(exitFailure, "another cluster", "--key", key, "disk", "replace", "osd.0", other.disk(0))

	other.run("down")
	one.expectFile(one.file("name"), "one")
	other.refuse(exitFailure, "disk add", "up", "--detach", "--osds", "5")
	other.refuse(exitFailure, "--mount", "up", "--detach", "--mount", "/dev/null/mount")
	other.up()
	other.expectFile(filepath.Join(elsewhere, "data", "name"), "other")
	other.waitClean()
	other.expectText(other.run("osd", "pool", "get", "data", "size"), "size: 2")
	other.until("the remembered cap is reported", func() bool {
		return decode[struct {
			Total int64 `json:"bytes_total"`
		}](other, "pg", "stat").Total == 3<<30
	})
}

func TestDaemonsAreRestartedWithoutTheBinary(t *testing.T) {
	c := newCluster(t)
	program, err := os.ReadFile(binary)
	c.must(err)
	c.binary = filepath.Join(c.scratch, "shoal")
	c.must(os.WriteFile(c.binary, program, 0o755))
	c.up("--osds", "3", "--mons", "1")
	c.must(os.Remove(c.binary))
	c.binary = binary
	c.write(c.file("kept"), "kept")

	for _, name := range []string{"osd.0", "mon.a", "mount"} {
		before := c.daemon(name)
		c.must(syscall.Kill(before.PID, syscall.SIGKILL))
		c.until(name+" runs again", func() bool { now := c.daemon(name); return now.State == "running" && now.PID != before.PID })
	}
	c.expectFile(c.file("kept"), "kept")

	for _, verb := range []string{"stop", "kill"} {
		c.run("daemon", verb, "osd.2")
		if daemon, osd := c.daemon("osd.2"), c.osdMap().OSDs[2]; daemon.State != "stopped" || daemon.PID != 0 || osd.Up != 0 {
			t.Fatalf("straight after %s, the daemon is %+v and the map has %+v", verb, daemon, osd)
		}
		c.refuse(exitFailure, "not clean after", "wait", "clean", "--timeout", "0.2")
		c.run("daemon", "start", "osd.2")
		if osd := c.osdMap().OSDs[2]; osd.Up != 1 {
			t.Fatalf("straight after start, the map has %+v", osd)
		}
		c.waitClean()
	}
	c.expectOnlyLoopback()
}

// expectOnlyLoopback checks the local address of every socket that a daemon has.
func (c *cluster) expectOnlyLoopback() {
	var sockets []string
	for _, pid := range c.processes() {
		links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		for _, link := range links {
			target, _ := os.Readlink(link)
			sockets = append(sockets, target)
		}
	}
	seen := 0
	for _, protocol := range []string{"tcp", "udp", "tcp6", "udp6"} {
		table, _ := os.ReadFile("/proc/net/" + protocol)
		for line := range strings.Lines(string(table)) {
			if columns := strings.Fields(line); slices.Contains(sockets, "socket:["+columns[9]+"]") {
				if seen++; !strings.HasPrefix(columns[1], "0100007F:") {
					c.t.Errorf("a daemon has a %s socket at %s", protocol, columns[1])
				}
			}
		}
	}
	if seen == 0 {
		c.t.Error("the daemons seem to have no sockets")
	}
}

func TestCreationCanBeCutShort(t *testing.T) {
	c := newCluster(t)
	// Each attempt is killed as soon as it has got as far as another of these.
	for _, sign := range []string{"node.json", "mon.a", "logs/mon.c.log", "osd.0", "keys/osd.2.key"} {
		command := c.command(t.Context(), "up", "--dir", c.dir)
		c.must(command.Start())
		c.until(sign+" exists", func() bool { _, err := os.Stat(filepath.Join(c.dir, sign)); return err == nil })
		c.must(command.Process.Kill())
		_ = command.Wait()
		c.until("the daemons are dead", func() bool { return c.processes() == nil })
	}
	c.up()
	c.waitClean()
	if status := c.status(); status.OSDMap.Total != 4 || status.OSDMap.Up != 4 || status.PGMap.Total != 64 {
		t.Fatalf("the cluster is %+v", status)
	}
}

func TestAMissingDiskIsNotFormatted(t *testing.T) {
	c := startCluster(t, "--osds", "3", "--mons", "1", "--no-mount")
	c.put("data", "kept", "kept")
	disk, aside := c.daemon("osd.1").Path, filepath.Join(c.scratch, "aside")
	c.killEverything()
	c.must(os.Rename(disk, aside))
	c.must(os.Mkdir(disk, 0o700))

	started := c.try("up", "--detach")
	c.expectText(started.stderr, "osd.1", "disk is missing")
	c.expectText(c.run("status"), disk)
	c.refuse(exitFailure, "disk is missing", "daemon", "start", "osd.1")
	c.refuse(exitFailure, "place of osd.1", "disk", "add", disk)
	c.expectObject("data", "kept", "kept")

	// Removing a directory fails if anything was written in it.
	c.must(os.Remove(disk))
	c.must(os.Rename(aside, disk))
	c.run("daemon", "start", "osd.1")
	c.waitClean()
}

func TestForeignStateIsLeftAlone(t *testing.T) {
	c := newCluster(t)
	c.must(os.MkdirAll(filepath.Join(c.dir, "osd.0"), 0o755))
	c.refuse(exitFailure, "no node.json", "up", "--detach")
	for content, mention := range map[string]string{`{"version": 99}`: "newer shoal", `{"version": 1`: "damaged"} {
		settings := filepath.Join(c.dir, "node.json")
		c.write(settings, content)
		c.refuse(exitFailure, mention, "up", "--detach")
		c.expectFile(settings, content)
	}
}

func TestExtraMounts(t *testing.T) {
	c := startCluster(t, "--osds", "1", "--mons", "1")
	c.write(c.file("shared"), "shared")
	other := filepath.Join(c.scratch, "other")
	before := c.processes()
	c.run("mount", other, "--detach", "--pool", "data", "--read-only")
	c.expectFile(filepath.Join(other, "shared"), "shared")
	if err := os.WriteFile(filepath.Join(other, "new"), nil, 0o644); err == nil {
		t.Error("a read-only mount took a file")
	}
	for _, pid := range c.processes() {
		if !slices.Contains(before, pid) {
			c.must(syscall.Kill(pid, syscall.SIGKILL))
		}
	}
	c.until("the mount is dead", func() bool { return syscall.Statfs(other, new(syscall.Statfs_t)) == syscall.ENOTCONN })
	c.run("mount", other, "--detach")
	c.expectFile(filepath.Join(other, "data", "shared"), "shared")
	c.refuse(exitFailure, "already mounted", "mount", other, "--detach")
	c.run("umount", other)
	c.refuse(exitFailure, "not a Shoal mount", "umount", other)
	c.refuse(exitFailure, "nowhere", "mount", other, "--detach", "--pool", "nowhere")
	c.refuse(exitFailure, "would hide", "mount", c.scratch, "--detach")

	busy, err := os.Open(c.file("shared"))
	c.must(err)
	defer busy.Close()
	stopped := c.try("down")
	if stopped.status != 0 || !strings.Contains(stopped.stderr, "busy") {
		t.Errorf("with a file open, down gave %+v", stopped)
	}
	c.expectNothingLeft()
}

func TestDownEndsWhileWritesAreStuck(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "1", "--mons", "1")
	// The writer is another process, because a fork of this one would wait to flush a file open here.
	input, feed, err := os.Pipe()
	c.must(err)
	defer feed.Close()
	defer input.Close()
	dd := c.startJob(input, "dd", "of="+c.file("stuck"), "bs=64k", "status=none")
	_, err = feed.WriteString(noiseText(1, mebibyte))
	c.must(err)
	c.run("daemon", "kill", "osd.0")
	_, err = feed.WriteString("never stored")
	c.must(err)
	c.must(feed.Close())

	c.refuse(exitFailure, "may be lost", "down")
	c.expectNothingLeft()
	if <-dd.done; dd.err == nil {
		t.Error("dd was told that its file was safe")
	}
}

func TestNoQuorumIsExplained(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--osds", "1", "--no-mount")
	c.run("daemon", "kill", "mon.a")
	c.run("daemon", "kill", "mon.c")
	refused := c.try("osd", "set", "noout")
	if refused.status != exitFailure {
		t.Fatalf("with one monitor of three: %+v", refused)
	}
	c.expectText(refused.stderr, "quorum", "mon.a", "mon.c")
	c.run("daemon", "start", "mon.c")
	c.waitClean()
}
