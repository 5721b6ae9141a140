package monclient

import (
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Status is the leader's summary of the cluster.
type Status struct {
	Cluster string `json:"fsid"`
	Health  Health `json:"health"`
	// Leader and QuorumNames hold bare names, such as "a".
	Leader      string          `json:"quorum_leader_name"`
	QuorumNames []string        `json:"quorum_names"`
	Monitors    []MonitorStatus `json:"mons"`
	OSDMap      OSDMapStatus    `json:"osdmap"`
	PGMap       PGMapStatus     `json:"pgmap"`
	Survival    Survival        `json:"survival"`
	// DownAndOut says where and why for the first OSDs that are down and hold no data, which health does not.
	DownAndOut []string `json:"down_and_out"`
}

// Survival is what could be lost now, judged by where the whole copies and the monitors in quorum are.
type Survival struct {
	// Known is false, and the counts are zero, unless there are PGs and all have peered.
	Known bool `json:"known"`
	// Disks and Hosts are how many of either, chosen at worst, could go at once with no data lost.
	Disks int `json:"disks"`
	Hosts int `json:"hosts"`
	// ServingDisks and ServingHosts are how many could go with no I/O held up.
	ServingDisks int `json:"serving_disks"`
	ServingHosts int `json:"serving_hosts"`
	// Data and Service say the same in words.
	Data    string `json:"data"`
	Service string `json:"service"`
}

// Active reports whether every PG is active, by reports from the newest epoch.
func (s *Status) Active() bool { return s.PGMap.NumActive == s.PGMap.NumPGs }

// Clean reports whether every PG is active and clean, by reports from the newest epoch, and the leader has no move pending.
func (s *Status) Clean() bool { return s.PGMap.NumClean == s.PGMap.NumPGs && len(s.PGMap.Pending) == 0 }

// The values of Health.Status and Check.Severity.
const (
	HealthOK   = "HEALTH_OK"
	HealthWarn = "HEALTH_WARN"
	HealthErr  = "HEALTH_ERR"
)

// Health holds the checks that fail, by code, and the worst of their severities.
type Health struct {
	Status string           `json:"status"`
	Checks map[string]Check `json:"checks"`
}

// Check is one thing that is wrong.
type Check struct {
	Severity string    `json:"severity"`
	Summary  Summary   `json:"summary"`
	Detail   []Message `json:"detail"`
	// Advice says what to do next, with the command.
	Advice string `json:"advice"`
}

// Summary is a check in one line, with the number of things that it is about.
type Summary struct {
	Message string `json:"message"`
	Count   int64  `json:"count"`
}

// Message is one line of a check's detail.
type Message struct {
	Message string `json:"message"`
}

// MonitorStatus describes one monitor.
type MonitorStatus struct {
	Name     string `json:"name"`
	Addr     string `json:"addr"`
	InQuorum bool   `json:"in_quorum"`
}

// OSDMapStatus summarises the newest map.
type OSDMapStatus struct {
	Epoch osdmap.Epoch `json:"epoch"`
	// Oldest is the first epoch that MapAt can still return.
	Oldest         osdmap.Epoch `json:"oldest_epoch"`
	NumOSDs        int          `json:"num_osds"`
	NumUpOSDs      int          `json:"num_up_osds"`
	NumInOSDs      int          `json:"num_in_osds"`
	NumRemappedPGs int          `json:"num_remapped_pgs"`
	Flags          string       `json:"flags"`
}

// PGMapStatus sums the OSDs' reports.
type PGMapStatus struct {
	NumPGs int `json:"num_pgs"`
	// PGsByState has the largest count first.
	PGsByState []StateCount `json:"pgs_by_state"`
	// Current says that every PG's report is recent and from the newest epoch. NumActive and NumClean
	// count only such reports.
	Current   bool `json:"current"`
	NumActive int  `json:"num_active_pgs"`
	NumClean  int  `json:"num_clean_pgs"`
	// Pending says in words which pools are being resized, and what the autoscaler or the balancer is about to do.
	Pending []string `json:"pending_changes"`

	NumPools   int   `json:"num_pools"`
	NumObjects int64 `json:"num_objects"`
	// DataBytes is the sum of the objects' sizes. The other three count disk space, every copy included.
	DataBytes  uint64 `json:"data_bytes"`
	BytesUsed  uint64 `json:"bytes_used"`
	BytesAvail uint64 `json:"bytes_avail"`
	BytesTotal uint64 `json:"bytes_total"`

	DegradedObjects  int64 `json:"degraded_objects"`
	MisplacedObjects int64 `json:"misplaced_objects"`
	UnfoundObjects   int64 `json:"unfound_objects"`

	Rates
}

// Rates are averages over the last few seconds.
type Rates struct {
	ReadBytes         uint64 `json:"read_bytes_sec"`
	WriteBytes        uint64 `json:"write_bytes_sec"`
	ReadOps           uint64 `json:"read_op_per_sec"`
	WriteOps          uint64 `json:"write_op_per_sec"`
	RecoveringBytes   uint64 `json:"recovering_bytes_per_sec"`
	RecoveringObjects uint64 `json:"recovering_objects_per_sec"`
}

// StateCount is the number of PGs in one state.
type StateCount struct {
	StateName string `json:"state_name"`
	Count     int    `json:"count"`
}

// PGStat is one PG's placement in the newest map, with its last report.
type PGStat struct {
	PGID  string `json:"pgid"`
	State string `json:"state"`
	// Conditions is State as a set of bits.
	Conditions wire.PGState   `json:"state_bits"`
	Up         []osdmap.OSDID `json:"up"`
	Acting     []osdmap.OSDID `json:"acting"`
	// A primary is -1 when its set has no member. The sets of an erasure pool have osdmap.NoOSD for a hole.
	UpPrimary     osdmap.OSDID `json:"up_primary"`
	ActingPrimary osdmap.OSDID `json:"acting_primary"`

	ReportedEpoch osdmap.Epoch `json:"reported_epoch"`
	// Current says that the report is recent, and from the present primary in the newest epoch.
	Current        bool         `json:"current"`
	LastEpochClean osdmap.Epoch `json:"last_epoch_clean"`
	// StateSeconds is how long the present leader has seen the PG reported in this state.
	StateSeconds float64 `json:"state_seconds"`

	Objects   int64 `json:"num_objects"`
	Bytes     int64 `json:"num_bytes"`
	Degraded  int64 `json:"num_objects_degraded"`
	Misplaced int64 `json:"num_objects_misplaced"`
	Unfound   int64 `json:"num_objects_unfound"`
	// Clones counts the objects that only snapshots hold. Objects and Bytes leave them out.
	Clones    int64          `json:"num_object_clones"`
	BlockedBy []osdmap.OSDID `json:"blocked_by"`
	// Targets are the members that lack objects or are being backfilled.
	Targets []osdmap.OSDID `json:"targets"`

	// ScrubErrors counts wrong copies, Inconsistent the objects that have one, and Unreadable those of them
	// that have bytes with no good copy.
	ScrubErrors  int64 `json:"num_scrub_errors"`
	Inconsistent int64 `json:"num_objects_inconsistent"`
	Unreadable   int64 `json:"num_objects_unreadable"`
	// The stamps are left out of JSON if there has been no such scrub.
	Scrubbed     time.Time `json:"last_scrub_stamp,omitzero"`
	DeepScrubbed time.Time `json:"last_deep_scrub_stamp,omitzero"`
}

// PGStates is every PG's state in few bytes, for those who ask often.
type PGStates struct {
	Epoch osdmap.Epoch `json:"epoch"`
	Pools []PoolStates `json:"pools"`
	// Busy describes the PGs that are not simply active and clean: at most MaxBusyPGs, those being repaired first.
	Busy []PGStat `json:"busy"`
}

// MaxBusyPGs bounds PGStates.Busy.
const MaxBusyPGs = 256

// PoolStates holds the states of a pool's PGs, by number.
type PoolStates struct {
	ID     osdmap.PoolID  `json:"id"`
	Name   string         `json:"name"`
	States []wire.PGState `json:"states"`
}

// OSDUsage is the space on one OSD, as it last reported it.
type OSDUsage struct {
	ID   osdmap.OSDID `json:"id"`
	Name string       `json:"name"`
	Up   bool         `json:"up"`
	In   bool         `json:"in"`
	// Reported is false, and the sizes are zero, if the present leader has had no report.
	Reported   bool   `json:"reported"`
	UsedBytes  uint64 `json:"bytes_used"`
	AvailBytes uint64 `json:"bytes_avail"`
	TotalBytes uint64 `json:"bytes_total"`
	// Utilization is in percent.
	Utilization float64 `json:"utilization"`
	PGs         int     `json:"pgs"`

	Host string `json:"host"`
	Path string `json:"path"`
	// Fullness is none, nearfull, backfillfull or full.
	Fullness string `json:"fullness"`
	// DownCause says why it is down. OutInSeconds is how long until it is marked out, or -1 if it will not be.
	DownCause    string  `json:"down_cause"`
	OutInSeconds float64 `json:"out_in_seconds"`

	// Rates are zero unless it is up and has reported lately.
	Rates    Rates    `json:"rates"`
	Counters Counters `json:"counters"`
	SlowOps  int      `json:"slow_ops"`
}

// Counters run from the start of an OSD's process.
type Counters struct {
	Reads            uint64         `json:"reads"`
	Writes           uint64         `json:"writes"`
	ReadBytes        uint64         `json:"read_bytes"`
	WrittenBytes     uint64         `json:"written_bytes"`
	RecoveredObjects uint64         `json:"recovered_objects"`
	RecoveredBytes   uint64         `json:"recovered_bytes"`
	RepairedObjects  uint64         `json:"repaired_objects"`
	ReadLatency      wire.Histogram `json:"read_latency"`
	WriteLatency     wire.Histogram `json:"write_latency"`
}

// Usage is the space of the OSDs that are in, every copy included, and that of every pool.
type Usage struct {
	TotalBytes uint64      `json:"total_bytes"`
	UsedBytes  uint64      `json:"total_used_bytes"`
	AvailBytes uint64      `json:"total_avail_bytes"`
	Pools      []PoolUsage `json:"pools"`
}

// PoolUsage is the space of one pool in usable bytes, which count one copy.
type PoolUsage struct {
	ID      osdmap.PoolID `json:"id"`
	Name    string        `json:"name"`
	Objects int64         `json:"objects"`
	// Clones counts the objects that only snapshots hold. The other figures leave them out.
	Clones int64 `json:"clones"`
	// UsedBytes is what the pool holds, and AvailBytes what could be added before its first OSD reaches
	// the full ratio, or the pool its quota.
	UsedBytes  uint64 `json:"stored"`
	AvailBytes uint64 `json:"max_avail"`
	// The quotas are zero if there is no limit.
	QuotaBytes   uint64 `json:"quota_bytes"`
	QuotaObjects uint64 `json:"quota_objects"`
}
