package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/explain"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// Damage is dealt with by the byte, since every copy of one version has the same ones. Bad bytes are fetched
// from whoever can read them and written over in place, so no copy is ever given up. Those that nobody can
// read stay as they are; a new copy gets zeros in their place, and a record that they are lost.

// readStored fetches ranges of this OSD's copy of an object as they are now, and says which bytes are bad.
// Those are zeros. The data is only lent to then, which runs whether or not the interval lasts.
func (p *PG) readStored(id pglog.ID, ranges []object.Range, then func(data *buffer.Buffer, bad spans.Set)) {
	if len(ranges) == 0 {
		p.node.later(func() { then(nil, nil) })
		return
	}
	p.node.Host.Read(&Read{pinned: p.pin(id, ranges), then: then})
}

func (p *PG) pin(id pglog.ID, ranges []object.Range) disk.Pinned {
	lost := p.log.Lost[id]
	for _, was := range p.wasLost {
		if was.Object == id {
			lost = spans.Union(lost, was.Ranges)
		}
	}
	return disk.Pin(p.node.Store, p.log.Shard.Stored(id), ranges, lost)
}

// commitLost commits a transaction that changes which bytes of an object are lost while it may be read.
// Until the store shows the new bytes, those that were lost count as lost still.
func (p *PG) commitLost(txn *journal.Txn, data *buffer.Buffer, id pglog.ID, lost spans.Set, then func()) {
	p.wasLost = append(p.wasLost, part{Object: id, Ranges: p.log.Lost[id]})
	p.log.SetLost(txn, id, lost)
	p.node.commit(txn, data, func() {
		p.wasLost = slices.Delete(p.wasLost, 0, 1)
		then()
	})
}

// salvage is part of one version of an object, with the bytes that are not to be had so far.
type salvage struct {
	part
	data spans.Data
	bad  spans.Set
	// extents is set in an erasure pool, for a request that asks which bytes are not holes.
	extents spans.Set
}

// fill asks other OSDs in turn for the bad bytes. Any copy of the version will do, a stray's too, unless
// it is known to be wrong.
func (p *PG) fill(s *salvage, sources []peer, then func()) {
	sources = slices.DeleteFunc(sources, func(who peer) bool { return !p.node.osdmap.IsUp(who.OSD) || p.blamed(s.Object, who) })
	if len(s.bad) == 0 || len(sources) == 0 {
		then()
		return
	}
	p.ask(sources[0], question{Fetch: &part{s.Object, s.Version, s.bad}}, nil, func(r *response, payload *buffer.Buffer) {
		if int64(payload.Len()) == spans.Total(s.bad) {
			good := spans.Subtract(s.bad, spans.Union(r.Bad))
			s.data.Take(spans.Data{Ranges: s.bad, Bytes: payload.Bytes()}, good)
			s.bad = spans.Subtract(s.bad, good)
		}
		p.fill(s, sources[1:], then)
	})
}

// fillFromOlder goes on to the version that a recovery is about to replace, for the bytes that have not changed since.
func (p *PG) fillFromOlder(s *salvage, wanted want, sources []peer, then func()) {
	p.fill(s, slices.Clone(sources), func() {
		if wanted.Have.IsZero() || wanted.Dirty.All {
			then()
			return
		}
		changed := spans.Intersect(s.bad, wanted.Dirty.Ranges)
		older := &salvage{part: part{s.Object, wanted.Have, s.Ranges}, data: s.data, bad: spans.Subtract(s.bad, changed)}
		p.fill(older, sources, func() {
			s.bad = spans.Union(changed, older.bad)
			then()
		})
	})
}

func newSalvage(of part, data *buffer.Buffer, bad spans.Set) *salvage {
	s := &salvage{part: of, data: spans.Make(of.Ranges), bad: bad}
	copy(s.data.Bytes, data.Bytes())
	return s
}

func (p *PG) serveFetch(wanted *part, respond responder) {
	stored := p.statObject(wanted.Object)
	// A copy that is missing at its own version has been found wrong. One that is too short would give zeros.
	wrong := p.log.Missing[wanted.Object].Need == stored.Version || len(spans.Intersect(spans.Union(wanted.Ranges), spans.From(stored.Size))) > 0
	if p.purging || stored.Version != wanted.Version || wrong {
		respond(response{}, nil)
		return
	}
	p.readStored(wanted.Object, wanted.Ranges, func(data *buffer.Buffer, bad spans.Set) { respond(response{Bad: bad}, data) })
}

// mendCopy has an OSD write over what it has bad and the salvage has good, and tells then which bytes that was.
func (p *PG) mendCopy(who peer, bad spans.Set, s *salvage, then func(mended spans.Set)) {
	good := spans.Make(spans.Subtract(bad, s.bad))
	if len(good.Ranges) == 0 {
		then(nil)
		return
	}
	good.Take(s.data, good.Ranges)
	p.ask(who, question{Rewrite: &part{s.Object, s.Version, good.Ranges}}, buffer.Wrap(good.Bytes), func(r *response, _ *buffer.Buffer) {
		if !r.Granted {
			good.Ranges = nil
		}
		then(good.Ranges)
	})
}

// rewrite runs on the OSD with the bad bytes. The primary keeps writes away meanwhile.
func (p *PG) rewrite(good *part, data *buffer.Buffer, respond responder) {
	room := p.node.fits(p.node.usage(), roomWanted{int64(data.Len()), forWaitingClient})
	if !room || p.log.Missing.Has(good.Object) || p.statObject(good.Object).Version != good.Version {
		respond(response{}, nil)
		return
	}
	txn, steps := new(journal.Txn), good.writes()
	disk.Change(txn, p.log.Shard.Stored(good.Object), steps, data.Bytes())
	p.commitLost(txn, data, good.Object, p.log.LostAfter(good.Object, steps), func() { respond(response{Granted: true}, nil) })
}

// writes returns the steps that write the ranges.
func (p *part) writes() (steps []object.Step) {
	for _, r := range p.Ranges {
		steps = append(steps, object.Step{Kind: object.StepWrite, Offset: r.Offset, Length: r.Length})
	}
	return steps
}

// makeGood takes what the primary has read of its own copy, of an object that no write is changing. It makes
// up the bad bytes from other copies and mends its own, and then runs then, if the interval lasts.
// Its own disk is asked again last, since an error may pass. Wanted is set if the bytes are for a recovery.
func (p *PG) makeGood(of part, wanted want, data *buffer.Buffer, bad spans.Set, then func(*salvage)) {
	s := newSalvage(of, data, bad)
	if len(bad) > 0 {
		p.trace(MarkDamaged, "%s %s", of.Object, describeBad(bad))
	}
	p.fillFromOlder(s, wanted, append(p.mightHave(of.Object), p.self()), func() {
		p.noteUnreadable(p.node.ID, s)
		p.mendCopy(p.self(), bad, s, func(mended spans.Set) {
			if len(mended) > 0 {
				p.noteRepaired(pglog.Finding{Object: of.Object, Faults: []pglog.Fault{readFault(p.node.ID, mended)}})
			}
			// Where one copy had damage that could be made up, there may be more.
			if !slices.Equal(s.bad, bad) {
				p.suspect(of.Object)
			}
			then(s)
		})
	})
}

// salvageFor holds an object still, and gathers the ranges that a request has failed to read.
func (p *PG) salvageFor(live *liveObject, request *Request, of part) {
	live.holds++
	p.backend.salvage(of, request, func(s *salvage) {
		request.salvage = s
		p.release(live)
	})
}

func describeBad(bad spans.Set) string {
	text := fmt.Sprintf("has %d bad bytes at offset %d", spans.Total(bad), bad[0].Offset)
	if len(bad) > 1 {
		text += fmt.Sprintf(" and %d places after it", len(bad)-1)
	}
	return text
}

func readFault(osd osdmap.OSDID, bad spans.Set) pglog.Fault {
	return pglog.Fault{OSD: osd, Kind: explain.ReadError, Detail: describeBad(bad)}
}

// noteUnreadable marks the PG inconsistent at once if a salvage has come up short. An examination follows.
func (p *PG) noteUnreadable(osd osdmap.OSDID, s *salvage) {
	damage := &p.log.Info.History.Damage
	if index := damage.Index(s.Object); len(s.bad) > 0 && (index < 0 || !damage.Findings[index].Unreadable) {
		// What is known of copies that differ stays.
		found, _ := p.findings(s.Object)
		found.Object, found.Unreadable, found.Faults = s.Object, true, slices.Clone(found.Faults)
		found.Add(readFault(osd, s.bad))
		p.record(found)
		p.suspect(s.Object)
	}
}
