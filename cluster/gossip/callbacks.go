package gossip

import (
	"time"

	"github.com/hashicorp/memberlist"
)

// maxQueuedReports limits the reports that wait for OnReport. More are dropped, and their senders repeat them.
const maxQueuedReports = 4096

// delegate is called by memberlist, often under its locks, so it only records things.
type delegate struct{ node *Node }

func (d delegate) NotifyJoin(node *memberlist.Node)  { d.node.noteAlive(node) }
func (d delegate) NotifyLeave(node *memberlist.Node) { d.node.noteAccused(node) }
func (delegate) NotifyUpdate(*memberlist.Node)       {}
func (delegate) NodeMeta(int) []byte                 { return nil }
func (delegate) GetBroadcasts(int, int) [][]byte     { return nil }
func (delegate) LocalState(bool) []byte              { return nil }
func (delegate) MergeRemoteState([]byte, bool)       {}

func (d delegate) AckPayload() []byte {
	if encoded := d.node.heartbeat.Load(); encoded != nil {
		return *encoded
	}
	return nil
}

func (d delegate) NotifyPingComplete(from *memberlist.Node, _ time.Duration, payload []byte) {
	n := d.node
	name, _, ok := parseRunName(from.Name)
	if !ok || name == n.config.Name || len(payload) == 0 || n.config.OnHeartbeat == nil {
		return
	}
	if heartbeat := d.open(payload).Heartbeat; heartbeat != nil {
		n.mutex.Lock()
		defer n.mutex.Unlock()
		n.heartbeats[name] = *heartbeat
		n.news.raise()
	}
}

func (d delegate) NotifyMsg(message []byte) {
	if report := d.open(message).Report; report != nil {
		d.node.queueReport(*report)
	}
}

func (d delegate) open(data []byte) envelope {
	e, err := decodeEnvelope(data)
	if err != nil {
		d.node.config.Logger.Warn("ignored a gossip message", "error", err)
	}
	return e
}

func (n *Node) queueReport(report FailureReport) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if n.config.OnReport != nil && len(n.reports) < maxQueuedReports {
		n.reports = append(n.reports, report)
		n.news.raise()
	}
}

func (n *Node) runCallbacks() {
	for {
		select {
		case <-n.news:
		case <-n.ctx.Done():
			return
		}
		for _, call := range n.takeCallbacks() {
			if n.ctx.Err() == nil {
				call()
			}
		}
	}
}

func (n *Node) takeCallbacks() (calls []func()) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	for name := range n.changed {
		m := n.members[name]
		if m == nil || m.current == m.told {
			continue
		}
		m.told = m.current
		instance, callback := m.current.instance, n.config.OnAlive
		if m.current.failed {
			callback = n.config.OnFailed
		}
		if callback != nil {
			calls = append(calls, func() { callback(name, instance) })
		}
	}
	for name, heartbeat := range n.heartbeats {
		calls = append(calls, func() { n.config.OnHeartbeat(name, heartbeat) })
	}
	for _, report := range n.reports {
		calls = append(calls, func() { n.config.OnReport(report) })
	}
	clear(n.changed)
	clear(n.heartbeats)
	n.reports = nil
	return calls
}
