package monitor

import (
	"context"
	"errors"
	"net"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/gossip"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
)

const (
	repeatReportsEvery = time.Second
	// probeTimeout is how long a handshake may take before the OSD is reported as hung.
	probeTimeout = 3 * time.Second
	// probeRetry covers the moment in which a dying process has closed its connections but not its listener.
	probeRetry = 20 * time.Millisecond
	maxDoubts  = 1024
)

// witness is this monitor's own evidence against OSDs, which it reports as an OSD would. It never probes on
// a schedule, only when an OSD's connection closes or someone accuses it. So a killed OSD is found in
// milliseconds even in an idle cluster, and a lone accuser gets a second opinion.
type witness struct {
	daemon   *daemon
	node     *gossip.Node
	gossiped chan struct{}
	doubts   chan osdmap.OSDID
	probed   chan gossip.FailureReport

	// These belong to run. probing says whether to probe again, because of a doubt that came meanwhile.
	probing  map[osdmap.OSDID]bool
	findings map[osdmap.OSDID]gossip.FailureReport
	reported map[osdmap.OSDID]gossip.FailureReport
}

func startWitness(d *daemon, address string) (_ *witness, err error) {
	w := &witness{
		daemon: d, gossiped: make(chan struct{}, 1), doubts: make(chan osdmap.OSDID, maxDoubts), probed: make(chan gossip.FailureReport),
		probing: map[osdmap.OSDID]bool{}, findings: map[osdmap.OSDID]gossip.FailureReport{},
	}
	changed := func(string, uint64) { signal(w.gossiped) }
	w.node, err = gossip.Start(gossip.Config{
		Name: "mon." + d.initial.Name, Instance: d.transport.Instance, Bind: address, Key: d.transport.Credential.GossipKey(),
		Logger: d.logger, OnAlive: changed, OnFailed: changed, OnReport: w.takeReport,
	})
	return w, err
}

func (w *witness) takeReport(report gossip.FailureReport) {
	if held := w.daemon.office.Load(); held != nil {
		held.takeFailureReport(report)
	}
	// Only an OSD's report prompts a probe, or the monitors would keep prompting each other.
	reporter, err := osdmap.ParseOSDID(report.Reporter)
	if err != nil || report.Withdrawn {
		return
	}
	w.doubt(osdmap.OSDID(report.Target))
	// Answers come to the reporter's own port, so an OSD whose port is cut off sees the others hang.
	if report.Reason == gossip.Hung {
		w.doubt(reporter)
	}
}

// doubt asks for an OSD to be probed. It never blocks.
func (w *witness) doubt(id osdmap.OSDID) {
	select {
	case w.doubts <- id:
	default:
	}
}

func (w *witness) run() {
	history := w.daemon.machine.History()
	w.node.SetPeers(gossipPeers(history.Map, w.daemon.monitors()))
	for ticks := time.Tick(repeatReportsEvery); ; {
		select {
		case <-history.Superseded:
			history = w.daemon.machine.History()
			w.node.SetPeers(gossipPeers(history.Map, w.daemon.monitors()))
		case id := <-w.doubts:
			w.startProbe(history.Map.OSD(id))
		case finding := <-w.probed:
			w.finishProbe(history.Map, finding)
		case <-w.gossiped:
			w.report(history.Map)
		case <-ticks:
			w.report(history.Map)
			for id := range w.findings {
				w.startProbe(history.Map.OSD(id))
			}
		case <-w.daemon.life.Done():
			return
		}
	}
}

// gossipPeers keeps an OSD that is down but may still run, so that gossip has healed by the time it boots.
func gossipPeers(current *osdmap.Map, monitors []osdmap.Monitor) map[string]string {
	peers := map[string]string{}
	for _, monitor := range monitors {
		peers["mon."+monitor.Name] = monitor.Gossip
	}
	for _, osd := range current.OSDs {
		if osd.Gossip != "" && !osd.Ended {
			peers[osd.ID.String()] = osd.Gossip
		}
	}
	return peers
}

// report sends all that holds now, and withdraws what no longer does.
func (w *witness) report(current *osdmap.Map) {
	holding := map[osdmap.OSDID]gossip.FailureReport{}
	for name, instance := range w.node.Failed() {
		id, err := osdmap.ParseOSDID(name)
		if osd := current.OSD(id); err == nil && osd.Up && osd.Instance == instance {
			holding[id] = gossip.FailureReport{Target: int32(id), TargetUpFrom: uint32(osd.UpFrom), Reason: gossip.Silent}
		}
	}
	for id, finding := range w.findings {
		if osd := current.OSD(id); osd.Up && uint32(osd.UpFrom) == finding.TargetUpFrom {
			holding[id] = finding
		} else {
			delete(w.findings, id)
		}
	}
	for id, earlier := range w.reported {
		if _, holds := holding[id]; !holds && current.IsUp(id) {
			earlier.Withdrawn = true
			w.node.Report(earlier)
		}
	}
	for _, report := range holding {
		w.node.Report(report)
	}
	w.reported = holding
}

func (w *witness) startProbe(osd osdmap.OSD) {
	if !osd.Up {
		return
	}
	_, busy := w.probing[osd.ID]
	if w.probing[osd.ID] = busy; busy {
		return
	}
	w.daemon.workers.Go(func() {
		finding := gossip.FailureReport{Target: int32(osd.ID), TargetUpFrom: uint32(osd.UpFrom), Reason: w.probe(osd)}
		select {
		case w.probed <- finding:
		case <-w.daemon.life.Done():
		}
	})
}

func (w *witness) finishProbe(current *osdmap.Map, finding gossip.FailureReport) {
	id := osdmap.OSDID(finding.Target)
	before, again := w.findings[id], w.probing[id]
	delete(w.probing, id)
	delete(w.findings, id)
	if finding.Reason != 0 {
		w.findings[id] = finding
	}
	if before != w.findings[id] {
		w.report(current)
	}
	if again && finding.Reason == 0 {
		w.startProbe(current.OSD(id))
	}
}

// probe returns what is wrong with an OSD's listener, or zero if nothing is known to be.
func (w *witness) probe(osd osdmap.OSD) gossip.Reason {
	for range 3 {
		start := time.Now()
		ctx, cancel := context.WithTimeout(w.daemon.life, probeTimeout)
		err := w.shakeHands(ctx, osd)
		cancel()
		switch {
		case err == nil:
			return 0
		case transport.IsRefused(err) || errors.Is(err, auth.ErrWrongPeer):
			return gossip.Refused
		// A timeout that is noticed late means that this monitor was the one not running.
		case errors.Is(err, context.DeadlineExceeded) && time.Since(start) < probeTimeout+probeTimeout/10:
			return gossip.Hung
		}
		select {
		case <-time.After(probeRetry):
		case <-w.daemon.life.Done():
			return 0
		}
	}
	return 0
}

func (w *witness) shakeHands(ctx context.Context, osd osdmap.OSD) error {
	conn, err := transport.Dial(ctx, osd.Addr, auth.Identity{Role: auth.OSD, Name: osd.ID.String()}, w.daemon.transport, deaf{})
	if err == nil {
		conn.Close()
	}
	return err
}

// reaches reports whether an OSD answers on both its ports. Any goroutine may call it.
func (w *witness) reaches(ctx context.Context, osd osdmap.OSD) bool {
	if instance, failed := w.node.Failed()[osd.ID.String()]; failed && instance == osd.Instance {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	// Gossip's word is not enough: a member that can only send passes for alive each time that it rejoins.
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", osd.Gossip)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return w.shakeHands(ctx, osd) == nil
}

// deaf handles a connection that is closed as soon as it is made.
type deaf struct{}

func (deaf) Frame(_ *transport.Conn, frame transport.Frame) {
	if frame.Payload != nil {
		frame.Payload.Release()
	}
}

func (deaf) Closed(*transport.Conn, error) {}
