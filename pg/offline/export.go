package offline

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// Transfer describes what an export or an import has carried.
type Transfer struct {
	PG osdmap.PGID
	// Shard is osdmap.NoShard for a whole copy.
	Shard osdmap.Shard
	// Parts counts the PGs that an import has written: more than one if the pool has split since the export.
	Parts int
	// From is the OSD whose disk the copy was on.
	From       osdmap.OSDID
	LastUpdate object.Version
	// Objects and Bytes leave out the Clones. Bytes counts whole objects, even on a shard.
	Objects, Bytes, Clones int64
	// An Incomplete copy was being backfilled, and Missing counts the objects that it was to recover.
	// Either way it cannot stand in for the PG by itself.
	Incomplete bool
	Missing    int64
	// Outdated says that the disk imported to knew of a later state of the PG. If it is Superseded too, the
	// disk still does, and the PG will not serve until it has a later copy.
	Outdated, Superseded bool
}

func newTransfer(record *pglog.Record, from osdmap.OSDID, missing int) Transfer {
	info := &record.Info
	return Transfer{PG: record.Shard.PG, Shard: record.Shard.Index, From: from, LastUpdate: info.LastUpdate, Incomplete: info.Incomplete, Missing: int64(missing), Parts: 1}
}

func (t *Transfer) count(head *objectHead) {
	if head.ID.Snap != 0 {
		t.Clones++
	} else {
		t.Objects, t.Bytes = t.Objects+1, t.Bytes+head.Size
	}
}

// Export writes a copy of a PG: its info, log, missing set, results and objects. It fails with
// journal.ErrCorrupt on a damaged disk unless skipped is set. That is then told of each object that cannot
// be read whole. Its bad blocks are exported as lost, to be mended from another copy or else to fail when
// read. If its keys or extents are unreadable, it is exported as missing.
func (d *Disk) Export(id osdmap.PGID, out io.Writer, skipped func(Object, error)) (done Transfer, err error) {
	if err := d.Damage(); err != nil && skipped == nil {
		return done, err
	}
	chunk := buffer.Get(chunkBytes)
	defer chunk.Release()
	err = catch(func() {
		e := exporter{Disk: d, log: d.load(id), chunk: chunk.Bytes()}
		var unreadable map[pglog.ID]bool
		if skipped != nil {
			unreadable = e.markUnreadable(skipped)
		}
		e.writeState(out)
		done = newTransfer(&e.log.Record, d.Identity.OSD, len(e.log.Missing))
		undos := slices.SortedStableFunc(slices.Values(e.log.Undos), func(a, b *pglog.Replaced) int { return a.Object.Compare(b.Object) })
		e.log.Objects(pglog.ID{}, func(name pglog.ID, o disk.Object) bool {
			for ; len(undos) > 0 && undos[0].Object.Compare(name) < 0; undos = undos[1:] {
				e.writeUndo(undos[0])
			}
			if !unreadable[name] {
				done.count(e.writeObject(name, o))
			}
			return true
		})
		for _, undo := range undos {
			e.writeUndo(undo)
		}
		e.frames.frame(kindEnd)
		disk.Check(e.frames.out.Flush())
	})
	return done, err
}

type exporter struct {
	*Disk
	log    *pglog.Log
	frames *frameWriter
	chunk  []byte
	// siblings holds the first and the last object that have been written of the present name.
	siblings []pglog.ID
}

// markUnreadable changes the log in memory only. It returns the objects to leave out.
func (e *exporter) markUnreadable(skipped func(Object, error)) map[pglog.ID]bool {
	unreadable := map[pglog.ID]bool{}
	e.log.Objects(pglog.ID{}, func(id pglog.ID, o disk.Object) bool {
		bad, err := e.readObject(e.log.Shard.Stored(id), o.Size, e.chunk)
		if err == nil && len(bad) > 0 {
			skipped(describeObject(e.log.Shard, id, o), badBytes(bad))
			e.log.SetLost(new(journal.Txn), id, spans.Union(bad, e.log.Lost[id]))
		} else if err != nil {
			skipped(describeObject(e.log.Shard, id, o), err)
			item := pglog.Missing{Object: id, Need: o.Version, Size: o.Size}
			if older, missing := e.log.Missing[id]; missing {
				item = older
			}
			item.Have, item.Dirty = object.Version{}, pglog.Dirty{All: true}
			if unreadable[id] = true; e.log.Info.Holds(id) {
				e.log.Missing[id] = item
			}
		}
		return true
	})
	// Without one, the shard fetches the object again in place of rolling it back.
	e.log.Undos = slices.DeleteFunc(e.log.Undos, func(undo *pglog.Replaced) bool {
		bad, err := e.readObject(e.log.KeptFor(undo), object.MaxSize, e.chunk)
		return len(bad) > 0 || err != nil
	})
	return unreadable
}

func (e *exporter) writeState(out io.Writer) {
	e.frames = newFrameWriter(out)
	e.frames.record(kindSummary, &summary{e.Identity.Cluster, e.Identity.OSD, e.superblock().Newest, disk.StoreFormat, e.log.Record})
	e.frames.record(kindResults, &e.log.Results)
	for entry := range e.log.Entries() {
		e.frames.record(kindEntry, entry)
	}
	for _, item := range e.log.Missing.Sorted() {
		e.frames.record(kindMissing, &item)
	}
}

func (e *exporter) headOf(id pglog.ID, name journal.Object, o disk.Object) *objectHead {
	head := &objectHead{ID: id, Version: o.Version, Size: o.Size, Modified: o.Modified, Snaps: o.Snaps}
	if e.log.Shard.Coded() {
		row, _, err := e.store.Stat(name)
		disk.Check(err)
		head.Length = &row.Size
	}
	return head
}

// writeObject leaves out what the object shares with the head, or with the clone before it.
func (e *exporter) writeObject(id pglog.ID, o disk.Object) *objectHead {
	name := e.log.Shard.Stored(id)
	head := e.headOf(id, name, o)
	head.Lost = e.log.Lost[id]
	if len(e.siblings) > 0 && !sameName(e.siblings[0], id) {
		e.siblings = nil
	}
	omitted := head.Lost
	for _, sibling := range e.siblings {
		var ranges spans.Set
		for _, r := range disk.Must(e.store.Shared(name, e.log.Shard.Stored(sibling))) {
			ranges = append(ranges, object.Range(r))
		}
		if ranges = spans.Subtract(ranges, spans.Union(omitted, e.log.Lost[sibling])); len(ranges) > 0 {
			ranges = ranges[:min(len(ranges), maxSharedRanges)]
			head.Shares, omitted = append(head.Shares, share{sibling.Snap, ranges}), spans.Union(omitted, ranges)
		}
	}
	e.siblings = append(e.siblings[:min(len(e.siblings), 1)], id)
	e.writeContents(head, name, omitted)
	return head
}

func (e *exporter) writeUndo(undo *pglog.Replaced) {
	name := e.log.KeptFor(undo)
	head := e.headOf(undo.Object, name, disk.Stat(e.store, name))
	head.Undo = undo
	e.writeContents(head, name, nil)
}

func (e *exporter) writeContents(head *objectHead, name journal.Object, omitted spans.Set) {
	e.frames.record(kindObject, head)
	bad := e.visitData(name, head.length(), omitted, e.chunk, func(offset int64, data []byte) {
		e.frames.frame(kindData, binary.BigEndian.AppendUint64(nil, uint64(offset)), data)
	})
	if len(bad) > 0 {
		failf("object %s: %w", head.ID, badBytes(bad))
	}
	e.visitKeys(name, func(pair keyValue) { e.frames.record(kindKey, &pair) })
}

func badBytes(bad spans.Set) error {
	return fmt.Errorf("%w: %d bytes are unreadable, the first at %d", journal.ErrCorrupt, spans.Total(bad), bad[0].Offset)
}

// visitData leaves out holes and the bytes to skip. It returns the bytes that were bad, and shows them as zeros.
func (d *Disk) visitData(name journal.Object, size int64, skip spans.Set, chunk []byte, visit func(offset int64, data []byte)) (bad spans.Set) {
	for _, extent := range spans.Subtract(disk.Extents(d.store, name, object.Range{Length: size}), skip) {
		for offset, end := extent.Offset, extent.Offset+extent.Length; offset < end; offset += int64(len(chunk)) {
			part := object.Range{Offset: offset, Length: min(int64(len(chunk)), end-offset)}
			if unread := disk.Must(disk.Pin(d.store, name, []object.Range{part}, nil).Read(chunk[:part.Length], pglog.MaxLostRanges)); len(unread) > 0 {
				bad = spans.Union(bad, unread)
			}
			visit(offset, chunk[:part.Length])
		}
	}
	return bad
}

func (d *Disk) visitKeys(name journal.Object, visit func(keyValue)) {
	for _, space := range []journal.Space{journal.Attrs, journal.Omap} {
		disk.Check(d.store.Keys(name, space, nil, func(key, value []byte) bool {
			visit(keyValue{object.Space(space), key, value})
			return true
		}))
	}
}

// readObject reads all of an object, only to see that it can be.
func (d *Disk) readObject(name journal.Object, size int64, chunk []byte) (bad spans.Set, err error) {
	err = catch(func() {
		bad = d.visitData(name, size, nil, chunk, func(int64, []byte) {})
		d.visitKeys(name, func(keyValue) {})
	})
	return bad, err
}
