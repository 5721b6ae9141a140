package pg

import (
	"cmp"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
)

// chooseAuthority picks the log that all must follow. It comes from a whole copy that took part in the
// last interval that can have started; every acknowledged write is in each of those.
func (p *PG) chooseAuthority(infos map[osdmap.OSDID]*pglog.Info) (best osdmap.OSDID, found bool) {
	started := p.log.Info.History.Started
	for _, info := range infos {
		if !info.Incomplete {
			started = max(started, info.Started)
		}
	}
	for _, osd := range sortedOSDs(infos) {
		info := infos[osd]
		if info.Incomplete || info.Started < started {
			continue
		}
		if !found {
			best, found = osd, true
		}
		order := cmp.Or(p.backend.compareHeads(info.LastUpdate, infos[best].LastUpdate), infos[best].Tail.Compare(info.Tail))
		if order > 0 || (order == 0 && osd == p.node.ID) {
			best = osd
		}
	}
	return best, found
}

// chooseActing picks the OSDs that should serve: those of the up set that the log can bring up to date,
// and in place of the others, any that hold a whole copy.
func (p *PG) chooseActing(infos map[osdmap.OSDID]*pglog.Info, authority osdmap.OSDID) []osdmap.OSDID {
	follows := func(osd osdmap.OSDID, leader *pglog.Info) bool {
		return osd != osdmap.NoOSD && !infos[osd].Incomplete && infos[osd].CanFollow(leader)
	}
	primary := authority
	for _, osd := range []osdmap.OSDID{p.node.ID, p.place.UpPrimary} {
		if follows(osd, infos[authority]) {
			primary = osd
		}
	}
	// The members take the log from the primary, which keeps its own tail when it merges.
	merged := *infos[authority]
	if merged.Tail.Before(infos[primary].Tail) {
		merged.Tail = infos[primary].Tail
	}
	others := slices.DeleteFunc(sortedOSDs(infos), func(osd osdmap.OSDID) bool { return infos[osd].Blank() })
	return p.fillActing(primary, others, func(osd osdmap.OSDID) bool { return follows(osd, &merged) })
}

// fillActing makes an acting set behind a primary from usable OSDs, preferring the up set and then the
// present acting set.
func (p *PG) fillActing(primary osdmap.OSDID, others []osdmap.OSDID, usable func(osdmap.OSDID) bool) []osdmap.OSDID {
	acting := []osdmap.OSDID{primary}
	for _, osd := range slices.Concat(p.place.Up, p.place.Acting, others) {
		if len(acting) < p.pool.Size && !slices.Contains(acting, osd) && usable(osd) {
			acting = append(acting, osd)
		}
	}
	return acting
}

// settleActing reports whether the acting set is the one wanted, and asks the monitors for it if not.
func (p *PG) settleActing(wanted []osdmap.OSDID) bool {
	if slices.Equal(wanted, p.place.Acting) {
		p.wantActing = nil
		return true
	}
	if !slices.Equal(wanted, p.wantActing) {
		p.wantActing = wanted
		p.trace(MarkWantTemp, "%d in place of %d", wanted, p.place.Acting)
		p.askForTemp()
	}
	return false
}

func (p *PG) askForTemp() {
	temp := osdmap.Temp{PG: p.id}
	if !slices.Equal(p.wantActing, p.place.Up) {
		temp.OSDs = p.wantActing
	}
	p.node.monitor.temps = append(p.node.monitor.temps, temp)
}

// admitBackfilled asks for finished backfill targets to join the acting set. Each change costs a round of
// peering, so they join together unless the PG is short of copies.
func (p *PG) admitBackfilled() {
	unfinished := func(m *member) bool { return m.backfill != nil && !m.backfill.done }
	if len(p.place.Acting) >= p.pool.Size && slices.ContainsFunc(p.members, unfinished) {
		return
	}
	usable := func(osd osdmap.OSDID) bool { return osd == p.node.ID || !unfinished(p.member(osd)) }
	primary := p.node.ID
	if usable(p.place.UpPrimary) {
		primary = p.place.UpPrimary
	}
	p.settleActing(p.fillActing(primary, nil, usable))
}
