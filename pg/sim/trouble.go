package sim

import (
	"fmt"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// smallDisk is so small that every write has to be promised its room.
const smallDisk = 1 << 20

// addTroubles gives some storms rot, scrubs, full disks, quotas and sessions that end, on top of their faults.
func (s *storm) addTroubles() {
	often := func(do func()) { s.whileRaging(s.between(100*time.Millisecond, 2*time.Second), do) }
	if s.chance(0.35) {
		often(s.rot)
		s.monitor.set(osdmap.ScrubAutoRepair, pick(s.world, []int{0, 1, 1}))
	}
	if s.chance(0.5) {
		often(s.orderScrub)
		s.monitor.set(osdmap.ScrubInterval, s.random.IntN(4))
		s.monitor.set(osdmap.DeepScrubInterval, s.random.IntN(6))
	}
	if s.shape.capacity > 0 {
		often(s.fillDisk)
	}
	if s.chance(0.15) {
		often(s.limitPool)
	}
	if s.chance(0.2) {
		often(s.turnSession)
	}
}

// rot strikes one copy, or several at places that may overlap.
func (s *storm) rot() {
	name, offset, share := pick(s.world, s.names), s.random.IntN(100), pick(s.world, []float64{0.3, 0.3, 0.9})
	for _, o := range s.present() {
		if s.chance(share) {
			o.rot(name, max(0, offset-s.random.IntN(30)), 1+s.random.IntN(30))
		}
	}
}

func (s *storm) orderScrub() {
	kind := pick(s.world, []wire.CommandKind{wire.Scrub, wire.DeepScrub, wire.RepairPG})
	s.clients[0].command(s.anyPG(), wire.Command{Kind: kind}, func(*wire.Reply) {})
	// A scrub is most easily misled by writes in flight.
	for range s.random.IntN(8) {
		s.after(s.between(0, 5*time.Millisecond), func() { s.work(pick(s.world, s.clients)) })
	}
}

func (s *storm) fillDisk() {
	o, share := pick(s.world, s.present()), pick(s.world, []float64{0.91, 0.94, 0.949, 0.96, 0.98, 1})
	s.say("%s is %g full", o.id, share)
	o.ballast = int(share * smallDisk)
	show := func(share float64) {
		s.monitor.change(func(d *osdmap.Draft) error {
			d.SetFullness(o.id, s.monitor.current().FullnessAt(share), share)
			return nil
		})
	}
	if s.chance(0.3) {
		show(share)
	}
	s.lasting(func() {
		o.ballast = 0
		show(0)
	})
}

func (s *storm) limitPool() {
	key, limit := "max_bytes", 1+s.random.IntN(100*len(s.names))
	if s.chance(0.5) {
		key, limit = "max_objects", 1+s.random.IntN(len(s.names))
	}
	s.setQuota(key, limit)
	s.lasting(func() { s.setQuota(key, 0) })
}

func (w *world) setQuota(key string, limit int) {
	w.monitor.change(func(d *osdmap.Draft) error { return d.SetQuota(poolName, key, uint64(limit)) })
}

// turnSession ends a client's session, which it goes on using, or gives it a new one.
func (s *storm) turnSession() {
	if c := s.clients[1+s.random.IntN(2)]; s.monitor.current().SessionLive(c.sessionID) {
		c.endSession()
	} else {
		c.openSession()
	}
}

func (c *client) openSession() {
	c.world.monitor.change(func(d *osdmap.Draft) (err error) {
		c.sessionID, err = d.OpenSession(osdmap.Session{Owner: "client", Instance: c.world.next(), Label: fmt.Sprint(c.place)})
		return err
	})
}

func (c *client) endSession() {
	c.world.monitor.change(func(d *osdmap.Draft) error {
		d.EndSession(c.sessionID, "it fell silent")
		return nil
	})
}
