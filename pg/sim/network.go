package sim

import (
	"slices"
	"time"

	"shoal/cluster/codec"
)

// place is where a party is on the network: an OSD's id, a client's place, or the monitor's.
type place int

const (
	monitorPlace     place = -1
	firstClientPlace place = 1000
)

// network knows the cuts between places, and the connections that a new cut would break.
type network struct {
	// cuts counts the partitions that part two places.
	cuts  map[[2]place]int
	conns []*conn
}

func newNetwork() network { return network{cuts: map[[2]place]int{}} }

// reachable reports whether TCP works between two places, which it does not if either direction is cut.
func (n *network) reachable(a, b place) bool { return n.cuts[[2]place{min(a, b), max(a, b)}] == 0 }

// conn delivers in order in each direction until it breaks, when all that is on its way is lost.
type conn struct {
	world  *world
	ends   [2]place
	broken bool
	// hungUp says that the OSD ignores what it has still to read.
	hungUp bool
	// due is when the last message to each end arrives.
	due     [2]time.Duration
	onBreak func()
}

func (w *world) connect(from, to place, onBreak func()) *conn {
	c := &conn{world: w, ends: [2]place{from, to}, onBreak: onBreak}
	w.network.conns = append(w.network.conns, c)
	return c
}

func (c *conn) open() bool { return c != nil && !c.broken }

func (c *conn) send(to place, arrive func()) {
	if !c.open() {
		return
	}
	w, due := c.world, &c.due[slices.Index(c.ends[:], to)]
	*due = max(*due, w.now+w.delay(300*time.Microsecond))
	w.after(*due-w.now, func() {
		if !c.broken {
			arrive()
		}
	})
}

func (w *world) breakConns(affected func(*conn) bool) {
	var broken []*conn
	w.network.conns = slices.DeleteFunc(w.network.conns, func(c *conn) bool {
		if c.broken = affected(c); c.broken {
			broken = append(broken, c)
		}
		return c.broken
	})
	for _, c := range broken {
		c.onBreak()
	}
}

// partition parts each of some places from each of some others, and returns what heals that.
func (w *world) partition(some, others []place) (heal func()) {
	count := func(change int) {
		for _, a := range some {
			for _, b := range others {
				if a != b {
					w.network.cuts[[2]place{min(a, b), max(a, b)}] += change
				}
			}
		}
	}
	count(1)
	w.breakConns(func(c *conn) bool { return !w.network.reachable(c.ends[0], c.ends[1]) })
	return func() { count(-1) }
}

// dial makes attempts until one says that there is no need for more.
func (w *world) dial(attempt func() (over bool)) {
	var try func()
	try = func() {
		if !attempt() {
			w.after(w.delay(100*time.Millisecond), try)
		}
	}
	w.after(w.delay(time.Millisecond), try)
}

// carried returns a message as its receiver sees it.
func carried[T any](w *world, message *T) *T {
	if !w.shape.encode {
		return message
	}
	received := new(T)
	encoded, err := codec.Marshal(message)
	if err == nil {
		err = codec.Unmarshal(encoded, received)
	}
	if err != nil {
		w.fail("a %T does not survive the wire: %w", message, err)
	}
	return received
}
