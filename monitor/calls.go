package monitor

import (
	"encoding/json"
	"fmt"
	"syscall"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/stats"
)

// gatherFor is how long a new leader puts off questions about space while OSDs have yet to report to it.
// Answering at once would show a mount as full.
const gatherFor = 2 * time.Second

var retryAnswer = monclient.Answer{Refusal: monclient.RefusalRetry}

// answer carries out a call. Every member of the cluster may read.
func (o *office) answer(peer auth.Identity, call monclient.Call, payload string) (monclient.Answer, []byte) {
	switch call.Verb {
	case monclient.VerbMap, monclient.VerbStatus, monclient.VerbPGStats, monclient.VerbOSDUsage, monclient.VerbPoolUsage:
		if o.daemon.member.Confirm(o.life, o.term) != nil {
			return retryAnswer, nil
		}
		if call.Verb == monclient.VerbMap {
			return o.readMap(call.Epoch)
		}
		report, answer := o.report(call, localFree(o.daemon.dir))
		body, err := json.Marshal(report)
		if err != nil {
			return refusal(err), nil
		}
		return answer, body
	}
	ownExit := call.Verb == monclient.VerbReportExit && isOSD(peer, call.OSD)
	if peer.Role != auth.Admin && !ownExit {
		reason := fmt.Sprintf("permission denied: %.64q needs an admin credential, and this is %s", call.Verb, peer)
		return monclient.Answer{Refusal: monclient.RefusalDenied, Reason: reason}, nil
	}
	return o.propose(call, payload), nil
}

func (o *office) propose(call monclient.Call, payload string) monclient.Answer {
	change, err := changeFor(call, payload)
	if err != nil {
		return refusal(err)
	}
	waiting := &proposal{call: call, change: change, done: make(chan monclient.Answer, 1)}
	for queue := o.proposals; ; queue = nil {
		select {
		case queue <- waiting:
			signal(o.wake)
		case answer := <-waiting.done:
			return answer
		case <-o.life.Done():
			return retryAnswer
		}
	}
}

func (o *office) readMap(epoch osdmap.Epoch) (monclient.Answer, []byte) {
	history := o.daemon.machine.History()
	if epoch == 0 {
		epoch = history.Map.Epoch
	}
	wanted, err := history.At(epoch)
	if err != nil {
		return monclient.Answer{Refusal: monclient.RefusalNotFound, Reason: err.Error()}, nil
	}
	return monclient.Answer{Epoch: epoch}, wanted.Encode()
}

func (o *office) report(call monclient.Call, free uint64) (any, monclient.Answer) {
	now := o.lock()
	defer o.mu.Unlock()
	current := o.history.Map
	answer := monclient.Answer{Epoch: current.Epoch}
	switch {
	case call.Verb == monclient.VerbStatus:
		return o.table.Status(stats.Surroundings{
			Now: now, Leader: o.daemon.initial.Name, InQuorum: o.daemon.member.InQuorum, Oldest: o.history.Oldest(), LocalFree: free,
			BootDelay: func(id osdmap.OSDID) time.Duration { return o.judge.BootDelay(id, current.OSD(id).Instance, now) },
		}), answer
	case call.Verb == monclient.VerbPGStats:
		return o.table.PGStats(call.From, now), answer
	case now.Sub(o.began) < gatherFor && !o.table.Complete():
		return nil, retryAnswer
	case call.Verb == monclient.VerbOSDUsage:
		return o.table.OSDUsage(free), answer
	}
	usage, found := o.table.PoolUsage(call.Pool.ID, free)
	if !found {
		answer.Refusal, answer.Reason = monclient.RefusalNotFound, fmt.Sprintf("there is no pool with id %d", call.Pool.ID)
	}
	return usage, answer
}

// localFree returns the free bytes of the file system that holds dir, or zero if it does not say.
func localFree(dir string) uint64 {
	var space syscall.Statfs_t
	if syscall.Statfs(dir, &space) != nil {
		return 0
	}
	return space.Bavail * uint64(space.Bsize)
}
