package pg

import (
	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// backend is what depends on how a pool spreads an object over its members. Peering, ordering and
// scheduling do not.
type backend interface {
	// chooseHead says where the log is to end, given the instances that hold every acknowledged write.
	chooseHead(infos map[peer]*pglog.Info, candidates []peer) pglog.Version
	// chooseActing picks the acting set during peering, and regroup once backfill has made more members usable.
	chooseActing(infos map[peer]*pglog.Info, authority peer) osdmap.Temp
	regroup(usable func(peer) bool) osdmap.Temp

	// share returns what a member has to apply for a write; nil is the primary.
	share(w *write, to *member) ([]object.Step, *buffer.Buffer)
	// read fetches ranges of an object for a client, and lends them to then with the bytes that are bad.
	read(id pglog.ID, ranges []object.Range, then func(*buffer.Buffer, spans.Set))
	// rebuild makes the next piece of an object for a member that lacks it, and lends its data to then.
	rebuild(wanted want, then func(*piece, *buffer.Buffer, error))
}

// replicated keeps a whole copy on every member.
type replicated struct{ pg *PG }

func newBackend(p *PG) backend { return replicated{p} }

func (replicated) share(w *write, _ *member) ([]object.Step, *buffer.Buffer) { return w.steps, w.data }

func (r replicated) read(id pglog.ID, ranges []object.Range, then func(*buffer.Buffer, spans.Set)) {
	r.pg.readStored(id, ranges, then)
}

func (r replicated) rebuild(wanted want, then func(*piece, *buffer.Buffer, error)) {
	p, term := r.pg, r.pg.term
	p.cutPiece(wanted, func(cut *piece, data *buffer.Buffer, err error) {
		if err != nil || len(cut.Lost) == 0 || p.term != term {
			then(cut, data, err)
			return
		}
		p.makeGood(cut.part(), wanted, data, cut.Lost, func(s *salvage) {
			cut.Lost = s.bad
			then(cut, buffer.Wrap(s.data.Bytes), nil)
		})
	})
}

// apply adds an entry and this member's share of its change to a transaction.
func (p *PG) apply(txn *journal.Txn, entry *pglog.Entry, steps []object.Step, data *buffer.Buffer) {
	name := p.log.Shard.Stored(entry.Object)
	disk.Change(txn, name, steps, data.Bytes())
	p.log.SetLost(txn, entry.Object, p.log.LostAfter(entry.Object, steps))
	if !entry.Deleted {
		entry.After().Stamp(txn, name)
	}
	p.log.Append(txn, entry)
}

// extents lists the parts of a range of an object that are not holes. If that is not known yet, it is gathered
// and the request runs again.
func (e *evaluation) extents(id pglog.ID, _ disk.Object, within object.Range) (ranges []object.Range, known bool) {
	return disk.Extents(e.store, e.pg.log.Shard.Stored(id), within), true
}
