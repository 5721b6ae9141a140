package offline

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// Copy names what a disk holds of a PG: one of its shards, or with osdmap.NoShard a whole copy.
type Copy struct {
	PG    osdmap.PGID
	Shard osdmap.Shard
}

func copyOf(shard pglog.Shard) Copy { return Copy{shard.PG, shard.Index} }

// String gives "1.f", or "1.fs2" for a shard.
func (c Copy) String() string {
	if c.Shard == osdmap.NoShard {
		return c.PG.String()
	}
	return fmt.Sprintf("%ss%d", c.PG, c.Shard)
}

// ParseCopy reads what String writes.
func ParseCopy(text string) (Copy, error) {
	left, right, coded := strings.Cut(text, "s")
	id, err := osdmap.ParsePGID(left)
	if !coded && err == nil {
		return Copy{id, osdmap.NoShard}, nil
	}
	shard, shardErr := strconv.ParseUint(right, 10, 7)
	if err != nil || shardErr != nil || shard >= osdmap.MaxShards {
		return Copy{}, fmt.Errorf("%q is not a PG: write the pool id, a dot and a hexadecimal number, as in 1.2f, or 1.2fs0 for a shard", text)
	}
	return Copy{id, osdmap.Shard(shard)}, nil
}

// Shard returns a view of the disk in which a PG's id stands for one of its shards. Otherwise, and with
// osdmap.NoShard, the id stands for the only copy or shard of the PG that the disk has.
func (d *Disk) Shard(shard osdmap.Shard) *Disk {
	view := *d
	view.shard = shard
	return &view
}

// allRecords returns those that can be read, and an error if there are others.
func (d *Disk) allRecords() (all []*pglog.Record, err error) {
	var unreadable []error
	err = d.store.Scan([]byte{disk.KeyPG}, []byte{disk.KeyPG + 1}, func(key, value []byte) bool {
		record := new(pglog.Record)
		if err := catch(func() { disk.Decode(value, record) }); err != nil {
			unreadable = append(unreadable, fmt.Errorf("key %x: %w", key, err))
		} else {
			all = append(all, record)
		}
		return true
	})
	return all, errors.Join(append(unreadable, err)...)
}

// records leaves out those that a split or a merge has left void.
func (d *Disk) records() (valid []*pglog.Record, err error) {
	all, err := d.allRecords()
	byShard := map[pglog.Shard]*pglog.Record{}
	for _, record := range all {
		byShard[record.Shard] = record
		if !record.Shard.InLower(func(shard pglog.Shard) *pglog.Record { return byShard[shard] }) {
			valid = append(valid, record)
		}
	}
	return valid, err
}

// Copies lists what the disk holds. With an error it still returns those that it could read.
func (d *Disk) Copies() ([]Copy, error) {
	records, err := d.records()
	copies := make([]Copy, len(records))
	for index, record := range records {
		copies[index] = copyOf(record.Shard)
	}
	return copies, err
}

// PGs lists the PGs of which the disk has a copy or shards. With an error it still returns those that it could read.
func (d *Disk) PGs() ([]osdmap.PGID, error) {
	copies, err := d.Copies()
	ids := make([]osdmap.PGID, len(copies))
	for index, c := range copies {
		ids[index] = c.PG
	}
	return slices.Compact(ids), err
}

// find returns nil if there is no such copy. It shows what the OSD would keep of it on starting.
func (d *Disk) find(shard pglog.Shard) *pglog.Log {
	log := pglog.Find(d.store, shard)
	if log == nil || shard.InLower(func(lower pglog.Shard) (record *pglog.Record) {
		// An unreadable record must not keep the other PGs from being saved.
		_ = catch(func() { record = pglog.FindRecord(d.store, lower) })
		return record
	}) {
		return nil
	}
	log.DropForeign(&pglog.Batches{Commit: func(*journal.Txn) {}})
	return log
}

func (d *Disk) load(id osdmap.PGID) *pglog.Log {
	if log := d.find(pglog.Shard{PG: id, Index: d.shard}); log != nil {
		return log
	}
	var logs []*pglog.Log
	for shard := osdmap.Shard(0); d.shard == osdmap.NoShard && shard < osdmap.MaxShards; shard++ {
		if log := d.find(pglog.Shard{PG: id, Index: shard}); log != nil {
			logs = append(logs, log)
		}
	}
	switch {
	case len(logs) == 0:
		failf("%w: %s", ErrNoPG, Copy{id, d.shard})
	case len(logs) > 1:
		failf("the disk holds %d shards of PG %s: name one, such as %s or %s", len(logs), id, copyOf(logs[0].Shard), copyOf(logs[1].Shard))
	}
	return logs[0]
}
