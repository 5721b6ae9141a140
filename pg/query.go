package pg

import (
	"fmt"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
)

// These bound the unfound objects and the log entries that a query names.
const (
	maxUnfoundShown = 100
	maxEntriesShown = 20
)

func (p *PG) query() explain.Query {
	q := explain.Query{
		PG: p.id.String(), State: p.state().String(), Step: phaseNames[p.phase], Epoch: p.node.osdmap.Epoch,
		Up: append([]osdmap.OSDID{}, p.place.Up...), Acting: p.place.Acting, BlockedBy: append([]osdmap.OSDID{}, p.peering.blockedBy...),
		Info: p.describe(p.self(), p.log.Info, p.log.Missing), Peers: []explain.Info{}, PastIntervals: []explain.Interval{}, Choice: p.peering.choice,
		NumUnfound: len(p.recovery.unfound), Unfound: []string{}, UnfoundObjects: []explain.Object{}, MightHave: []osdmap.OSDID{}, TooFull: []osdmap.OSDID{},
		Scrubs: p.describeScrubs(), Transitions: p.describeTransitions(), Log: p.describeLog(),
	}
	for _, past := range p.log.Intervals.Past {
		q.PastIntervals = append(q.PastIntervals, explain.Interval{
			First: past.First, Last: past.Last, Up: past.Up, Acting: past.Acting, Primary: past.Acting[past.Lead], MayHaveWritten: past.MayHaveWritten,
		})
	}
	if p.claim.retryAt != 0 {
		q.TooFull = append(q.TooFull, p.claim.fullOSD)
	}
	infos := p.infos()
	for _, who := range sortedPeers(infos) {
		if m := p.member(who); m != nil && p.phase == active {
			q.Peers = append(q.Peers, p.describe(who, p.memberInfo(m, infos[who]), m.missing))
		} else if who != p.self() {
			q.Peers = append(q.Peers, p.describe(who, *infos[who], nil))
		}
	}
	for _, r := range sortedRecoveries(p.recovery.unfound)[:min(q.NumUnfound, maxUnfoundShown)] {
		q.Unfound, q.UnfoundObjects = append(q.Unfound, r.id.String()), append(q.UnfoundObjects, describeID(r.id))
	}
	if q.NumUnfound > 0 {
		q.MightHave = append(q.MightHave, p.unprobed()...)
	}
	return q
}

// memberInfo brings the info that a member gave in peering up to date with what we have sent it since.
func (p *PG) memberInfo(m *member, peered *pglog.Info) pglog.Info {
	info := p.log.Info
	if info.Tail.Before(peered.Tail) {
		info.Tail = peered.Tail
	}
	if p.started == 0 {
		info.Started = peered.Started
	}
	if m.backfill != nil && !m.backfill.done {
		info.Incomplete, info.LastBackfill = true, m.backfill.saved
	}
	return info
}

func (p *PG) describe(who peer, info pglog.Info, missing pglog.MissingSet) explain.Info {
	lastBackfill := "MAX"
	if info.Incomplete {
		if lastBackfill = "MIN"; info.LastBackfill != (pglog.ID{}) {
			lastBackfill = info.LastBackfill.String()
		}
	}
	return explain.Info{
		OSD: who.OSD, Shard: describeShard(who), LastUpdate: info.LastUpdate.String(), LastComplete: info.LastComplete(missing).String(), LogTail: info.Tail.String(),
		LastBackfill: lastBackfill, LastEpochStarted: info.Started, NumMissing: len(missing), NumObjects: info.Objects, NumBytes: info.Bytes,
		History: explain.History{
			EpochCreated: info.History.Created, LastEpochStarted: info.History.Started, LastEpochClean: info.History.Clean,
			SameIntervalSince: p.log.Intervals.Since, LastScrub: describeTime(info.History.Scrub.Time), LastDeepScrub: describeTime(info.History.DeepScrub.Time),
		},
	}
}

func describeShard(who peer) *osdmap.Shard {
	if who.Shard == osdmap.NoShard {
		return nil
	}
	return &who.Shard
}

func describeID(id pglog.ID) explain.Object {
	return explain.Object{Namespace: id.Namespace, Name: id.Name, Snap: id.Snap}
}

func describeTime(unixNanos int64) time.Time {
	if unixNanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, unixNanos).UTC()
}

func describeChoice(infos map[peer]*pglog.Info, authority peer) *explain.Choice {
	choice, best := &explain.Choice{Authority: authority.OSD}, infos[authority]
	for _, who := range sortedPeers(infos) {
		info, standing := infos[who], explain.Equal
		switch {
		case who == authority:
			standing = explain.Chosen
		case info.Incomplete || (info.Blank() && !best.Blank()):
			standing = explain.Partial
		case info.Started < best.Started:
			standing = explain.Outdated
		case best.LastUpdate.Before(info.LastUpdate):
			standing = explain.Ahead
		case info.LastUpdate != best.LastUpdate:
			standing = explain.Behind
		case info.Tail != best.Tail:
			standing = explain.Shorter
		}
		choice.Candidates = append(choice.Candidates, explain.Candidate{
			OSD: who.OSD, Shard: describeShard(who), LastUpdate: info.LastUpdate.String(), LastEpochStarted: info.Started, Standing: standing,
		})
	}
	return choice
}

func (p *PG) describeLog() []explain.LogEntry {
	described, head := []explain.LogEntry{}, p.log.Info.LastUpdate.Counter
	for _, entry := range p.log.Page(pglog.Version{Counter: head - min(head, maxEntriesShown)}) {
		line := explain.LogEntry{
			Version: entry.Version.String(), Prior: entry.Prior.String(), Op: "modify", Object: describeID(entry.Object),
			Size: entry.Size, Modified: describeTime(entry.Modified),
		}
		switch {
		case entry.LostAfter != nil && entry.Deleted:
			line.Op = "lost_delete"
		case entry.LostAfter != nil:
			line.Op = "lost_revert"
		case entry.Deleted:
			line.Op = "delete"
		case entry.Prior.IsZero():
			line.Op = "create"
		}
		if entry.Origin != nil {
			line.Request = fmt.Sprintf("%x:%d", entry.Origin.Client, entry.Origin.ID)
		}
		described = append(described, line)
	}
	return described
}

func describeStamp(stamp pglog.Stamp) explain.Scrub {
	return explain.Scrub{Count: stamp.Count, Wanted: stamp.Wanted, Ended: describeTime(stamp.Time), Objects: stamp.Objects, Repaired: stamp.Repaired}
}

func (p *PG) describeScrubs() explain.Scrubs {
	history := &p.log.Info.History
	scrubs := explain.Scrubs{
		State: p.state().String(), Scrub: describeStamp(history.Scrub), Deep: describeStamp(history.DeepScrub), Repair: describeStamp(history.Repair),
		Inconsistent: []explain.Damage{}, Unlisted: history.Damage.Unlisted, Repaired: []explain.Damage{},
	}
	if run := p.scrub.run; run != nil {
		scrubs.Running, scrubs.Checked = true, run.checked
	} else if _, ordered := p.wantedScrub(); ordered {
		scrubs.Blocked = p.scrubBlocker()
	}
	for _, found := range history.Damage.Findings {
		scrubs.Inconsistent = append(scrubs.Inconsistent, describeFinding(found))
	}
	for _, was := range p.repairs {
		scrubs.Repaired = append(scrubs.Repaired, describeFinding(was))
	}
	return scrubs
}
