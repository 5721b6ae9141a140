package sim

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
	"shoal/pg"
)

// erasureShare is the share of storms that have an erasure pool.
var erasureShare = 0.3

// hazard is the worst that a storm may do.
type hazard int

const (
	// transient faults destroy nothing that was synced.
	transient hazard = iota
	// wipes also destroy disks: one at a time, and only while min_size leaves a copy or a shard to spare.
	wipes
	// recklessness has the operator declare OSDs lost that are not, and has reads fail. That gives up
	// acknowledged writes, so only the return to clean, identical copies is checked.
	recklessness
)

// storm is a run of random faults under random load.
type storm struct {
	*world
	hazard hazard
	names  []string
	raging bool
	cures  []func()
	// wounded is set from the loss of a disk until the cluster is clean again.
	wounded bool
	// salvaged holds the objects that the operator reverted to a divergent copy. Such a copy has writes in
	// it that the log does not, so their clients' resends repeat them.
	salvaged map[string]bool
	givenUp  map[string]int
	// ambush is a primary that may hold writes that no other member has.
	ambush *osd
	// doomed is one that will be destroyed just after it has passed such entries on, before their data.
	doomed *osd
	// stranding, if set, is told of each activation.
	stranding func(*osd, osdmap.PGID)
	snapshots []*snapshot
}

// runStorm plays one seed to its end.
func runStorm(seed uint64, log io.Writer) (w *world) {
	w = newWorld(seed)
	w.log = log
	s := &storm{world: w, hazard: pick(w, []hazard{transient, transient, transient, transient, transient, transient, wipes, wipes, wipes, recklessness})}
	s.salvaged, s.givenUp = map[string]bool{}, map[string]int{}
	s.prepare()
	s.rage(w.between(5*time.Second, 25*time.Second))
	s.calm()
	for _, e := range extensions {
		if e.check != nil && w.failure == nil {
			e.check(s)
		}
	}
	var unreadable []string
	if w.failure == nil {
		unreadable = w.checkDamage(s.names)
	}
	for _, name := range s.names {
		w.clients[0].perform(name, action{verb: readAll})
	}
	if w.settle(); w.failure == nil && s.hazard != recklessness {
		w.failure = w.history.check(func(name string) bool { return s.salvaged[name] })
	}
	for _, name := range s.names {
		if last := w.history[name][len(w.history[name])-1]; (last.observed.code == object.ErrIO) != slices.Contains(unreadable, name) {
			w.fail("the last read of %s gets %v, and the unreadable objects are %q", name, last.observed.code, unreadable)
		}
	}
	for _, name := range unreadable {
		w.clients[0].perform(name, action{verb: pick(w, []verb{remove, replace, truncate}), text: "anew"})
	}
	if w.settle(); w.failure == nil {
		w.checkCopies()
	}
	return w
}

func (s *storm) prepare() {
	w := s.world
	shape := shape{
		osds: 3 + w.random.IntN(4), pgs: 1 + w.random.IntN(4), size: 2 + w.random.IntN(2),
		logEntries: pick(w, []int{2, 4, 8, 16, 200}), keptMaps: pick(w, []int{1, 8, 500}),
		downOut: pick(w, []time.Duration{0, time.Second, 3 * time.Second}), jitter: true, encode: w.chance(0.2),
	}
	if w.chance(0.25) {
		shape.capacity = smallDisk
	}
	if w.chance(erasureShare) {
		s.anyErasure(&shape)
	}
	shape.minSize = s.anyMinSize(max(shape.erasure.K, 1), shape.size)
	w.say("hazard %d, %+v", s.hazard, shape)
	w.build(shape)
	w.monitor.set(osdmap.MaxBackfills, 1+w.random.IntN(2))
	// Some pools are made before any OSD is up.
	w.run(pick(w, []time.Duration{0, time.Second}))
	w.createPool()
	for index := range pick(w, []int{3, 8, 30}) {
		s.names = append(s.names, fmt.Sprint(pick(w, []string{ledgerPrefix, "object", "object"}), index))
	}
	for range 3 {
		w.addClient()
	}
	w.watch = s.notice
}

func (s *storm) anyMinSize(needed, size int) int {
	if s.hazard == wipes {
		needed++
	}
	return needed + s.random.IntN(size-needed+1)
}

func (s *storm) rage(duration time.Duration) {
	s.raging = true
	for _, c := range s.clients {
		s.whileRaging(s.between(20*time.Millisecond, 200*time.Millisecond), func() { s.work(c) })
	}
	s.whileRaging(s.between(200*time.Millisecond, 1500*time.Millisecond), func() {
		// A fault does most harm to writes in flight.
		for range s.random.IntN(8) {
			s.work(pick(s.world, s.clients))
		}
		s.after(s.between(0, 2*time.Millisecond), s.strike)
	})
	s.addTroubles()
	for _, e := range extensions {
		if e.rage != nil {
			e.rage(s)
		}
	}
	s.operate()
	s.run(duration)
	s.raging = false
}

func (s *storm) whileRaging(meanPause time.Duration, do func()) {
	s.after(s.between(0, 2*meanPause), func() {
		if s.raging {
			do()
			s.whileRaging(meanPause, do)
		}
	})
}

// work starts one operation. The first client only reads, so that stuck writes do not keep it from finding
// a primary that answers when it should not.
func (s *storm) work(c *client) {
	if c.outstanding >= 5 {
		return
	}
	name := pick(s.world, s.names)
	a := action{verb: verb(s.random.IntN(int(verbs))), text: fmt.Sprintf("<%d>", s.next()), offset: s.random.IntN(100), key: s.random.IntN(len(keyNames))}
	if c == s.clients[0] || s.chance(0.15) {
		a.verb = readAll
	} else if strings.HasPrefix(name, ledgerPrefix) {
		a.verb = appendText
	}
	o := c.perform(name, a)
	// Each operation of unknown outcome doubles the checker's work on its object.
	if a.verb != readAll && s.chance(0.3) {
		s.after(s.between(0, 300*time.Millisecond), func() {
			if s.givenUp[name] < 3 && o.giveUp() {
				s.say("client %d gives up on #%d", c.place, o.called)
				s.givenUp[name]++
			}
		})
	}
}

// notice sometimes strikes in the middle of a delicate step, which chance alone would seldom hit.
func (s *storm) notice(o *osd, event pg.Event) {
	s.checkBlame(o, event)
	for _, e := range extensions {
		if e.notice != nil {
			e.notice(s, o, event)
		}
	}
	if event.Mark == pg.MarkActivated && s.stranding != nil {
		s.stranding(o, event.PG)
	}
	if event.Mark == pg.MarkActivated && s.raging && (s.ambush == o || s.chance(0.01)) {
		s.ambush = nil
		s.after(0, func() { s.halveActivation(o, event.PG) })
	}
	if event.Mark == pg.MarkActivated && s.doomed == o {
		s.doomed = nil
		s.after(s.between(0, 3*time.Millisecond), func() {
			if s.raging && !o.removed {
				s.destroy(o)
			}
		})
	}
	switch event.Mark {
	case pg.MarkReverted:
		var name string
		var need, best object.Version
		if _, err := fmt.Sscanf(cloneSuffix.ReplaceAllString(event.Detail, ""), "%q from %d'%d to %d'%d", &name, &need.Epoch, &need.Counter, &best.Epoch, &best.Counter); err != nil {
			s.fail("cannot read %q: %w", event.Detail, err)
		}
		if need.Before(best) {
			s.salvaged[name] = true
			s.marks[markSalvaged]++
		}
	case pg.MarkActivated, pg.MarkBackfill, pg.MarkPartial, pg.MarkStaged, pg.MarkDiscarded, pg.MarkBackfilled, pg.MarkDamaged, pg.MarkLostCopied:
		if s.raging && s.chance(0.15/float64(s.monitor.pool().PGNum)) {
			s.after(s.between(0, 6*time.Millisecond), s.strike)
		}
	}
}

const markSalvaged pg.Mark = "reverted to a divergent copy"

// operate does what an operator would about unfound objects, if the storm can destroy their last copy.
func (s *storm) operate() {
	s.after(2*time.Second, s.operate)
	if s.wounded && s.monitor.allApartFrom(wire.Active|wire.Clean, wire.Inconsistent|wire.Scrubbing|wire.Deep|wire.Repair|wire.SnapTrim) {
		s.wounded = false
	}
	for _, id := range slices.SortedFunc(maps.Keys(s.monitor.stats), osdmap.PGID.Compare) {
		if s.monitor.stats[id].Unfound > 0 && s.hazard != transient {
			kind := wire.RevertUnfound
			if s.hazard == recklessness && s.chance(0.5) {
				kind = wire.DeleteUnfound
			}
			s.clients[0].command(id, wire.Command{Kind: kind}, func(*wire.Reply) {})
		}
	}
}

// calm ends every fault and waits for the cluster to heal.
func (s *storm) calm() {
	s.say("the storm ends")
	for _, cure := range s.cures {
		cure()
	}
	for _, o := range s.present() {
		o.disk.failRead = nil
		o.start()
		s.monitor.change(func(d *osdmap.Draft) error { return d.Reweight(o.id, crush.One) })
	}
	for _, setting := range []osdmap.Setting{osdmap.DownOutInterval, osdmap.ScrubInterval, osdmap.DeepScrubInterval} {
		s.monitor.set(setting, 0)
	}
	s.monitor.set(osdmap.ScrubAutoRepair, 1)
	// Without this the clients rely on Resume alone, which finds any that the PGs fail to send.
	if s.chance(0.5) {
		for _, c := range s.clients {
			c.retryEvery(5 * time.Second)
		}
	}
	s.run(time.Second)
	s.settle()
}

// lasting has a fault cured after a while, or when the storm ends.
func (s *storm) lasting(cure func()) {
	cured := false
	once := func() {
		if !cured {
			cured = true
			cure()
		}
	}
	s.cures = append(s.cures, once)
	s.after(s.between(0, pick(s.world, []time.Duration{50 * time.Millisecond, time.Second, 5 * time.Second})), once)
}

func (s *storm) present() []*osd {
	return slices.DeleteFunc(slices.Clone(s.osds), func(o *osd) bool { return o.removed })
}

func (s *storm) setPool(d *osdmap.Draft, key string, value int) error {
	return d.SetPool(poolName, key, strconv.Itoa(value))
}
