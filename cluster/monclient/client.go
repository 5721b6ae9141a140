// Package monclient talks to the monitors: it subscribes to the OSD map, passes on an OSD's notices, and
// makes the calls behind status and administration.
//
// A Client stays connected to every monitor, and each says whether it leads. So a new leader is in use as
// soon as it is elected, even if the old one is frozen. A call is sent again after a change of leader, and
// takes effect once. All methods are safe for concurrent use.
package monclient

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

const (
	// maxUnsent is the backlog beyond which notices are dropped. Their sender repeats them anyway.
	maxUnsent = 4 << 20
	// flushTimeout bounds how long Close tries to get a last notice out.
	flushTimeout = 250 * time.Millisecond
)

// Config says how to reach the monitors, and what to do with maps.
type Config struct {
	// Monitors are addresses to start from. The client also follows those in the newest map, and
	// those that are kept with the credential.
	Monitors []string
	// Credential is renewed when it is due.
	Credential *auth.Credential
	// Instance tells this client from others with its credential, so no two may share one. Zero picks one.
	Instance uint64
	// Patience is how long after its start a call fails with ErrNoQuorum if there is no leader. Zero is 8 s.
	Patience time.Duration
	// Logger may be nil.
	Logger *slog.Logger

	// History asks for every map that is still kept. Without it, a subscriber far behind skips to the newest.
	History bool
	// Have returns the newest epoch that the subscriber has. It is asked once for each new leader.
	Have func() osdmap.Epoch
	// OnMaps, unless nil, gets the maps after Have in order. Each new leader calls it at least once. It may
	// block, and the next batch waits at the monitor meanwhile.
	OnMaps func(*wire.Maps)
	// OnConnect, unless nil, is called for each new leader, which has none of the notices sent before.
	//
	// The three functions are called from one goroutine, with no lock held, possibly before New returns.
	OnConnect func()

	// Known, unless nil, returns the newest map that the owner has. Monitors of another history are then
	// not followed. It is called from any goroutine, with no lock held.
	Known func() *osdmap.Map
	// OnRefused, unless nil, is called once if the client can never be served again: its credential is revoked
	// or expired, or Known has left the monitors' history. Every call then fails with the same error.
	OnRefused func(error)
	// Addr is where an OSD listens. A recovery of the monitors fetches maps there.
	Addr string
}

// Client is a connection to whichever monitor leads.
type Client struct {
	config  Config
	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// slots holds a token for each call under way.
	slots chan struct{}

	mu sync.Mutex
	// links is keyed by address, and monitors is the membership that was last heard.
	links    map[string]*link
	monitors []osdmap.Monitor
	// leader is nil when there is none, and elected is closed and replaced whenever it changes.
	leader  *leader
	elected chan struct{}
	// remembered are the monitors in the Known map at the start, and recoveries the longest run of them seen.
	remembered []osdmap.Monitor
	recoveries []osdmap.Recovery
	// refusal is what OnRefused was given.
	refusal error
	// upkeep is closed when the credential's last upkeep has ended, and upkept is when that began.
	upkeep chan struct{}
	upkept time.Time
}

// leader is one monitor's term of office, as seen over one connection.
type leader struct {
	conn *transport.Conn
	term uint64
	// batches has room for the batch that the monitor may send, and for any left from its last term.
	batches chan *wire.Maps
	// answers is keyed by Call.ID and guarded by Client.mu.
	answers map[string]chan answer
}

// New returns at once, and connects in the background until Close.
func New(config Config) *Client {
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	if config.Instance == 0 {
		config.Instance = rand.Uint64()
	}
	c := &Client{config: config, slots: make(chan struct{}, MaxCalls/2), links: map[string]*link{}, elected: make(chan struct{})}
	if config.Credential != nil {
		c.config.Monitors = slices.Concat(config.Monitors, config.Credential.Monitors())
	}
	c.life, c.stop = context.WithCancel(context.Background())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.relinkLocked()
	c.workers.Go(c.follow)
	return c
}

// Close sends what Tell has queued, fails the calls under way, and disconnects. It waits for a running
// OnMaps, OnConnect or OnRefused, and so must not be called from one.
func (c *Client) Close() {
	c.awaitUpkeep()
	if current, _ := c.currentLeader(); current != nil {
		ctx, cancel := context.WithTimeout(c.life, flushTimeout)
		_ = current.conn.WaitRoom(ctx, 0)
		cancel()
	}
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.workers.Wait()
}

// Tell sends a notice to the leader, or drops it if there is none. It never blocks.
func (c *Client) Tell(notice *wire.Notice) {
	if current, _ := c.currentLeader(); current != nil && current.conn.Queued() < maxUnsent {
		if err := current.conn.Send(wire.KindNotice, notice); err != nil {
			c.config.Logger.Debug("a notice was not sent", "error", err)
		}
	}
}

// currentLeader returns the leader or nil, and a channel that is closed when that changes.
func (c *Client) currentLeader() (*leader, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leader, c.elected
}

// electLocked takes the monitor that claims the newest term for the leader.
func (c *Client) electLocked() {
	var best *link
	for _, candidate := range c.links {
		if candidate.leads > 0 && c.refusal == nil && c.ofOurHistoryLocked(candidate.recoveries) && (best == nil || candidate.leads > best.leads) {
			best = candidate
		}
	}
	switch {
	case best == nil && c.leader == nil:
		return
	case best == nil:
		c.leader = nil
	case c.leader != nil && c.leader.conn == best.conn && c.leader.term == best.leads:
		return
	default:
		c.leader = &leader{conn: best.conn, term: best.leads, batches: make(chan *wire.Maps, 8), answers: map[string]chan answer{}}
		c.config.Logger.Debug("found the lead monitor", "monitor", best.name, "term", best.leads)
	}
	c.wakeLocked()
}

func (c *Client) wakeLocked() {
	close(c.elected)
	c.elected = make(chan struct{})
}

// follow runs the owner's callbacks, for one leader after another. A failed send needs no handling here or
// in greet: it means that the connection has closed, which ends that leader.
func (c *Client) follow() {
	if known := c.known(); known != nil {
		c.mu.Lock()
		c.remembered = known.Monitors
		c.relinkLocked()
		c.mu.Unlock()
	}
	for c.life.Err() == nil {
		current, changed := c.currentLeader()
		var batches chan *wire.Maps
		if current != nil {
			batches = current.batches
			c.greet(current)
		}
		for same := true; same; {
			select {
			case batch := <-batches:
				c.config.OnMaps(batch)
				_ = current.conn.Send(KindMapsTaken, nil)
			case <-changed:
				same = false
			case <-c.life.Done():
				return
			}
		}
	}
}

func (c *Client) greet(current *leader) {
	if c.config.OnMaps != nil {
		want := wire.GetMaps{History: c.config.History}
		if c.config.Have != nil {
			want.Have = c.config.Have()
		}
		_ = current.conn.Send(wire.KindGetMaps, want)
	}
	if c.config.OnConnect != nil {
		c.config.OnConnect()
	}
}
