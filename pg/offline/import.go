package offline

import (
	"errors"
	"fmt"
	"io"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
)

// An import's transactions close at either bound.
const (
	batchBytes = 4 << 20
	batchSteps = 4096
)

// ImportOptions may be left empty.
type ImportOptions struct {
	// PG, if set, must be the one in the export.
	PG *osdmap.PGID
	// Replace is asked before a copy that the disk already has is deleted. Nil refuses.
	Replace func(present, imported Info) error
	// RollBack makes the disk forget that the PG went on after the export was made. Peering may then take the
	// export for the PG's last state, and discard later writes. It is implied in a pool of one copy.
	RollBack bool

	store journal.Options
}

// Import puts an exported PG on a disk of the same cluster. Until the last transaction the copy is marked
// incomplete, as one being backfilled is, so a crash leaves a disk that is safe to start or to import to
// again. A copy is replaced only by an export that has been read through and found sound, for which in
// must be able to seek.
func Import(dir string, in io.Reader, options ImportOptions) (done Transfer, err error) {
	d, err := open(dir, options.store, journal.Open)
	if err != nil {
		return done, err
	}
	err = catch(func() { done = d.importPG(in, options) })
	if closeErr := d.Close(); err == nil {
		err = closeErr
	}
	return done, err
}

func (d *Disk) importPG(in io.Reader, options ImportOptions) (done Transfer) {
	e := readExport(in)
	id := e.Record.Shard.PG
	if options.PG != nil && *options.PG != id {
		failf("the export is of PG %s, not of %s", id, *options.PG)
	}
	pool, intervals := d.placeInMaps(e)
	log := d.find(id)
	present := log != nil
	if !present {
		log = pglog.New(d.store, e.Record.Shard, pool)
		log.Intervals = intervals
	} else if !log.Info.LastUpdate.IsZero() {
		e = d.agreeToReplace(log, e, in, options)
	}

	// What the disk knows of later intervals may be all that keeps peering from taking an old copy for the newest.
	known, info := log.Info.History, &e.Record.Info
	wentOn := info.Started < known.Started
	outdated, keep := wentOn || info.LastUpdate.Before(log.Info.LastUpdate), !options.RollBack && pool.Size > 1
	if keep {
		info.History.Merge(known)
	}

	im := importer{Disk: d, log: log, txn: new(journal.Txn)}
	im.empty()
	if err := catch(func() { done = e.readObjects(&im); im.commit(); im.install(e, intervals) }); err != nil {
		// If this fails too, what is left is still marked incomplete.
		_ = catch(func() { im.abandon(present) })
		disk.Check(err)
	}
	done.Outdated, done.Superseded = outdated, wentOn && keep
	return done
}

// placeInMaps works the PG's past intervals out as an OSD does for a PG that is new to it, because those
// in the export end at the other disk's newest map.
func (d *Disk) placeInMaps(e *export) (*osdmap.Pool, interval.History) {
	if e.Cluster != d.Identity.Cluster {
		failf("the export is from cluster %q, and the disk belongs to %q", e.Cluster, d.Identity.Cluster)
	}
	id, super := e.Record.Shard.PG, d.superblock()
	newest := d.mapAt(super.Newest)
	pool := newest.Pool(id.Pool)
	switch {
	case pool == nil && e.Epoch > newest.Epoch:
		failf("%s has not heard of pool %d: start it, stop it once it is up, and import again", d.Identity.OSD, id.Pool)
	case pool == nil:
		failf("pool %d has been removed, so its PGs would be deleted at once", id.Pool)
	case pool.PGNum != e.Record.PGNum:
		failf("pool %d has %d PGs, and had %d when the export was made", id.Pool, pool.PGNum, e.Record.PGNum)
	}
	m := d.mapAt(min(newest.Epoch, max(pool.Created, newest.Floor, super.Oldest)))
	intervals := interval.StartAt(m, id)
	for m.Epoch < newest.Epoch {
		next := d.mapAfter(m)
		intervals.Advance(m, next, id, 0)
		m = next
	}
	return pool, intervals
}

// agreeToReplace returns the export opened afresh.
func (d *Disk) agreeToReplace(present *pglog.Log, e *export, in io.Reader, options ImportOptions) *export {
	seeker, seekable := in.(io.Seeker)
	if seekable {
		_, err := seeker.Seek(0, io.SeekCurrent)
		seekable = err == nil
	}
	switch id := present.Shard.PG; {
	case options.Replace == nil:
		failf("%s already has a copy of PG %s", d.Identity.OSD, id)
	case !seekable:
		failf("%s already has a copy of PG %s, which is replaced only from a file that can be checked first: save the export in one", d.Identity.OSD, id)
	}
	done := e.readObjects(discard{})
	if usage := d.store.Usage(); usage.Total > 0 && e.frames.offset > usage.Available+present.Info.Bytes {
		failf("%w: PG %s would not fit even in the place of the present copy", journal.ErrFull, done.PG)
	}
	imported := describe(&pglog.Log{Record: e.Record}, e.Epoch)
	imported.Missing = done.Missing
	disk.Check(options.Replace(describe(present, d.superblock().Newest), imported))
	disk.Must(seeker.Seek(-e.frames.offset, io.SeekCurrent))
	return readExport(in)
}

// importer is the sink that writes to the disk.
type importer struct {
	*Disk
	log   *pglog.Log
	txn   *journal.Txn
	bytes int

	// Each object is put together beside its place, since backfill trusts any that has the right version.
	head   objectHead
	staged journal.Object
	open   bool
}

func (im *importer) commit() {
	if usage := im.store.Usage(); usage.Total > 0 && int64(im.bytes) > usage.Available {
		failf("%w: there is no room for PG %s; choose another disk", journal.ErrFull, im.log.Shard.PG)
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

func (im *importer) abandon(keepRecord bool) {
	im.txn, im.bytes, im.open = new(journal.Txn), 0, false
	im.log = im.load(im.log.Shard.PG)
	if im.empty(); !keepRecord {
		im.log.Erase(im.txn)
		im.commit()
	}
}

func (im *importer) begin(head objectHead) {
	im.head, im.staged, im.open = head, im.log.Shard.Staged(head.ID), true
	im.txn.Truncate(im.staged, head.Size)
}

func (im *importer) write(offset int64, data []byte) {
	im.txn.Write(im.staged, offset, data)
	im.added(len(data))
}

func (im *importer) setKey(pair keyValue) {
	im.txn.SetKey(im.staged, journal.Space(pair.Space), pair.Key, pair.Value)
	im.added(len(pair.Key) + len(pair.Value))
}

func (im *importer) end() {
	disk.Object{Version: im.head.Version, Modified: im.head.Modified}.Stamp(im.txn, im.staged)
	im.txn.Promote(im.staged)
	im.log.SetLost(im.txn, im.head.ID, im.head.Lost)
	if im.open = false; len(im.log.Staged) > 0 {
		im.log.SetStaged(im.txn, im.head.ID, false)
	}
	im.added(len(im.head.ID.Name))
}

// install makes the copy whole. It is a doubtful witness, because this OSD may once have held a newer one.
func (im *importer) install(e *export, intervals interval.History) {
	record := e.Record
	intervals.Forget(record.Info.History.Clean)
	record.Intervals, record.Staged, record.Info.Doubtful = intervals, nil, true
	im.log.Install(im.txn, record, e.results, e.entries, e.missing)
	if err := im.txn.Validate(); errors.Is(err, journal.ErrInvalid) {
		disk.Check(fmt.Errorf("the PG's log and missing set are too large to import: %w", err))
	}
	im.commit()
}
