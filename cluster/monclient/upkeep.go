package monclient

import (
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/osdmap"
)

const (
	// upkeepPause is the least time between two attempts at the credential's upkeep, and bounds each.
	upkeepPause = 10 * time.Second
	// upkeepPatience is how long Close waits for one. A credential that only short commands use needs that.
	upkeepPatience = time.Second
)

// keepUpLocked renews the credential if that is due, and updates the addresses that are kept with it.
func (c *Client) keepUpLocked(beacon Beacon) {
	credential, addresses := c.config.Credential, addressesOf(beacon.Monitors)
	due := credential.Grant().Due(beacon.Day)
	moved := len(credential.Monitors()) > 0 && !slices.Equal(credential.Monitors(), addresses)
	if !due && !moved || time.Since(c.upkept) < upkeepPause || c.life.Err() != nil {
		return
	}
	ended := make(chan struct{})
	c.upkeep, c.upkept = ended, time.Now()
	c.workers.Go(func() {
		defer close(ended)
		ctx, cancel := context.WithTimeout(c.life, upkeepPause)
		defer cancel()
		var err error
		if moved {
			err = credential.SetMonitors(addresses)
		}
		if due {
			err = errors.Join(err, c.Renew(ctx))
		}
		if err != nil {
			c.config.Logger.Warn("the credential was not brought up to date", "error", err)
		}
	})
}

func (c *Client) awaitUpkeep() {
	c.mu.Lock()
	ended := c.upkeep
	c.mu.Unlock()
	if ended != nil {
		select {
		case <-ended:
		case <-time.After(upkeepPatience):
		}
	}
}

func addressesOf(monitors []osdmap.Monitor) []string {
	addresses := make([]string, len(monitors))
	for index, monitor := range monitors {
		addresses[index] = monitor.Addr
	}
	return addresses
}
