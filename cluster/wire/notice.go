package wire

import (
	"log/slog"
	"strings"
	"time"

	"shoal/cluster/osdmap"
)

// Notice is what an OSD tells the lead monitor. None is answered except by a new map, so the OSD repeats
// each until the map shows that it was heard.
type Notice struct {
	OSD      osdmap.OSDID `msgpack:"osd"`
	Instance uint64       `msgpack:"instance"`
	// Epoch is the newest map that the OSD has.
	Epoch osdmap.Epoch `msgpack:"epoch"`

	Boot *osdmap.Boot `msgpack:"boot"`
	// Stopping, if set, says why this process has stopped serving for good.
	Stopping string `msgpack:"stopping"`
	// UpThru asks for the OSD's up_thru to be raised to Epoch.
	UpThru bool          `msgpack:"up_thru"`
	Temps  []osdmap.Temp `msgpack:"temps"`
	Report *Report       `msgpack:"report"`
}

// ApplyTo makes the changes to the map that the notice asks for. The error explains a refused boot.
func (n *Notice) ApplyTo(current *osdmap.Map, draft *osdmap.Draft) error {
	if n.Boot != nil {
		return draft.Boot(n.OSD, n.Epoch, *n.Boot)
	}
	if n.Stopping != "" {
		draft.MarkEnded(n.OSD, n.Instance, n.Stopping)
		return nil
	}
	if !n.FromLiveOSD(current) {
		return nil
	}
	if n.UpThru {
		draft.RaiseUpThru(n.OSD, n.Epoch)
	}
	for _, temp := range n.Temps {
		draft.WantTemp(n.OSD, temp)
	}
	return nil
}

// FromLiveOSD reports whether the notice was sent in the OSD's present life.
func (n *Notice) FromLiveOSD(current *osdmap.Map) bool {
	osd := current.OSD(n.OSD)
	return osd.Up && osd.Instance == n.Instance && osd.UpFrom <= n.Epoch
}

// ReportInterval is the most seconds between two reports of a running OSD.
const ReportInterval = 2

// Report describes an OSD's disk and every PG that it leads, as of the Notice's epoch. It is sent after
// each new map, when a PG changes state, and every ReportInterval seconds.
type Report struct {
	// UsedBytes is what the OSD occupies, and FreeBytes what it could still take.
	UsedBytes uint64   `msgpack:"used"`
	FreeBytes uint64   `msgpack:"free"`
	PGs       []PGStat `msgpack:"pgs"`
	// ReservedBytes is the part of a capped disk that is kept in reserve, and so is neither used nor free.
	ReservedBytes uint64 `msgpack:"reserved"`
	// FileSystem is the same for OSDs on one file system, and differs for all others.
	FileSystem string `msgpack:"file_system"`
	// FileSystemFree is the free space of that file system, whatever the OSD's own limit.
	FileSystemFree uint64 `msgpack:"file_system_free"`
	// Clock is the OSD's wall clock, in Unix nanoseconds.
	Clock int64 `msgpack:"clock"`
	// Counters since the process started.
	Reads            uint64 `msgpack:"reads"`
	Writes           uint64 `msgpack:"writes"`
	ReadBytes        uint64 `msgpack:"read_bytes"`
	WrittenBytes     uint64 `msgpack:"written_bytes"`
	RecoveredObjects uint64 `msgpack:"recovered_objects"`
	// RecoveredBytes counts the data and keys that this OSD received by recovery and backfill.
	RecoveredBytes uint64 `msgpack:"recovered_bytes"`
	// RepairedObjects counts the objects of which this OSD, as primary, repaired a damaged copy.
	RepairedObjects uint64 `msgpack:"repaired_objects"`

	// Full says that the OSD counts as full although it may be just under the full ratio, because the last
	// write that it was offered would have taken the room that is kept for deleting.
	Full bool `msgpack:"full"`
	// Events are for the cluster log. A report can be lost, so each is repeated for some seconds.
	Events []Event `msgpack:"events"`

	ReadLatency  Histogram `msgpack:"read_latency"`
	WriteLatency Histogram `msgpack:"write_latency"`
	// SlowOps counts the requests that have waited for osdmap.ComplaintTime or more, and OldestOp is the longest wait.
	SlowOps  int           `msgpack:"slow_ops"`
	OldestOp time.Duration `msgpack:"oldest_op"`
}

// Event is damage that an OSD has found or repaired, or the end of a scrub that the operator asked for.
type Event struct {
	// Seq rises from 1 in each process of the OSD.
	Seq uint64      `msgpack:"n"`
	PG  osdmap.PGID `msgpack:"g"`
	// Level is slog.LevelInfo, LevelWarn for a repair, or LevelError for damage that remains.
	Level slog.Level `msgpack:"l"`
	// Text is one line that names the PG. Object names in it are quoted.
	Text string `msgpack:"t"`
}

// PGStat is a primary's summary of one PG.
type PGStat struct {
	PG    osdmap.PGID `msgpack:"g"`
	State PGState     `msgpack:"s"`
	// Since is the first epoch of the interval that the summary describes.
	Since osdmap.Epoch `msgpack:"i"`
	// CleanAt is the newest epoch in which the PG is known to have been clean.
	CleanAt osdmap.Epoch `msgpack:"c"`

	Objects int64 `msgpack:"o"`
	// Bytes is the sum of the objects' sizes, holes included.
	Bytes int64 `msgpack:"b"`
	// Clones counts the objects that only snapshots hold. Objects and Bytes leave them out.
	Clones int64 `msgpack:"clones"`
	// Degraded counts copies that exist nowhere, and Misplaced those that exist on the wrong OSD.
	Degraded  int64 `msgpack:"d"`
	Misplaced int64 `msgpack:"m"`
	Unfound   int64 `msgpack:"u"`
	// BlockedBy lists the OSDs that peering waits for.
	BlockedBy []osdmap.OSDID `msgpack:"w"`
	// Targets lists the members that lack objects or are being backfilled, the primary among them.
	Targets []osdmap.OSDID `msgpack:"t"`

	// ScrubErrors counts the copies that are known to be wrong, and Inconsistent the objects that they are
	// of. Unreadable counts those objects that have bytes with no good copy.
	ScrubErrors  int64 `msgpack:"e"`
	Inconsistent int64 `msgpack:"n"`
	Unreadable   int64 `msgpack:"r"`
	// Scrubbed and DeepScrubbed say when the last of each ended, in Unix seconds, or are zero.
	Scrubbed     int64 `msgpack:"x"`
	DeepScrubbed int64 `msgpack:"y"`
}

// PGState is a set of conditions of a PG.
type PGState uint32

// The bits are part of the wire format. The monitor adds Stale.
const (
	Stale PGState = 1 << iota
	Creating
	Peering
	Activating
	Active
	Peered
	Clean
	Down
	Incomplete
	RecoveryWait
	Recovering
	RecoveryUnfound
	Undersized
	Degraded
	Remapped
	BackfillWait
	Backfilling
	BackfillTooFull
	ForcedRecovery
	ForcedBackfill
	Scrubbing
	Deep
	Inconsistent
	Repair
	RecoveryTooFull
	SnapTrim
)

var stateNames = []string{
	"stale", "creating", "peering", "activating", "active", "peered", "clean", "down", "incomplete",
	"recovery_wait", "recovering", "recovery_unfound", "undersized", "degraded", "remapped",
	"backfill_wait", "backfilling", "backfill_toofull", "forced_recovery", "forced_backfill",
	"scrubbing", "deep", "inconsistent", "repair", "recovery_toofull", "snaptrim",
}

// Has reports whether any of the given conditions holds.
func (s PGState) Has(conditions PGState) bool { return s&conditions != 0 }

// String joins the conditions with "+". With none it is "unknown".
func (s PGState) String() string {
	var names []string
	for bit, name := range stateNames {
		if s.Has(1 << bit) {
			names = append(names, name)
		}
	}
	if names == nil {
		return "unknown"
	}
	return strings.Join(names, "+")
}
