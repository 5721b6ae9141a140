package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// A test in the builder role makes machines: network namespaces on a bridge that leads nowhere else.
// They share a host name, a clock and the file tree.

type network struct {
	t        *testing.T
	machines []*machine
}

type machine struct {
	*cluster
	// space names the namespace, and its port on the bridge. name is the machine's in the cluster.
	space, name, addr string
}

func (n *network) tool(line string) {
	n.t.Helper()
	words := strings.Fields(line)
	if output, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
		n.t.Fatalf("%s, from the package iproute2: %v\n%s", line, err, output)
	}
}

func newNetwork(t *testing.T) *network {
	n := &network{t: t}
	n.tool("ip link add hub up type bridge")
	return n
}

func (n *network) newMachine() *machine {
	number := len(n.machines) + 1
	m := &machine{cluster: newCluster(n.t), space: fmt.Sprint("m", number)}
	m.launcher = []string{"nsenter", "--net=/run/netns/" + m.space}
	m.env = []string{"SHOAL_TEST_CLOCK=" + m.clock()}
	n.tool("ip netns add " + m.space)
	n.tool("ip link add " + m.space + " up master hub type veth peer name eth0 netns " + m.space)
	n.tool("ip -n " + m.space + " link set lo up")
	n.tool("ip -n " + m.space + " link set eth0 up")
	n.readdress(m, fmt.Sprint("192.0.2.", number))
	n.machines = append(n.machines, m)
	// Stopped one after another, the last machines would each wait for a quorum.
	n.t.Cleanup(func() {
		var stops sync.WaitGroup
		for _, each := range n.machines {
			if !n.t.Failed() && m == n.machines[len(n.machines)-1] {
				stops.Go(func() { each.try("down") })
			}
		}
		stops.Wait()
	})
	return m
}

func (n *network) readdress(m *machine, addr string) {
	n.tool("ip -n " + m.space + " -4 addr flush dev eth0")
	n.tool("ip -n " + m.space + " addr add " + addr + "/24 dev eth0")
	m.addr = addr
}

// switchOff leaves the others with silence, as a power cut does: no refused connection, and no farewell.
func (n *network) switchOff(machines ...*machine) {
	for _, m := range machines {
		n.tool("ip link set " + m.space + " down")
	}
	for _, m := range machines {
		m.killEverything()
	}
}

func (n *network) reconnect(m *machine) { n.tool("ip link set " + m.space + " up") }

// step logs how long each part of a long test takes, and ends the test at the first that fails.
func (n *network) step(name string, run func()) {
	began := time.Now()
	n.t.Log(name)
	if run(); n.t.Failed() {
		n.t.FailNow()
	}
	n.t.Logf("  took %.1f s", time.Since(began).Seconds())
}

func (m *machine) clock() string { return filepath.Join(m.scratch, "clock") }

func (c *cluster) disk(number int) string {
	return filepath.Join(c.scratch, fmt.Sprint("disk", number))
}

// start brings a machine up with one disk, and learns its name.
func (m *machine) start(flags ...string) {
	m.t.Helper()
	m.name = decode[struct{ Name string }](m.cluster, append([]string{"up", "--detach", "--listen", m.addr, "--disk", m.disk(1)}, flags...)...).Name
}

func (c *cluster) token() string {
	c.t.Helper()
	return strings.TrimSpace(c.run("token", "create"))
}

// newSmallCluster returns machines with a disk each, of which the first three have a monitor.
func (n *network) newSmallCluster(count int, flags ...string) []*machine {
	first := n.newMachine()
	first.start(flags...)
	for range count - 1 {
		n.newMachine().start(append(flags, "--join", first.token())...)
	}
	first.awaitMonitorsOn(n.machines[:3]...)
	first.waitClean()
	return n.machines
}

type monitorReport struct {
	Name, State, Machine, Addr string
}

func (c *cluster) monitors() []monitorReport {
	c.t.Helper()
	return decode[struct{ Mons []monitorReport }](c, "mon", "stat").Mons
}

// awaitMonitorsOn waits for a full quorum of one monitor for each mention of a machine, at its present address.
func (c *cluster) awaitMonitorsOn(machines ...*machine) {
	c.t.Helper()
	var want []string
	for _, m := range machines {
		want = append(want, m.name+" "+m.addr+" true")
	}
	slices.Sort(want)
	c.until(fmt.Sprintf("the monitors are on %q", want), func() bool {
		if c.try("mon", "stat").status != 0 {
			return false
		}
		var got []string
		for _, monitor := range c.monitors() {
			host, _, _ := strings.Cut(monitor.Addr, ":")
			got = append(got, fmt.Sprint(monitor.Machine, " ", host, " ", monitor.State == "leader" || monitor.State == "follower"))
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	})
}

type machineReport struct {
	Name, State, Addr string
	OSDs              []int
}

func (c *cluster) machines() map[string]machineReport {
	c.t.Helper()
	all := make(map[string]machineReport)
	for _, report := range decode[[]machineReport](c, "node", "ls") {
		all[report.Name] = report
	}
	return all
}

func (c *cluster) awaitMachine(m *machine, state string) {
	c.t.Helper()
	c.until(m.name+" is "+state+" at "+m.addr, func() bool {
		report := c.machines()[m.name]
		return report.State == state && report.Addr == m.addr
	})
}

func (c *cluster) awaitDaemon(name, state string) {
	c.t.Helper()
	c.until(name+" is "+state, func() bool { return c.daemon(name).State == state })
}

func (c *cluster) awaitHealth(code string, present bool) {
	c.t.Helper()
	c.until(fmt.Sprintf("%s is reported: %t", code, present), func() bool { return (c.status().Health.Checks[code] != nil) == present })
}
