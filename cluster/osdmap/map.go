// Package osdmap is the cluster's map of OSDs and pools, the placement that follows from it, and the
// rules for changing it.
//
// A Map is immutable and safe for concurrent use; so are the slices that it hands out. The next map is
// made by filling in a Draft, encoding it as an incremental, and applying that. Nothing here reads a
// clock or does I/O, so the monitors and the simulator run the same rules.
package osdmap

import (
	"crypto/sha256"
	"slices"
	"time"

	"shoal/crush"
)

// Limits on what a map may hold.
const (
	MaxOSDs       = 1 << 16
	MaxPools      = 4096
	MaxPGsPerPool = 1 << 17
	MaxPoolSize   = 10
	MaxPoolName   = 255
)

// Hash identifies a map and all its ancestors: it covers the incremental that made the map, and that
// holds the hash of the map before.
type Hash [sha256.Size]byte

// Map is the state of the cluster in one epoch.
type Map struct {
	Header
	Hash Hash
	// OSDs is indexed by id. An id not in use has an empty Disk.
	OSDs []OSD
	// Pools is sorted by id.
	Pools []Pool
	Crush *crush.Map
	// Access is nil until something is recorded in it.
	Access *Access

	temps      map[PGID]Temp
	exceptions map[PGID][]OSDID
	snapshots  map[PoolID]snapshotList
	reweights  []crush.Weight
	placements map[PoolID]rawSets
	byDisk     *crush.Map
	spares     spareDisks
}

// Header is the small part of a map, which every incremental carries whole.
type Header struct {
	Cluster string `msgpack:"cluster"`
	Epoch   Epoch  `msgpack:"epoch"`
	// Modified is the leader's wall clock in Unix nanoseconds. It is for people; nothing depends on it.
	Modified int64 `msgpack:"modified"`
	Flags    Flags `msgpack:"flags"`
	// Floor is an epoch at or after which every PG has been clean. Peering never looks further back, so
	// older maps may be trimmed.
	Floor    Epoch     `msgpack:"floor"`
	LastPool PoolID    `msgpack:"last_pool"`
	Monitors []Monitor `msgpack:"monitors"`
	// Overrides are the settings that differ from their defaults, sorted by name.
	Overrides []Override `msgpack:"settings"`
	// Sessions are the live ones, in order of id, and LastSession is the newest id ever issued.
	Sessions    []Session `msgpack:"sessions"`
	LastSession SessionID `msgpack:"last_session"`
	// Blocklist holds the IP addresses whose clients are barred.
	Blocklist []string `msgpack:"blocklist"`
	// TopUp says that the leader has spread the default rule across hosts, and that a copy for which there is
	// no host goes to another disk.
	TopUp bool `msgpack:"top_up"`
}

// Monitor says where one monitor listens.
type Monitor struct {
	Name   string `msgpack:"name"`
	Addr   string `msgpack:"addr"`
	Gossip string `msgpack:"gossip"`
	// Host names its machine as the CRUSH map does. It is empty if that was never recorded.
	Host string `msgpack:"host" json:",omitempty"`
}

// OSD is the map's record of one disk.
type OSD struct {
	ID OSDID `msgpack:"id"`
	// Disk is the disk's own id, and DiskSince the epoch in which it took this OSD id. A replacement is no
	// witness to earlier epochs.
	Disk      string `msgpack:"disk"`
	DiskSince Epoch  `msgpack:"disk_since"`
	// Machine is the host on which the disk was added, wherever the CRUSH map has put it since. It is empty
	// for one from before clusters had several machines.
	Machine string `msgpack:"machine,omitempty"`

	Up bool `msgpack:"up"`
	// Instance identifies the process that booted in UpFrom, and Ended says that it is known to be gone,
	// and its read leases with it.
	Instance uint64 `msgpack:"instance"`
	Ended    bool   `msgpack:"ended"`
	Addr     string `msgpack:"addr"`
	Gossip   string `msgpack:"gossip"`

	// Weight is the share of its CRUSH weight that the OSD takes: crush.One when in, zero when out.
	Weight crush.Weight `msgpack:"weight"`
	// WeightOnBoot is the weight that booting restores. It is set for a new OSD and for one that was
	// marked out automatically, but not for one that the operator took out.
	WeightOnBoot    crush.Weight `msgpack:"weight_on_boot"`
	PrimaryAffinity crush.Weight `msgpack:"primary_affinity"`

	UpFrom Epoch `msgpack:"up_from"`
	UpThru Epoch `msgpack:"up_thru"`
	DownAt Epoch `msgpack:"down_at"`
	LostAt Epoch `msgpack:"lost_at"`

	// Fullness is set by the leader, from the OSD's reports.
	Fullness Fullness `msgpack:"fullness"`
	// Path is where the disk was last seen on its host, and DownCause why it is down. Both are for people.
	Path      string `msgpack:"path"`
	DownCause string `msgpack:"down_cause"`
}

// Exists reports whether the id is in use.
func (o OSD) Exists() bool { return o.Disk != "" }

// In reports whether CRUSH may choose the OSD.
func (o OSD) In() bool { return o.Weight > 0 }

// Pool is a named set of objects with one placement policy.
type Pool struct {
	ID      PoolID `msgpack:"id"`
	Name    string `msgpack:"name"`
	Created Epoch  `msgpack:"created"`
	Size    int    `msgpack:"size"`
	MinSize int    `msgpack:"min_size"`
	Rule    int    `msgpack:"rule"`
	PGNum   uint32 `msgpack:"pg_num"`
	PGPNum  uint32 `msgpack:"pgp_num"`
	// RecoveryPriority orders equally endangered PGs of different pools; higher goes first.
	RecoveryPriority int `msgpack:"recovery_priority"`
	// The quotas count one copy, and zero is no limit. The leader sets QuotaReached from the OSDs' reports.
	QuotaBytes   uint64 `msgpack:"quota_bytes"`
	QuotaObjects uint64 `msgpack:"quota_objects"`
	QuotaReached bool   `msgpack:"quota_reached"`

	Erasure Erasure `msgpack:"erasure" json:",omitzero"`

	// SnapSeq is the newest snapshot id ever issued, and SnapsRemoved counts those that have been removed.
	// Map.Snapshots lists the rest.
	SnapSeq      SnapID `msgpack:"snap_seq"`
	SnapsRemoved uint64 `msgpack:"snaps_removed"`

	// The leader moves PGNum and PGPNum to their targets in steps. A target is zero until it is first set.
	PGNumTarget  uint32  `msgpack:"pg_num_target"`
	PGPNumTarget uint32  `msgpack:"pgp_num_target"`
	Merge        Merge   `msgpack:"merge" json:",omitzero"`
	Scaling      Scaling `msgpack:"scaling" json:",omitzero"`
}

// Empty returns the map of epoch 0, from which a cluster's first incremental starts.
func Empty(cluster string) *Map {
	return &Map{Header: Header{Cluster: cluster}, Crush: crush.New()}
}

// Time returns when the map was made.
func (m *Map) Time() time.Time { return time.Unix(0, m.Modified) }

// OSD returns the record of an id, which is empty if the id is not in use.
func (m *Map) OSD(id OSDID) OSD {
	if id < 0 || int(id) >= len(m.OSDs) {
		return OSD{ID: id}
	}
	return m.OSDs[id]
}

// IsUp reports whether the OSD exists and is up.
func (m *Map) IsUp(id OSDID) bool { return id >= 0 && int(id) < len(m.OSDs) && m.OSDs[id].Up }

// Pool returns the pool with an id, or nil.
func (m *Map) Pool(id PoolID) *Pool {
	index, found := slices.BinarySearchFunc(m.Pools, id, func(pool Pool, id PoolID) int { return int(pool.ID - id) })
	if !found {
		return nil
	}
	return &m.Pools[index]
}

// PoolNamed returns the pool with a name, or nil.
func (m *Map) PoolNamed(name string) *Pool {
	index := slices.IndexFunc(m.Pools, func(pool Pool) bool { return pool.Name == name })
	if index < 0 {
		return nil
	}
	return &m.Pools[index]
}
