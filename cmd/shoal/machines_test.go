package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// These stories mostly wait for timeouts, so they run side by side however few cores there are.
func TestMachines(t *testing.T) {
	t.Parallel()
	var stories sync.WaitGroup
	for name, story := range map[string]func(*testing.T){"four": fourMachines, "outages": outages, "losses": losses, "trial": aTrialClusterOpensUp} {
		stories.Go(func() {
			t.Run(name, func(t *testing.T) {
				if inRole(t, builder) {
					story(t)
				}
			})
		})
	}
	stories.Wait()
}

func fourMachines(t *testing.T) {
	n := newNetwork(t)
	a, b, c, d := n.newMachine(), n.newMachine(), n.newMachine(), n.newMachine()
	early, large := noiseText(1, 100_000), noiseText(2, 9*mebibyte)

	n.step("one disk is too few, and status says what mends that", func() {
		a.start()
		a.write(a.file("early"), early)
		a.awaitHealth("PG_DEGRADED", true)
		a.expectText(a.run("status"), "3 copies", "shoal disk add")
	})
	n.step("machines join", func() {
		token := a.token()
		b.refuse(exitFailure, "--listen", "up", "--join", token, "--disk", b.disk(1))
		b.refuse(exitFailure, b.addr, "up", "--join", token, "--disk", b.disk(1), "--listen", a.addr)
		b.write(filepath.Join(b.scratch, "token"), token+"\n")
		b.start("--join-file", filepath.Join(b.scratch, "token"))
		b.expectNoTraceOf(token)
		a.awaitMonitorsOn(a, a, b)
		c.refuse(exitFailure, "used", "up", "--join", token, "--disk", c.disk(1), "--listen", c.addr)

		c.start("--join", b.token())
		if monitors := a.monitors(); len(monitors) != 3 || monitors[2].Machine != c.name {
			t.Errorf("straight after the third machine joined, the monitors are %+v", monitors)
		}
		if result := d.feed(strings.NewReader(c.token()), "up", "--detach", "--join", "-"); result.status != 0 {
			t.Fatalf("joining as a client: %+v", result)
		}
		d.expectFile(d.file("early"), early)
		d.refuse(exitFailure, "--listen", "disk", "add", d.disk(1))
		d.start()
		a.run("disk", "add", a.disk(2))
		a.awaitMonitorsOn(a, b, c)
		a.until("one copy is no longer enough", func() bool { return strings.Contains(a.run("osd", "pool", "get", "data", "min_size"), "2") })
		a.waitClean()
		a.expectCopiesOnSeparateMachines(4)
	})
	n.step("one writes, and another reads", func() {
		b.write(b.file("large"), large)
		d.expectFile(d.file("large"), large)
	})
	n.step("a clock jumps a month ahead, and back", func() {
		for index, shift := range []string{"720h", "0s"} {
			c.write(c.clock(), shift)
			c.write(c.file("dated"), shift)
			c.awaitHealth("MON_CLOCK_SKEW", index == 0)
			c.run("daemon", "stop", "osd.2")
			c.run("daemon", "start", "osd.2")
			for _, m := range n.machines {
				m.expectFile(m.file("dated"), shift)
			}
		}
	})
	n.step("a machine gets a new address, and rejoins unaided", func() {
		n.readdress(b, "192.0.2.102")
		a.awaitMachine(b, "up")
		a.awaitMonitorsOn(a, b, c)
		a.waitClean()
		b.expectFile(b.file("early"), early)
	})
	n.step("the first machine is lost, and removed", func() {
		n.switchOff(a)
		c.write(c.file("late"), early)
		d.awaitMachine(a, "down")
		d.run("node", "remove", a.name)
		d.awaitMonitorsOn(b, c, d)
		d.waitClean()
		d.expectCopiesOnSeparateMachines(3)
		for name, content := range map[string]string{"early": early, "large": large, "late": early} {
			b.expectFile(b.file(name), content)
		}
		d.refuse(exitFailure, "nowhere to go", "node", "remove", b.name)
		d.refuse(exitFailure, b.name, "node", "remove", a.name)
	})
	n.step("it returns, says so and does no harm", func() {
		n.reconnect(a)
		before := d.status()
		a.refuse(exitFailure, "removed from the cluster", "up", "--detach")
		a.refuse(exitFailure, "removed from the cluster", "status")
		a.until("its daemons are gone", func() bool { return a.processes() == nil })
		if after := d.status(); after.OSDMap.Total != 3 || after.OSDMap.Up != 3 || !slices.Equal(after.QuorumNames, before.QuorumNames) {
			t.Errorf("the cluster went from %+v to %+v", before, after)
		}
	})
	n.step("it joins again, and takes over from a running machine", func() {
		token := d.token()
		_, end := a.foreground("up", "--join", token, "--disk", a.disk(3), "--listen", "eth0")
		a.expectNoTraceOf(token)
		a.name = decode[struct{ Name string }](a.cluster, "up", "--listen", a.addr).Name
		c.run("node", "remove", c.name)
		c.until("the removed machine has stopped", func() bool { return c.processes() == nil })
		a.awaitMonitorsOn(a, b, d)
		a.expectFile(a.file("large"), large)
		a.must(end(syscall.SIGTERM))
	})
}

func (c *cluster) expectCopiesOnSeparateMachines(count int) {
	c.t.Helper()
	machines, homes := c.machines(), make(map[int]string)
	for name, report := range machines {
		for _, id := range report.OSDs {
			homes[id] = name
		}
	}
	if len(machines) != count {
		c.t.Fatalf("the machines are %+v, want %d", machines, count)
	}
	for _, pg := range c.pgs() {
		seen := make(map[string]bool)
		for _, id := range pg.Acting {
			seen[homes[id]] = true
		}
		if len(seen) != 3 {
			c.t.Fatalf("%+v is on the machines %v", pg, seen)
		}
	}
}

// expectNoTraceOf looks for a secret in the command lines, the environments and the small files of a machine.
func (c *cluster) expectNoTraceOf(secret string) {
	c.t.Helper()
	var paths []string
	for _, pid := range c.processes() {
		paths = append(paths, fmt.Sprintf("/proc/%d/cmdline", pid), fmt.Sprintf("/proc/%d/environ", pid))
	}
	c.must(filepath.WalkDir(c.dir, func(path string, entry fs.DirEntry, _ error) error {
		if entry.Name() == "mnt" {
			return fs.SkipDir
		}
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() && info.Size() < mebibyte {
			paths = append(paths, path)
		}
		return nil
	}))
	for _, path := range paths {
		if content, _ := os.ReadFile(path); strings.Contains(string(content), secret) {
			c.t.Errorf("%s holds the token", path)
		}
	}
}

func outages(t *testing.T) {
	n := newNetwork(t)
	machines := n.newSmallCluster(3, "--dashboard", "off")
	a, b, c := machines[0], machines[1], machines[2]
	kept := noiseText(3, 5*mebibyte)

	n.step("the power is cut everywhere, and the machines start far apart", func() {
		a.write(a.file("kept"), kept)
		n.switchOff(a, b, c)
		// Each `up` returns only when it has given up waiting for the others.
		n.reconnect(c)
		c.expectText(c.try("up", "--detach").stderr, "no quorum", "as soon as")
		for _, m := range []*machine{a, b} {
			n.reconnect(m)
			m.up()
		}
		c.waitClean()
		c.awaitDaemon("mount", "running")
		c.expectFile(c.file("kept"), kept)
	})
	n.step("every machine has a new address, and needs one command", func() {
		n.switchOff(b, c)
		for index, m := range machines {
			n.readdress(m, fmt.Sprint("198.51.100.", 10+index))
			n.reconnect(m)
		}
		mount := a.daemon("mount").PID
		b.up("--peer", a.addr)
		c.up("--peer", a.addr)
		c.awaitMonitorsOn(a, b, c)
		c.waitClean()
		a.until("the mount has followed", func() bool { now := a.daemon("mount"); return now.State == "running" && now.PID != mount })
		a.write(a.file("moved"), "moved")
		c.awaitDaemon("mount", "running")
		c.expectFile(c.file("moved"), "moved")
	})
}

func losses(t *testing.T) {
	n := newNetwork(t)
	machines := n.newSmallCluster(3, "--dashboard", "off")
	a, b, c := machines[0], machines[1], machines[2]
	kept := noiseText(3, 5*mebibyte)
	a.write(a.file("kept"), kept)

	n.step("two of three monitors are lost for good", func() {
		c.refuse(exitFailure, "have a quorum", "mon", "recover", "--yes")
		var lost []string
		for _, monitor := range c.monitors() {
			if m := machines[slices.IndexFunc(machines, func(m *machine) bool { return m.name == monitor.Machine })]; m != c {
				lost = append(lost, "mon."+monitor.Name)
				m.run("daemon", "kill", "mon."+monitor.Name)
				m.must(os.RemoveAll(filepath.Join(m.dir, "mon."+monitor.Name)))
			}
		}
		c.expectText(c.try("status").stderr, append(lost, "no quorum", "mon recover")...)
		c.refuse(exitFailure, "--yes", "mon", "recover")
		c.run("mon", "recover", "--yes")
		a.write(a.file("recovered"), "recovered")
		c.awaitMonitorsOn(a, b, c)
		c.waitClean()
		b.expectFile(b.file("kept"), kept)
		b.expectFile(b.file("recovered"), "recovered")
	})
	n.step("a disk is rebuilt over a saturated link", func() {
		a.write(a.file("bulk"), noiseText(4, 20*mebibyte))
		// The queue holds a fifth of a second, and the rebuild keeps it full for several failure timeouts.
		n.tool("tc qdisc add dev " + c.space + " root tbf rate 20mbit burst 32k latency 200ms")
		before := a.osdMap()
		c.run("disk", "replace", "osd.2", c.disk(2))
		rebuilding := a.osdMap()
		a.waitClean()
		before.OSDs[2] = rebuilding.OSDs[2]
		for id, osd := range a.osdMap().OSDs {
			if osd.Up != 1 || osd.UpFrom != before.OSDs[id].UpFrom {
				t.Errorf("%+v was marked down during the rebuild, having been %+v", osd, before.OSDs[id])
			}
		}
	})
}

func aTrialClusterOpensUp(t *testing.T) {
	n := newNetwork(t)
	a, b := n.newMachine(), n.newMachine()
	n.step("a trial cluster moves off loopback, and another machine joins it", func() {
		a.up("--osds", "3")
		a.write(a.file("kept"), "kept")
		a.name = decode[struct{ Name string }](a.cluster, "up", "--listen", a.addr).Name
		b.start("--join", a.token())
		b.awaitMonitorsOn(a, a, b)
		b.expectFile(b.file("kept"), "kept")
		a.expectFile(a.file("kept"), "kept")
		b.refuse(exitFailure, "already", "mon", "add")
	})
	n.step("a monitor that was removed by hand stays away until it is asked for", func() {
		b.run("mon", "remove", b.monitors()[2].Name)
		b.run("down")
		b.up()
		b.awaitMonitorsOn(a, a)
		b.run("mon", "add")
		b.awaitMonitorsOn(a, a, b)
	})
	n.step("the machine with two monitors is lost, and cannot come back as a cluster of its own", func() {
		b.run("disk", "add", b.disk(2))
		b.waitClean()
		if tree := b.run("osd", "tree"); !slices.ContainsFunc(b.pgs(), func(pg pgReport) bool { return slices.Max(pg.Acting) < 3 }) {
			t.Fatalf("no PG is on the first machine alone:\n%s", tree)
		}
		n.switchOff(a)
		b.run("mon", "recover", "--yes")
		b.awaitMachine(a, "down")
		b.refuse(exitFailure, "would be lost", "node", "remove", a.name)
		b.refuse(exitFailure, "--yes", "node", "remove", a.name, "--force")
		n.reconnect(a)
		a.try("up", "--detach")
		b.awaitMonitorsOn(a, a, b)
		a.until("the dropped monitors' stores are set aside", func() bool {
			kept, _ := filepath.Glob(filepath.Join(a.dir, "removed-*", "mon.*", "store", "log"))
			return len(kept) >= 2
		})
		b.waitClean()
		b.expectFile(b.file("kept"), "kept")
	})
	n.step("a disk stays its machine's, wherever the CRUSH map puts it", func() {
		b.run("osd", "crush", "move", "osd.0", "host=elsewhere", "root=default")
		if osds := b.machines()[a.name].OSDs; !slices.Equal(osds, []int{0, 1, 2}) {
			t.Errorf("`node remove` would drain only %v", osds)
		}
	})
}
