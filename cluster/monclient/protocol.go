package monclient

import (
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// The frames between this package and the monitors. A monitor refuses a Verb that it does not know, which is how
// the protocol grows.
const (
	// KindHello, with a Hello or no header, asks a monitor for KindBeacon: now, at each change, and every BeaconSeconds.
	KindHello = wire.FirstMonitorKind + iota
	KindBeacon
	// KindCall carries a Call to the leader, and KindAnswer brings its Answer.
	KindCall
	KindAnswer
	// KindMapsTaken, with no header, lets the leader send a subscriber the next batch of maps.
	KindMapsTaken
)

// BeaconSeconds is the longest time between two beacons.
const BeaconSeconds = 1

// Limits of the protocol.
const (
	// MaxCalls is how many calls may be unanswered on one connection.
	MaxCalls = 64
	// PGStatsPerAnswer is the size of a page of PG statistics.
	PGStatsPerAnswer = 2048
)

// Hello is what a client says of itself.
type Hello struct {
	// Addr is where an OSD listens.
	Addr string `msgpack:"addr"`
	// MapFormat is the newest format of maps that it reads. The programs that leave it out read format 2.
	MapFormat int `msgpack:"map_format"`
}

// Beacon is a monitor's account of itself.
type Beacon struct {
	Name string `msgpack:"name"`
	// Leads is the Raft term in which this monitor leads, or zero.
	Leads    uint64           `msgpack:"leads"`
	Monitors []osdmap.Monitor `msgpack:"monitors"`
	// Day and Recoveries are those of the monitor's newest map.
	Day        uint32            `msgpack:"day"`
	Recoveries []osdmap.Recovery `msgpack:"recoveries"`
	// Trouble, unless empty, says what keeps the monitor from serving.
	Trouble string `msgpack:"trouble"`
}

// Verb says what a Call asks for.
type Verb string

// Verbs that read. The payload of the answer is an encoded map for VerbMap, and JSON for the others.
const (
	VerbMap           Verb = "map"
	VerbStatus        Verb = "status"
	VerbPGStats       Verb = "pg dump"
	VerbOSDUsage      Verb = "osd df"
	VerbPoolUsage     Verb = "pool df"
	VerbUsage         Verb = "df"
	VerbPGStates      Verb = "pg states"
	VerbLog           Verb = "log"
	VerbDiff          Verb = "osd diff"
	VerbOKToStop      Verb = "osd ok-to-stop"
	VerbSafeToDestroy Verb = "osd safe-to-destroy"
)

// Verbs that change the map.
const (
	VerbAddOSD          Verb = "osd add"
	VerbReplaceDisk     Verb = "osd replace"
	VerbRemoveOSD       Verb = "osd rm"
	VerbReportExit      Verb = "osd exited"
	VerbReweight        Verb = "osd reweight"
	VerbMarkIn          Verb = "osd in"
	VerbMarkDown        Verb = "osd down"
	VerbMarkLost        Verb = "osd lost"
	VerbPrimaryAffinity Verb = "osd primary-affinity"
	VerbSetFlag         Verb = "osd set"
	VerbUnsetFlag       Verb = "osd unset"
	VerbSetCrush        Verb = "osd setcrushmap"
	VerbCreatePool      Verb = "osd pool create"
	VerbSetPool         Verb = "osd pool set"
	VerbRemovePool      Verb = "osd pool rm"
	VerbSetConfig       Verb = "config set"
	VerbUnsetConfig     Verb = "config rm"
	VerbSetQuota        Verb = "osd pool set-quota"
	VerbBlock           Verb = "osd blocklist add"
	VerbUnblock         Verb = "osd blocklist rm"
	VerbRenamePool      Verb = "osd pool rename"
	VerbRemovePoolIn    Verb = "osd pool rm-id"
	VerbPurgeOSD        Verb = "osd purge"
)

// Verbs that edit the CRUSH map. Their arguments are a CrushEdit.
const (
	VerbCrushAddBucket      Verb = "osd crush add-bucket"
	VerbCrushRemoveBucket   Verb = "osd crush rm"
	VerbCrushMove           Verb = "osd crush move"
	VerbCrushReweight       Verb = "osd crush reweight"
	VerbCrushAddRule        Verb = "osd crush rule create-replicated"
	VerbCrushAddErasureRule Verb = "osd crush rule create-erasure"
	VerbCrushRemoveRule     Verb = "osd crush rule rm"
)

// Verbs of a client's session.
const (
	VerbOpenSession  Verb = "session open"
	VerbRenewSession Verb = "session renew"
	VerbCloseSession Verb = "session close"
)

// Call is a request to the leader. Each verb uses the fields that it needs. The frame's payload is the
// text of a CRUSH map, or the JSON arguments of a verb that has its own.
type Call struct {
	// ID is random, and the same in every retry.
	ID   string `msgpack:"id"`
	Verb Verb   `msgpack:"verb"`

	Epoch    osdmap.Epoch `msgpack:"epoch"`
	OSD      osdmap.OSDID `msgpack:"osd"`
	Instance uint64       `msgpack:"instance"`
	Weight   crush.Weight `msgpack:"weight"`
	Flags    osdmap.Flags `msgpack:"flags"`
	Disk     osdmap.Disk  `msgpack:"disk"`
	Pool     osdmap.Pool  `msgpack:"pool"`
	From     osdmap.PGID  `msgpack:"from"`
	Key      string       `msgpack:"key"`
	Value    string       `msgpack:"value"`
	Limit    uint64       `msgpack:"limit"`
	// Clock is the caller's wall clock in Unix nanoseconds.
	Clock int64 `msgpack:"clock"`
	// Daemon says whom a setting is for; empty is everyone.
	Daemon  string           `msgpack:"daemon"`
	Session osdmap.SessionID `msgpack:"session"`
	Snap    osdmap.SnapID    `msgpack:"snap"`
}

// Refusal says why a call was not carried out.
type Refusal string

// The refusals. After RefusalRetry the client sends the same call again, to whoever leads by then.
const (
	RefusalRetry          Refusal = "retry"
	RefusalInvalid        Refusal = "invalid"
	RefusalDenied         Refusal = "denied"
	RefusalNotFound       Refusal = "not found"
	RefusalPoolExists     Refusal = "pool exists"
	RefusalSessionEnded   Refusal = "session ended"
	RefusalSnapshotExists Refusal = "snapshot exists"
	RefusalNoSnapshot     Refusal = "no snapshot"
)

// Answer is the outcome of a Call.
type Answer struct {
	ID      string  `msgpack:"id"`
	Refusal Refusal `msgpack:"refusal"`
	Reason  string  `msgpack:"reason"`
	// Epoch is one in which the change holds.
	Epoch   osdmap.Epoch     `msgpack:"epoch"`
	OSD     osdmap.OSDID     `msgpack:"osd"`
	Pool    osdmap.PoolID    `msgpack:"pool"`
	Snap    osdmap.SnapID    `msgpack:"snap"`
	Session osdmap.SessionID `msgpack:"session"`
}
