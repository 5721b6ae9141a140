package gossip

import (
	"bytes"
	"maps"
	"strings"
	"testing"
	"time"
)

func TestHeartbeatsReachAllAndReportsReachMonitors(t *testing.T) {
	c := newCluster(t, "mon.a", "mon.b", "osd.0", "osd.1")
	heartbeat := Heartbeat{Epoch: 9, UsedBytes: 1 << 40, TotalBytes: 1 << 42}
	c.nodes["osd.0"].SetHeartbeat(heartbeat)
	c.nodes["osd.0"].Report(FailureReport{Target: 5, TargetUpFrom: 3, Reason: Hung})
	c.nodes["mon.a"].Report(FailureReport{Reason: Silent, Withdrawn: true})
	reports := map[FailureReport]bool{
		{Target: 5, TargetUpFrom: 3, Reporter: "osd.0", Reason: Hung}: true,
		{Reporter: "mon.a", Reason: Silent, Withdrawn: true}:          true,
	}
	c.await("the heartbeat", func(name string, n *testNode) bool { return name == "osd.0" || n.heartbeats["osd.0"] == heartbeat })
	c.await("the right reports", func(name string, n *testNode) bool {
		return isMonitor(name) && maps.Equal(n.reports, reports) || !isMonitor(name) && len(n.reports) == 0
	})
}

func TestStoppedMemberFailsAndIsForgotten(t *testing.T) {
	c := newCluster(t, sevenNames...)
	stopped := c.nodes["osd.2"]
	delete(c.nodes, "osd.2")
	if err := stopped.Close(); err != nil {
		t.Fatal(err)
	}
	c.await("the failure", func(_ string, n *testNode) bool {
		return n.failures["osd.2"] == 1 && maps.Equal(n.Failed(), map[string]uint64{"osd.2": stopped.config.Instance})
	})
	c.shareAddresses()
	c.awaitWhole()
	c.checkFailures(func(_, target string) bool { return target == "osd.2" })
}

func TestRestartedMemberRejoinsAndItsOldRunIsNotReported(t *testing.T) {
	c := newCluster(t, sevenNames...)
	moved, stayed := c.nodes["osd.1"], c.nodes["osd.2"]
	_, _ = moved.Close(), stayed.Close()
	c.start("osd.2", stayed.Addr())
	c.start("osd.1", "127.0.0.1:0")
	c.shareAddresses()
	c.awaitWhole()
	c.await("the old runs end", func(_ string, n *testNode) bool {
		n.Node.mutex.Lock()
		defer n.Node.mutex.Unlock()
		for _, m := range n.members {
			if len(m.runs) != 1 {
				return false
			}
		}
		return true
	})
	c.awaitWhole()
	c.checkFailures(func(_, _ string) bool { return false })
}

func TestLongPartitionHeals(t *testing.T) {
	c := newCluster(t, sevenNames...)
	apart := func(from, to string) bool { return isMonitor(from) != isMonitor(to) }
	c.block(apart)
	// Once memberlist has given up on the other side, a longer partition would change nothing.
	c.await("the other side given up", func(name string, n *testNode) bool {
		for other := range c.nodes {
			if apart(name, other) && (n.failures[other] == 0 || time.Since(n.failedAt) < gossipToDead+4*probeInterval) {
				return false
			}
		}
		return true
	})
	c.blocked.Store(nil)
	c.awaitWhole()
	c.checkFailures(apart)
}

func TestDeafMemberCannotFailOthers(t *testing.T) {
	c := newCluster(t, sevenNames...)
	c.block(func(_, to string) bool { return to == "osd.3" })
	c.await("the deaf member apart", func(name string, n *testNode) bool {
		if name == "osd.3" {
			return len(n.Failed()) == len(sevenNames)-1
		}
		return n.failures["osd.3"] > 0
	})
	c.blocked.Store(nil)
	c.awaitWhole()
	c.checkFailures(func(observer, target string) bool { return observer == "osd.3" || target == "osd.3" })
}

func TestAnotherKeyCannotJoin(t *testing.T) {
	c := newCluster(t, "mon.a")
	stranger, err := Start(Config{Name: "osd.0", Bind: "127.0.0.1:0", Key: bytes.Repeat([]byte{8}, 32)})
	if err != nil {
		t.Fatal(err)
	}
	defer stranger.Close()
	if _, err := stranger.list.Join([]string{c.nodes["mon.a"].Addr()}); err == nil || c.nodes["mon.a"].list.NumMembers() != 1 {
		t.Errorf("joined, with error %v", err)
	}
}

func TestBadConfigurationIsRefused(t *testing.T) {
	for want, config := range map[string]Config{
		"needs the key": {Name: "osd.0", Bind: "127.0.0.1:0"},
		"key size":      {Name: "osd.0", Bind: "127.0.0.1:0", Key: []byte{1}},
		"gossip name":   {Name: "osd#0", Bind: "127.0.0.1:0", Key: make([]byte, 32)},
		"wildcard":      {Name: "osd.0", Bind: ":0", Key: make([]byte, 32)},
	} {
		if _, err := Start(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNewerMessageIsRefused(t *testing.T) {
	if _, err := decodeEnvelope([]byte("\x81\xa1v\x02")); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}
