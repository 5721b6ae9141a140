package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/pglog"
)

// chooseAuthority picks the log that all must follow. It comes from a whole copy that took part in the
// last interval that can have started; every acknowledged write is in each of those.
func (p *PG) chooseAuthority(infos map[peer]*pglog.Info) (best peer, found bool) {
	started := p.lastStarted(infos)
	candidates := slices.DeleteFunc(sortedPeers(infos), func(who peer) bool { return infos[who].Incomplete || !infos[who].Current(started) })
	if len(candidates) == 0 {
		return peer{}, false
	}
	head := p.backend.chooseHead(infos, candidates)
	for _, who := range candidates {
		if infos[who].LastUpdate != head {
			continue
		}
		if !found {
			best, found = who, true
		}
		if order := infos[best].Tail.Compare(infos[who].Tail); order > 0 || (order == 0 && who == p.self()) {
			best = who
		}
	}
	return best, found
}

// lastStarted returns the last epoch in which the PG can have started.
func (p *PG) lastStarted(infos map[peer]*pglog.Info) osdmap.Epoch {
	started := p.log.Info.History.Started
	for _, info := range infos {
		if !info.Incomplete {
			started = max(started, info.Started)
		}
	}
	return started
}

// chooseHead takes the newest, since one copy of an entry is enough to recover it from.
func (replicated) chooseHead(infos map[peer]*pglog.Info, candidates []peer) pglog.Version {
	return infos[slices.MaxFunc(candidates, byHead(infos))].LastUpdate
}

func byHead(infos map[peer]*pglog.Info) func(a, b peer) int {
	return func(a, b peer) int { return infos[a].LastUpdate.Compare(infos[b].LastUpdate) }
}

func follows(info, leader *pglog.Info) bool {
	return info != nil && !info.Incomplete && info.CanFollow(leader)
}

// followersOf says which instances the log alone can bring up to date under a primary. They take the log from
// it, and it keeps its own tail when it merges.
func followersOf(infos map[peer]*pglog.Info, authority, primary peer) func(peer) bool {
	merged := *infos[authority]
	if merged.Tail.Before(infos[primary].Tail) {
		merged.Tail = infos[primary].Tail
	}
	return func(who peer) bool { return follows(infos[who], &merged) }
}

// veterans returns the instances that have ever taken part in the PG.
func veterans(infos map[peer]*pglog.Info) []peer {
	return slices.DeleteFunc(sortedPeers(infos), func(who peer) bool { return infos[who].Blank() })
}

func (p *PG) upPrimary() peer {
	return peer{OSD: p.place.UpPrimary, Shard: p.pool.ShardAt(slices.Index(p.place.Up, p.place.UpPrimary))}
}

// chooseActing picks the OSDs that should serve: those of the up set that the log can bring up to date,
// and in place of the others, any that hold a whole copy.
func (r replicated) chooseActing(infos map[peer]*pglog.Info, authority peer) osdmap.Temp {
	primary := authority
	for _, who := range []peer{r.pg.self(), r.pg.upPrimary()} {
		if follows(infos[who], infos[authority]) {
			primary = who
		}
	}
	return r.fill(primary, veterans(infos), followersOf(infos, authority, primary))
}

func (r replicated) regroup(usable func(peer) bool) osdmap.Temp {
	if primary := r.pg.upPrimary(); usable(primary) {
		return r.fill(primary, nil, usable)
	}
	return r.fill(r.pg.self(), nil, usable)
}

// fill makes an acting set behind a primary from usable OSDs, preferring the up set and then the present acting set.
func (r replicated) fill(primary peer, others []peer, usable func(peer) bool) osdmap.Temp {
	p, acting := r.pg, []osdmap.OSDID{primary.OSD}
	for _, who := range slices.Concat(p.up, p.acting, others) {
		if len(acting) < p.pool.Size && !slices.Contains(acting, who.OSD) && usable(who) {
			acting = append(acting, who.OSD)
		}
	}
	return osdmap.Temp{PG: p.id, OSDs: acting}
}

// settleActing reports whether the acting set and its primary are those wanted, and asks the monitors for them if not.
func (p *PG) settleActing(wanted osdmap.Temp) bool {
	if slices.Equal(wanted.OSDs, p.place.Acting) && wanted.Lead == p.place.Lead {
		p.wantActing = osdmap.Temp{}
		return true
	}
	if !wanted.Equal(p.wantActing) {
		p.wantActing = wanted
		p.trace(MarkWantTemp, "%s in place of %s", describeSet(&p.pool, wanted.OSDs), describeSet(&p.pool, p.place.Acting))
		p.askForTemp()
	}
	return false
}

func describeSet(pool *osdmap.Pool, set []osdmap.OSDID) string {
	if pool.IsErasure() {
		return osdmap.FormatSet(set)
	}
	return fmt.Sprintf("%d", set)
}

func (p *PG) askForTemp() {
	temp := p.wantActing
	if slices.Equal(temp.OSDs, p.place.Up) && temp.OSDs[temp.Lead] == p.place.UpPrimary {
		temp = osdmap.Temp{PG: p.id}
	}
	p.node.monitor.temps = append(p.node.monitor.temps, temp)
}

// admitBackfilled asks for finished backfill targets to join the acting set. Each change costs a round of
// peering, so they join together unless the PG is short of copies.
func (p *PG) admitBackfilled() {
	unfinished := func(m *member) bool { return m.backfill != nil && !m.backfill.done }
	if len(p.acting) >= p.pool.Size && slices.ContainsFunc(p.members, unfinished) {
		return
	}
	p.settleActing(p.backend.regroup(func(who peer) bool {
		m := p.member(who)
		return who == p.self() || (m != nil && !unfinished(m))
	}))
}
