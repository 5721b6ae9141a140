package explain

import (
	"fmt"
	"slices"
	"strings"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Facts is what is known of a PG. Only PG and Map are needed, and the map must have the PG.
type Facts struct {
	PG  osdmap.PGID
	Map *osdmap.Map
	// Stat is the monitors' last report of it, and Query is nil if no primary has answered.
	Stat  *monclient.PGStat
	Query *Query
	// Paths holds the files that objects belong to; see Query.Objects.
	Paths map[Object][]string
}

// Explanation is a PG's state in plain words. Its strings are whole sentences.
type Explanation struct {
	PG      string `json:"pgid"`
	State   string `json:"state"`
	Summary string `json:"summary"`
	// Primary and Log say why each was chosen.
	Primary []string `json:"primary"`
	Log     []string `json:"log"`
	// Blockers say what keeps the PG from being active, clean and consistent.
	Blockers []string   `json:"blockers"`
	Affected []Affected `json:"affected"`
	// Advice has the safest step first.
	Advice []Advice `json:"advice"`
}

// Affected is an object that is unfound or damaged.
type Affected struct {
	Object  Object   `json:"object"`
	Problem string   `json:"problem"`
	Paths   []string `json:"paths"`
}

// Advice is something to do, with the command if there is one.
type Advice struct {
	Text    string `json:"text"`
	Command string `json:"command"`
}

// Objects lists those that are unfound or damaged.
func (q *Query) Objects() []Object {
	objects := slices.Clone(q.UnfoundObjects)
	for _, damage := range q.Scrubs.Inconsistent {
		objects = append(objects, damage.Object)
	}
	return objects
}

type explainer struct {
	Facts
	Explanation
	pool  *osdmap.Pool
	place osdmap.Placement
	// states holds the words of the state.
	states []string
}

// Explain says why a PG is as it is, and what to do about it.
func Explain(facts Facts) Explanation {
	e := explainer{Facts: facts, Explanation: Explanation{
		PG: facts.PG.String(), State: "unknown", Primary: []string{}, Log: []string{}, Blockers: []string{}, Affected: []Affected{}, Advice: []Advice{},
	}}
	if !facts.Map.HasPG(facts.PG) {
		e.Summary = "The cluster has no such PG."
		return e.Explanation
	}
	e.pool, e.place = facts.Map.Pool(facts.PG.Pool), facts.Map.Place(facts.PG)
	if facts.Query != nil {
		e.State = facts.Query.State
	} else if facts.Stat != nil {
		e.State = facts.Stat.State
	}
	e.states = strings.Split(e.State, "+")
	e.Summary = e.summary()
	e.explainPrimary()
	e.explainLog()
	e.explainBlockers()
	return e.Explanation
}

func (e *explainer) is(states ...wire.PGState) bool {
	return slices.ContainsFunc(states, func(state wire.PGState) bool { return slices.Contains(e.states, state.String()) })
}

func (e *explainer) summary() string {
	copies := fmt.Sprintf("%d of its %d %s", osdmap.Filled(e.place.Acting), e.pool.Size, e.pool.Pieces())
	switch {
	case e.place.Primary == osdmap.NoOSD:
		return "None of its OSDs is running, so reads and writes wait."
	case e.shortOfShards():
		return fmt.Sprintf("It has %s, and it takes %d to read the data, so reads and writes wait.", copies, e.pool.Needed())
	case e.is(wire.Stale) || e.State == "unknown":
		return "Its primary has not reported lately, so reads and writes may be waiting."
	case e.is(wire.Down, wire.Incomplete):
		return "It cannot be sure that it has every acknowledged write, so reads and writes wait."
	case e.is(wire.Peered):
		return fmt.Sprintf("It has %s and needs %d to serve, so reads and writes wait.", copies, e.pool.MinSize)
	case !e.is(wire.Active):
		return "Its OSDs are agreeing on its log, and reads and writes wait until they have."
	case e.is(wire.RecoveryUnfound):
		return "It serves reads and writes, but those of some objects wait, because no running OSD has them."
	case e.is(wire.Inconsistent):
		return fmt.Sprintf("It serves reads and writes, but some objects have damaged %s.", e.pool.Pieces())
	case e.is(wire.Undersized):
		return fmt.Sprintf("It serves reads and writes from %s.", copies)
	case e.is(wire.Degraded):
		return fmt.Sprintf("It serves reads and writes, while some %s catch up.", e.pool.Pieces())
	case e.is(wire.Remapped):
		return fmt.Sprintf("It serves reads and writes with every %s whole, while it moves to other OSDs.", e.piece())
	case e.pool.IsErasure():
		return fmt.Sprintf("It is healthy: every object has a shard on each of %s, and any %d of them give it back.", Names(e.place.Acting), e.pool.Needed())
	}
	return fmt.Sprintf("It is healthy: every object is on %s.", Names(e.place.Acting))
}

func (e *explainer) piece() string {
	if e.pool.IsErasure() {
		return "shard"
	}
	return "copy"
}

func (e *explainer) shortOfShards() bool { return osdmap.Filled(e.place.Acting) < e.pool.Needed() }

// homes returns the OSDs on which the PG belongs.
func (e *explainer) homes() []osdmap.OSDID { return osdmap.Members(e.Map.Raw(e.Facts.PG)) }

func say(to *[]string, format string, args ...any) { *to = append(*to, fmt.Sprintf(format, args...)) }

func (e *explainer) down(osds []osdmap.OSDID) []osdmap.OSDID {
	return slices.DeleteFunc(slices.Clone(osdmap.Members(osds)), e.Map.IsUp)
}

func (e *explainer) explainPrimary() {
	raw, crushed := e.homes(), e.Map.Crushed(e.Facts.PG)
	if len(raw) == 0 {
		say(&e.Primary, "CRUSH finds no OSD that is in for this PG.")
	} else {
		say(&e.Primary, "CRUSH places this PG on %s, in that order.", Names(crushed))
	}
	if !slices.Equal(raw, osdmap.Members(crushed)) {
		say(&e.Primary, "The balancer has put it on %s instead.", Names(raw))
	}
	if down := e.down(raw); len(down) > 0 {
		say(&e.Primary, "%s down.", subject(down, "is", "are"))
	}
	first := slices.IndexFunc(raw, e.Map.IsUp)
	switch primary := e.place.Primary; {
	case primary == osdmap.NoOSD:
		say(&e.Primary, "So there is no primary.")
	case !slices.Equal(e.place.Up, e.place.Acting):
		say(&e.Primary, "%s in their place until those have all the data (pg_temp), and %s is the primary because it has a whole %s.",
			subject(e.place.Acting, "serves", "serve"), primary, e.piece())
	case primary != e.place.UpPrimary:
		say(&e.Primary, "%s is the primary for now, because peering asked for that (primary_temp).", primary)
	case first >= 0 && raw[first] != primary:
		say(&e.Primary, "%s is the primary, because %s has a lowered primary affinity.", primary, raw[first])
	default:
		say(&e.Primary, "%s is the primary, because it is the first of them that is up.", primary)
	}
}

func (e *explainer) explainLog() {
	if e.Query == nil {
		say(&e.Log, "No primary has answered, so nothing is known of the logs.")
		return
	}
	if e.Query.Choice == nil {
		say(&e.Log, "No log has been chosen yet.")
		return
	}
	for _, c := range e.Query.Choice.Candidates {
		holder, why := holderOf(c.OSD, c.Shard), "among the whole copies that served last, none had a newer one"
		if e.pool.IsErasure() {
			why = "among the whole shards that served last, none had an older one, and every acknowledged write reached them all"
		}
		switch c.Standing {
		case Chosen:
			e.Log = slices.Insert(e.Log, 0, fmt.Sprintf("Peering chose the log of %s, which ended at %s: %s.", holder, c.LastUpdate, why))
		case Ahead:
			say(&e.Log, "%s was ahead, at %s. Those writes were never acknowledged, and are rolled back.", holder, c.LastUpdate)
		case Equal:
			say(&e.Log, "%s had the same log.", holder)
		case Shorter:
			say(&e.Log, "%s had the same newest entry, in a shorter log.", holder)
		case Behind:
			say(&e.Log, "%s was behind, at %s.", holder, c.LastUpdate)
		case Outdated:
			say(&e.Log, "%s, at %s, had last served in epoch %d, and the PG had gone on without it.", holder, c.LastUpdate, c.LastEpochStarted)
		case Partial:
			say(&e.Log, "%s had no whole %s.", holder, e.piece())
		}
	}
}

func holderOf(osd osdmap.OSDID, shard *osdmap.Shard) string {
	if shard == nil {
		return osd.String()
	}
	return fmt.Sprintf("%s (shard %d)", osd, *shard)
}

// Names lists OSDs as a sentence would. It skips holes.
func Names(osds []osdmap.OSDID) string {
	osds = osdmap.Members(osds)
	names := make([]string, len(osds))
	for index, osd := range osds {
		names[index] = osd.String()
	}
	switch last := len(names) - 1; last {
	case -1:
		return "no OSD"
	case 0:
		return names[0]
	default:
		return strings.Join(names[:last], ", ") + " and " + names[last]
	}
}

// subject follows the names of OSDs with a verb that agrees.
func subject(osds []osdmap.OSDID, one, many string) string {
	if osdmap.Filled(osds) > 1 {
		return Names(osds) + " " + many
	}
	return Names(osds) + " " + one
}
