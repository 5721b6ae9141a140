package pg

import (
	"slices"
	"time"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
)

// doubtWait is how long peering waits for a better witness than one whose journal had a torn tail.
const doubtWait = 10 * time.Second

// phase is how far a primary has come in its interval.
type phase int

const (
	flushing phase = iota
	gettingInfo
	down
	awaitingWitness
	incomplete
	awaitingTemp
	gettingLog
	awaitingUpThru
	awaitingLeases
	activating
	// active includes `peered`, in which term.started is zero.
	active
)

var phaseNames = [...]string{
	"Flush", "GetInfo", "Down", "WaitWitness", "Incomplete", "WaitActingChange", "GetLog", "WaitUpThru", "WaitLeases",
	"Activating", "Active",
}

// peering is what a primary has learnt on its way to activation.
type peering struct {
	// asked holds each instance that has been queried or has spoken, and then its answer.
	asked     map[peer]*answer
	blockedBy []osdmap.OSDID
	// logFrom is the answer of the OSD that owes us a page of its log.
	logFrom *answer
	// merging is set while a page is on its way to the disk.
	merging bool
	// leasesEnd is when every lease granted by those who answered has run out.
	leasesEnd Time
	wakeAt    Time
	// choice is for the operator. It stands once we have merged some of the chosen log, and so look as good.
	choice *explain.Choice
	merged bool
}

type answer struct {
	// upFrom is the life that was asked. An OSD that restarts is asked again.
	upFrom osdmap.Epoch
	info   *pglog.Info
}

func (p *PG) beginPeering() {
	p.began = p.node.now
	p.peering = peering{asked: map[peer]*answer{}, leasesEnd: p.granted}
	p.showState()
	// Peering reads the log, so what the last interval wrote has to reach the store first. The others are
	// asked meanwhile.
	p.askForInfos(p.priors())
	p.afterSync(func() {
		p.phase = gettingInfo
		p.advancePeering()
	})
}

func (p *PG) priors() []interval.Prior {
	return p.log.Intervals.Priors(p.node.osdmap, p.log.Info.History.Started)
}

// advancePeering goes as far as what is known allows. It starts from the top after every answer and every
// map, so there is no step to undo when either changes the picture.
func (p *PG) advancePeering() {
	if p.phase == flushing || p.phase >= activating || p.peering.merging {
		return
	}
	was := p.phase
	p.peering.wakeAt, p.peering.blockedBy = 0, nil
	if p.phase = p.nextPhase(); p.phase != was {
		switch p.phase {
		case down:
			p.trace(MarkBlocked, "waiting for %v, which may have taken writes", p.peering.blockedBy)
		case awaitingWitness:
			p.trace(MarkDoubt, "waiting a little for %v", p.peering.blockedBy)
		case incomplete:
			p.trace(MarkIncomplete, "no whole copy took part in epoch %d or later", p.log.Info.History.Started)
		case awaitingLeases:
			p.trace(MarkLeaseWait, "an earlier primary may still be answering reads")
		}
	}
	p.showState()
}

func (p *PG) nextPhase() phase {
	priors := p.priors()
	if p.peering.blockedBy = p.askForInfos(priors); len(p.peering.blockedBy) > 0 {
		return gettingInfo
	}
	if p.peering.blockedBy = interval.BlockedBy(priors, p.pool.Needed()); len(p.peering.blockedBy) > 0 {
		return down
	}
	infos := p.infos()
	if p.peering.blockedBy = betterWitnesses(priors, infos, p.pool.Needed()); len(p.peering.blockedBy) > 0 && p.waitUntil(p.began+doubtWait) {
		return awaitingWitness
	}
	p.peering.blockedBy = nil
	authority, found := p.chooseAuthority(infos)
	if !found {
		return incomplete
	}
	if !p.peering.merged {
		p.peering.choice = describeChoice(infos, authority)
	}
	if !p.settleActing(p.backend.chooseActing(infos, authority)) {
		return awaitingTemp
	}
	if p.log.Info.LastUpdate != infos[authority].LastUpdate {
		p.askForLog(authority)
		return gettingLog
	}
	if p.node.osdmap.OSD(p.node.ID).UpThru < p.log.Intervals.Since {
		p.node.wantUpThru(p.log.Intervals.Since)
		return awaitingUpThru
	}
	if p.waitUntil(p.earlierLeasesEnd(priors)) {
		return awaitingLeases
	}
	p.activate(infos)
	return activating
}

// waitUntil reports whether a time is still to come, and has peering run again then.
func (p *PG) waitUntil(deadline Time) bool {
	if p.node.now >= deadline {
		return false
	}
	p.peering.wakeAt = deadline
	return true
}

// askForInfos queries the members of this interval and the witnesses of earlier ones, and returns the OSDs
// that have not answered.
func (p *PG) askForInfos(priors []interval.Prior) []osdmap.OSDID {
	m := p.node.osdmap
	for who, asked := range p.peering.asked {
		if !m.IsUp(who.OSD) || m.OSD(who.OSD).UpFrom != asked.upFrom {
			delete(p.peering.asked, who)
		}
	}
	needed := slices.Concat(p.up, p.acting)
	for _, prior := range priors {
		needed = append(needed, prior.Witnesses...)
	}
	var silent []peer
	for _, who := range interval.Distinct(needed) {
		if who == p.self() {
			continue
		}
		if p.peering.asked[who] == nil {
			p.peering.asked[who] = &answer{upFrom: m.OSD(who.OSD).UpFrom}
			p.sendPeering(who, peeringBody{Query: true})
		}
		if p.peering.asked[who].info == nil {
			silent = append(silent, who)
		}
	}
	return interval.OSDs(silent)
}

// infos returns the info of every instance that has answered, and our own.
func (p *PG) infos() map[peer]*pglog.Info {
	infos := map[peer]*pglog.Info{p.self(): &p.log.Info}
	for who, asked := range p.peering.asked {
		if asked.info != nil {
			infos[who] = asked.info
		}
	}
	return infos
}

// betterWitnesses returns the absent members of intervals that have enough witnesses only with those that cut a
// torn tail. Such a tail is nearly always a write that was never acknowledged, but it could be rot in one that was.
func betterWitnesses(priors []interval.Prior, infos map[peer]*pglog.Info, needed int) (absent []osdmap.OSDID) {
	for _, prior := range priors {
		if sound := slices.DeleteFunc(slices.Clone(prior.Witnesses), func(who peer) bool { return infos[who].Doubtful }); len(sound) < needed {
			absent = append(absent, prior.Awaited...)
		}
	}
	slices.Sort(absent)
	return slices.Compact(absent)
}

func (p *PG) receivePeering(from peer, content *peeringBody) {
	switch fromPrimary := from == p.primary; {
	case content.Notify != nil && p.leads():
		p.takeInfo(from, content.Notify)
	case content.Log != nil && p.leads():
		p.takeLog(from, content.Log)
	case content.Merged != nil && p.member(from) != nil:
		p.takeMerged(p.member(from), content.Merged)
	case content.Started && p.lateStart != nil:
		p.countStarted()
	case !fromPrimary:
	case content.Start != 0:
		p.takeStart(content.Start)
	case content.Query:
		p.notify(from)
	case content.GetLog != nil:
		p.afterSync(func() {
			p.sendPeering(from, peeringBody{Log: &logPage{After: *content.GetLog, Entries: p.log.PageToFollow(*content.GetLog)}})
		})
	case content.Activate != nil:
		p.afterSync(func() { p.takeActivate(content.Activate) })
	case content.History != nil:
		p.mergeHistory(*content.History)
		p.saveHistory(content.Idle)
	case content.Purge && !p.placed(p.self()):
		p.purge()
	}
}

// notify sends our info once all of it is durable.
func (p *PG) notify(primary peer) {
	p.afterSync(func() {
		p.sendPeering(primary, peeringBody{Notify: &notify{Info: p.log.Info, Leased: max(0, p.granted-p.node.now)}})
	})
}

func (p *PG) mergeHistory(history pglog.History) {
	p.log.Info.History.Merge(history)
	p.log.Intervals.Forget(p.log.Info.History.Clean)
}

func (p *PG) takeInfo(from peer, news *notify) {
	if !p.placed(from) {
		p.noteStray(from)
	}
	if asked := p.peering.asked[from]; p.phase >= activating || (asked != nil && asked.info != nil && asked.upFrom == p.node.osdmap.OSD(from.OSD).UpFrom) {
		return
	}
	p.peering.asked[from] = &answer{upFrom: p.node.osdmap.OSD(from.OSD).UpFrom, info: &news.Info}
	p.peering.leasesEnd = max(p.peering.leasesEnd, p.node.now+stretched(news.Leased))
	// What another copy has trimmed holds only for its log, which may yet be rolled back.
	history := news.Info.History
	history.Trimmed = pglog.Trimmed{}
	p.mergeHistory(history)
	p.advancePeering()
}

func (p *PG) askForLog(authority peer) {
	if source := p.peering.asked[authority]; p.peering.logFrom != source {
		p.peering.logFrom = source
		common := pglog.Common(&p.log.Info, source.info)
		p.sendPeering(authority, peeringBody{GetLog: &common})
	}
}

func (p *PG) takeLog(from peer, page *logPage) {
	source := p.peering.asked[from]
	if source == nil || source != p.peering.logFrom {
		return
	}
	p.peering.logFrom = nil
	// The choice of authority can have been put in question since we asked.
	if p.phase != gettingLog || p.peering.merging || page.After != pglog.Common(&p.log.Info, source.info) {
		p.advancePeering()
		return
	}
	txn := new(journal.Txn)
	p.noteCatchUp(page, source.info.LastUpdate)
	p.merge(txn, page)
	p.peering.merging, p.peering.merged = true, true
	p.commit(txn, nil, func() {
		p.peering.merging = false
		p.advancePeering()
	})
}

var divergenceMarks = [...]Mark{
	pglog.Superseded:   MarkSuperseded,
	pglog.Uncreated:    MarkUncreated,
	pglog.StillMissing: MarkStillMissing,
	pglog.RolledBack:   MarkRolledBack,
	pglog.Discarded:    MarkDiscarded,
}

func (p *PG) merge(txn *journal.Txn, page *logPage) {
	was := p.log.Info.LastUpdate
	if len(page.Entries) == 0 {
		p.noteRewind(page.After)
	}
	if page.After != was {
		// After `osd lost`, what is rolled back can include the deletions of a finished trim.
		p.log.Info.History.Trimmed = pglog.Trimmed{}
	}
	for _, divergence := range p.log.Merge(txn, page.After, page.Entries) {
		p.trace(divergenceMarks[divergence], "the log goes back from %s to %s", was, page.After)
	}
}

// noteRewind is told before a log is cut back to where the chosen one ends. What is rolled back may be all that made
// k shards of a write which another member, now away, has recorded a start with. That start was never complete, or
// we would have it too, so this log has to count against that member's although it has not started since.
func (p *PG) noteRewind(to pglog.Version) {
	if intervals := &p.log.Intervals; p.log.Shard.Coded() && to != p.log.Info.LastUpdate && !intervals.Cut {
		p.log.Info.Levelled = intervals.Since
	}
}

// noteCatchUp is told before a primary takes a page of the chosen log. Deletions in it are carried out at once, perhaps
// of the last copy of an acknowledged version. So once the log is level, it has to count against that of a member which
// recorded an earlier start that was never complete, or that member would undo the deletion. An earlier page cannot count
// so: the log may still lack acknowledged entries, or call for versions that later ones have overwritten on every disk.
func (p *PG) noteCatchUp(page *logPage, head pglog.Version) {
	last := len(page.Entries) - 1
	if intervals := &p.log.Intervals; !p.log.Shard.Coded() && last >= 0 && page.Entries[last].Version == head && !intervals.Cut {
		p.log.Info.Levelled = intervals.Since
	}
}

// repeatWishes asks the monitors again for what the PG is waiting for.
func (p *PG) repeatWishes() {
	if p.phase == awaitingUpThru {
		p.node.wantUpThru(p.log.Intervals.Since)
	}
	if p.wantActing.OSDs != nil {
		p.askForTemp()
	}
}
