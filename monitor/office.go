package monitor

import (
	"context"
	"sync"
	"time"

	"shoal/cluster/gossip"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
	"shoal/cluster/wire"
	"shoal/monitor/internal/clusterlog"
	"shoal/monitor/internal/failure"
	"shoal/monitor/internal/state"
	"shoal/monitor/internal/stats"
)

// Bounds on what waits for the next epoch. Notices beyond theirs are dropped, and calls wait their turn.
const (
	maxNotices   = 4096
	maxProposals = 256
)

// office is one term as leader, with all that is forgotten when it ends.
type office struct {
	daemon *daemon
	term   uint64
	began  time.Time
	life   context.Context

	notices   chan *wire.Notice
	proposals chan *proposal
	wake      chan struct{}
	// trimChecked and refusedBoots belong to the goroutine that makes epochs.
	trimChecked  time.Time
	refusedBoots map[osdmap.OSDID]uint64

	// mu is taken through lock.
	mu       sync.Mutex
	history  *state.History
	table    *stats.Table
	judge    *failure.Judge
	renewals *renewals
	log      *clusterlog.Log
	// healthChecked is when health was last judged for the log.
	healthChecked time.Time
}

// standForOffice starts an office each time that Raft makes this monitor the leader.
func (d *daemon) standForOffice() {
	resign := func() {}
	for {
		select {
		case leads := <-d.member.Changes():
			resign()
			if leads {
				ctx, cancel := context.WithCancel(d.life)
				ended := make(chan struct{})
				resign = func() { cancel(); <-ended }
				d.workers.Go(func() {
					defer close(ended)
					d.lead(ctx)
				})
			}
		case <-d.life.Done():
			resign()
			return
		}
	}
}

func (d *daemon) lead(ctx context.Context) {
	term, err := d.takeOffice(ctx)
	for err != nil {
		d.logger.Debug("could not take office", "error", err)
		select {
		case <-time.After(failure.ReviewEvery):
			term, err = d.takeOffice(ctx)
		case <-ctx.Done():
			return
		}
	}
	if d.suspectsRecovery() {
		if d.askOSDs(ctx, true); ctx.Err() != nil {
			return
		}
	}
	history, now := d.machine.History(), time.Now()
	held := &office{
		daemon: d, term: term, began: now, life: ctx, history: history,
		notices: make(chan *wire.Notice, maxNotices), proposals: make(chan *proposal, maxProposals), wake: make(chan struct{}, 1),
		refusedBoots: map[osdmap.OSDID]uint64{}, table: stats.New(history.Map), judge: failure.New(history.Map, now),
		renewals: newRenewals(), log: clusterlog.New(term),
	}
	held.logEpochsLocked()
	held.log.Add(monclient.LogEntry{Time: wallclock.Now(), Level: monclient.LogInfo, Kind: monclient.LogLeader, Message: "mon." + d.initial.Name + " leads the monitors"})
	d.logger.Info("this monitor leads", "term", term, "epoch", history.Map.Epoch)
	d.office.Store(held)
	d.announce()

	for ticks := time.Tick(failure.ReviewEvery); ctx.Err() == nil; {
		select {
		case <-held.wake:
			held.makeEpoch()
		case <-ticks:
			held.makeEpoch()
			held.logHealth()
		case <-ctx.Done():
		}
	}
	d.office.Store(nil)
	d.announce()
	d.logger.Info("this monitor no longer leads", "term", term)
}

// takeOffice catches up with earlier leaders, and makes the cluster's first epoch if none of them did.
func (d *daemon) takeOffice(ctx context.Context) (uint64, error) {
	term, err := d.member.TakeOffice(ctx)
	base := d.machine.History().Map
	if err != nil || base.Epoch > 0 {
		return term, err
	}
	draft, err := d.initial.firstEpoch()
	if err != nil {
		return 0, err
	}
	command, err := state.Command(base, draft.Encode(wallclock.Now()), nil)
	if err != nil {
		return 0, err
	}
	return term, d.member.Commit(ctx, command)
}

// lock brings the statistics and the judge up to the newest map, which an OSD may have got and answered
// before its proposer has seen it committed. It returns the time, read under the lock so that it never runs back.
func (o *office) lock() time.Time {
	o.mu.Lock()
	now := time.Now()
	if history := o.daemon.machine.History(); history != o.history {
		o.history = history
		o.table.Advance(history.Map)
		o.judge.Advance(history.Map, now)
		o.logEpochsLocked()
		// The new map may call for another, as a lower quota does.
		signal(o.wake)
	}
	return now
}

func (o *office) takeNotice(notice *wire.Notice, mapFormat int) {
	now := o.lock()
	o.table.NoteFormat(notice.OSD, mapFormat)
	if notice.FromLiveOSD(o.history.Map) {
		o.judge.Heard(notice.OSD, now)
	}
	news := o.table.Add(notice, now, wallclock.Now())
	o.logEventsLocked(notice.OSD, news.Events)
	o.mu.Unlock()
	if news.Urgent {
		signal(o.wake)
	}

	if notice.Boot == nil && notice.Stopping == "" && !notice.UpThru && len(notice.Temps) == 0 {
		return
	}
	notice.Report, notice.Stopping = nil, plainCause(notice.Stopping)
	if notice.Boot != nil {
		notice.Boot.Path = plainCause(notice.Boot.Path)
	}
	o.queue(notice)
}

func (o *office) queue(notice *wire.Notice) {
	select {
	case o.notices <- notice:
		signal(o.wake)
	default:
	}
}

func (o *office) takeFailureReport(report gossip.FailureReport) {
	now := o.lock()
	defer o.mu.Unlock()
	if o.judge.Hear(report, now) {
		signal(o.wake)
	}
}
