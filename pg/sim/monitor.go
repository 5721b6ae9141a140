package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const (
	cluster  = "simulated"
	poolName = "pool"
	poolID   = osdmap.PoolID(1)
)

// monitor stands for the whole quorum. Raft and the weighing of failure reports are not simulated; the
// rules that turn decisions into maps are the real ones.
type monitor struct {
	world *world
	// maps and incrementals are indexed by epoch. Subscribers get none from before oldest.
	maps         []*osdmap.Map
	incrementals [][]byte
	oldest       osdmap.Epoch

	draft       *osdmap.Draft
	subscribers []*subscription

	seen      map[osdmap.OSDID]osdmap.Epoch
	reports   map[osdmap.OSDID]*wire.Report
	stats     map[osdmap.PGID]reported
	downSince map[osdmap.OSDID]time.Duration
	counts    pgCounts
	// onEpoch, if set, sees each new map with its causes.
	onEpoch func(m *osdmap.Map, causes string)
}

type reported struct {
	wire.PGStat
	epoch osdmap.Epoch
}

// subscription is a party's standing connection to the monitor.
type subscription struct {
	place     place
	history   bool
	alive     func() bool
	have      func() osdmap.Epoch
	take      func(*wire.Maps)
	connected func()

	conn *conn
	sent osdmap.Epoch
}

func newMonitor(w *world) *monitor {
	m := &monitor{
		world: w, maps: []*osdmap.Map{osdmap.Empty(cluster)}, incrementals: [][]byte{nil},
		reports: map[osdmap.OSDID]*wire.Report{},
		seen:    map[osdmap.OSDID]osdmap.Epoch{}, stats: map[osdmap.PGID]reported{}, downSince: map[osdmap.OSDID]time.Duration{},
	}
	m.counts.merged, m.counts.reshapedAt = map[mergeOf]string{}, map[osdmap.OSDID]time.Duration{}
	m.set(osdmap.MinLogEntries, w.shape.logEntries)
	m.set(osdmap.MaxLogEntries, 2*w.shape.logEntries)
	m.set(osdmap.MinMapEpochs, w.shape.keptMaps)
	m.set(osdmap.DownOutInterval, w.shape.downOut)
	m.tick()
	return m
}

func (m *monitor) current() *osdmap.Map { return m.maps[len(m.maps)-1] }

// known spares a run the decoding of maps, unless it is one that encodes everything.
func (m *monitor) known() func(osdmap.Epoch) *osdmap.Map {
	if m.world.shape.encode {
		return nil
	}
	return func(epoch osdmap.Epoch) *osdmap.Map { return m.maps[epoch] }
}

func (m *monitor) pool() *osdmap.Pool { return m.current().Pool(poolID) }

func (m *monitor) set(setting osdmap.Setting, value any) {
	m.change(func(d *osdmap.Draft) error { return d.Set(setting.Name, fmt.Sprint(value)) })
}

// propose adds to the next epoch, which is committed a little later.
func (m *monitor) propose(change func(*osdmap.Draft) error) {
	if m.draft == nil {
		draft := m.current().Draft()
		m.draft = draft
		m.world.after(m.world.delay(3*time.Millisecond), func() {
			if m.draft == draft {
				m.commit()
			}
		})
	}
	if err := change(m.draft); err != nil {
		m.world.fail("the monitor refused a change: %w", err)
	}
}

// change makes an epoch at once.
func (m *monitor) change(change func(*osdmap.Draft) error) {
	m.commit()
	m.propose(change)
	m.commit()
}

func (m *monitor) commit() {
	draft, w := m.draft, m.world
	if m.draft = nil; draft == nil || !draft.Changed() {
		return
	}
	draft.RaiseFloor(func(pg osdmap.PGID) osdmap.Epoch { return m.stats[pg].CleanAt }, func(id osdmap.OSDID) osdmap.Epoch { return m.seen[id] })
	encoded := draft.Encode(time.Unix(0, int64(w.now)))
	next, err := m.current().Apply(encoded)
	if err != nil {
		w.fail("the monitor cannot apply its own change: %w", err)
		return
	}
	m.notePGCounts(m.current(), next)
	m.maps, m.incrementals, m.oldest = append(m.maps, next), append(m.incrementals, encoded), max(m.oldest, next.OldestNeeded())
	for _, osd := range next.OSDs {
		if osd.DownAt == next.Epoch {
			m.downSince[osd.ID] = w.now
		}
	}
	if w.log != nil || m.onEpoch != nil {
		change, _ := osdmap.DecodeIncremental(encoded)
		causes := strings.Join(change.Causes, "; ")
		if w.say("epoch %d (floor %d): %s", next.Epoch, next.Floor, causes); m.onEpoch != nil {
			m.onEpoch(next, causes)
		}
	}
	for _, s := range m.subscribers {
		m.feed(s)
	}
}

func (m *monitor) subscribe(s *subscription) {
	w := m.world
	w.dial(func() bool {
		if !s.alive() || !w.network.reachable(s.place, monitorPlace) {
			return !s.alive()
		}
		s.conn = w.connect(s.place, monitorPlace, func() {
			m.subscribers = slices.DeleteFunc(m.subscribers, func(other *subscription) bool { return other == s })
			m.subscribe(s)
		})
		m.subscribers, s.sent = append(m.subscribers, s), s.have()
		s.connected()
		m.feed(s)
		return true
	})
}

// feed sends a subscriber what it lacks, and at least the number of the newest epoch.
func (m *monitor) feed(s *subscription) {
	newest := m.current().Epoch
	for more := true; more; more = s.sent < newest {
		message := &wire.Maps{Newest: newest, Known: m.known()}
		if s.sent < m.oldest {
			if s.sent = newest; s.history {
				s.sent = m.oldest
			}
			message.Whole = m.maps[s.sent].Encode()
		}
		last := min(newest, s.sent+16)
		message.First, message.Incrementals, s.sent = s.sent+1, m.incrementals[s.sent+1:last+1], last
		s.conn.send(s.place, func() { s.take(message) })
	}
}

func (m *monitor) take(notice *wire.Notice) {
	if notice.Report == nil {
		// A refused boot is one from a disk that has since been replaced or removed.
		m.propose(func(d *osdmap.Draft) error {
			_ = notice.ApplyTo(m.current(), d)
			return nil
		})
		return
	}
	if !notice.FromLiveOSD(m.current()) {
		return
	}
	m.seen[notice.OSD], m.reports[notice.OSD] = max(m.seen[notice.OSD], notice.Epoch), notice.Report
	for _, stat := range notice.Report.PGs {
		if known := m.stats[stat.PG]; notice.Epoch >= known.epoch && m.current().HasPG(stat.PG) {
			stat.CleanAt = max(stat.CleanAt, known.CleanAt)
			m.stats[stat.PG] = reported{stat, notice.Epoch}
		}
	}
	m.stepPGCounts()
}

func (m *monitor) tick() {
	m.world.after(500*time.Millisecond, func() {
		m.propose(func(d *osdmap.Draft) error {
			d.MarkOutOverdue(func(id osdmap.OSDID) time.Duration { return m.world.now - m.downSince[id] })
			return nil
		})
		m.stepPGCounts()
		m.tick()
	})
}

// suspect marks the OSD's present life down after a while, whether or not it deserves it by then.
func (m *monitor) suspect(id osdmap.OSDID, delay time.Duration) {
	upFrom := m.current().OSD(id).UpFrom
	m.world.after(delay, func() {
		m.propose(func(d *osdmap.Draft) error {
			d.MarkDown(id, upFrom, "its peers report it")
			return nil
		})
	})
}

// all reports whether every PG has been reported, in the newest epoch, to be in a state.
func (m *monitor) all(state wire.PGState) bool { return m.allApartFrom(state, 0) }

func (m *monitor) allApartFrom(state, ignored wire.PGState) bool {
	for pg := range m.current().PGs() {
		if stat := m.stats[pg]; stat.epoch != m.current().Epoch || stat.State&^ignored != state {
			return false
		}
	}
	return true
}
