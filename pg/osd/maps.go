package osd

import (
	"fmt"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

// mapPatience is how long a request may wait for a map that its client already has.
const mapPatience = time.Second

// view is the newest map, for those who do not hold the daemon's lock.
type view struct {
	*osdmap.Map
	// outdated is closed when there is a newer one.
	outdated chan struct{}
}

func (d *daemon) publishLocked(m *osdmap.Map) {
	if previous := d.view.Swap(&view{m, make(chan struct{})}); previous != nil {
		close(previous.outdated)
	}
}

func (d *daemon) newestMap() *osdmap.Map { return d.view.Load().Map }

// awaitEpoch lets a request be judged by a map that is at least as new as its sender's.
func (d *daemon) awaitEpoch(epoch osdmap.Epoch) error {
	timeout := time.After(mapPatience)
	for current := d.view.Load(); current.Epoch < epoch; current = d.view.Load() {
		select {
		case <-current.outdated:
		case <-timeout:
			return fmt.Errorf("its map of epoch %d has not reached this OSD", epoch)
		}
	}
	return nil
}

func (d *daemon) epoch() osdmap.Epoch {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.node.Map().Epoch
}

// takeMaps waits for the disk only while catching up. The newest maps must not queue behind client writes.
func (d *daemon) takeMaps(maps *wire.Maps) {
	last := maps.First+osdmap.Epoch(len(maps.Incrementals)) > maps.Newest
	if last || d.store.WaitRoom(d.life) == nil {
		d.event(func(now pg.Time) { d.node.Maps(now, maps) })
	}
}

func (d *daemon) followMapLocked() {
	before, m := d.newestMap(), d.node.Map()
	d.publishLocked(m)
	d.dropStalePeersLocked(m)
	d.cutOffBlockedLocked(before, m)
	// Removing an OSD withdraws its certificate without a change to the access records.
	d.listener.Recheck()
	// The level that the process began with stands until the setting changes.
	if name := d.id.OSD.String(); d.Level != nil && m.Level(name) != before.Level(name) {
		d.Level.Set(m.Level(name))
	}
	d.watches.follow(m, d.id.OSD)
	members := map[string]string{}
	for _, monitor := range m.Monitors {
		members["mon."+monitor.Name] = monitor.Gossip
	}
	for _, osd := range m.OSDs {
		if osd.Up {
			members[osd.ID.String()] = osd.Gossip
		}
	}
	d.gossip.SetPeers(members)
	if ready := d.Ready; ready != nil && d.node.Up() {
		d.Ready = nil
		d.workers.Go(func() { ready(d.listener.Addr().String()) })
	}
}
