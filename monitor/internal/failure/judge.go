// Package failure decides which OSDs are marked down, and when one that flaps may boot again.
//
// Its verdicts affect availability only: a wrong one costs a round of peering, never data. Nothing here
// reads a clock or does I/O, and the times given must be monotonic. A Judge is for one goroutine at a time,
// and lasts for one leader's term.
package failure

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/gossip"
	"shoal/cluster/osdmap"
)

const (
	// ReviewEvery is the longest time between two calls of Review on a leader that is running normally.
	ReviewEvery = 500 * time.Millisecond
	// pauseAfter is the gap between reviews which shows that the leader itself was not running.
	pauseAfter = 5 * ReviewEvery
	// reportLife lets a report, which is repeated every second, be lost twice.
	reportLife = 3500 * time.Millisecond
	// settleFor is how long gossip may take to learn that an OSD answers again, after it has booted or the
	// leader has been paused. Until then only refused connections count.
	settleFor = 2 * time.Second
)

// Verdict says that an OSD is to be marked down.
type Verdict struct {
	OSD    osdmap.OSDID
	UpFrom osdmap.Epoch
	Cause  string
}

type accusation struct {
	reason gossip.Reason
	// at is when it was last made, and since when it was first made for this reason.
	at, since time.Time
}

// record is what is known of one OSD since it was last marked up or down.
type record struct {
	up          bool
	upFrom      osdmap.Epoch
	since       time.Time
	heard       time.Time
	settled     time.Time
	accusations map[string]accusation
	// convicted says that the judge, not an operator or the OSD itself, ended its last life.
	convicted bool
	flaps     flaps
	recheck   recheck
}

// Judge weighs the evidence against OSDs.
type Judge struct {
	current  *osdmap.Map
	osds     map[osdmap.OSDID]*record
	reviewed time.Time
}

// New returns the Judge of a new leader. Every timeout starts afresh, since what its predecessor heard is lost.
func New(current *osdmap.Map, now time.Time) *Judge {
	j := &Judge{osds: map[osdmap.OSDID]*record{}, reviewed: now}
	j.Advance(current, now)
	for _, osd := range j.osds {
		osd.settled = now
	}
	return j
}

// Advance moves to a newer map.
func (j *Judge) Advance(next *osdmap.Map, now time.Time) {
	before := j.current
	j.current = next
	for _, osd := range next.OSDs {
		was := j.osds[osd.ID]
		if was != nil && was.up == osd.Up && was.upFrom == osd.UpFrom {
			continue
		}
		is := &record{up: osd.Up, upFrom: osd.UpFrom, since: now, heard: now, settled: now.Add(settleFor)}
		if was != nil && before.OSD(osd.ID).Instance == osd.Instance {
			is.flaps = was.flaps
			if was.up && !osd.Up && was.convicted {
				is.flaps.add(now.Sub(was.since), now)
			}
		}
		j.osds[osd.ID] = is
	}
}

// Heard notes a sign of life from an OSD that is up.
func (j *Judge) Heard(id osdmap.OSDID, now time.Time) {
	if osd := j.osds[id]; osd != nil {
		osd.heard = now
	}
}

// Hear takes a report or its withdrawal, and says whether it is about the present life of an OSD.
func (j *Judge) Hear(report gossip.FailureReport, now time.Time) bool {
	id := osdmap.OSDID(report.Target)
	osd := j.osds[id]
	if osd == nil || !osd.up || osd.upFrom != osdmap.Epoch(report.TargetUpFrom) || report.Reporter == id.String() || !isWitness(j.current, report.Reporter) {
		return false
	}
	if report.Withdrawn {
		delete(osd.accusations, report.Reporter)
		return true
	}
	if osd.accusations == nil {
		osd.accusations = map[string]accusation{}
	}
	said := accusation{report.Reason, now, now}
	if earlier := osd.accusations[report.Reporter]; earlier.reason == report.Reason && now.Sub(earlier.at) <= reportLife {
		said.since = earlier.since
	}
	osd.accusations[report.Reporter] = said
	return true
}

// DownFor returns how long this leader has known an OSD to be down.
func (j *Judge) DownFor(id osdmap.OSDID, now time.Time) time.Duration {
	if osd := j.osds[id]; osd != nil && !osd.up {
		return now.Sub(osd.since)
	}
	return 0
}

// Review returns the OSDs that are to be marked down now. inQuorum says which monitors could be witnesses.
func (j *Judge) Review(now time.Time, inQuorum func(name string) bool) []Verdict {
	j.allowForPause(now)
	var verdicts []Verdict
	if !j.current.Flags.Has(osdmap.NoDown) {
		verdicts = j.convictAccused(j.convictSilent(now), now, inQuorum)
		if len(verdicts) == 0 {
			verdicts = j.breakDeadlock(now)
		}
	}
	for _, verdict := range verdicts {
		j.osds[verdict.OSD].convicted = true
	}
	return verdicts
}

// allowForPause makes sure that no OSD is blamed for time in which the leader could not have heard it.
func (j *Judge) allowForPause(now time.Time) {
	gap := now.Sub(j.reviewed)
	j.reviewed = now
	if gap < pauseAfter {
		return
	}
	for _, osd := range j.osds {
		osd.heard, osd.settled = now, now.Add(settleFor)
		if !osd.up {
			osd.since = osd.since.Add(min(gap, now.Sub(osd.since)))
		}
	}
}

func (j *Judge) convictSilent(now time.Time) []Verdict {
	var verdicts []Verdict
	timeout := j.current.Duration(osdmap.ReportTimeout)
	for _, osd := range j.current.OSDs {
		if osd.Up && now.Sub(j.osds[osd.ID].heard) >= timeout {
			verdicts = append(verdicts, Verdict{osd.ID, osd.UpFrom, fmt.Sprintf("no report from it for %s", timeout)})
		}
	}
	return verdicts
}

// convictAccused takes the most accused first, and then no longer believes what that OSD said. So when
// two groups accuse each other, only one of them goes down.
func (j *Judge) convictAccused(verdicts []Verdict, now time.Time, inQuorum func(string) bool) []Verdict {
	gone := map[string]bool{}
	for _, verdict := range verdicts {
		gone[verdict.OSD.String()] = true
	}
	var jury *witnesses
	for {
		worst, against := osdmap.NoOSD, []string(nil)
		for _, osd := range j.current.OSDs {
			accusers := j.accusers(osd.ID, now, gone)
			if len(accusers) <= len(against) || gone[osd.ID.String()] {
				continue
			}
			if jury == nil {
				jury = newWitnesses(j.current, inQuorum)
			}
			if jury.enough(osd.ID.String(), accusers) {
				worst, against = osd.ID, accusers
			}
		}
		if against == nil {
			return verdicts
		}
		gone[worst.String()] = true
		verdicts = append(verdicts, Verdict{worst, j.osds[worst].upFrom, j.osds[worst].cause(against)})
	}
}

// accusers returns, in order, those whose reports against an OSD count.
func (j *Judge) accusers(id osdmap.OSDID, now time.Time, gone map[string]bool) []string {
	osd := j.osds[id]
	maps.DeleteFunc(osd.accusations, func(name string, said accusation) bool {
		return now.Sub(said.at) > reportLife || !isWitness(j.current, name)
	})
	var names []string
	for name, said := range osd.accusations {
		if !gone[name] && (said.reason == gossip.Refused || !said.at.Before(osd.settled)) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

var findings = map[gossip.Reason]string{
	gossip.Silent:  "it answers no heartbeat",
	gossip.Refused: "it refuses connections",
	gossip.Hung:    "its connections hang",
}

func (r *record) cause(accusers []string) string {
	finding := cmp.Or(findings[r.accusations[accusers[0]].reason], "it has failed")
	return fmt.Sprintf("%s (reported by %s)", finding, strings.Join(accusers[:min(len(accusers), 4)], ", "))
}
