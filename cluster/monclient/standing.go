package monclient

import (
	"errors"
	"fmt"
	"slices"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
)

func (c *Client) known() *osdmap.Map {
	if c.config.Known == nil {
		return nil
	}
	return c.config.Known()
}

// ofOurHistoryLocked reports whether a monitor has been through every recovery that we know of. One that has
// not is catching up, or was displaced and has yet to find out.
func (c *Client) ofOurHistoryLocked(theirs []osdmap.Recovery) bool {
	return len(theirs) >= len(c.recoveries) && slices.Equal(theirs[:len(c.recoveries)], c.recoveries)
}

func (c *Client) learnLocked(recoveries []osdmap.Recovery) {
	if c.ofOurHistoryLocked(recoveries) {
		c.recoveries = recoveries
	}
}

// checkFork finds out whether a map is from epochs that a recovery went on without.
func checkFork(known *osdmap.Map, recoveries []osdmap.Recovery) error {
	if known == nil || int(known.Era()) >= len(recoveries) || known.Epoch < recoveries[known.Era()].Epoch {
		return nil
	}
	return fmt.Errorf("%w: this one has epoch %d from the old monitors, and `shoal mon recover` carried on from epoch %d; "+
		"restart a client, or rebuild an OSD with `shoal disk replace`", osdmap.ErrFork, known.Epoch, recoveries[known.Era()].Epoch-1)
}

// refusedForGood reports whether a dial failed for a withdrawn credential. The word of a monitor that a
// recovery displaced does not count, since its maps may be of another history.
func (c *Client) refusedForGood(err error) bool {
	if !errors.Is(err, auth.ErrRevoked) && !errors.Is(err, auth.ErrExpired) {
		return false
	}
	known := c.known()
	c.mu.Lock()
	defer c.mu.Unlock()
	if known != nil {
		c.learnLocked(known.Recoveries())
	}
	by, _ := transport.RefusedBy(err)
	era := len(c.recoveries)
	return int(by.Era) >= era || by.Name == "mon."+c.recoveries[era-1].Survivor
}

// refuse ends the client's service for good.
func (c *Client) refuse(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal != nil || c.life.Err() != nil {
		return
	}
	c.refusal = cause
	c.electLocked()
	c.wakeLocked()
	if c.config.OnRefused != nil {
		c.workers.Go(func() { c.config.OnRefused(cause) })
	}
}

func (c *Client) hopeless() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hopelessLocked()
}

// hopelessLocked says why waiting for a leader would not help, or returns nil.
func (c *Client) hopelessLocked() error {
	if c.refusal != nil {
		return c.refusal
	}
	var foreign error
	for _, l := range c.links {
		if foreign = l.err; l.conn != nil || !errors.Is(foreign, auth.ErrUntrusted) {
			return nil
		}
	}
	if foreign == nil {
		return nil
	}
	return foreignMonitors{foreign}
}

// foreignMonitors is a lack of quorum whose cause is known at once.
type foreignMonitors struct{ cause error }

func (f foreignMonitors) Error() string {
	return fmt.Sprintf("the credential is of another cluster than the monitors: %v; use one that their cluster issued", f.cause)
}

func (f foreignMonitors) Unwrap() []error { return []error{ErrNoQuorum, f.cause} }
