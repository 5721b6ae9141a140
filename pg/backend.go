package pg

import (
	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
	"shoal/pg/internal/stripe"
)

// backend is what depends on how a pool spreads an object over its members. Peering, ordering and
// scheduling do not.
type backend interface {
	chooser
	carrier
	inspector
}

// chooser makes the choices of peering.
type chooser interface {
	// chooseHead says where the log is to end, given the instances that hold every acknowledged write.
	chooseHead(infos map[peer]*pglog.Info, candidates []peer) pglog.Version
	// chooseActing picks the acting set during peering, and regroup once backfill has made more members usable.
	chooseActing(infos map[peer]*pglog.Info, authority peer) osdmap.Temp
	regroup(usable func(peer) bool) osdmap.Temp
}

// carrier moves data for clients and for recovery.
type carrier interface {
	// sizeOn returns how much an instance stores of an object of some size.
	sizeOn(who peer, size int64) int64

	// prepare gathers what spread needs for a change. If it is not ready, the object's queue runs again later.
	prepare(live *liveObject, request *Request, change *outcome) (refusal *object.Result, ready bool)
	// bytesEach returns the most data that a member gets of a prepared change.
	bytesEach(request *Request) int64
	// spread returns each shard's share of a prepared change, or nil if all apply the same.
	spread(w *write) []stripe.Share

	// read fetches ranges of an object for a client, and lends them to then. If any bytes are bad, the request
	// has to salvage them. It runs then whether or not the interval lasts.
	read(id pglog.ID, ranges []object.Range, then func(*buffer.Buffer, spans.Set))
	// salvage gathers ranges of an object that is held still, from wherever they can be had, and mends what it can.
	salvage(of part, request *Request, then func(*salvage))

	// obtain takes a step towards the primary's having an object, and returns false if the pushes can begin.
	obtain(r *objectRecovery) bool
	// rebuild makes the next piece of an object for an instance that lacks it, and lends its data to then.
	rebuild(wanted want, to peer, then func(*piece, *buffer.Buffer, error))
}

// inspector judges data for scrubs. Samples are in the order of the acting set.
type inspector interface {
	// digest sums up a window's data in its sample.
	digest(s *sample, data []byte)
	// compareData leaves Data equal in the samples of a version whose data fits together. It reports whether
	// some do not, with no telling which are wrong.
	compareData(samples []sample, version pglog.Version) (undecided bool)
	// mend writes good bytes over the bad ones of an examination's window, and samples it again.
	mend(e *exam, right sample, bad spans.Set)
	// unreadable reports whether some bytes cannot be had from the samples that agree with the right one.
	unreadable(samples []sample, right sample) bool
	// canSpare reports whether nothing is lost by replacing the wrong copies.
	canSpare(wrong []peer, samples []sample, right sample) bool
}

func newBackend(p *PG) backend {
	if p.pool.IsErasure() {
		return erasure{p, disk.Must(stripe.For(p.pool.Erasure))}
	}
	return replicated{p}
}

// statShard also returns by how much this shard of an object is longer than the object's size calls for.
func (p *PG) statShard(id pglog.ID) (stored disk.Object, excess int64) {
	name := p.log.Shard.Stored(id)
	row, found, err := p.node.Store.Stat(name)
	if disk.Check(err); found {
		stored = disk.Describe(name, row)
	}
	return stored, row.Size - p.storedSize(stored.Size)
}

// extents lists the parts of a range of an object that are not holes. If that is not known yet, it is gathered
// and the request runs again.
func (e *evaluation) extents(id pglog.ID, stored disk.Object, within object.Range) (ranges []object.Range, known bool) {
	if !e.pg.pool.IsErasure() || within.Length == 0 {
		return disk.Extents(e.store, e.pg.log.Shard.Stored(id), within), true
	}
	if s := e.request.salvage; s != nil && s.Object == id && s.Version == stored.Version {
		return spans.Intersect(s.extents, spans.Set{within}), true
	}
	e.request.metDamage, e.unsalvaged = true, &part{id, stored.Version, e.allReads()}
	return nil, false
}
