package explain

import (
	"fmt"
	"strings"
	"time"

	"shoal/cluster/osdmap"
)

// Scrubs is a primary's answer to wire.ScrubStatus.
type Scrubs struct {
	State string `json:"state"`
	// A deep scrub counts as a scrub too, and a repair as all three.
	Scrub  Scrub `json:"scrub"`
	Deep   Scrub `json:"deep_scrub"`
	Repair Scrub `json:"repair"`
	// Running says that one is under way, and Checked how many objects it has covered.
	Running bool  `json:"running"`
	Checked int64 `json:"objects_checked"`
	// Blocked says why one that is wanted cannot begin, unless it only waits for its turn.
	Blocked string `json:"blocked"`

	// Inconsistent holds the damage that remains. Unlisted counts objects past the limit of that list.
	Inconsistent []Damage `json:"inconsistents"`
	Unlisted     int      `json:"unlisted"`
	// Repaired holds the last repairs that the primary's process made, oldest first.
	Repaired []Damage `json:"repaired"`
}

// Scrub counts a PG's scrubs of one kind, and describes the last.
type Scrub struct {
	Count uint64 `json:"count"`
	// Wanted is over Count while one that the operator asked for is still to end.
	Wanted   uint64    `json:"wanted"`
	Ended    time.Time `json:"stamp,omitzero"`
	Objects  int64     `json:"objects"`
	Repaired int64     `json:"objects_repaired"`
}

// Damage is what is wrong with the copies of one object.
type Damage struct {
	Object Object `json:"object"`
	// Unreadable says that some bytes have no good copy, so that reading them fails.
	Unreadable bool    `json:"unreadable"`
	Faults     []Fault `json:"errors"`
}

// Fault is what is wrong with one copy.
type Fault struct {
	OSD osdmap.OSDID `json:"osd"`
	// Kind is one of the constants below, and Detail says the same for people.
	Kind   string `json:"error"`
	Detail string `json:"detail"`
}

// The kinds of Fault. Only a ReadError shows by itself which copy is wrong.
const (
	ReadError     = "read_error"
	Absent        = "missing"
	Extra         = "extra"
	InfoMismatch  = "object_info_inconsistency"
	DataMismatch  = "data_digest_mismatch"
	KeysMismatch  = "omap_digest_mismatch"
	SnapshotError = "snapshot_inconsistency"
)

// Reasons names each wrong copy, and says why it is wrong.
func (d Damage) Reasons() string {
	var faults []string
	for _, fault := range d.Faults {
		faults = append(faults, fmt.Sprintf("%s %s", fault.OSD, fault.Detail))
	}
	return strings.Join(faults, "; ")
}

// String follows the object's name with the Reasons.
func (d Damage) String() string { return fmt.Sprintf("%s: %s", d.Object, d.Reasons()) }
