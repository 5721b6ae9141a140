// Package gossip detects failed OSDs and monitors, and carries heartbeats and failure reports between them.
//
// It runs memberlist, always encrypted. Its verdicts are evidence for the monitors, and safety never rests
// on them. All methods are safe for concurrent use, and none but Close waits for the network. Callbacks run
// one at a time on one goroutine, under no lock, and may start before Start returns. A slow callback delays
// the others but not the protocol: changes that pile up meanwhile are merged into the latest.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// A silent member is probed by someone within a few intervals, suspected one interval later, given
// suspicionIntervals to object, and then pinged confirmPings times by each member that hears of it. Idle
// cost is nearly all wake-ups, so it is the probe interval that sets it.
const (
	probeInterval      = 500 * time.Millisecond
	probeTimeout       = 200 * time.Millisecond
	suspicionIntervals = 2
	confirmPings       = 3
	// fanout is enough to tell all of a small cluster in one step.
	fanout        = 6
	streamTimeout = 2 * time.Second
	// gossipToDead is how long memberlist keeps a dead member. Joining brings it back after that.
	gossipToDead = 5 * time.Second

	formatVersion = 1
	maxNameBytes  = 128
	monitorPrefix = "mon."
)

// Config describes a member. Callbacks may be nil, and are never called about the member itself.
type Config struct {
	// Name is like "osd.3" or "mon.a". Names that start with "mon." receive reports.
	Name string
	// Instance is the random id of this run of the daemon.
	Instance uint64
	// Bind is the host and port to use for both UDP and TCP. The port may be 0.
	Bind string
	// Key is the cluster's gossip key.
	Key    []byte
	Logger *slog.Logger

	// OnAlive is called when a member is first seen, has restarted, or is back after OnFailed.
	OnAlive func(name string, instance uint64)
	// OnFailed is called when a member that was alive stops answering, unless it has already restarted.
	OnFailed func(name string, instance uint64)
	// OnHeartbeat is called when a member answers a probe. Members are probed in turn, two a second.
	OnHeartbeat func(name string, heartbeat Heartbeat)
	// OnReport is called on monitors, for their own reports too.
	OnReport func(report FailureReport)
}

// Node is the local member.
type Node struct {
	config  Config
	self    string
	address string
	list    *memberlist.Memberlist
	// started is closed once list is set.
	started   chan struct{}
	heartbeat atomic.Pointer[[]byte]

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// news wakes the goroutine that runs callbacks, and rejoin the one that joins peers.
	news, rejoin signal

	// mutex is taken under memberlist's locks, so memberlist is never called with it held.
	mutex      sync.Mutex
	members    map[string]*member
	changed    map[string]struct{}
	heartbeats map[string]Heartbeat
	reports    []FailureReport
	peers      map[string]*peer
	joins      int
}

type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Start binds the address and starts a member, which is alone until it or another is given SetPeers.
func Start(config Config) (*Node, error) {
	return start(config, func(t memberlist.NodeAwareTransport) memberlist.NodeAwareTransport { return t })
}

func start(config Config, wrap func(memberlist.NodeAwareTransport) memberlist.NodeAwareTransport) (*Node, error) {
	if config.Name == "" || len(config.Name) > maxNameBytes || strings.Contains(config.Name, separator) {
		return nil, fmt.Errorf("gossip name %.140q must be 1 to %d bytes without %q", config.Name, maxNameBytes, separator)
	}
	if len(config.Key) == 0 {
		return nil, errors.New("gossip needs the key in a monitor's or an OSD's credential")
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	sockets, err := listen(config.Bind)
	if err != nil {
		return nil, fmt.Errorf("bind gossip to %q: %w", config.Bind, err)
	}
	n := &Node{
		config: config, self: newRunName(config.Name, config.Instance), address: sockets.address.String(),
		started: make(chan struct{}), news: make(signal, 1), rejoin: make(signal, 1),
		members: map[string]*member{}, changed: map[string]struct{}{}, heartbeats: map[string]Heartbeat{},
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	if n.list, err = memberlist.Create(n.listConfig(wrap(sockets))); err != nil {
		n.cancel()
		return nil, errors.Join(fmt.Errorf("start gossip: %w", err), sockets.Shutdown())
	}
	close(n.started)
	n.running.Go(n.runCallbacks)
	n.running.Go(n.keepJoined)
	return n, nil
}

func (n *Node) listConfig(transport memberlist.Transport) *memberlist.Config {
	c := memberlist.DefaultLANConfig()
	c.Name, c.SecretKey, c.Transport = n.self, n.config.Key, transport
	c.Delegate, c.Events, c.Ping = delegate{n}, delegate{n}, delegate{n}
	c.DelegateProtocolMin, c.DelegateProtocolVersion, c.DelegateProtocolMax = formatVersion, formatVersion, formatVersion
	c.Logger = log.New(debugWriter{n.config.Logger}, "", 0)
	c.ProbeInterval, c.ProbeTimeout, c.TCPTimeout = probeInterval, probeTimeout, streamTimeout
	// Equal intervals let one wake-up serve both timers.
	c.GossipInterval, c.GossipNodes, c.RetransmitMult = probeInterval, fanout, fanout
	// Suspicion lasts a fixed time, since the direct pings that follow it do the work of confirmations.
	c.SuspicionMult, c.SuspicionMaxTimeoutMult = suspicionIntervals, 1
	c.AwarenessMaxMultiplier, c.GossipToTheDeadTime = 4, gossipToDead
	// Compression allocates tens of kilobytes for each packet, and these are too small to gain from it.
	c.EnableCompression = false
	return c
}

// debugWriter takes memberlist's log, which calls every lost packet an error.
type debugWriter struct{ logger *slog.Logger }

func (w debugWriter) Write(line []byte) (int, error) {
	w.logger.Debug("memberlist", "text", strings.TrimSpace(string(line)))
	return len(line), nil
}

// Addr returns the bound address, as others give it to SetPeers.
func (n *Node) Addr() string { return n.address }

// Close stops the member, which the others then find failed. It waits for a running callback, so it must
// not be called from one.
func (n *Node) Close() error {
	// Under the lock, so that no goroutine starts once the wait has begun.
	n.mutex.Lock()
	n.cancel()
	n.mutex.Unlock()
	err := n.list.Shutdown()
	n.running.Wait()
	return err
}
