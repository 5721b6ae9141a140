// Package explain holds what a PG reports about itself, and turns that into plain words.
//
// The reports are JSON, with Ceph's field names where it has them. Nothing here has state, so all of it is
// safe for concurrent use. Object and file names are users' text: sentences quote them, and fields do not.
package explain

import (
	"fmt"
	"time"

	"shoal/cluster/osdmap"
)

// Query is a primary's answer to wire.Query.
type Query struct {
	PG        string         `json:"pgid"`
	State     string         `json:"state"`
	Step      string         `json:"peering_step"`
	Epoch     osdmap.Epoch   `json:"epoch"`
	Up        []osdmap.OSDID `json:"up"`
	Acting    []osdmap.OSDID `json:"acting"`
	BlockedBy []osdmap.OSDID `json:"blocked_by"`

	Info          Info       `json:"info"`
	Peers         []Info     `json:"peer_info"`
	PastIntervals []Interval `json:"past_intervals"`
	// Choice is nil until peering has chosen a log.
	Choice *Choice `json:"log_choice"`

	NumUnfound int `json:"num_unfound"`
	// Unfound holds the quoted names of UnfoundObjects, which are the first 100.
	Unfound        []string `json:"unfound"`
	UnfoundObjects []Object `json:"unfound_objects"`
	// MightHave lists the OSDs that are down and could hold unfound objects.
	MightHave []osdmap.OSDID `json:"might_have_unfound"`
	// TooFull lists the members that have no room for recovery or backfill.
	TooFull []osdmap.OSDID `json:"too_full"`

	Scrubs Scrubs `json:"scrubs"`
	// Transitions are those that the primary's process has seen, and Log the newest entries; both oldest first.
	Transitions []Transition `json:"transitions"`
	Log         []LogEntry   `json:"log"`
}

// Info describes one OSD's copy of a PG.
type Info struct {
	OSD osdmap.OSDID `json:"osd"`
	// Shard is nil in a replicated pool.
	Shard            *osdmap.Shard `json:"shard,omitempty"`
	LastUpdate       string        `json:"last_update"`
	LastComplete     string        `json:"last_complete"`
	LogTail          string        `json:"log_tail"`
	LastBackfill     string        `json:"last_backfill"`
	LastEpochStarted osdmap.Epoch  `json:"last_epoch_started"`
	NumMissing       int           `json:"num_missing"`
	NumObjects       int64         `json:"num_objects"`
	NumBytes         int64         `json:"num_bytes"`
	History          History       `json:"history"`
}

// History is what a member knows of the PG as a whole.
type History struct {
	EpochCreated      osdmap.Epoch `json:"epoch_created"`
	LastEpochStarted  osdmap.Epoch `json:"last_epoch_started"`
	LastEpochClean    osdmap.Epoch `json:"last_epoch_clean"`
	SameIntervalSince osdmap.Epoch `json:"same_interval_since"`
	LastScrub         time.Time    `json:"last_scrub_stamp,omitzero"`
	LastDeepScrub     time.Time    `json:"last_deep_scrub_stamp,omitzero"`
}

// Interval is a past run of epochs in which the PG kept its members.
type Interval struct {
	First          osdmap.Epoch   `json:"first"`
	Last           osdmap.Epoch   `json:"last"`
	Up             []osdmap.OSDID `json:"up"`
	Acting         []osdmap.OSDID `json:"acting"`
	Primary        osdmap.OSDID   `json:"primary"`
	MayHaveWritten bool           `json:"maybe_went_rw"`
}

// Choice records whose log peering took for the true one.
type Choice struct {
	Authority osdmap.OSDID `json:"authority"`
	// Candidates holds every copy that was considered, as it was then.
	Candidates []Candidate `json:"candidates"`
}

// Candidate is one copy's log, with how it compared.
type Candidate struct {
	OSD osdmap.OSDID `json:"osd"`
	// Shard is nil in a replicated pool.
	Shard            *osdmap.Shard `json:"shard,omitempty"`
	LastUpdate       string        `json:"last_update"`
	LastEpochStarted osdmap.Epoch  `json:"last_epoch_started"`
	Standing         Standing      `json:"standing"`
}

// Standing says how a copy's log compared with the chosen one.
type Standing string

// The standings. Partial and Outdated copies cannot be chosen.
const (
	Chosen   Standing = "chosen"
	Equal    Standing = "equal"
	Shorter  Standing = "shorter"
	Behind   Standing = "behind"
	Outdated Standing = "outdated"
	Partial  Standing = "partial"
	// Ahead is a shard whose newest entries did not reach all the others, and are rolled back.
	Ahead Standing = "ahead"
)

// Transition is a stretch of time that a PG spent in one state and step, as one OSD saw it.
type Transition struct {
	Time  time.Time    `json:"time"`
	Epoch osdmap.Epoch `json:"epoch"`
	// State is "replica" or "stray", and Step empty, while that OSD was not the primary.
	State string `json:"state"`
	Step  string `json:"peering_step"`
	// Seconds is how long it lasted, or has lasted so far.
	Seconds float64 `json:"duration"`
	Cause   string  `json:"cause"`
}

// LogEntry is one change in a PG's log.
type LogEntry struct {
	Version string `json:"version"`
	Prior   string `json:"prior_version"`
	// Op is create, modify, delete, lost_revert or lost_delete.
	Op       string    `json:"op"`
	Object   Object    `json:"object"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"mtime,omitzero"`
	// Request is the client's id in hexadecimal, a colon, and the request's number.
	Request string `json:"reqid"`
}

// Object names an object in the PG's pool.
type Object struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// Snap is zero for the object itself, and otherwise names a clone that its snapshots keep.
	Snap uint64 `json:"snap,omitempty"`
}

// String quotes the name, after the namespace if there is one. That of a clone ends as in @7.
func (o Object) String() string {
	text := fmt.Sprintf("%q", o.Name)
	if o.Namespace != "" {
		text = fmt.Sprintf("%q/%s", o.Namespace, text)
	}
	if o.Snap != 0 {
		text += fmt.Sprint("@", o.Snap)
	}
	return text
}
