package monitor

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/quorum"
)

// join makes a machine, and returns its connection.
func (c *cluster) join(name string) *monclient.Client {
	c.Helper()
	token := must(c.admin.CreateToken(c.ctx, time.Hour, auth.Admin, auth.Rights{}))
	joined, err := monclient.Join(c.ctx, token, name, filepath.Join(c.TempDir(), "key"))
	c.check(err)
	return c.connectAs(joined.Credential, monclient.Config{Monitors: token.Monitors})
}

// enlist formats a new monitor of a machine, and does not start it.
func (c *cluster) enlist(machine *monclient.Client) (string, Config) {
	c.Helper()
	name := c.newest().NextMonitorName()
	seat, err := machine.AddMonitor(c.ctx, c.place(name))
	c.check(err)
	c.check(FormatJoining(c.path(name), name, seat))
	return name, Config{Dir: c.path(name), Credential: seat.Credential}
}

func (c *cluster) states() map[string]string {
	states := map[string]string{}
	for _, stat := range must(c.admin.MonitorStats(c.ctx)) {
		states[stat.Name] = stat.State
	}
	return states
}

func (c *cluster) awaitQuorum(names ...string) {
	c.Helper()
	eventually(c.T, fmt.Sprint(names, " are the monitors, and all vote"), func() bool {
		stats, _ := c.admin.MonitorStats(c.ctx)
		return slices.EqualFunc(stats, names, func(stat monclient.MonitorStat, name string) bool {
			return stat.Name == name && stat.InQuorum && stat.State != "joining"
		})
	})
}

func TestClusterOutlivesItsFirstMachine(t *testing.T) {
	c := formatCluster(t, 1, nil)
	c.compaction = quorum.Compaction{Every: 20 * time.Millisecond, Entries: 8}
	first := c.startWith("a", c.config("a"))
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{})
	c.churn(20)
	_, err := c.admin.RemoveMonitor(c.ctx, "a")
	c.expectError(err, "last monitor")

	second := c.join("second")
	b, configB := c.enlist(second)
	// If it had its vote before it ran, nothing could be committed now.
	if c.churn(2); c.states()[b] != "joining" {
		t.Errorf("got %v", c.states())
	}
	c.startWith(b, configB)
	other, configC := c.enlist(c.join("second"))
	c.startWith(other, configC)
	c.awaitQuorum("a", "b", "c")
	if hosts := c.newest().Monitors; hosts[1].Host != "second" || hosts[2].Host != "second-2" {
		t.Errorf("got %+v", hosts)
	}
	if _, err := second.AddMonitor(c.ctx, c.place(b)); !errors.Is(err, monclient.ErrNameTaken) {
		t.Errorf("a voter was given an empty store: %v", err)
	}

	founder := c.admin
	c.admin = second
	_, err = c.admin.RemoveMachine(c.ctx, "admin")
	c.expectError(err, "shoal mon remove a")
	must(c.admin.RemoveMonitor(c.ctx, "a"))
	c.await("mon.a has stopped", first)
	must(c.admin.RemoveMachine(c.ctx, "admin"))
	if _, err := founder.Map(c.ctx); !errors.Is(err, auth.ErrRevoked) {
		t.Errorf("the removed machine got %v", err)
	}
	c.stopAll()
	if err := Run(c.ctx, c.config("a")); !errors.Is(err, ErrRemoved) {
		t.Errorf("mon.a, alone, started with %v", err)
	}

	c.startWith(b, configB)
	c.startWith(other, configC)
	third := c.join("third")
	id, _, err := third.AddOSD(c.ctx, osdmap.Disk{ID: "disk", Host: "third"})
	c.check(err)
	if osd := must(third.IssueOSD(c.ctx, id)); osd.Identity().Name != "osd.0" || !slices.Equal(osd.GossipKey(), configB.Credential.GossipKey()) {
		t.Errorf("got the %s", osd)
	}
	if next := c.newest().NextMonitorName(); next != "d" {
		t.Errorf("the next name is %q", next)
	}
}

func TestDeadMonitorIsRemovedAndStaysOut(t *testing.T) {
	c := startCluster(t, 3, nil)
	c.awaitQuorum("a", "b", "c")
	c.stops["c"]()
	eventually(t, "c is missed", func() bool { return c.states()["c"] == "down" })
	_, err := c.admin.RemoveMonitor(c.ctx, "b")
	c.expectError(err, "start or remove mon.c first")
	_, err = c.admin.RemoveMonitor(c.ctx, "z")
	c.expectError(err, `no monitor "z"`)
	must(c.admin.RemoveMonitor(c.ctx, "c"))
	c.await("mon.c has learnt of it", c.startWith("c", c.config("c")))

	leader := c.status().Leader
	must(c.admin.RemoveMonitor(c.ctx, leader))
	c.stops[leader]()
	c.churn(1)
	if left := c.newest().Monitors; len(left) != 1 || left[0].Name == leader {
		t.Errorf("got %v", left)
	}
}

func TestMonitorsMove(t *testing.T) {
	c := startCluster(t, 3, nil)
	watcher := c.subscribe(osdmap.Empty(clusterID), false)
	move := func(index int, peers ...string) {
		name := c.monitors[index].Name
		c.monitors[index] = c.place(name)
		config := c.config(name)
		config.Addr, config.Gossip, config.Peers = c.monitors[index].Addr, c.monitors[index].Gossip, peers
		c.startWith(name, config)
	}
	settled := func() {
		eventually(t, "the map has the new addresses", func() bool { return slices.Equal(c.newest().Monitors, c.monitors) })
		c.awaitQuorum("a", "b", "c")
	}
	// One at a time, each unaided. In the end the clients know no address that they were given.
	for index, monitor := range c.monitors {
		c.stops[monitor.Name]()
		move(index)
		settled()
		watcher.await(c.newest().Epoch)
	}
	watcher.await(c.churn(1))

	// All at once. The first is told nothing, and the others only where the first is.
	c.stopAll()
	move(0)
	move(1, c.monitors[0].Addr)
	move(2, c.monitors[0].Addr)
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{Monitors: []string{c.monitors[2].Addr}})
	settled()

	c.stopAll()
	c.start("b")
	c.start("c")
	c.churn(1)
}
