package osd

import (
	"context"
	"log/slog"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
	"shoal/journal"
	"shoal/pg"
)

// index is the journal as the node reads it.
type index struct{ *journal.Store }

func (i index) Pin(o journal.Object, ranges []journal.Range) (pg.Reading, error) {
	return i.Store.Pin(o, ranges)
}

// host carries out the node's effects. The daemon's lock is held in all its methods.
type host struct{ *daemon }

func (h host) Send(to osdmap.OSD, message *pg.Message, payload *buffer.Buffer) {
	h.peerLocked(to).sendLocked(message, payload)
}

func (h host) Write(txn *journal.Txn) { h.store.Submit(txn, h.synced) }

func (d *daemon) synced(err error) {
	if err != nil {
		d.end(err)
		return
	}
	d.event(func(now pg.Time) { d.node.Synced(now) })
}

// Read needs no limit of its own: the room for clients and the pacers of primaries bound what is asked for.
func (h host) Read(read *pg.Read) {
	select {
	case h.reads <- read:
	default:
		h.workers.Go(func() { h.readFrom(read) })
	}
}

// maxIdleReaders bounds the goroutines that are kept for the stacks that they have grown.
const maxIdleReaders = 32

// readFrom runs a read, and then any that it is handed.
func (d *daemon) readFrom(read *pg.Read) {
	for read != nil {
		read.Run()
		d.event(func(now pg.Time) { d.node.ReadDone(now, read) })
		if read = nil; d.idleReaders.Add(1) <= maxIdleReaders {
			select {
			case read = <-d.reads:
			case <-d.life.Done():
			}
		}
		d.idleReaders.Add(-1)
	}
}

var _ pg.Machine = host{}

func (h host) Space() (used, free uint64) { return h.space() }

func (host) WallClock() time.Time { return wallclock.Now() }

func (h host) Trace(event pg.Event) {
	level := slog.LevelInfo
	switch event.Mark {
	case pg.MarkDuplicate, pg.MarkBackoff, pg.MarkPartial, pg.MarkStaged, pg.MarkYield,
		pg.MarkNoSpace, pg.MarkQuota, pg.MarkFenced, pg.MarkDisputed, pg.MarkScrub,
		pg.MarkDecoded, pg.MarkOvertaken, pg.MarkTooLarge, pg.MarkLent, pg.MarkApart, pg.MarkOmapLent, pg.MarkRollback, pg.MarkCloneFound, pg.MarkHurried:
		level = slog.LevelDebug
	case pg.MarkBlocked, pg.MarkIncomplete, pg.MarkUnfound, pg.MarkDamaged, pg.MarkReverted, pg.MarkForgotten,
		pg.MarkTooFull, pg.MarkRepaired, pg.MarkLostCopied:
		level = slog.LevelWarn
	case pg.MarkInconsistent, pg.MarkUnreadable:
		level = slog.LevelError
	}
	attributes := []slog.Attr{slog.String("pg", event.PG.String()), slog.Any("epoch", event.Epoch), slog.String("detail", event.Detail)}
	if event.PG == (osdmap.PGID{}) {
		attributes = attributes[1:]
	}
	h.Logger.LogAttrs(context.Background(), level, string(event.Mark), attributes...)
}
