// Package client reads and writes the objects of a Shoal cluster.
//
// A Client works out for itself which OSD holds an object and talks to it directly. Operations are
// pipelined. When an OSD fails or the map changes they are resent, and each still happens once.
// Operations on one object are linearizable, and a client's changes to one object happen in the order in
// which it started them. A change is acknowledged only when every acting OSD has synced it.
//
// While an object's PG is unavailable, operations on it wait until their context ends. An operation that
// is given up on may still happen.
//
// Everything here is safe for concurrent use.
package client

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/auth"
	"shoal/cluster/inflight"
	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Start blocks while a client has this much outstanding. All of it fits twice in the queue of one
// connection, as it must when it is resent.
const (
	MaxOutstandingOps   = 4096
	MaxOutstandingBytes = 96 << 20
)

// retryInterval is how often requests that were told to back off are tried again unasked.
const retryInterval = 5 * time.Second

// ErrClosed is the error of operations that Close cut short, and of any started later.
var ErrClosed = errors.New("the client is closed")

// Config says how to reach a cluster.
type Config struct {
	// Monitors holds the address of at least one monitor, unless the credential does.
	Monitors   []string
	Credential *auth.Credential
	// Logger may be nil.
	Logger *slog.Logger
}

// Client is a connection to a cluster.
type Client struct {
	id, instance uint64
	config       Config
	monitors     *monclient.Client
	room         *semaphore.Weighted
	current      atomic.Pointer[osdmap.Map]

	// life ends with the error that operations get from then on.
	life    context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	tracker  *inflight.Tracker
	links    map[osdmap.OSDID]*link
	sessions map[osdmap.SessionID]*Session
	// watches is keyed by cookie, and queuedBytes is the weight of the notifications that wait in them.
	watches     map[uint64]*Watch
	lastCookie  uint64
	queuedBytes int
	// advanced is closed and replaced with each new map.
	advanced chan struct{}
}

// Connect returns a client once it has the cluster's current map.
func Connect(ctx context.Context, config Config) (*Client, error) {
	if config.Credential == nil || len(config.Monitors)+len(config.Credential.Monitors()) == 0 {
		return nil, errors.New("a client needs a credential and the address of a monitor")
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	c := &Client{
		instance: newInstance(),
		config:   config,
		room:     semaphore.NewWeighted(MaxOutstandingBytes),
		links:    map[osdmap.OSDID]*link{},
		sessions: map[osdmap.SessionID]*Session{},
		watches:  map[uint64]*Watch{},
		advanced: make(chan struct{}),
	}
	c.id = uint64(wire.ClientIDOf(config.Credential.Grant(), c.instance))
	c.life, c.stop = context.WithCancelCause(context.Background())
	c.current.Store(osdmap.Empty(config.Credential.Identity().Cluster))
	c.tracker = inflight.New(c.Map(), c.sendLocked)
	c.monitors = monclient.New(monclient.Config{
		Monitors:   config.Monitors,
		Credential: config.Credential,
		Instance:   c.instance,
		Logger:     config.Logger,
		Have:       func() osdmap.Epoch { return c.Map().Epoch },
		OnMaps:     c.takeMaps,
		Known:      c.Map,
		OnRefused:  c.refused,
	})
	c.workers.Go(c.retryLoop)
	if err := c.Refresh(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func newInstance() uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return binary.BigEndian.Uint64(random[:]) | 1
}

// ID returns the random number by which the cluster knows this client.
func (c *Client) ID() uint64 { return c.id }

// Rights returns what the client's credential is limited to.
func (c *Client) Rights() auth.Rights { return c.config.Credential.Grant().Rights }

// Monitors returns the connection to the monitors, for status and administration.
func (c *Client) Monitors() *monclient.Client { return c.monitors }

func (c *Client) retryLoop() {
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.life.Done():
			return
		case <-ticker.C:
			c.mu.Lock()
			c.tracker.Retry()
			c.mu.Unlock()
		}
	}
}

// Close ends the client with its watches and sessions. Operations still outstanding fail with ErrClosed,
// and may or may not happen.
func (c *Client) Close() {
	c.mu.Lock()
	c.endLocked(ErrClosed)
	sessions := c.sessions
	c.sessions = nil
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	for id := range sessions {
		_, _ = c.monitors.CloseSession(ctx, id) // Otherwise it lapses.
	}
	c.monitors.Close()
	c.workers.Wait()
}

// refused ends a client that the cluster will never serve again.
func (c *Client) refused(reason error) {
	if withdrawn(reason) {
		reason = fmt.Errorf("%w: %w", object.ErrDenied, reason)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endLocked(reason)
}

func withdrawn(err error) bool {
	return errors.Is(err, auth.ErrRevoked) || errors.Is(err, auth.ErrExpired)
}

// Done is closed when the client has been closed, or when the cluster has refused its credential for good.
func (c *Client) Done() <-chan struct{} { return c.life.Done() }

// Err returns nil until Done is closed, and then the error that every operation gets.
func (c *Client) Err() error { return context.Cause(c.life) }

// endLocked fails all that is under way, and all that is started later.
func (c *Client) endLocked(cause error) {
	c.stop(cause)
	for _, w := range c.watches {
		w.endLocked(cause)
	}
	for _, request := range c.tracker.Abandon() {
		request.Done(nil)
	}
	for _, l := range c.links {
		l.closeLocked()
	}
}
