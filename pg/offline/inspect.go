package offline

import (
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// Info describes one copy of a PG.
type Info struct {
	Copy Copy
	// PGNum is a pg_num under which the PG holds the objects that this copy does.
	PGNum uint32
	// Epoch is that of the newest map on the disk.
	Epoch osdmap.Epoch
	// The log holds the entries after Tail, up to LastUpdate. The copy has every object up to LastComplete.
	LastUpdate, LastComplete, Tail object.Version
	// Started is the last epoch in which this copy took part. The others are as far as it knows.
	Started, Created, Clean, Split, IntervalSince osdmap.Epoch
	// An Incomplete copy is being backfilled, deleted or imported.
	Incomplete bool
	// Objects and Bytes describe the whole PG at LastUpdate, and Missing how many of them this copy lacks.
	Objects, Bytes, Missing int64
}

// Info reads the summary of a PG.
func (d *Disk) Info(id osdmap.PGID) (info Info, err error) {
	err = catch(func() { info = describe(d.load(id), d.superblock().Newest) })
	return info, err
}

func describe(log *pglog.Log, epoch osdmap.Epoch) Info {
	i := &log.Info
	return Info{
		Copy: copyOf(log.Shard), PGNum: log.PGNum, Split: i.History.Split,
		Epoch: epoch, LastUpdate: i.LastUpdate, LastComplete: i.LastComplete(log.Missing), Tail: i.Tail,
		Started: i.Started, Created: i.History.Created, Clean: i.History.Clean, IntervalSince: log.Intervals.Since,
		Incomplete: i.Incomplete, Objects: i.Objects, Bytes: i.Bytes, Missing: int64(len(log.Missing)),
	}
}

// Object describes an object as a disk holds it, or as a log entry leaves it.
type Object struct {
	PG       osdmap.PGID
	Name     object.Name
	Hash     uint32
	Version  object.Version
	Size     int64
	Modified time.Time
	// Shard is osdmap.NoShard for a whole copy. Size is that of the whole object either way.
	Shard osdmap.Shard
	// Snap is zero for the head, and otherwise names a clone.
	Snap uint64

	snaps *disk.Snaps
}

// Serves returns the snapshots that a clone is kept for.
func (o Object) Serves() []osdmap.SnapID { return o.snaps.OrNone().Serves }

func describeObject(shard pglog.Shard, id pglog.ID, o disk.Object) Object {
	name := object.Name{Namespace: id.Namespace, Name: id.Name}
	return Object{shard.PG, name, id.Hash, o.Version, o.Size, time.Unix(0, o.Modified), shard.Index, id.Snap, o.Snaps}
}

// Entry is one change in a PG's log.
type Entry struct {
	Object
	// Prior is zero if the change created the object.
	Prior   object.Version
	Deleted bool
}

// Log visits a PG's log entries, oldest first.
func (d *Disk) Log(id osdmap.PGID, visit func(Entry)) error {
	return catch(func() {
		log := d.load(id)
		for entry := range log.Entries() {
			after := disk.Object{Version: entry.Version, Size: entry.Size, Modified: entry.Modified, Snaps: entry.Snaps}
			visit(Entry{describeObject(log.Shard, entry.Object, after), entry.Prior, entry.Deleted})
		}
	})
}

// Objects visits the objects that the disk holds of a PG, in the order of their hashes.
func (d *Disk) Objects(id osdmap.PGID, visit func(Object)) error {
	return catch(func() {
		log := d.load(id)
		log.Objects(pglog.ID{}, func(name pglog.ID, o disk.Object) bool {
			visit(describeObject(log.Shard, name, o))
			return true
		})
	})
}
