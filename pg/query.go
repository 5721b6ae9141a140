package pg

import (
	"shoal/cluster/osdmap"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
)

// maxUnfoundShown bounds the unfound objects that a query names.
const maxUnfoundShown = 100

// query is the JSON of `pg query`. Its field names follow Ceph's where it has them.
type query struct {
	PG        string         `json:"pgid"`
	State     string         `json:"state"`
	Step      string         `json:"peering_step"`
	Epoch     osdmap.Epoch   `json:"epoch"`
	Up        []osdmap.OSDID `json:"up"`
	Acting    []osdmap.OSDID `json:"acting"`
	BlockedBy []osdmap.OSDID `json:"blocked_by"`

	Info          queryInfo           `json:"info"`
	Peers         []queryInfo         `json:"peer_info"`
	PastIntervals []interval.Interval `json:"past_intervals"`

	NumUnfound int      `json:"num_unfound"`
	Unfound    []string `json:"unfound"`
	// MightHave lists the OSDs that are down and could hold unfound objects.
	MightHave []osdmap.OSDID `json:"might_have_unfound"`
}

type queryInfo struct {
	OSD              osdmap.OSDID `json:"osd"`
	LastUpdate       string       `json:"last_update"`
	LastComplete     string       `json:"last_complete"`
	LogTail          string       `json:"log_tail"`
	LastBackfill     string       `json:"last_backfill"`
	LastEpochStarted osdmap.Epoch `json:"last_epoch_started"`
	NumMissing       int          `json:"num_missing"`
	NumObjects       int64        `json:"num_objects"`
	NumBytes         int64        `json:"num_bytes"`
	History          queryHistory `json:"history"`
}

type queryHistory struct {
	EpochCreated      osdmap.Epoch `json:"epoch_created"`
	LastEpochStarted  osdmap.Epoch `json:"last_epoch_started"`
	LastEpochClean    osdmap.Epoch `json:"last_epoch_clean"`
	SameIntervalSince osdmap.Epoch `json:"same_interval_since"`
}

func (p *PG) query() query {
	q := query{
		PG: p.id.String(), State: p.state().String(), Step: phaseNames[p.phase], Epoch: p.node.osdmap.Epoch,
		Up: append([]osdmap.OSDID{}, p.place.Up...), Acting: p.place.Acting, BlockedBy: append([]osdmap.OSDID{}, p.peering.blockedBy...),
		Info: p.describe(p.node.ID, p.log.Info, p.log.Missing), Peers: []queryInfo{},
		PastIntervals: append([]interval.Interval{}, p.log.Intervals.Past...),
		NumUnfound:    len(p.recovery.unfound), Unfound: []string{}, MightHave: []osdmap.OSDID{},
	}
	infos := p.infos()
	for _, osd := range sortedOSDs(infos) {
		if m := p.member(osd); m != nil && p.phase == active {
			q.Peers = append(q.Peers, p.describe(osd, p.memberInfo(m, infos[osd]), m.missing))
		} else if osd != p.node.ID {
			q.Peers = append(q.Peers, p.describe(osd, *infos[osd], nil))
		}
	}
	for _, r := range sortedRecoveries(p.recovery.unfound)[:min(q.NumUnfound, maxUnfoundShown)] {
		q.Unfound = append(q.Unfound, r.id.String())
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

func (p *PG) describe(osd osdmap.OSDID, info pglog.Info, missing pglog.MissingSet) queryInfo {
	lastBackfill := "MAX"
	if info.Incomplete {
		if lastBackfill = "MIN"; info.LastBackfill != (pglog.ID{}) {
			lastBackfill = info.LastBackfill.String()
		}
	}
	return queryInfo{
		OSD: osd, LastUpdate: info.LastUpdate.String(), LastComplete: info.LastComplete(missing).String(), LogTail: info.Tail.String(),
		LastBackfill: lastBackfill, LastEpochStarted: info.Started, NumMissing: len(missing), NumObjects: info.Objects, NumBytes: info.Bytes,
		History: queryHistory{info.History.Created, info.History.Started, info.History.Clean, p.log.Intervals.Since},
	}
}
