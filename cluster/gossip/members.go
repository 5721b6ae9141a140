package gossip

import (
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"
)

// memberlist knows each run of a daemon by a name of its own, "name#instance#nonce". It would otherwise
// turn a restarted daemon away until the old address was declared dead.
const separator = "#"

func newRunName(name string, instance uint64) string {
	return name + separator + strconv.FormatUint(instance, 16) + separator + rand.Text()[:8]
}

func parseRunName(id string) (name string, instance uint64, ok bool) {
	parts := strings.Split(id, separator)
	if len(parts) != 3 {
		return "", 0, false
	}
	instance, err := strconv.ParseUint(parts[1], 16, 64)
	return parts[0], instance, err == nil
}

// run is one life of a daemon that has not been found failed.
type run struct {
	id       string
	instance uint64
	address  string
	// accused means that memberlist holds it dead, and confirming that a goroutine is checking.
	accused, confirming bool
}

type verdict struct {
	instance      uint64
	known, failed bool
}

// member is what is known of one name.
type member struct {
	// runs are in the order they were heard of. There are several for a few seconds after a restart.
	runs []*run
	// current is the verdict now, and told is the one that the callbacks last got.
	current, told verdict
}

// Failed returns the instance of each member that is held to have failed, by name. A name is forgotten
// when SetPeers drops it.
func (n *Node) Failed() map[string]uint64 {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	failed := map[string]uint64{}
	for name, m := range n.members {
		if m.current.failed {
			failed[name] = m.current.instance
		}
	}
	return failed
}

func (m *member) find(id string) *run {
	for _, r := range m.runs {
		if r.id == id {
			return r
		}
	}
	return nil
}

func (n *Node) noteAlive(node *memberlist.Node) {
	name, instance, ok := parseRunName(node.Name)
	if !ok || name == n.config.Name {
		return
	}
	n.mutex.Lock()
	defer n.mutex.Unlock()
	m := n.members[name]
	if m == nil {
		m = new(member)
		n.members[name] = m
	}
	if r := m.find(node.Name); r != nil {
		r.accused = false
		return
	}
	m.runs = append(m.runs, &run{id: node.Name, instance: instance, address: node.Address()})
	n.judgeLocked(name, m)
}

func (n *Node) noteAccused(node *memberlist.Node) {
	name, _, _ := parseRunName(node.Name)
	n.mutex.Lock()
	defer n.mutex.Unlock()
	m := n.members[name]
	if m == nil || n.ctx.Err() != nil {
		return
	}
	r := m.find(node.Name)
	if r == nil {
		return
	}
	r.accused = true
	if !r.confirming {
		r.confirming = true
		n.running.Go(func() { n.confirm(name, m, r) })
	}
}

// confirm decides an accusation at first hand. memberlist believes whoever calls a member dead, even one
// that was itself cut off or asleep.
func (n *Node) confirm(name string, m *member, r *run) {
	select {
	case <-n.started:
	case <-n.ctx.Done():
	}
	for missed := 0; n.ctx.Err() == nil && !n.settle(name, m, r, missed); {
		began := time.Now()
		_, err := n.list.Ping(r.id, hostPort(r.address))
		switch {
		case err == nil:
			missed = 0
			// An exchange of state shows the member the accusation, which it then refutes.
			_, _ = n.list.Join([]string{r.address})
			n.pause(probeInterval)
		case time.Since(began) > 3*probeTimeout:
			// This process stood still, and the answer may be waiting in its socket.
			missed = 0
		default:
			missed++
		}
	}
}

// settle reports whether the accusation is over: refuted, or borne out by enough missed pings.
func (n *Node) settle(name string, m *member, r *run, missed int) bool {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if r.accused && missed < confirmPings {
		return false
	}
	r.confirming = false
	if r.accused {
		m.runs = slices.DeleteFunc(m.runs, func(other *run) bool { return other == r })
		n.judgeLocked(name, m)
	}
	return true
}

// judgeLocked brings a member's verdict up to date with its runs.
func (n *Node) judgeLocked(name string, m *member) {
	if len(m.runs) == 0 {
		m.current.failed = true
	} else {
		m.current = verdict{instance: m.runs[len(m.runs)-1].instance, known: true}
	}
	n.changed[name] = struct{}{}
	n.news.raise()
	n.rejoin.raise()
}

func (n *Node) pause(duration time.Duration) {
	select {
	case <-time.After(duration):
	case <-n.ctx.Done():
	}
}

type hostPort string

func (hostPort) Network() string  { return "udp" }
func (a hostPort) String() string { return string(a) }
