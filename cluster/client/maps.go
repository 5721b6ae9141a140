package client

import (
	"context"
	"fmt"
	"iter"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Map returns the newest map that the client has seen. An operation started afterwards runs only on an OSD
// that has seen it too, and that therefore refuses every session which has ended in it.
func (c *Client) Map() *osdmap.Map { return c.current.Load() }

// Refresh returns once Map is at least as new as the monitors' map was when it was called.
func (c *Client) Refresh(ctx context.Context) error {
	newest, err := c.monitors.Map(ctx)
	if err != nil {
		return err
	}
	return c.awaitEpoch(ctx, newest.Epoch)
}

func (c *Client) awaitEpoch(ctx context.Context, epoch osdmap.Epoch) error {
	_, err := c.await(ctx, func(m *osdmap.Map) bool { return m.Epoch >= epoch })
	if err != nil {
		return fmt.Errorf("waiting for the map of epoch %d: %w", epoch, err)
	}
	return nil
}

// AwaitMap returns Map once that is newer than an epoch.
func (c *Client) AwaitMap(ctx context.Context, after osdmap.Epoch) (*osdmap.Map, error) {
	return c.await(ctx, func(m *osdmap.Map) bool { return m.Epoch > after })
}

// Maps yields Map at once and after each change, until the context or the client ends. Epochs that pass
// while the loop is busy are skipped.
func (c *Client) Maps(ctx context.Context) iter.Seq[*osdmap.Map] {
	return func(yield func(*osdmap.Map) bool) {
		var err error
		for m := c.Map(); err == nil && ctx.Err() == nil && yield(m); {
			m, err = c.AwaitMap(ctx, m.Epoch)
		}
	}
}

func (c *Client) await(ctx context.Context, wanted func(*osdmap.Map) bool) (*osdmap.Map, error) {
	for {
		c.mu.Lock()
		advanced, current := c.advanced, c.Map()
		c.mu.Unlock()
		if wanted(current) {
			return current, nil
		}
		select {
		case <-advanced:
		case <-c.life.Done():
			return nil, c.Err()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// takeMaps holds the lock from publishing a map until the tracker has it, so that no operation can start in
// between with an older epoch.
func (c *Client) takeMaps(message *wire.Maps) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.Map()
	var newer []*osdmap.Map
	for step, err := range message.After(before) {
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
	c.dropStaleLinksLocked()
	c.tracker.Advance(newer...)
	c.endSessionsLocked()
	c.advanceWatchesLocked(before, newer)
	close(c.advanced)
	c.advanced = make(chan struct{})
}
