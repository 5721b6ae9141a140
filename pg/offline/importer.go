package offline

import (
	"errors"
	"fmt"

	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// An import's transactions close at either bound.
const (
	batchBytes = 4 << 20
	batchSteps = 4096
)

// importer is the sink that writes to the disk.
type importer struct {
	*Disk
	export *export
	done   Transfer
	// parts holds those not yet installed. Log is that of the first, once it has been emptied.
	parts []*part
	log   *pglog.Log
	txn   *journal.Txn
	bytes int

	// Each object is put together beside its place, since backfill trusts any that has the right version.
	head   objectHead
	staged journal.Object
	open   bool
}

func (im *importer) run() {
	err := catch(func() {
		im.export.readObjects(im)
		for len(im.parts) > 0 {
			im.install()
		}
	})
	if err != nil && im.log != nil {
		// If this fails too, what is left is still marked incomplete.
		_ = catch(im.abandon)
	}
	disk.Check(err)
}

func (im *importer) commit() {
	if usage := im.store.Usage(); usage.Total > 0 && int64(im.bytes) > usage.Available {
		failf("%w: there is no room for PG %s; choose another disk", journal.ErrFull, copyOf(im.log.Shard))
	}
	if im.open {
		im.log.SetStaged(im.txn, im.head.ID, true)
	}
	disk.Check(im.txn.Validate())
	result := make(chan error, 1)
	im.store.Submit(im.txn, func(err error) { result <- err })
	disk.Check(<-result)
	im.txn, im.bytes = new(journal.Txn), 0
}

func (im *importer) added(bytes int) {
	if im.bytes += bytes; im.bytes >= batchBytes || len(im.txn.Ops) >= batchSteps {
		im.commit()
	}
}

// beginPart does nothing for one that has begun.
func (im *importer) beginPart() {
	if p := im.parts[0]; im.log == nil {
		if im.log = p.log; !p.present {
			im.log.Intervals = p.intervals
		}
		im.empty()
	}
}

// empty makes the copy stop claiming to be whole, and only then deletes its objects.
func (im *importer) empty() {
	super := im.superblock()
	super.Format = disk.StoreFormat
	im.txn.Put([]byte{disk.KeySuperblock}, disk.Encode(&super))
	im.log.DropStaged(im.txn)
	im.log.Restart(im.txn, &pglog.Info{}, &pglog.Results{})
	im.commit()
	im.log.Objects(pglog.ID{}, func(id pglog.ID, _ disk.Object) bool {
		im.log.Remove(im.txn, id)
		im.added(0)
		return true
	})
	im.commit()
}

func (im *importer) abandon() {
	im.txn, im.bytes, im.open = new(journal.Txn), 0, false
	if im.log = im.find(im.log.Shard); im.log == nil {
		return
	}
	if im.empty(); !im.parts[0].present {
		im.log.Erase(im.txn)
		im.commit()
	}
}

// begin passes over an object of a PG that was not asked for.
func (im *importer) begin(head objectHead) {
	for len(im.parts) > 1 && !im.parts[0].log.Covers(head.ID) {
		im.install()
	}
	if !im.parts[0].log.Covers(head.ID) {
		return
	}
	im.beginPart()
	im.head, im.staged, im.open = head, im.log.Shard.Staged(head.ID), true
	im.txn.Truncate(im.staged, head.length())
	for _, shared := range head.Shares {
		for _, r := range shared.Ranges {
			im.txn.CloneRange(im.staged, disk.Sibling(im.staged, shared.Snap), r.Offset, r.Length)
			im.added(0)
		}
	}
}

func (im *importer) write(offset int64, data []byte) {
	if im.open {
		im.txn.Write(im.staged, offset, data)
		im.added(len(data))
	}
}

func (im *importer) setKey(pair keyValue) {
	if im.open {
		im.txn.SetKey(im.staged, journal.Space(pair.Space), pair.Key, pair.Value)
		im.added(len(pair.Key) + len(pair.Value))
	}
}

func (im *importer) end() {
	if !im.open {
		return
	}
	head := &im.head
	disk.Object{Version: head.Version, Size: head.Size, Modified: head.Modified, Snaps: head.Snaps}.Stamp(im.txn, im.staged)
	if head.Undo != nil {
		im.log.AdoptStaged(im.txn, head.Undo)
	} else {
		im.txn.Promote(im.staged)
		im.log.SetLost(im.txn, head.ID, head.Lost)
		im.done.count(head)
	}
	if im.open = false; len(im.log.Staged) > 0 {
		im.log.SetStaged(im.txn, head.ID, false)
	}
	im.added(len(head.ID.Name))
}

// install makes the first part whole. It is a doubtful witness, because this OSD may once have held a newer copy.
func (im *importer) install() {
	im.beginPart()
	im.commit()
	p, e := im.parts[0], im.export
	record := e.Record
	p.intervals.Forget(p.history.Clean)
	record.Info.History, record.Intervals, record.Staged, record.Info.Doubtful = p.history, p.intervals, nil, true
	im.log.InstallPart(im.txn, record, e.results, e.entries, e.missing)
	if err := im.txn.Validate(); errors.Is(err, journal.ErrInvalid) {
		disk.Check(fmt.Errorf("the PG's log and missing set are too large to import: %w", err))
	}
	im.commit()
	im.done.Missing += int64(len(im.log.Missing))
	im.parts, im.log = im.parts[1:], nil
}
