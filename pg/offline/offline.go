// Package offline inspects, exports and imports the PGs on the disk of a stopped OSD.
//
// Only Import writes to a disk. A Disk is for one goroutine at a time.
package offline

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/osd"
)

// ErrNoPG means that the disk holds no copy of a PG.
var ErrNoPG = errors.New("the disk holds no such PG")

// Disk is the locked store of an OSD.
type Disk struct {
	Identity osd.Identity

	store store
	// shard is the one that a PG's id stands for, if not osdmap.NoShard.
	shard osdmap.Shard
}

// store is the journal as the PG code reads it.
type store struct{ *journal.Store }

func (s store) Pin(o journal.Object, ranges []journal.Range) (disk.Reading, error) {
	return s.Store.Pin(o, ranges)
}

// Open opens a disk for reading only. It passes over what damage it can; see Damage.
func Open(dir string) (*Disk, error) { return open(dir, journal.Options{}, journal.OpenReadOnly) }

func open(dir string, options journal.Options, how func(string, journal.Options) (*journal.Store, error)) (*Disk, error) {
	options.Logger = slog.New(slog.DiscardHandler)
	label, err := journal.Identity(dir, options)
	if err != nil {
		return nil, err
	}
	d := &Disk{shard: osdmap.NoShard}
	if err := json.Unmarshal(label, &d.Identity); err != nil {
		return nil, fmt.Errorf("%s is not the disk of an OSD: %w", dir, err)
	}
	if d.store.Store, err = how(dir, options); err != nil {
		return nil, err
	}
	// A superblock that is unreadable is left to whatever needs it.
	var super disk.Superblock
	if catch(func() { super = d.superblock() }) == nil && super.Format > disk.StoreFormat {
		return nil, errors.Join(fmt.Errorf("open %s: %w: its PGs have format %d, and this program reads up to %d",
			dir, journal.ErrNewerFormat, super.Format, disk.StoreFormat), d.Close())
	}
	return d, nil
}

// Close unlocks the disk.
func (d *Disk) Close() error { return d.store.Close() }

// Damage is why the OSD would refuse this disk, or nil. With damage, the disk may show an earlier state
// than its last.
func (d *Disk) Damage() error { return d.store.Damage() }

// catch returns the fault with which the PG code leaves work that meets an unreadable index.
func catch(work func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case disk.Fault:
			err = cause.Err
		default:
			panic(cause)
		}
	}()
	work()
	return nil
}

func failf(format string, args ...any) { disk.Check(fmt.Errorf(format, args...)) }

func (d *Disk) superblock() (super disk.Superblock) {
	disk.Load(d.store, []byte{disk.KeySuperblock}, &super)
	return super
}

// mapAt rebuilds one of the maps that the disk has.
func (d *Disk) mapAt(epoch osdmap.Epoch) *osdmap.Map {
	var whole []byte
	disk.Check(d.store.Scan(disk.MapKey(disk.KeyWholeMap, 0), disk.MapKey(disk.KeyWholeMap, epoch+1), func(_, value []byte) bool {
		whole = append(whole[:0], value...)
		return true
	}))
	m := osdmap.Empty(d.Identity.Cluster)
	if whole != nil {
		m = disk.Must(osdmap.Decode(whole))
	}
	for m.Epoch < epoch {
		m = d.mapAfter(m)
	}
	return m
}

func (d *Disk) mapAfter(m *osdmap.Map) *osdmap.Map {
	incremental, found, err := d.store.Get(disk.MapKey(disk.KeyIncremental, m.Epoch+1))
	if disk.Check(err); !found {
		failf("%w: the map of epoch %d is not on the disk", journal.ErrCorrupt, m.Epoch+1)
	}
	return disk.Must(m.Apply(incremental))
}
