package osdmap

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"

	"shoal/cluster/codec"
	"shoal/crush"
)

// format is the version of encoded maps and incrementals. It rises when an older program would place
// data wrongly, or let in what it should refuse, by skipping a field that it does not know.
//
// Format 2 adds sessions, the blocklist, access records, fullness, quotas and TopUp. Format 3 adds erasure
// pools, snapshots, changes of pg_num, exceptions and S3 keys. A map is written in the oldest format that holds it.
const format = 3

// Format is the newest format of maps that this program reads.
func Format() int { return format }

var (
	// ErrFork means that an incremental does not descend from the map that it was applied to.
	ErrFork = errors.New("the maps belong to different histories")
	// ErrNewerFormat means that a later release of Shoal wrote the map.
	ErrNewerFormat = errors.New("the map was written by a newer Shoal")
)

// Incremental is the difference between a map and the one before. A whole map is encoded as its
// difference from the empty map, with its hash spelled out.
type Incremental struct {
	Format int    `msgpack:"format"`
	Header Header `msgpack:"header"`
	Parent []byte `msgpack:"parent"`
	Hash   []byte `msgpack:"hash"`
	// Causes says in plain words what changed and why.
	Causes []string `msgpack:"causes"`

	OSDs         []OSD    `msgpack:"osds"`
	Pools        []Pool   `msgpack:"pools"`
	RemovedPools []PoolID `msgpack:"removed_pools"`
	// Temps holds an empty set for an entry that goes.
	Temps []Temp `msgpack:"temps"`
	Crush []byte `msgpack:"crush"`
	// Access is nil if it has not changed.
	Access *Access `msgpack:"access"`
	// Exceptions holds an empty set for one that goes.
	Exceptions       []Exception `msgpack:"exceptions"`
	Snapshots        []Snapshot  `msgpack:"snapshots"`
	RemovedSnapshots []Snapshot  `msgpack:"removed_snapshots"`
}

// DecodeIncremental reads what Draft.Encode wrote.
func DecodeIncremental(encoded []byte) (*Incremental, error) {
	var change Incremental
	if err := codec.Unmarshal(encoded, &change); err != nil {
		// The other fields of a newer map may not fit.
		var version struct {
			Format int `msgpack:"format"`
		}
		if codec.Unmarshal(encoded, &version) != nil || version.Format <= format {
			return nil, fmt.Errorf("reading an OSD map: %w", err)
		}
		change.Format = version.Format
	}
	if change.Format > format {
		return nil, fmt.Errorf("%w: it has format %d, and this program reads up to %d", ErrNewerFormat, change.Format, format)
	}
	return &change, nil
}

func (change *Incremental) oldestFormat() int {
	if len(change.Exceptions) > 0 || change.Access != nil && len(change.Access.S3Keys) > 0 || slices.ContainsFunc(change.Pools, func(pool Pool) bool {
		return pool.IsErasure() || pool.SnapSeq > 0 || pool.PGNumTarget > 0 || pool.PGPNumTarget > 0 || pool.Merge != Merge{}
	}) {
		return format
	}
	if change.Header.LastSession > 0 || change.Header.TopUp || len(change.Header.Blocklist) > 0 || change.Access != nil ||
		slices.ContainsFunc(change.OSDs, func(osd OSD) bool { return osd.Fullness != NotFull }) ||
		slices.ContainsFunc(change.Pools, func(pool Pool) bool { return pool.QuotaBytes > 0 || pool.QuotaObjects > 0 }) {
		return 2
	}
	return 1
}

// Format returns the oldest format that holds the map.
func (m *Map) Format() int {
	if len(m.exceptions) > 0 {
		return format
	}
	return (&Incremental{Header: m.Header, OSDs: m.OSDs, Pools: m.Pools, Access: m.Access}).oldestFormat()
}

func (change *Incremental) encode() []byte {
	change.Format = change.oldestFormat()
	encoded, err := codec.Marshal(change)
	if err != nil {
		panic(fmt.Sprintf("encoding an OSD map: %v", err))
	}
	return encoded
}

// Apply returns the map that an encoded incremental makes of this one.
func (m *Map) Apply(encoded []byte) (*Map, error) {
	change, err := DecodeIncremental(encoded)
	if err != nil {
		return nil, err
	}
	if change.Header.Epoch != m.Epoch+1 {
		return nil, fmt.Errorf("the incremental for epoch %d does not follow epoch %d", change.Header.Epoch, m.Epoch)
	}
	if change.Header.Cluster != m.Cluster || !slices.Equal(change.Parent, m.Hash[:]) {
		return nil, fmt.Errorf("%w: epoch %d was not made from our epoch %d", ErrFork, change.Header.Epoch, m.Epoch)
	}
	return m.with(change, sha256.Sum256(encoded))
}

// Encode returns the whole map in its stored and wire form.
func (m *Map) Encode() []byte {
	whole := Incremental{Header: m.Header, Hash: m.Hash[:], OSDs: m.OSDs, Pools: m.Pools, Temps: m.Temps(), Crush: m.Crush.Text(), Access: m.Access}
	whole.Exceptions, whole.Snapshots = m.Exceptions(), m.snapshotsNotIn(new(Map))
	return whole.encode()
}

// Decode reads what Encode wrote.
func Decode(encoded []byte) (*Map, error) {
	whole, err := DecodeIncremental(encoded)
	if err != nil {
		return nil, err
	}
	if len(whole.Hash) != len(Hash{}) || len(whole.Crush) == 0 {
		return nil, errors.New("reading an OSD map: it is not a whole map")
	}
	return new(Map).with(whole, Hash(whole.Hash))
}

func (m *Map) with(change *Incremental, hash Hash) (*Map, error) {
	next := &Map{Header: change.Header, Hash: hash, OSDs: m.OSDs, Pools: m.Pools, Crush: m.Crush, Access: cmp.Or(change.Access, m.Access), temps: m.temps,
		exceptions: m.exceptions, snapshots: m.snapshots}
	err := errors.Join(next.setOSDs(change.OSDs), next.setPools(change.Pools, change.RemovedPools))
	if err == nil && len(change.Crush) > 0 {
		next.Crush, err = crush.Parse(change.Crush)
	}
	if err != nil {
		return nil, fmt.Errorf("the OSD map of epoch %d is invalid: %w", next.Epoch, err)
	}
	if len(change.Temps) > 0 {
		next.temps = make(map[PGID]Temp, len(m.temps))
		maps.Copy(next.temps, m.temps)
		for _, temp := range change.Temps {
			next.setTemp(temp)
		}
	}
	next.changeExceptions(change.Exceptions)
	if len(change.Snapshots)+len(change.RemovedSnapshots)+len(change.RemovedPools) > 0 {
		next.changeSnapshots(change.Snapshots, change.RemovedSnapshots)
	}
	next.index(m)
	return next, nil
}

func (m *Map) setOSDs(changed []OSD) error {
	if len(changed) > 0 {
		m.OSDs = slices.Clone(m.OSDs)
	}
	for _, osd := range changed {
		if osd.ID < 0 || osd.ID >= MaxOSDs {
			return fmt.Errorf("OSD id %d is out of range", osd.ID)
		}
		for int(osd.ID) >= len(m.OSDs) {
			m.OSDs = append(m.OSDs, OSD{ID: OSDID(len(m.OSDs))})
		}
		m.OSDs[osd.ID] = osd
	}
	return nil
}

func (m *Map) setPools(changed []Pool, removed []PoolID) error {
	if len(changed)+len(removed) == 0 {
		return nil
	}
	m.Pools = slices.DeleteFunc(slices.Clone(m.Pools), func(pool Pool) bool { return slices.Contains(removed, pool.ID) })
	for _, pool := range changed {
		if err := pool.checkShape(); err != nil {
			return err
		}
		if known := m.Pool(pool.ID); known != nil {
			*known = pool
		} else {
			m.Pools = append(m.Pools, pool)
			slices.SortFunc(m.Pools, func(a, b Pool) int { return int(a.ID - b.ID) })
		}
	}
	return nil
}
