package osd

import (
	"time"

	"shoal/cluster/gossip"
	"shoal/cluster/osdmap"
	"shoal/pg"
)

// reportEvery is how often a failure report is repeated while it holds.
const reportEvery = time.Second

// suspect has the evidence looked at now.
func (d *daemon) suspect() {
	select {
	case d.suspicion <- struct{}{}:
	default:
	}
}

// reportFailures tells the monitors of OSDs that the map shows up and that seem not to be. They decide.
func (d *daemon) reportFailures() {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	var standing map[osdmap.OSDID]gossip.FailureReport
	for {
		select {
		case <-d.life.Done():
			return
		case <-ticker.C:
		case <-d.suspicion:
		}
		reports := d.evidence()
		for id, report := range standing {
			if _, holds := reports[id]; !holds {
				report.Withdrawn = true
				d.gossip.Report(report)
			}
		}
		for id, report := range reports {
			if standing[id] != report {
				d.Logger.Warn("reporting an OSD as failed", "osd", id, "reason", report.Reason)
			}
			d.gossip.Report(report)
		}
		standing = reports
	}
}

func (d *daemon) evidence() map[osdmap.OSDID]gossip.FailureReport {
	reports := map[osdmap.OSDID]gossip.FailureReport{}
	silent := d.gossip.Failed()
	d.event(func(now pg.Time) {
		if !d.node.Up() {
			return
		}
		m := d.node.Map()
		accuse := func(id osdmap.OSDID, reason gossip.Reason) {
			reports[id] = gossip.FailureReport{Target: int32(id), TargetUpFrom: uint32(m.OSD(id).UpFrom), Reason: reason}
		}
		for _, id := range d.node.Hung(now) {
			accuse(id, gossip.Hung)
		}
		for name, instance := range silent {
			if id, err := osdmap.ParseOSDID(name); err == nil && m.IsUp(id) && m.OSD(id).Instance == instance {
				accuse(id, gossip.Silent)
			}
		}
		for id, p := range d.peers {
			if p.refused {
				accuse(id, gossip.Refused)
			}
		}
	})
	return reports
}
