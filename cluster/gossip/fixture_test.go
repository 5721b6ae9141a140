package gossip

import (
	"crypto/rand"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
)

var (
	sevenNames = []string{"mon.a", "mon.b", "mon.c", "osd.0", "osd.1", "osd.2", "osd.3"}
	instances  atomic.Uint64
)

// testCluster is a set of members on loopback, whose network can be cut.
type testCluster struct {
	t *testing.T
	// key is random, so that clusters stay apart even if one inherits another's port.
	key   string
	nodes map[string]*testNode
	// blocked, if set, says whether traffic from one name to another is lost.
	blocked atomic.Pointer[func(from, to string) bool]
	// names gives the name at each address.
	names sync.Map
}

type testNode struct {
	*Node
	mutex      sync.Mutex
	alive      map[string]uint64
	failures   map[string]int
	failedAt   time.Time
	heartbeats map[string]Heartbeat
	reports    map[FailureReport]bool
}

func (n *testNode) locked(action func()) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	action()
}

func (n *testNode) noteFailed(name string, _ uint64) {
	n.locked(func() {
		delete(n.alive, name)
		n.failures[name]++
		n.failedAt = time.Now()
	})
}

type cuttable struct {
	memberlist.NodeAwareTransport
	cluster *testCluster
	name    string
}

func (c cuttable) cut(address string) (out, back bool) {
	blocked := c.cluster.blocked.Load()
	other, known := c.cluster.names.Load(address)
	if blocked == nil || !known {
		return false, false
	}
	return (*blocked)(c.name, other.(string)), (*blocked)(other.(string), c.name)
}

func (c cuttable) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	if out, _ := c.cut(to.Addr); out {
		return time.Now(), nil
	}
	return c.NodeAwareTransport.WriteToAddress(packet, to)
}

func (c cuttable) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	if out, back := c.cut(to.Addr); out || back {
		return nil, errors.New("no route")
	}
	return c.NodeAwareTransport.DialAddressTimeout(to, timeout)
}

func newCluster(t *testing.T, names ...string) *testCluster {
	t.Parallel()
	c := &testCluster{t: t, key: rand.Text()[:16], nodes: map[string]*testNode{}}
	for _, name := range names {
		c.start(name, "127.0.0.1:0")
	}
	c.shareAddresses()
	c.awaitWhole()
	return c
}

func (c *testCluster) start(name, bind string) {
	n := &testNode{
		alive: map[string]uint64{}, failures: map[string]int{},
		heartbeats: map[string]Heartbeat{}, reports: map[FailureReport]bool{},
	}
	config := Config{
		Name: name, Instance: instances.Add(1), Bind: bind, Key: []byte(c.key),
		OnAlive:     func(name string, instance uint64) { n.locked(func() { n.alive[name] = instance }) },
		OnFailed:    n.noteFailed,
		OnHeartbeat: func(name string, heartbeat Heartbeat) { n.locked(func() { n.heartbeats[name] = heartbeat }) },
		OnReport:    func(report FailureReport) { n.locked(func() { n.reports[report] = true }) },
	}
	var err error
	n.Node, err = start(config, func(inner memberlist.NodeAwareTransport) memberlist.NodeAwareTransport {
		return cuttable{inner, c, name}
	})
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = n.Close() })
	c.nodes[name] = n
	c.names.Store(n.Addr(), name)
}

func (c *testCluster) addresses() map[string]string {
	addresses := map[string]string{}
	for name, n := range c.nodes {
		addresses[name] = n.Addr()
	}
	return addresses
}

func (c *testCluster) shareAddresses() {
	for _, n := range c.nodes {
		n.SetPeers(c.addresses())
	}
}

func (c *testCluster) block(blocked func(from, to string) bool) { c.blocked.Store(&blocked) }

// await waits until a condition holds for every member, each under its lock.
func (c *testCluster) await(what string, holds func(name string, n *testNode) bool) {
	c.t.Helper()
	deadline := time.Now().Add(90 * time.Second)
	for name, n := range c.nodes {
		for done := false; ; time.Sleep(10 * time.Millisecond) {
			if n.locked(func() { done = holds(name, n) }); done {
				break
			}
			if time.Now().After(deadline) {
				c.t.Fatalf("%s never saw %s; it holds failed %v", name, what, n.Failed())
			}
		}
	}
}

func (c *testCluster) awaitWhole() {
	c.t.Helper()
	c.await("the whole cluster", func(name string, n *testNode) bool {
		for other, node := range c.nodes {
			if other != name && n.alive[other] != node.config.Instance {
				return false
			}
		}
		return len(n.Failed()) == 0
	})
}

// checkFailures checks that no member has ever called another failed unless that was allowed.
func (c *testCluster) checkFailures(allowed func(observer, target string) bool) {
	c.t.Helper()
	for name, n := range c.nodes {
		n.locked(func() {
			for target := range n.failures {
				if !allowed(name, target) {
					c.t.Errorf("%s called %s failed", name, target)
				}
			}
		})
	}
}

func isMonitor(name string) bool { return strings.HasPrefix(name, monitorPrefix) }
