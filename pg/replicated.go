package pg

import (
	"hash/crc32"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
	"shoal/pg/internal/stripe"
)

// replicated keeps a whole copy on every member.
type replicated struct{ pg *PG }

func (replicated) sizeOn(_ peer, size int64) int64 { return size }

func (replicated) prepare(*liveObject, *Request, *outcome) (*object.Result, bool) { return nil, true }

func (replicated) bytesEach(request *Request) int64 { return int64(request.Data.Len()) }

func (replicated) spread(*write) []stripe.Share { return nil }

func (r replicated) read(id pglog.ID, ranges []object.Range, then func(*buffer.Buffer, spans.Set)) {
	r.pg.readStored(id, ranges, then)
}

func (r replicated) salvage(of part, _ *Request, then func(*salvage)) {
	p, term := r.pg, r.pg.term
	p.readStored(of.Object, of.Ranges, func(data *buffer.Buffer, bad spans.Set) {
		if p.term == term {
			p.makeGood(of, want{}, data, bad, then)
		}
	})
}

func (r replicated) obtain(wanted *objectRecovery) bool {
	item, missing := r.pg.log.Missing[wanted.id]
	if missing {
		r.pg.findObject(wanted, item)
	}
	return missing
}

func (r replicated) rebuild(wanted want, _ peer, then func(*piece, *buffer.Buffer, error)) {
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

func (replicated) digest(s *sample, data []byte) { s.Data = crc32.Checksum(data, castagnoli) }

func (replicated) compareData([]sample, pglog.Version) bool { return false }

func (r replicated) mend(e *exam, right sample, bad spans.Set) { r.pg.mendWindow(e, right, bad) }

func (replicated) unreadable(samples []sample, right sample) bool {
	bad := right.Bad
	for _, s := range samples {
		if s.agrees(right) {
			bad = spans.Intersect(bad, s.Bad)
		}
	}
	return len(bad) > 0
}

func (replicated) canSpare([]peer, []sample, sample) bool { return true }
