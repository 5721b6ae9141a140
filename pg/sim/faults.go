package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// strike injects one fault, more often at a primary than at any OSD.
func (s *storm) strike() {
	if !s.raging {
		return
	}
	victim := pick(s.world, s.present())
	if primary := s.monitor.current().Place(s.anyPG()).Primary; primary != osdmap.NoOSD && s.chance(0.5) {
		victim = s.osds[primary]
	}
	pick(s.world, []func(*osd){
		s.crash, s.crash, s.crash, s.crash, s.cutPower, s.stop, s.freeze, s.isolate, s.isolate, s.split, s.dropConns, s.dropConns,
		s.slowDisk, s.accuse, s.loseQuorum, s.reweigh, s.reweigh, s.resize, s.grow, s.flag, s.destroy, s.destroy,
		s.orphan, s.orphan, s.orphan, s.orphan, s.strand,
	})(victim)
}

func (s *storm) anyPG() osdmap.PGID {
	return osdmap.PGID{Pool: poolID, Seed: uint32(s.random.IntN(int(s.monitor.pool().PGNum)))}
}

func (s *storm) detect(o *osd) {
	s.monitor.suspect(o.id, s.between(0, pick(s.world, []time.Duration{5 * time.Millisecond, 100 * time.Millisecond, time.Second})))
}

func (s *storm) crash(o *osd) {
	p := o.process
	if p == nil {
		return
	}
	o.crash()
	if s.detect(o); s.chance(0.5) {
		s.after(s.delay(5*time.Millisecond), func() {
			s.monitor.take(&wire.Notice{OSD: o.id, Instance: p.instance, Stopping: "its process exited"})
		})
	}
	s.lasting(o.start)
}

// cutPower crashes most machines at one instant. They return in any order.
func (s *storm) cutPower(*osd) {
	for _, o := range s.present() {
		if s.chance(0.8) {
			s.crash(o)
		}
	}
}

func (s *storm) stop(o *osd) {
	o.stop()
	s.lasting(o.start)
}

func (s *storm) freeze(o *osd) {
	if o.process != nil {
		s.say("%s freezes", o.id)
		s.lasting(o.process.freeze())
		s.detect(o)
	}
}

func (s *storm) everywhere() []place {
	places := []place{monitorPlace}
	for _, o := range s.osds {
		places = append(places, o.place())
	}
	for _, c := range s.clients {
		places = append(places, c.place)
	}
	return places
}

// isolate cuts an OSD off together with a client, which goes on taking it for the primary.
func (s *storm) isolate(o *osd) {
	island := []place{o.place(), s.clients[s.random.IntN(2)].place}
	s.say("%v are cut off", island)
	s.lasting(s.partition(island, slices.DeleteFunc(s.everywhere(), func(p place) bool { return slices.Contains(island, p) })))
	s.detect(o)
}

// split cuts an OSD off from some parties only, so that the others disagree about it.
func (s *storm) split(o *osd) {
	others := slices.DeleteFunc(s.everywhere(), func(place) bool { return s.chance(0.6) })
	s.say("%s cannot reach %v", o.id, others)
	if s.lasting(s.partition([]place{o.place()}, others)); s.chance(0.5) {
		s.detect(o)
	}
}

func (s *storm) dropConns(*osd) {
	s.say("connections drop")
	s.breakConns(func(*conn) bool { return s.chance(0.5) })
}

func (s *storm) slowDisk(o *osd) {
	s.say("the disk of %s stalls", o.id)
	o.slowDisk = s.now + s.between(0, 500*time.Millisecond)
	if s.chance(0.5) {
		for range 4 {
			s.work(pick(s.world, s.clients))
		}
		s.after(s.between(0, 20*time.Millisecond), s.strike)
	}
}

func (s *storm) accuse(o *osd) { s.detect(o) }

// loseQuorum also loses what the leader had been told.
func (s *storm) loseQuorum(*osd) {
	s.say("the monitors cannot be reached")
	s.lasting(s.partition([]place{monitorPlace}, s.everywhere()))
	s.monitor.draft = nil
	clear(s.monitor.stats)
	clear(s.monitor.seen)
}

func (s *storm) reweigh(o *osd) {
	weight := pick(s.world, []crush.Weight{0, 0, crush.One / 2, crush.One, crush.One})
	s.monitor.change(func(d *osdmap.Draft) error {
		if s.chance(0.25) {
			return d.SetPrimaryAffinity(o.id, weight)
		}
		return d.Reweight(o.id, weight)
	})
}

func (s *storm) resize(*osd) {
	if s.coded() {
		s.monitor.change(func(d *osdmap.Draft) error {
			return s.setPool(d, "min_size", s.anyMinSize(s.shape.erasure.K, s.shape.size))
		})
		return
	}
	size := 2 + s.random.IntN(min(3, len(s.present())-1))
	if s.hazard != wipes && s.chance(0.1) {
		size = 1
	}
	s.monitor.change(func(d *osdmap.Draft) error {
		return errors.Join(s.setPool(d, "size", size), s.setPool(d, "min_size", s.anyMinSize(1, size)))
	})
}

func (s *storm) grow(*osd) {
	if len(s.osds) < 8 {
		s.addOSD()
	}
}

func (s *storm) flag(*osd) {
	if s.chance(0.3) {
		kind := pick(s.world, []wire.CommandKind{wire.ForceBackfill, wire.ForceRecovery, wire.CancelForceBackfill, wire.Query})
		s.clients[0].command(s.anyPG(), wire.Command{Kind: kind}, func(*wire.Reply) {})
		return
	}
	flag := pick(s.world, []osdmap.Flags{osdmap.NoRecover, osdmap.NoRecover, osdmap.NoBackfill, osdmap.NoUp, osdmap.NoOut, osdmap.Pause, osdmap.NoDeepScrub})
	set := func(on bool) {
		s.monitor.change(func(d *osdmap.Draft) error {
			d.SetFlag(flag, on)
			return nil
		})
	}
	set(true)
	s.lasting(func() { set(false) })
}

// destroy does the worst that the storm's hazard allows.
func (s *storm) destroy(o *osd) {
	switch {
	case s.hazard == wipes && !s.wounded:
		s.wipe(o)
	case s.hazard == recklessness && s.chance(0.3):
		o.disk.failRead = func() bool { return s.chance(0.1) }
	case s.hazard == recklessness:
		for _, other := range osdmap.Members(s.monitor.current().Place(s.anyPG()).Acting) {
			if other == o.id || s.chance(0.6) {
				s.crash(s.osds[other])
				s.declareLost(s.osds[other])
			}
		}
	default:
		s.crash(o)
	}
}

func (s *storm) declareLost(o *osd) {
	s.monitor.change(func(d *osdmap.Draft) error {
		d.MarkDown(o.id, s.monitor.current().OSD(o.id).UpFrom, "its disk is gone")
		return d.MarkLost(o.id)
	})
}

// wipe destroys a disk. The operator removes its OSD, or gives it an empty disk.
func (s *storm) wipe(o *osd) {
	s.say("the disk of %s is destroyed", o.id)
	s.wounded = true
	o.crash()
	harmed := o.disk.harmed
	o.disk, o.diskID, o.tailCut = newDisk(), fmt.Sprint("disk", s.next()), false
	o.disk.harmed = harmed
	s.declareLost(o)
	o.removed = len(s.present()) > max(4, s.shape.erasure.K+s.shape.erasure.M) && s.chance(0.5)
	s.monitor.change(func(d *osdmap.Draft) error {
		if o.removed {
			return d.RemoveOSD(o.id)
		}
		return d.ReplaceDisk(o.id, o.diskID)
	})
	s.lasting(o.start)
}

// orphan has a primary write what it cannot replicate, or can to only some members, and then fail.
func (s *storm) orphan(o *osd) {
	others := slices.DeleteFunc(s.everywhere(), func(p place) bool { return p == monitorPlace || p >= firstClientPlace || s.chance(0.2) })
	s.say("%s cannot reach %v", o.id, others)
	heal := s.partition([]place{o.place()}, others)
	for range 8 {
		s.work(s.clients[1+s.random.IntN(2)])
	}
	s.after(s.between(0, 400*time.Millisecond), func() {
		// A restart loses the messages that the primary would have resent, but not its log.
		restart := s.raging && s.chance(0.6)
		if restart {
			o.crash()
			o.start()
		} else if s.raging {
			s.crash(o)
		}
		heal()
		if restart && (s.hazard == transient || s.chance(0.3)) {
			s.ambush = o
		} else if restart {
			s.doomed = o
		}
	})
}

// halveActivation lets all members but one activate, and then leaves that one to carry on without them.
func (s *storm) halveActivation(primary *osd, id osdmap.PGID) {
	acting := osdmap.Members(s.monitor.current().Place(id).Acting)
	if len(acting) < 2 || !s.raging {
		return
	}
	spared := pick(s.world, slices.DeleteFunc(slices.Clone(acting), func(member osdmap.OSDID) bool { return member == primary.id }))
	heal := s.partition([]place{primary.place()}, []place{place(spared)})
	s.after(s.between(time.Millisecond, 10*time.Millisecond), func() {
		heal()
		for _, member := range acting {
			if member != spared && s.raging {
				s.crash(s.osds[member])
			}
		}
	})
}

// strand leaves a member with an entry but not its data, and keeps it away until another has gone on without it.
// The object is a new one and the client gives up, since any later write would supersede the entry.
func (s *storm) strand(*osd) {
	if s.hazard != transient || s.coded() {
		return
	}
	name, c := fmt.Sprint("stranded", s.next()), s.clients[1+s.random.IntN(2)]
	id := s.monitor.pool().PGOf(storedName(name).Hash)
	c.perform(name, action{verb: replace, text: "old"})
	s.after(50*time.Millisecond, func() {
		acting := s.monitor.current().Place(id).Acting
		if len(acting) < 3 || !s.raging || s.osds[acting[0]].readable(name) != "old" {
			return
		}
		primary, member, spared := s.osds[acting[0]], s.osds[acting[1]], s.osds[acting[2]]
		s.say("%s is to be stranded with an entry of %s", member.id, primary.id)
		heal := s.partition([]place{primary.place()}, []place{member.place(), spared.place()})
		write := c.perform(name, action{verb: replace, text: "new"})
		s.after(50*time.Millisecond, func() {
			if write.giveUp(); s.raging {
				primary.crash()
				primary.start()
			}
			heal()
			s.stranding = func(o *osd, activated osdmap.PGID) {
				if o == primary && activated == id {
					s.stranding = nil
					s.after(0, func() { s.leaveAlone(spared, primary, member) })
				}
			}
		})
	})
}

// leaveAlone keeps a primary's activation from one member, and then takes the others away for some seconds.
func (s *storm) leaveAlone(spared, primary, member *osd) {
	heal := s.partition([]place{primary.place()}, []place{spared.place()})
	s.after(20*time.Millisecond, func() {
		if heal(); !s.raging {
			return
		}
		for _, o := range []*osd{primary, member} {
			o.crash()
			s.monitor.suspect(o.id, 0)
			s.after(4*time.Second, o.start)
		}
		s.monitor.change(func(d *osdmap.Draft) error { return s.setPool(d, "min_size", 1) })
	})
}
