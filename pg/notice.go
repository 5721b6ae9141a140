package pg

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
)

// monitorState is what a node has heard from the monitors and still has to tell them.
type monitorState struct {
	// newest is the newest epoch that they are known to have.
	newest osdmap.Epoch
	// bootEpoch and upThruEpoch are the epochs of the last such requests. A retry clears them.
	bootEpoch, upThruEpoch osdmap.Epoch
	retriedAt, askedPeerAt Time

	// These go out together at the end of the event.
	upThru bool
	temps  []osdmap.Temp

	report     wire.Report
	reportDue  bool
	reportedAt Time
	events     []timedEvent
	announced  uint64
}

func (n *Node) tell(notice wire.Notice) {
	notice.OSD, notice.Instance, notice.Epoch = n.ID, n.Boot.Instance, n.osdmap.Epoch
	n.Host.Tell(&notice)
}

// boot asks to be marked up, but only with every map in hand, so that catching up never holds up a client.
func (n *Node) boot() {
	if n.Up() || n.monitor.newest == 0 || n.osdmap.Epoch < n.monitor.newest || n.monitor.bootEpoch == n.osdmap.Epoch {
		return
	}
	switch self := n.osdmap.OSD(n.ID); {
	case !self.Exists():
		disk.Check(fmt.Errorf("the cluster has no %s: it has been removed", n.ID))
	case self.Disk != n.Boot.Disk:
		disk.Check(fmt.Errorf("this disk is no longer %s: disk %s has replaced it", n.ID, self.Disk))
	}
	n.monitor.bootEpoch = n.osdmap.Epoch
	n.tell(wire.Notice{Boot: &n.Boot})
}

// Stop ends the node and returns the notice that says so. Since it answers no more reads, new primaries
// need not wait for its leases.
func (n *Node) Stop(cause string) *wire.Notice {
	if n.err == nil {
		n.err = ErrStopped
	}
	return &wire.Notice{OSD: n.ID, Instance: n.Boot.Instance, Epoch: n.osdmap.Epoch, Stopping: cause}
}

func (n *Node) wantUpThru(since osdmap.Epoch) {
	if n.monitor.upThruEpoch < since {
		n.monitor.upThru, n.monitor.upThruEpoch = true, n.osdmap.Epoch
	}
}

func (n *Node) flushNotice() {
	if n.monitor.upThru || len(n.monitor.temps) > 0 {
		n.tell(wire.Notice{UpThru: n.monitor.upThru, Temps: n.monitor.temps})
		n.monitor.upThru, n.monitor.temps = false, nil
	}
}

// MonitorConnected says that there is a new connection to the lead monitor, which may have heard nothing.
func (n *Node) MonitorConnected(now Time) {
	n.handle(now, func() {
		n.retryNotices()
		n.monitor.reportDue = true
	})
}

func (n *Node) retryNotices() {
	n.monitor.retriedAt, n.monitor.bootEpoch, n.monitor.upThruEpoch = n.now, 0, 0
	n.boot()
	for _, p := range n.ordered {
		p.repeatWishes()
	}
}

func (n *Node) tickMonitor() {
	if n.now-n.monitor.retriedAt >= retryInterval {
		n.retryNotices()
	}
	interval := wire.ReportInterval*time.Second - TickInterval
	if !n.localSlots.Idle() {
		interval /= 4
	}
	u := n.usage()
	if n.Up() && n.fullness(u) != n.osdmap.OSD(n.ID).Fullness {
		interval = 2 * TickInterval
	}
	if !n.Up() || (!n.monitor.reportDue && n.now-n.monitor.reportedAt < interval) {
		return
	}
	n.monitor.reportDue, n.monitor.reportedAt = false, n.now
	report := n.monitor.report
	report.Full, report.Clock = n.countsAsFull(u), n.wallClock().UnixNano()
	for _, event := range n.monitor.events {
		report.Events = append(report.Events, event.Event)
	}
	n.monitor.events = slices.DeleteFunc(n.monitor.events, func(event timedEvent) bool { return n.now-event.at >= eventLife })
	for _, p := range n.ordered {
		if p.leads() {
			report.PGs = append(report.PGs, p.stat())
		}
	}
	n.tell(wire.Notice{Report: &report})
}

const (
	// An event goes out with every report for eventLife. Past maxEvents, new ones reach only the OSD's own log.
	eventLife = 10 * time.Second
	maxEvents = 64
)

type timedEvent struct {
	wire.Event
	at Time
}

// announce traces a step, and has it put in the cluster log.
func (p *PG) announce(level slog.Level, mark Mark, format string, args ...any) {
	p.trace(mark, format, args...)
	room := maxEvents
	if level == slog.LevelInfo {
		// Good news must not crowd out bad.
		room /= 2
	}
	if m := &p.node.monitor; len(m.events) < room {
		m.announced, m.reportDue = m.announced+1, true
		text := fmt.Sprintf("pg %s: %s", p.id, fmt.Sprintf(format, args...))
		m.events = append(m.events, timedEvent{wire.Event{Seq: m.announced, PG: p.id, Level: level, Text: text}, p.node.now})
	}
}
