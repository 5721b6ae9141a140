package monitor

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wallclock"
	"shoal/cluster/wire"
	"shoal/monitor/internal/state"
)

const (
	// An epoch is made for the floor alone if it frees trimWorth maps, which is looked into every trimEvery.
	trimWorth = 2 * state.WholeEvery
	trimEvery = time.Second
	// maxIncremental leaves room for the rest of a batch in one frame.
	maxIncremental = transport.MaxHeader - 2*wire.MapBytesPerMessage
)

var errUnfit = errors.New("the change cannot be made")

// proposal is a call that changes the map, waiting for its epoch.
type proposal struct {
	call monclient.Call
	// by names the caller in the epoch's causes, unless it is empty.
	by     string
	change change
	answer monclient.Answer
	done   chan monclient.Answer
}

// makeEpoch puts all that is waiting into one epoch. What arrives while that is being committed shares the
// next, so a busy leader batches and an idle one adds no delay.
func (o *office) makeEpoch() {
	dated := o.daemon.datedClient()
	now := o.lock()
	o.table.NoteDatedClient(dated)
	history := o.history
	base, draft := history.Map, history.Map.Draft()
	o.addNoticesLocked(draft, now)
	for _, verdict := range o.judge.Review(now, o.daemon.member.InQuorum) {
		draft.MarkDown(verdict.OSD, verdict.UpFrom, verdict.Cause)
	}
	draft.MarkOutOverdue(func(id osdmap.OSDID) time.Duration { return o.judge.DownFor(id, now) })
	o.table.Decide(draft)
	for _, duty := range duties {
		duty(o, draft, now)
	}
	o.table.Steer(draft, now)
	o.mu.Unlock()
	proposals, receipts := o.addProposals(base, draft)

	var err error
	holdsIn := base.Epoch
	switch {
	case draft.Changed() || o.worthTrimming(history, now):
		holdsIn++
		err = o.commit(base, draft, receipts)
	case len(proposals) > 0:
		// "Already so" and "no such pool" are only true of the newest map.
		err = o.daemon.member.Confirm(o.life, o.term)
	}
	for _, waiting := range proposals {
		switch {
		case errors.Is(err, errUnfit):
			waiting.answer = refusal(err)
		case err != nil:
			waiting.answer = retryAnswer
		case waiting.answer.Epoch == 0:
			waiting.answer.Epoch = holdsIn
		}
		waiting.done <- waiting.answer
	}
}

func (o *office) addNoticesLocked(draft *osdmap.Draft, now time.Time) {
	for range len(o.notices) {
		notice := <-o.notices
		if notice.Boot != nil && !o.admitLocked(notice, now) {
			continue
		}
		// The OSD repeats a refused boot for as long as it runs; once in the log is enough.
		if err := notice.ApplyTo(o.history.Map, draft); err != nil && o.refusedBoots[notice.OSD] != notice.Instance {
			o.refusedBoots[notice.OSD] = notice.Instance
			o.daemon.logger.Warn("refused to mark an OSD up", "error", err)
		}
	}
}

// admitLocked reports whether a boot may go ahead. One that waits for a probe is weighed again if that succeeds.
func (o *office) admitLocked(boot *wire.Notice, now time.Time) bool {
	admit, probe := o.judge.AskToBoot(boot.OSD, boot.Boot.Instance, now)
	if probe {
		osd := o.history.Map.OSD(boot.OSD)
		o.daemon.workers.Go(func() {
			answered := o.daemon.witness.reaches(o.life, osd)
			now := o.lock()
			defer o.mu.Unlock()
			if o.judge.Probed(osd.ID, osd.UpFrom, answered, now); answered {
				o.queue(boot)
			}
		})
	}
	return admit
}

// addProposals applies each waiting call, unless an earlier attempt at it has been applied.
func (o *office) addProposals(base *osdmap.Map, draft *osdmap.Draft) (proposals []*proposal, receipts []state.Receipt) {
	for range len(o.proposals) {
		next := <-o.proposals
		draft.By(next.by)
		twin := slices.IndexFunc(proposals, func(other *proposal) bool { return other.call.ID == next.call.ID })
		if receipt, done := o.daemon.machine.Receipt(next.call.ID); done {
			next.answer = monclient.Answer{Epoch: receipt.Epoch, OSD: receipt.OSD, Pool: receipt.Pool, Snap: receipt.Snap}
		} else if twin >= 0 {
			next.answer = proposals[twin].answer
		} else if err := next.change(base, draft, &next.answer); err != nil {
			refused := refusal(err)
			next.answer.Refusal, next.answer.Reason = refused.Refusal, refused.Reason
		} else {
			receipts = append(receipts, state.Receipt{Call: next.call.ID, Epoch: base.Epoch + 1, OSD: next.answer.OSD, Pool: next.answer.Pool, Snap: next.answer.Snap})
		}
		proposals = append(proposals, next)
	}
	draft.By("")
	return proposals, receipts
}

func (o *office) raiseFloor(draft *osdmap.Draft) {
	o.lock()
	defer o.mu.Unlock()
	draft.RaiseFloor(o.table.CleanAt, o.table.Seen)
}

func (o *office) worthTrimming(history *state.History, now time.Time) bool {
	base, enough := history.Map, history.Oldest()+trimWorth
	if base.Epoch < enough+osdmap.Epoch(base.Count(osdmap.MinMapEpochs)) || now.Sub(o.trimChecked) < trimEvery {
		return false
	}
	o.trimChecked = now
	trial := base.Draft()
	o.raiseFloor(trial)
	next, err := base.Apply(trial.Encode(now))
	return err == nil && next.OldestNeeded() >= enough
}

func (o *office) commit(base *osdmap.Map, draft *osdmap.Draft, receipts []state.Receipt) error {
	o.raiseFloor(draft)
	logger, incremental := o.daemon.logger, draft.Encode(wallclock.Now())
	command, err := state.Command(base, incremental, receipts)
	if err == nil && len(incremental) > maxIncremental {
		err = fmt.Errorf("it takes %d bytes, and one epoch holds %d", len(incremental), maxIncremental)
	}
	if err != nil {
		logger.Error("an epoch could not be made", "epoch", base.Epoch+1, "error", err)
		return fmt.Errorf("%w: %w", errUnfit, err)
	}
	if err := o.daemon.member.Commit(o.life, command); err != nil {
		logger.Info("an epoch was not seen to commit", "epoch", base.Epoch+1, "error", err)
		return err
	}
	made, err := osdmap.DecodeIncremental(incremental)
	if err == nil {
		logger.Info("new map", "epoch", made.Header.Epoch, "causes", made.Causes)
	}
	return err
}
