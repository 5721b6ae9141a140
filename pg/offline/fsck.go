package offline

import (
	"fmt"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// Checked counts what Check has looked at.
type Checked struct {
	PGs, Objects, Bytes int64
	// TailCut says that the journal ends in a torn write, which is usual after a crash.
	TailCut bool
}

// Check reads the index, the maps, and every block and key of every object, and compares each PG's objects
// with its log. If only is set, it checks just that PG. It reports each problem and goes on.
func (d *Disk) Check(only *osdmap.PGID, report func(error), progress func(Checked)) (Checked, error) {
	chunk := buffer.Get(chunkBytes)
	defer chunk.Release()
	c := checker{Disk: d, aside: map[journal.Object]bool{}, report: report, progress: progress, chunk: chunk.Bytes(), done: Checked{TailCut: d.store.TailCut()}}
	if damage, several := d.Damage().(interface{ Unwrap() []error }); several {
		for _, err := range damage.Unwrap() {
			report(err)
		}
	}
	if only != nil {
		var log *pglog.Log
		err := catch(func() { log = d.load(*only) })
		if err == nil {
			c.checkPG(copyOf(log.Shard), func() *pglog.Log { return log })
		}
		return c.done, err
	}
	if err := d.store.CheckIndex(report); err != nil {
		return c.done, err
	}
	c.try("maps", func() {
		super := d.superblock()
		for m := d.mapAt(super.Oldest); m.Epoch < super.Newest; {
			m = d.mapAfter(m)
		}
	})
	records, err := d.records()
	if err != nil {
		report(err)
	}
	for _, record := range records {
		c.checkPG(copyOf(record.Shard), func() *pglog.Log { return d.find(record.Shard) })
	}
	c.try("objects", func() { c.findOrphans(records) })
	return c.done, nil
}

type checker struct {
	*Disk
	done     Checked
	report   func(error)
	progress func(Checked)
	chunk    []byte
	// aside holds the staged objects and the undo data that the PGs know of.
	aside map[journal.Object]bool
}

func (c *checker) try(subject string, check func()) {
	if err := catch(check); err != nil {
		c.report(fmt.Errorf("%s: %w", subject, err))
	}
}

func (c *checker) checkPG(id Copy, load func() *pglog.Log) {
	c.done.PGs++
	c.try("PG "+id.String(), func() {
		log := load()
		for _, name := range log.Staged {
			c.aside[log.Shard.Staged(name)] = true
		}
		problem := func(format string, args ...any) { c.report(fmt.Errorf("PG %s: %w", id, fmt.Errorf(format, args...))) }
		c.checkObjects(log, problem)
		c.checkLog(log, problem)
		c.checkUndos(log, problem)
	})
}

func (c *checker) checkObjects(log *pglog.Log, problem func(string, ...any)) {
	var counted pglog.Info
	for id, item := range log.Missing {
		counted.Count(id, 1, item.Size)
	}
	log.Objects(pglog.ID{}, func(id pglog.ID, o disk.Object) bool {
		switch bad, err := c.readObject(log.Shard.Stored(id), o.Size, c.chunk); {
		case err != nil:
			problem("object %s: %w", id, err)
		case len(bad) > 0:
			problem("object %s: %w", id, badBytes(bad))
		case len(log.Lost[id]) > 0:
			problem("object %s: %d bytes are recorded as lost", id, spans.Total(log.Lost[id]))
		}
		if !log.Missing.Has(id) {
			counted.Count(id, 1, o.Size)
		}
		c.done.Objects, c.done.Bytes = c.done.Objects+1, c.done.Bytes+o.Size
		c.progress(c.done)
		return true
	})
	if !log.Info.Incomplete && (counted.Objects != log.Info.Objects || counted.Bytes != log.Info.Bytes) {
		problem("it has %d objects of %d bytes, and should have %d of %d", counted.Objects, counted.Bytes, log.Info.Objects, log.Info.Bytes)
	}
	if !log.Info.Incomplete && counted.Clones != log.Info.Clones {
		problem("it has %d clones, and should have %d", counted.Clones, log.Info.Clones)
	}
}

func (c *checker) checkLog(log *pglog.Log, problem func(string, ...any)) {
	var entries []*pglog.Entry
	newest := map[pglog.ID]*pglog.Entry{}
	last := log.Info.Tail
	for entry := range log.Entries() {
		if !log.Info.Adjoins(last, entry.Version) {
			problem("its log goes from %s to %s", last, entry.Version)
		}
		entries, newest[entry.Object], last = append(entries, entry), entry, entry.Version
	}
	if !log.Info.EndsAt(last) {
		problem("its log ends at %s, not at %s", last, log.Info.LastUpdate)
	}
	for _, entry := range entries {
		if id := entry.Object; newest[id] == entry && log.Info.Holds(id) && !log.Missing.Has(id) {
			if found, want := disk.Stat(c.store, log.Shard.Stored(id)), entry.After(); found.Version != want.Version || found.Size != want.Size {
				problem("object %s has version %s and size %d, where the log has %s and %d", id, found.Version, found.Size, want.Version, want.Size)
			}
		}
	}
}

func (c *checker) checkUndos(log *pglog.Log, problem func(string, ...any)) {
	for _, undo := range log.Undos {
		name := log.KeptFor(undo)
		c.aside[name] = true
		if bad, err := c.readObject(name, object.MaxSize, c.chunk); err != nil || len(bad) > 0 || !disk.Stat(c.store, name).Exists() {
			problem("object %s: what entry %d replaced is unreadable", undo.Object, undo.Counter)
		}
	}
}

// findOrphans reports objects that no PG would ever serve or delete.
func (c *checker) findOrphans(records []*pglog.Record) {
	byShard := map[pglog.Shard]*pglog.Record{}
	for _, record := range records {
		byShard[record.Shard] = record
	}
	disk.Check(c.store.AllObjects(func(name journal.Object, _ journal.Stat) bool {
		own := pglog.Shard{PG: osdmap.PGID{Pool: osdmap.PoolID(name.Pool), Seed: name.Hash}, Index: osdmap.Shard(name.Shard)}
		held := own.InLower(func(shard pglog.Shard) *pglog.Record { return byShard[shard] })
		if !held && byShard[own] == nil || name.Generation != 0 && !c.aside[name] {
			c.report(fmt.Errorf("object %s belongs to no PG on this disk", name))
		}
		return true
	}))
}
