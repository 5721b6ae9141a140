package pg

import (
	"errors"
	"fmt"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

const (
	// maxPieceSteps bounds the runs of data in a piece, and again the keys of each space.
	maxPieceSteps = 4096
	// leastPieceKeys is the least room for keys in a piece: enough for the largest pair.
	leastPieceKeys = 2 * object.MaxValueLength
)

var (
	// errOtherVersion means that this disk does not hold the version asked for.
	errOtherVersion = errors.New("the disk holds another version")
	errNoRoom       = errors.New("the receiver is too full")
	errFewShards    = errors.New("too few shards hold the version")
)

// cutPiece reads the next piece of an object from this OSD's copy. It keeps no state, so any OSD that has
// the version can serve any piece. The data is only lent to then, which runs whether or not the interval lasts.
func (p *PG) cutPiece(wanted want, then func(*piece, *buffer.Buffer, error)) {
	stored := p.statObject(wanted.Object)
	// A purge can delete the object between two of the look-ups below.
	if stored.Version != wanted.Version || p.purging {
		p.node.later(func() { then(nil, nil, errOtherVersion) })
		return
	}
	cut := emptyPiece(wanted, stored).with(wanted.Loans)
	if wanted.From != nil {
		p.planWhole(cut, *wanted.From, lentBy(wanted.Loans))
	} else if !p.planChanges(cut, wanted) {
		p.planWhole(cut, position{}, lentBy(wanted.Loans))
	}
	p.readStored(wanted.Object, cut.part().Ranges, func(data *buffer.Buffer, bad spans.Set) {
		cut.Lost = bad
		then(cut, data, nil)
	})
}

func emptyPiece(of want, stored disk.Object) *piece {
	return &piece{Object: of.Object, Version: stored.Version, Size: stored.Size, Modified: stored.Modified, Snaps: stored.Snaps, First: of.From == nil}
}

// part names the data that the piece carries.
func (cut *piece) part() part {
	carried := part{Object: cut.Object, Version: cut.Version}
	for _, step := range cut.Steps {
		if step.Kind == object.StepWrite {
			carried.Ranges = append(carried.Ranges, object.Range{Offset: step.Offset, Length: step.Length})
		}
	}
	return carried
}

// with returns the piece with the loans that the primary has arranged.
func (cut *piece) with(loans []loan) *piece {
	lent := *cut
	lent.Loans = loans
	return &lent
}

func (p *PG) roomForKeys() int { return max(p.node.PieceBytes/4, leastPieceKeys) }

// planChanges makes the piece out of the dirty ranges and keys alone, if they fit in one.
func (p *PG) planChanges(cut *piece, wanted want) bool {
	if wanted.Have.IsZero() || wanted.Dirty.All {
		return false
	}
	name := p.log.Shard.Stored(cut.Object)
	var steps []object.Step
	lent := lentBy(wanted.Loans)
	data, keys := int64(p.node.PieceBytes), p.roomForKeys()
	for _, dirty := range wanted.Dirty.Ranges {
		steps = append(steps, object.Step{Kind: object.StepZero, Offset: dirty.Offset, Length: dirty.Length})
		dirty.Length = min(dirty.Length, cut.Size-dirty.Offset)
		for _, extent := range spans.Subtract(disk.Extents(p.node.Store, name, dirty), lent) {
			steps, data = append(steps, object.Step{Kind: object.StepWrite, Offset: extent.Offset, Length: extent.Length}), data-extent.Length
		}
		if data < 0 || len(steps) > maxPieceSteps {
			return false
		}
	}
	for _, key := range wanted.Dirty.Keys {
		step := p.keyStep(cut.Object, key.Space, key.Key)
		if steps, keys = append(steps, step), keys-len(step.Value); keys < 0 {
			return false
		}
	}
	cut.Base, cut.Steps = wanted.Have, steps
	return true
}

// keyStep returns the step that makes a key what it is here.
func (p *PG) keyStep(id pglog.ID, space object.Space, key string) object.Step {
	if value, found := disk.Key(p.node.Store, p.log.Shard.Stored(id), space, key); found {
		return object.Step{Kind: object.StepSetKey, Space: space, Key: key, Value: value}
	}
	return object.Step{Kind: object.StepDeleteKey, Space: space, Key: key}
}

// planWhole fills the piece with as much of the object as fits, from a position on. Holes stay holes,
// and what is lent is left out.
func (p *PG) planWhole(cut *piece, from position, lent spans.Set) {
	name := p.log.Shard.Stored(cut.Object)
	room := int64(p.node.PieceBytes)
	for _, extent := range spans.Subtract(disk.Extents(p.node.Store, name, object.Range{Offset: from.Offset, Length: cut.Size - from.Offset}), lent) {
		length := min(extent.Length, room)
		if len(cut.Steps) == maxPieceSteps {
			length = 0
		}
		if length > 0 {
			cut.Steps, room = append(cut.Steps, object.Step{Kind: object.StepWrite, Offset: extent.Offset, Length: length}), room-length
		}
		if length < extent.Length {
			cut.Next = &position{Offset: extent.Offset + length}
			return
		}
	}
	p.planKeys(cut, from)
}

// planKeys adds as many keys as fit to a piece that holds the last of the data.
func (p *PG) planKeys(cut *piece, from position) {
	name, keys := p.log.Shard.Stored(cut.Object), p.roomForKeys()
	for space, key := from.Space, from.Key; space <= object.Omap; space, key = space+1, "" {
		if space == object.Omap && p.planLentOmap(cut, key, keys) {
			return
		}
		pairs, more := disk.Keys(p.node.Store, name, space, key, maxPieceSteps, &keys)
		for _, pair := range pairs {
			cut.Steps = append(cut.Steps, object.Step{Kind: object.StepSetKey, Space: space, Key: pair.Key, Value: pair.Value})
			key = pair.Key + "\x00"
		}
		if more {
			cut.Next = &position{Offset: cut.Size, Space: space, Key: key}
			return
		}
	}
}

// storePiece writes a piece, and runs then once it is synced, if the interval lasts. An object in several
// pieces is put together beside the old one, and replaces it with the last.
func (p *PG) storePiece(arrived *piece, data *buffer.Buffer, then func()) {
	id, last := arrived.Object, arrived.Next == nil
	name, staged := p.log.Shard.Stored(id), !arrived.First || !last
	if staged {
		name = p.log.Shard.Staged(id)
	}
	txn := new(journal.Txn)
	item, wasMissing := p.log.Missing[id]
	if !arrived.Base.IsZero() {
		if item.Have != arrived.Base {
			disk.Check(fmt.Errorf("pg %s: changes to %s apply to %s, but the disk has %s", p.id, id, arrived.Base, item.Have))
		}
		p.trace(MarkPartial, "%s from %s to %s", id, arrived.Base, arrived.Version)
	} else if arrived.First {
		txn.Remove(name)
	}
	disk.Change(txn, name, arrived.Steps, data.Bytes())
	p.takeLoans(txn, name, arrived)
	txn.Truncate(name, p.storedSize(arrived.Size))
	disk.Object{Version: arrived.Version, Size: arrived.Size, Modified: arrived.Modified, Snaps: arrived.Snaps}.Stamp(txn, name)
	if staged && last {
		p.trace(MarkStaged, "%s", id)
		txn.Promote(name)
	}
	if staged && (last || arrived.First) {
		p.log.SetStaged(txn, id, !last)
	}

	recovered := last && wasMissing && item.Need == arrived.Version
	if recovered {
		p.log.Recovered(txn, id)
	} else if last && wasMissing {
		// This is an older version, fetched for the operator to revert to.
		item.Have, item.Dirty = arrived.Version, pglog.Dirty{All: true}
		p.log.SetMissing(txn, item)
	}
	p.countRecovered(arrived, data)
	then = p.ifCurrent(then)
	lost := p.lostWith(arrived)
	if last {
		lost = spans.Subtract(lost, lentBy(arrived.Loans))
	}
	p.commitLost(txn, data, id, lost, func() {
		if recovered {
			delete(p.log.Missing, id)
		}
		then()
	})
}

// lostWith returns the bytes of the object, staged ones aside, that are lost once a piece is stored.
func (p *PG) lostWith(arrived *piece) spans.Set {
	id := arrived.Object
	lost := spans.Union(arrived.Lost)
	if len(lost) > 0 {
		p.trace(MarkLostCopied, "%s %s", id, describeBad(lost))
	}
	if !arrived.Base.IsZero() {
		return spans.Union(lost, spans.Subtract(p.log.LostAfter(id, arrived.Steps), spans.From(p.storedSize(arrived.Size))))
	}
	if !arrived.First {
		lost = spans.Union(lost, p.stagedLost[id])
	}
	if delete(p.stagedLost, id); arrived.Next == nil {
		return lost
	}
	if len(lost) > 0 {
		if p.stagedLost == nil {
			p.stagedLost = map[pglog.ID]spans.Set{}
		}
		p.stagedLost[id] = lost
	}
	return p.log.Lost[id]
}

func (p *PG) countRecovered(arrived *piece, data *buffer.Buffer) {
	report := &p.node.monitor.report
	report.RecoveredBytes += uint64(data.Len())
	for _, step := range arrived.Steps {
		report.RecoveredBytes += uint64(len(step.Key) + len(step.Value))
	}
	if arrived.Next == nil {
		report.RecoveredObjects++
	}
}

// push is an object on its way to a member, or to a primary that rebuilds its own shard. One piece is in flight at a time.
type push struct {
	to     peer
	wanted want
	// room is what each piece needs on the member.
	room roomWanted
	// done gets nil if the member now has the object, and otherwise errNoRoom, errOtherVersion or errFewShards.
	done func(error)
}

type pushKey struct {
	to     peer
	object pglog.ID
}

// push sends an object of about so many bytes to a member. The caller keeps writes away from it until done,
// which runs later.
func (p *PG) push(to peer, wanted want, bytes int64, why purpose, done func(error)) {
	// Changed bytes can all lie in one shard, so only a whole object is divided among them.
	if wanted.Have.IsZero() || wanted.Dirty.All {
		bytes = p.backend.sizeOn(to, bytes)
	}
	out := &push{to, wanted, roomWanted{min(bytes, int64(p.node.PieceBytes)) + writeOverhead, why}, done}
	p.recovery.pushes[pushKey{to, wanted.Object}] = out
	p.arrangeLoans(to, wanted, func(loans []loan, end func()) {
		out.wanted.Loans = loans
		out.done = func(err error) {
			done(err)
			end()
		}
		p.pushNext(out)
	})
}

func (p *PG) pushNext(out *push) {
	var room *booking
	term := p.term
	fail := func(err error) {
		delete(p.recovery.pushes, pushKey{out.to, out.wanted.Object})
		out.done(err)
	}
	send := func() {
		if room.refusedBy != osdmap.NoOSD {
			p.stopForRoom(room.refusedBy)
			fail(errNoRoom)
			return
		}
		p.backend.rebuild(out.wanted, out.to, func(cut *piece, data *buffer.Buffer, err error) {
			if p.term != term {
				return
			}
			defer room.withdraw()
			if errors.Is(err, errOtherVersion) {
				p.markAstray(out.wanted.Object, err)
			}
			if err != nil {
				fail(err)
				return
			}
			out.wanted.From = cut.Next
			p.sendRepair(out.to, repairBody{Push: cut.with(out.wanted.Loans)}, data)
		})
	}
	if room = p.book([]peer{out.to}, out.room, send); room.settled {
		send()
	}
}

func (p *PG) notePushed(to peer, id pglog.ID) {
	switch out := p.recovery.pushes[pushKey{to, id}]; {
	case out == nil:
	case out.wanted.From != nil:
		p.pushNext(out)
	default:
		delete(p.recovery.pushes, pushKey{to, id})
		out.done(nil)
	}
}
