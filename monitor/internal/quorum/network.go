package quorum

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"shoal/cluster/auth"
	"shoal/cluster/transport"
	"shoal/monitor/internal/reserve"
)

// Streams is Raft's view of the network. A monitor's Raft address is its name, which is looked up at each
// dial, so the log holds no addresses.
type Streams struct {
	name     string
	config   transport.Config
	address  func(name string) (string, bool)
	life     context.Context
	stop     context.CancelFunc
	accepted chan net.Conn
}

// NewStreams returns the network of the monitor with a name.
func NewStreams(name string, config transport.Config, address func(name string) (string, bool)) *Streams {
	life, stop := context.WithCancel(context.Background())
	return &Streams{name: name, config: config, address: address, life: life, stop: stop, accepted: make(chan net.Conn)}
}

// Offer takes a stream from the listener. Only monitors may speak Raft.
func (s *Streams) Offer(stream net.Conn, peer auth.Identity) {
	if peer.Role != auth.Monitor {
		_ = stream.Close()
		return
	}
	select {
	case s.accepted <- s.own(stream):
	case <-s.life.Done():
		_ = stream.Close()
	}
}

// own ties a stream to Close. Raft itself would leave open those that it is reading.
func (s *Streams) own(stream net.Conn) net.Conn {
	return ownedStream{stream, context.AfterFunc(s.life, func() { _ = stream.Close() })}
}

type ownedStream struct {
	net.Conn
	disown func() bool
}

func (o ownedStream) Close() error {
	o.disown()
	return o.Conn.Close()
}

// Accept returns the next stream that was offered.
func (s *Streams) Accept() (net.Conn, error) {
	select {
	case stream := <-s.accepted:
		return stream, nil
	case <-s.life.Done():
		return nil, net.ErrClosed
	}
}

// Dial opens a stream to a monitor, which must prove its name.
func (s *Streams) Dial(name raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	address, known := s.address(string(name))
	if !known {
		return nil, fmt.Errorf("mon.%s has no address", name)
	}
	ctx, cancel := context.WithTimeout(s.life, timeout)
	defer cancel()
	stream, err := transport.DialStream(ctx, address, auth.Identity{Role: auth.Monitor, Name: "mon." + string(name)}, s.config)
	if err != nil {
		return nil, err
	}
	return s.own(stream), nil
}

// Close ends every stream.
func (s *Streams) Close() error {
	s.stop()
	return nil
}

// Addr returns this monitor's name.
func (s *Streams) Addr() net.Addr { return nameAddr(s.name) }

type nameAddr string

func (nameAddr) Network() string  { return "monitor" }
func (n nameAddr) String() string { return string(n) }

// network retries where Raft would wait too long, and notes which peers answer.
type network struct {
	*raft.NetworkTransport
	life    context.Context
	log     *watchedLog
	reserve *reserve.Reserve
	raft    atomic.Pointer[raft.Raft]
	// handling is held for reading while a heartbeat is in its handler.
	handling sync.RWMutex

	mu       sync.Mutex
	answered map[raft.ServerID]time.Time
	// stored is the last index that each peer is known to have.
	stored map[raft.ServerID]uint64
	// loyalAt is when the last message was sent to which each peer answered that it knew no later term.
	loyalAt map[raft.ServerID]time.Time
}

// SetHeartbeatHandler lets Member.Close wait for the handler. Raft's shutdown does not, since it runs on the
// goroutine of a stream, and it writes to the store when a heartbeat brings a new term.
func (n *network) SetHeartbeatHandler(handle func(raft.RPC)) {
	n.NetworkTransport.SetHeartbeatHandler(func(heartbeat raft.RPC) {
		n.handling.RLock()
		defer n.handling.RUnlock()
		handle(heartbeat)
	})
}

// AppendEntries keeps trying for as long as this monitor leads. Raft would back off for up to ten seconds,
// and a monitor that had returned would be no help to the quorum meanwhile.
func (n *network) AppendEntries(id raft.ServerID, target raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	heartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0 && request.LeaderCommitIndex == 0
	// Any message at all would keep the followers from replacing this leader.
	if n.log.stalled() || n.reserve.Waiting() {
		return errStalled
	}
	return n.retry(func() error {
		sent := time.Now()
		err := n.NetworkTransport.AppendEntries(id, target, request, response)
		n.mu.Lock()
		defer n.mu.Unlock()
		if err == nil {
			n.answered[id] = time.Now()
		} else {
			delete(n.answered, id)
		}
		if err == nil && response.Term == request.Term && sent.After(n.loyalAt[id]) {
			n.loyalAt[id] = sent
		}
		if err == nil && response.Success && !heartbeat {
			n.stored[id] = request.PrevLogEntry + uint64(len(request.Entries))
		}
		return err
	}, func() bool {
		node := n.raft.Load()
		if heartbeat || node == nil {
			return false
		}
		_, member := servers(node)[string(id)]
		return member && node.State() == raft.Leader && node.CurrentTerm() == request.Term
	})
}

// RequestPreVote keeps trying through one election, so that monitors which start a moment apart elect a
// leader as soon as enough of them listen.
func (n *network) RequestPreVote(id raft.ServerID, target raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	start := time.Now()
	return n.retry(
		func() error { return n.NetworkTransport.RequestPreVote(id, target, request, response) },
		func() bool { return time.Since(start) < electionTimeout })
}

func (n *network) retry(send func() error, wanted func() bool) error {
	for pause := 10 * time.Millisecond; ; pause = min(pause*5/4, electionTimeout/2) {
		err := send()
		if err == nil || !wanted() {
			return err
		}
		select {
		case <-time.After(pause):
		case <-n.life.Done():
			return err
		}
	}
}
