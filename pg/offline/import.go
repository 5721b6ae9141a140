package offline

import (
	"errors"
	"io"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
)

// ImportOptions may be left empty.
type ImportOptions struct {
	// PG, if set, must be the one in the export or have been split off it since. Only that PG is then imported.
	PG *osdmap.PGID
	// Shard, if set, must be the one in the export.
	Shard *osdmap.Shard
	// Replace is asked before a copy that the disk already has is deleted. Nil refuses.
	Replace func(present, imported Info) error
	// RollBack makes the disk forget that the PG went on after the export was made. Peering may then take the
	// export for the PG's last state, and discard later writes. It is implied in a pool of one copy.
	RollBack bool

	store journal.Options
}

// Import puts an exported PG on a disk of the same cluster, divided as the pool has split it since. Until its last
// transaction each copy is marked incomplete, as one being backfilled is, so a crash leaves a disk that is safe to
// start or to import to again. A copy is replaced only by an export that has been read through and found sound, for
// which in must be able to seek.
func Import(dir string, in io.Reader, options ImportOptions) (done Transfer, err error) {
	// Opening a disk for writing replays its journal, which must not be done to one that is then refused.
	if d, err := open(dir, options.store, journal.OpenReadOnly); errors.Is(err, journal.ErrNewerFormat) {
		return done, err
	} else if err == nil {
		_ = d.Close() // It has written nothing.
	}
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

// part is one of today's PGs that an export has the objects of.
type part struct {
	log       *pglog.Log
	present   bool
	intervals interval.History
	// history is what the imported copy is to know.
	history pglog.History
}

func (d *Disk) importPG(in io.Reader, options ImportOptions) Transfer {
	e := readExport(in)
	newest := d.mapAt(d.superblock().Newest)
	pool := d.checkFit(e, newest)
	parts := d.partsOf(e, newest, options)
	if slices.ContainsFunc(parts, (*part).inUse) {
		e = d.agreeToReplace(parts, e, in, options)
	}

	im := importer{Disk: d, export: e, parts: parts, txn: new(journal.Txn)}
	done, info := &im.done, &e.Record.Info
	*done = e.transfer()
	if done.Missing, done.Parts = 0, len(parts); options.PG != nil {
		done.PG = *options.PG
	}
	for _, p := range parts {
		// What the disk knows of later intervals may be all that keeps peering from taking an old copy for the newest.
		known := p.log.Info.History
		wentOn, keep := info.Started < known.Started, !options.RollBack && pool.Size > 1
		if p.history = info.History; keep {
			p.history.Merge(known)
		}
		if e.Record.Wider(pool) {
			p.history.Split = max(p.history.Split, newest.Epoch)
		}
		done.Outdated = done.Outdated || wentOn || info.LastUpdate.Before(p.log.Info.LastUpdate)
		done.Superseded = done.Superseded || wentOn && keep
	}
	im.run()
	return *done
}

func (p *part) inUse() bool { return p.present && !p.log.Info.LastUpdate.IsZero() }

// checkFit returns the export's pool as the disk knows it.
func (d *Disk) checkFit(e *export, newest *osdmap.Map) *osdmap.Pool {
	if e.Cluster != d.Identity.Cluster {
		failf("the export is from cluster %q, and the disk belongs to %q", e.Cluster, d.Identity.Cluster)
	}
	const catchUp = "start it, stop it once it is up, and import again"
	record, id := &e.Record, e.Record.Shard.PG
	pool, behind := newest.Pool(id.Pool), e.Epoch > newest.Epoch
	switch {
	case pool == nil && behind:
		failf("%s has not heard of pool %d: %s", d.Identity.OSD, id.Pool, catchUp)
	case pool == nil:
		failf("pool %d has been removed, so its PGs would be deleted at once", id.Pool)
	case record.Shard.Coded() != pool.IsErasure() || int(record.Shard.Index) >= pool.Size:
		badExport("pool %d cannot have %s", id.Pool, copyOf(record.Shard))
	case behind && (record.Wider(pool) || record.Narrower(pool) || record.Info.History.Split > newest.Epoch):
		failf("%s has not heard that pool %d has split or merged: %s", d.Identity.OSD, id.Pool, catchUp)
	case record.Narrower(pool):
		failf("PG %s has been merged with others since the export was made: split it off with `shoal osd pool set %s pg_num %d` while %s runs, and import again",
			id, pool.Name, record.PGNum, d.Identity.OSD)
	}
	// Those that are unreadable are left to whatever needs them.
	records, _ := d.allRecords()
	for _, other := range records {
		if other.Shard.PG.Pool == id.Pool && (other.Wider(pool) || other.Narrower(pool)) {
			failf("%s stopped in the middle of a split or a merge: %s", d.Identity.OSD, catchUp)
		}
	}
	return pool
}

// partsOf returns them in the order of their objects. Their past intervals are worked out as an OSD does for a PG that
// is new to it, because those in the export end at the other disk's newest map.
func (d *Disk) partsOf(e *export, newest *osdmap.Map, options ImportOptions) (parts []*part) {
	from := e.Record.Shard
	pool := newest.Pool(from.PG.Pool)
	seeds := pool.Offspring(from.PG.Seed, e.Record.PGNum)
	if options.Shard != nil && *options.Shard != from.Index {
		failf("the export is of %s, not of shard %d", copyOf(from), *options.Shard)
	}
	if only := options.PG; only != nil {
		if only.Pool != pool.ID || !slices.Contains(seeds, only.Seed) {
			failf("the export is of PG %s, not of %s", from.PG, *only)
		}
		seeds = []uint32{only.Seed}
	}
	slices.SortFunc(seeds, func(a, b uint32) int { return pglog.ID{Hash: a}.Compare(pglog.ID{Hash: b}) })
	m := d.mapAt(min(newest.Epoch, max(pool.Created, newest.Floor, d.superblock().Oldest)))
	for _, seed := range seeds {
		shard := pglog.Shard{PG: osdmap.PGID{Pool: pool.ID, Seed: seed}, Index: from.Index}
		p := &part{log: d.find(shard), intervals: interval.StartAt(m, shard.PG)}
		if p.present = p.log != nil; !p.present {
			p.log = pglog.New(d.store, shard, pool)
		}
		parts = append(parts, p)
	}
	for m.Epoch < newest.Epoch {
		next := d.mapAfter(m)
		for _, p := range parts {
			p.intervals.Advance(m, next, p.log.Shard.PG, 0)
		}
		m = next
	}
	return parts
}

// agreeToReplace returns the export opened afresh.
func (d *Disk) agreeToReplace(parts []*part, e *export, in io.Reader, options ImportOptions) *export {
	seeker, seekable := in.(io.Seeker)
	if seekable {
		_, err := seeker.Seek(0, io.SeekCurrent)
		seekable = err == nil
	}
	replaced := slices.DeleteFunc(slices.Clone(parts), func(p *part) bool { return !p.inUse() })
	switch first := copyOf(replaced[0].log.Shard); {
	case options.Replace == nil:
		failf("%s already has a copy of PG %s", d.Identity.OSD, first)
	case !seekable:
		failf("%s already has a copy of PG %s, which is replaced only from a file that can be checked first: save the export in one", d.Identity.OSD, first)
	}
	e.readObjects(discard{})
	usage := d.store.Usage()
	for _, p := range replaced {
		usage.Available += p.log.Info.Bytes
	}
	if usage.Total > 0 && e.frames.offset > usage.Available {
		failf("%w: PG %s would not fit even in the place of the present copy", journal.ErrFull, copyOf(e.Record.Shard))
	}
	imported := describe(&pglog.Log{Record: e.Record}, e.Epoch)
	imported.Missing = int64(len(e.missing))
	for _, p := range replaced {
		disk.Check(options.Replace(describe(p.log, d.superblock().Newest), imported))
	}
	disk.Must(seeker.Seek(-e.frames.offset, io.SeekCurrent))
	return readExport(in)
}
