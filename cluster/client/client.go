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
	// Monitors holds the address of at least one monitor.
	Monitors   []string
	Credential *auth.Credential
	// Logger may be nil.
	Logger *slog.Logger
}

// Client is a connection to a cluster.
type Client struct {
	id       uint64
	config   Config
	monitors *monclient.Client
	room     *semaphore.Weighted
	current  atomic.Pointer[osdmap.Map]

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	tracker  *inflight.Tracker
	sessions map[osdmap.OSDID]*session
	// advanced is closed and replaced with each new map.
	advanced chan struct{}
}

// Connect returns a client once it has the cluster's current map.
func Connect(ctx context.Context, config Config) (*Client, error) {
	if config.Credential == nil || len(config.Monitors) == 0 {
		return nil, errors.New("a client needs a credential and the address of a monitor")
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	var random [8]byte
	_, _ = rand.Read(random[:]) // It never fails.
	c := &Client{
		id:       binary.BigEndian.Uint64(random[:]) | 1,
		config:   config,
		room:     semaphore.NewWeighted(MaxOutstandingBytes),
		sessions: map[osdmap.OSDID]*session{},
		advanced: make(chan struct{}),
	}
	c.life, c.stop = context.WithCancel(context.Background())
	c.current.Store(osdmap.Empty(config.Credential.Identity().Cluster))
	c.tracker = inflight.New(c.Map(), c.sendLocked)
	c.monitors = monclient.New(monclient.Config{
		Monitors:   config.Monitors,
		Credential: config.Credential,
		Instance:   c.id,
		Logger:     config.Logger,
		Have:       func() osdmap.Epoch { return c.Map().Epoch },
		OnMaps:     c.takeMaps,
	})
	c.workers.Go(c.retryLoop)
	if err := c.Refresh(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// ID returns the random number by which the cluster knows this client.
func (c *Client) ID() uint64 { return c.id }

// Map returns the newest map that the client has seen.
func (c *Client) Map() *osdmap.Map { return c.current.Load() }

// Monitors returns the connection to the monitors, for status and administration.
func (c *Client) Monitors() *monclient.Client { return c.monitors }

// Refresh returns once Map is at least as new as the monitors' map was when it was called.
func (c *Client) Refresh(ctx context.Context) error {
	newest, err := c.monitors.Map(ctx)
	if err != nil {
		return err
	}
	for {
		c.mu.Lock()
		advanced, have := c.advanced, c.Map().Epoch
		c.mu.Unlock()
		if have >= newest.Epoch {
			return nil
		}
		select {
		case <-advanced:
		case <-c.life.Done():
			return ErrClosed
		case <-ctx.Done():
			return fmt.Errorf("waiting for the map of epoch %d: %w", newest.Epoch, ctx.Err())
		}
	}
}

func (c *Client) takeMaps(message *wire.Maps) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var newer []*osdmap.Map
	for step, err := range message.After(c.Map()) {
		if err != nil {
			c.config.Logger.Error("refusing an OSD map", "error", err)
			break
		}
		newer = append(newer, step.Map)
	}
	if len(newer) == 0 {
		return
	}
	c.current.Store(newer[len(newer)-1])
	c.dropStaleSessionsLocked()
	c.tracker.Advance(newer...)
	close(c.advanced)
	c.advanced = make(chan struct{})
}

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

// Close ends the client. Operations still outstanding fail with ErrClosed, and may or may not happen.
func (c *Client) Close() {
	c.mu.Lock()
	c.stop()
	for _, request := range c.tracker.Abandon() {
		request.Done(nil)
	}
	for _, s := range c.sessions {
		s.closeLocked()
	}
	c.mu.Unlock()
	c.monitors.Close()
	c.workers.Wait()
}
