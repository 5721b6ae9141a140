package gossip

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// maxJoins limits the joins in progress.
	maxJoins = 8
	// The pause after trying a peer doubles from firstJoinPause to lastJoinPause.
	firstJoinPause = 250 * time.Millisecond
	lastJoinPause  = 2 * time.Second
)

// peer is a member that ought to be there.
type peer struct {
	address string
	joining bool
	due     time.Time
	pause   time.Duration
}

// SetPeers gives the members that should exist, as "IP:port" by name; it may include this one. Those that
// are missing are joined at once and for as long as they stay missing, so any partition heals.
func (n *Node) SetPeers(addresses map[string]string) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	peers := make(map[string]*peer, len(addresses))
	for name, text := range addresses {
		if name == n.config.Name || text == "" {
			continue
		}
		address, err := netip.ParseAddrPort(text)
		if err != nil {
			n.config.Logger.Warn("a gossip peer's address is not an IP address and port", "peer", name, "address", text)
			continue
		}
		if peers[name] = n.peers[name]; peers[name] == nil || peers[name].address != address.String() {
			peers[name] = &peer{address: address.String()}
		}
	}
	for name := range n.peers {
		if m := n.members[name]; peers[name] == nil && m != nil && len(m.runs) == 0 {
			delete(n.members, name)
		}
	}
	n.peers = peers
	n.rejoin.raise()
}

// keepJoined sleeps for as long as no peer is missing.
func (n *Node) keepJoined() {
	for {
		var retry <-chan time.Time
		if next := n.startJoins(); !next.IsZero() {
			retry = time.After(time.Until(next))
		}
		select {
		case <-n.rejoin:
		case <-retry:
		case <-n.ctx.Done():
			return
		}
	}
}

// startJoins tries the missing peers that have waited longest, and returns when the next is due, if any is.
func (n *Node) startJoins() time.Time {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	var missing []string
	for name, p := range n.peers {
		if n.presentLocked(name, p.address) {
			p.pause = 0
		} else if !p.joining {
			missing = append(missing, name)
		}
	}
	slices.SortFunc(missing, func(a, b string) int { return n.peers[a].due.Compare(n.peers[b].due) })
	for _, name := range missing {
		p := n.peers[name]
		if p.due.After(time.Now()) {
			return p.due
		}
		if n.joins == maxJoins {
			break
		}
		n.joins++
		p.joining = true
		n.running.Go(func() { n.join(name, p) })
	}
	return time.Time{}
}

func (n *Node) presentLocked(name, address string) bool {
	m := n.members[name]
	return m != nil && slices.ContainsFunc(m.runs, func(r *run) bool { return r.address == address })
}

func (n *Node) join(name string, p *peer) {
	_, err := n.list.Join([]string{p.address})
	n.mutex.Lock()
	defer n.mutex.Unlock()
	// A peer that is merely starting is not worth a line; one that stays away gets exactly one.
	if err != nil && p.pause == lastJoinPause/2 && n.ctx.Err() == nil {
		n.config.Logger.Info("cannot join a gossip peer; still trying", "peer", name, "error", err)
	}
	n.joins--
	p.pause = min(max(2*p.pause, firstJoinPause), lastJoinPause)
	p.joining, p.due = false, time.Now().Add(p.pause)
	n.rejoin.raise()
}
