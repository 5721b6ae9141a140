package sim

import (
	"fmt"
	"slices"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/pglog"
)

// patience is how long a cluster with no faults gets to become clean.
const patience = 120 * time.Second

func (w *world) createPool() {
	s := w.shape
	w.monitor.change(func(d *osdmap.Draft) error {
		_, err := d.CreatePool(osdmap.Pool{Name: poolName, Size: s.size, MinSize: s.minSize, Erasure: s.erasure, PGNum: uint32(s.pgs)})
		return err
	})
}

// settled reports whether every PG is clean where CRUSH wants it, and every request has its answer.
func (w *world) settled() bool {
	for _, o := range w.osds {
		if o.process != nil && (!o.process.node.Up() || o.process.node.Map().Epoch != w.monitor.current().Epoch) {
			return false
		}
	}
	return !w.monitor.resizing() && w.monitor.allApartFrom(wire.Active|wire.Clean, wire.Inconsistent) && !slices.ContainsFunc(w.clients, func(c *client) bool { return c.outstanding > 0 })
}

func (w *world) settle() {
	if !w.runUntil(patience, w.settled) {
		w.fail("the cluster does not become clean: %s", w.describe())
	}
}

func (w *world) describe() (text string) {
	m := w.monitor.current()
	for id := range m.PGs() {
		stat, place := w.monitor.stats[id], m.Place(id)
		text += fmt.Sprintf("\n  pg %s is %s in epoch %d of %d, up %d, acting %d, blocked by %d", id, stat.State, stat.epoch, m.Epoch, place.Up, place.Acting, stat.BlockedBy)
	}
	for _, c := range w.clients {
		text += fmt.Sprintf("\n  client %d awaits %d", c.place, c.outstanding)
	}
	return text
}

// checkCopies verifies a settled cluster: each PG's members hold the same objects and logs, the counts that
// it reports are true, its listing is whole, and no other OSD has kept anything of it.
func (w *world) checkCopies() {
	if !w.runUntil(patience, func() bool { return w.monitor.all(wire.Active | wire.Clean) }) {
		w.fail("the cluster stays inconsistent: %s", w.describe())
	}
	// Strays go after the PG is clean, and nothing reports when they have.
	w.runUntil(patience, func() bool { return !slices.ContainsFunc(w.osds, (*osd).hasStray) })
	w.run(2 * wire.ReportInterval * time.Second)
	for id := range w.monitor.current().PGs() {
		check := w.checkReplicas
		if w.coded() {
			check = w.checkShards
		}
		names, objects, bytes := check(id)
		if stat := w.monitor.stats[id]; stat.Objects != objects || stat.Bytes != bytes {
			w.fail("pg %s reports %d objects of %d bytes, but has %d of %d", id, stat.Objects, stat.Bytes, objects, bytes)
		}
		w.checkListing(id, nil, names)
	}
	w.settle()
	for _, o := range w.osds {
		if o.process != nil && o.process.unanswered != 0 {
			w.fail("%s owes %d replies", o.id, o.process.unanswered)
		}
	}
}

// checkReplicas verifies a PG of a replicated pool, and returns what it should list and report.
func (w *world) checkReplicas(id osdmap.PGID) (names []string, objects, bytes int64) {
	acting := w.monitor.current().Place(id).Acting
	want, names, bytes := w.osds[acting[0]].copyOfPG(id)
	for _, o := range w.osds {
		got, _, _ := o.copyOfPG(id)
		if member := slices.Contains(acting, o.id); member && got != want {
			w.fail("pg %s differs:\n%s has\n%s\n%s has\n%s", id, acting[0], want, o.id, got)
		} else if !member && got != "" && o.process != nil {
			w.fail("pg %s has left a stray on %s:\n%s", id, o.id, got)
		}
	}
	return names, int64(len(names)), bytes
}

// checkListing pages through a PG's listing from some object on.
func (w *world) checkListing(id osdmap.PGID, after *object.Name, names []string) {
	w.clients[0].command(id, wire.Command{Kind: wire.ListObjects, After: after}, func(reply *wire.Reply) {
		page := reply.Listing
		if page.Next != nil && len(page.Names) < len(names) {
			w.checkListing(id, page.Next, names[len(page.Names):])
			names = names[:len(page.Names)]
		}
		if !slices.Equal(page.Names, names) {
			w.fail("pg %s lists %q, but has %q", id, page.Names, names)
		}
	})
}

// copyOfPG describes all that the disk holds of a PG.
func (o *osd) copyOfPG(id osdmap.PGID) (text string, names []string, bytes int64) {
	for _, log := range pglog.LoadAll(o.disk) {
		if log.Shard.PG == id {
			text = fmt.Sprintf("  log to %s, incomplete %t, missing %d\n", log.Info.LastUpdate, log.Info.Incomplete, len(log.Missing))
			if len(log.Lost) > 0 {
				o.world.fail("%s still takes %v for lost", o.id, log.Lost)
			}
		}
	}
	for _, name := range o.disk.names() {
		if s := o.disk.objects[name]; o.world.monitor.pool().PGOf(name.Hash) == id {
			text += fmt.Sprintf("  %s %s\n", name, s)
			names, bytes = append(names, name.Name), bytes+int64(len(s.data))
		}
	}
	return text, names, bytes
}

func (o *osd) hasStray() bool {
	return o.process != nil && slices.ContainsFunc(pglog.LoadAll(o.disk), func(log *pglog.Log) bool {
		at, pool := o.world.monitor.current().Place(log.Shard.PG), o.world.monitor.pool()
		return !pool.Holds(at.Up, int(log.Shard.Index), o.id) && !pool.Holds(at.Acting, int(log.Shard.Index), o.id)
	})
}
