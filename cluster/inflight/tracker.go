// Package inflight decides where and when a client's requests are sent and resent. It is the part of the
// object client that has no goroutines, clocks or sockets, so the simulator runs it too. Programs should
// use package client.
//
// The requests for one object form a stream. A stream is always resent whole and in order, under a new
// round, and replies from earlier rounds are ignored. That keeps the object's requests in order, and
// means that no copy of a request is still on its way once its reply has been accepted. The reads in each
// snapshot are a stream apart, since a clone can be in reach while its head is not, and the reverse.
//
// A Tracker is for one goroutine at a time.
package inflight

import (
	"cmp"
	"maps"
	"slices"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Send hands a request to the connection to an OSD, without blocking. It returns false if there is no
// connection; the owner then makes one and calls Connected.
type Send func(to osdmap.OSD, request *wire.Request, data []*buffer.Buffer) bool

// Request is an operation on an object, or else a Command to a PG.
type Request struct {
	// PG needs only its pool, unless there is a Command.
	PG      osdmap.PGID
	Object  object.Name
	Steps   []object.Step
	Data    []*buffer.Buffer
	Time    int64
	Command *wire.Command
	// These are passed on as they are.
	Session    osdmap.SessionID
	Reclaiming bool
	Watch      *wire.WatchRequest
	Snap       osdmap.SnapID
	Context    []osdmap.SnapID
	// Done is called once with the answer, unless the request is cancelled. It must not call the Tracker.
	Done func(*wire.Reply)

	id        uint64
	firstSent osdmap.Epoch
	stream    *stream
}

type streamKey struct {
	pool   osdmap.PoolID
	object object.Name
	snap   osdmap.SnapID
	// command gives each Command a stream of its own.
	command uint64
}

type stream struct {
	key     streamKey
	pg      osdmap.PGID
	primary osdmap.OSDID
	// hash, if set, picks the PG under each map.
	hash     *uint32
	round    uint64
	requests []*Request
	// backedOff streams send nothing until they are resent.
	backedOff bool
}

// Tracker holds a client's unanswered requests.
type Tracker struct {
	current *osdmap.Map
	send    Send
	// seen is the newest epoch of any answer.
	seen osdmap.Epoch
	// serial numbers both requests and rounds.
	serial  uint64
	byID    map[uint64]*Request
	byPG    map[osdmap.PGID][]*Request
	streams map[streamKey]*stream
}

// New returns a Tracker that starts at a map.
func New(current *osdmap.Map, send Send) *Tracker {
	return &Tracker{
		current: current,
		send:    send,
		byID:    map[uint64]*Request{},
		byPG:    map[osdmap.PGID][]*Request{},
		streams: map[streamKey]*stream{},
	}
}

func (t *Tracker) next() uint64 {
	t.serial++
	return t.serial
}

// Start sends a request, or holds it until its PG has a primary.
func (t *Tracker) Start(request *Request) {
	request.id = t.next()
	key := streamKey{pool: request.PG.Pool, object: request.Object, snap: request.Snap}
	if request.Command != nil {
		key.command = request.id
	}
	s := t.streams[key]
	if s == nil {
		s = &stream{key: key, pg: request.PG, round: t.next()}
		if request.Command != nil {
			s.hash = request.Command.From
		} else {
			s.hash = new(osdmap.HashObject(request.Object.Namespace, request.Object.Name))
		}
		if refusal := t.aim(s); refusal != nil {
			request.Done(&wire.Reply{Result: *refusal})
			return
		}
		t.streams[key] = s
	}
	request.stream = s
	s.requests = append(s.requests, request)
	t.byID[request.id] = request
	t.byPG[s.pg] = append(t.byPG[s.pg], request)
	t.transmit(request)
}

// aim finds a stream's PG and primary. It returns a refusal if the pool has been removed, or the PG merged
// away; a pool that is newer than our map is waited for.
func (t *Tracker) aim(s *stream) *object.Result {
	s.primary = osdmap.NoOSD
	switch pool := t.current.Pool(s.key.pool); {
	case pool == nil && s.key.pool > t.current.LastPool:
		return nil
	case pool == nil:
		return &object.Result{Code: object.ErrNoPool}
	case s.hash != nil:
		s.pg = pool.PGOf(*s.hash)
	case !t.current.HasPG(s.pg):
		return &object.Result{Code: object.ErrInvalid, Detail: "there is no pg " + s.pg.String()}
	}
	s.primary = t.current.Place(s.pg).Primary
	return nil
}

func (t *Tracker) transmit(request *Request) {
	s := request.stream
	if s.backedOff || s.primary == osdmap.NoOSD {
		return
	}
	var held []uint64
	awaited := t.byPG[s.pg]
	for awaited[0].stream.backedOff && len(held) < wire.MaxHeld {
		held, awaited = append(held, awaited[0].id), awaited[1:]
	}
	var seen osdmap.Epoch
	if t.seen > t.current.Epoch {
		seen = t.seen
	}
	sent := t.send(t.current.OSD(s.primary), &wire.Request{
		Epoch:      t.current.Epoch,
		PG:         s.pg,
		ID:         request.id,
		Oldest:     awaited[0].id,
		Held:       held,
		Round:      s.round,
		FirstSent:  request.firstSent,
		Object:     request.Object,
		Steps:      request.Steps,
		Time:       request.Time,
		Command:    request.Command,
		Session:    request.Session,
		Reclaiming: request.Reclaiming,
		Watch:      request.Watch,
		Snap:       request.Snap,
		Context:    request.Context,
		Seen:       seen,
	}, request.Data)
	if sent && request.firstSent == 0 {
		request.firstSent = t.current.Epoch
	}
}

// Cancel forgets a request, which may or may not still happen. It reports whether Done was yet to be called.
func (t *Tracker) Cancel(request *Request) bool {
	s := request.stream
	if s == nil {
		return false
	}
	request.stream = nil
	delete(t.byID, request.id)
	if s.requests = without(s.requests, request); len(s.requests) == 0 {
		delete(t.streams, s.key)
	}
	if t.byPG[s.pg] = without(t.byPG[s.pg], request); len(t.byPG[s.pg]) == 0 {
		delete(t.byPG, s.pg)
	}
	return true
}

func without(requests []*Request, request *Request) []*Request {
	index := slices.Index(requests, request)
	return slices.Delete(requests, index, index+1)
}

// Reply takes an OSD's reply, and reports whether it was passed to a Done.
func (t *Tracker) Reply(reply *wire.Reply) bool {
	request := t.byID[reply.ID]
	if request == nil || request.stream.round != reply.Round {
		return false
	}
	if reply.Backoff {
		request.stream.backedOff = true
		return false
	}
	t.seen = max(t.seen, reply.Epoch)
	t.Cancel(request)
	request.Done(reply)
	return true
}

// Resume resends what a PG had asked to be held back.
func (t *Tracker) Resume(pg osdmap.PGID) {
	t.resend(func(s *stream) bool { return s.backedOff && s.pg == pg })
}

// Retry resends everything held back, in case a Resume was lost. Call it every few seconds.
func (t *Tracker) Retry() { t.resend(func(s *stream) bool { return s.backedOff }) }

// Connected resends an OSD's requests on a new connection to it.
func (t *Tracker) Connected(osd osdmap.OSDID) {
	t.resend(func(s *stream) bool { return s.primary == osd })
}

// Awaits reports whether any request is for an OSD.
func (t *Tracker) Awaits(osd osdmap.OSDID) bool {
	for _, s := range t.streams {
		if s.primary == osd {
			return true
		}
	}
	return false
}

// Advance moves through newer maps, given in order, and resends the requests of each PG that began a new
// interval in any of them: its primary has dropped them, even if it is still the primary.
func (t *Tracker) Advance(newer ...*osdmap.Map) {
	changed := map[osdmap.PGID]bool{}
	for pg := range t.byPG {
		changed[pg] = NewInterval(pg, t.current, newer)
	}
	if len(newer) > 0 {
		t.current = newer[len(newer)-1]
	}
	moved := map[*stream]bool{}
	for _, s := range t.sorted(func(s *stream) bool { return changed[s.pg] }) {
		was := s.pg
		if refusal := t.aim(s); refusal != nil {
			for _, request := range slices.Clone(s.requests) {
				t.Cancel(request)
				request.Done(&wire.Reply{Result: *refusal})
			}
			continue
		}
		moved[s] = true
		if s.pg != was {
			t.regroup(s, was)
		}
	}
	t.resend(func(s *stream) bool { return moved[s] })
}

// NewInterval reports whether a PG may have begun a new interval in any of the maps that follow one.
func NewInterval(pg osdmap.PGID, before *osdmap.Map, newer []*osdmap.Map) bool {
	for _, next := range newer {
		if next.Epoch != before.Epoch+1 || !osdmap.SameInterval(before, next, pg) {
			return true
		}
		before = next
	}
	return false
}

func (t *Tracker) regroup(s *stream, was osdmap.PGID) {
	t.byPG[was] = slices.DeleteFunc(t.byPG[was], func(request *Request) bool { return request.stream == s })
	if len(t.byPG[was]) == 0 {
		delete(t.byPG, was)
	}
	t.byPG[s.pg] = append(t.byPG[s.pg], s.requests...)
	slices.SortFunc(t.byPG[s.pg], func(a, b *Request) int { return cmp.Compare(a.id, b.id) })
}

// Abandon forgets every request and returns them.
func (t *Tracker) Abandon() []*Request {
	requests := slices.Collect(maps.Values(t.byID))
	for _, request := range requests {
		t.Cancel(request)
	}
	return requests
}

func (t *Tracker) resend(due func(*stream) bool) {
	for _, s := range t.sorted(due) {
		s.round, s.backedOff = t.next(), false
		for _, request := range s.requests {
			t.transmit(request)
		}
	}
}

// sorted returns some streams, the longest waiting first.
func (t *Tracker) sorted(wanted func(*stream) bool) []*stream {
	var streams []*stream
	for _, s := range t.streams {
		if wanted(s) {
			streams = append(streams, s)
		}
	}
	slices.SortFunc(streams, func(a, b *stream) int { return cmp.Compare(a.requests[0].id, b.requests[0].id) })
	return streams
}
