package pglog

import (
	"cmp"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// A client that has gone never says so, so its last results stay until the table reaches one of these
// bounds. The client that wrote least recently is then forgotten.
const (
	maxClients     = 1024
	maxResultBytes = 4 << 20
	// rowWeight is the most that a client takes up apart from its results.
	rowWeight = 128 + 9*wire.MaxHeld
)

// Results answers resent requests. It follows from the log, but outlives trimming and is copied to
// backfill targets.
type Results struct {
	// Clients is sorted by client.
	Clients []ClientResults `msgpack:"clients"`
	// Forgotten covers every request whose result has been forgotten.
	Forgotten Horizon `msgpack:"forgotten"`
	Bytes     int     `msgpack:"bytes"`
}

// Horizon bounds a set of requests by the epochs in which they were sent, and by their clients' clocks. A
// request that is beyond either bound is not in the set, however wrong any clock is. The clocks are there
// because a quiet cluster stays in one epoch for weeks.
type Horizon struct {
	Epoch osdmap.Epoch `msgpack:"e"`
	Time  int64        `msgpack:"t"`
}

func (h Horizon) and(other Horizon) Horizon {
	return Horizon{max(h.Epoch, other.Epoch), max(h.Time, other.Time)}
}

// ClientResults holds the results that one client may still ask for.
type ClientResults struct {
	Client wire.ClientID `msgpack:"c"`
	// Wrote is the counter of its last entry, and Sent covers its requests.
	Wrote uint64  `msgpack:"w"`
	Sent  Horizon `msgpack:"e"`
	// Awaited is the most that is known of what it still awaits.
	Awaited Awaited `msgpack:"a"`
	// Whole says that none of the results that it awaits has been forgotten.
	Whole bool   `msgpack:"h"`
	Kept  []Kept `msgpack:"k"`
}

// Awaited is a client's word that it awaits no request below Oldest, except those in Held. That stays true.
type Awaited struct {
	Oldest uint64   `msgpack:"l"`
	Held   []uint64 `msgpack:"h"`
}

// AwaitedBy returns what a request says of the others.
func AwaitedBy(request *wire.Request) Awaited { return Awaited{request.Oldest, request.Held} }

// Excludes reports whether the client has had a request's answer, or has given up on it.
func (a Awaited) Excludes(id uint64) bool { return id < a.Oldest && !slices.Contains(a.Held, id) }

// and excludes whatever either does.
func (a Awaited) and(other Awaited) Awaited {
	if a.Oldest < other.Oldest {
		a, other = other, a
	}
	return Awaited{a.Oldest, slices.DeleteFunc(slices.Clone(a.Held), other.Excludes)}
}

// Kept is a result, with the entry that recorded it.
type Kept struct {
	Outcome Outcome `msgpack:"r"`
	At      Version `msgpack:"v"`
	Object  ID      `msgpack:"o"`
}

// Weigh bounds the size of a result's outputs, encoded or in memory.
func Weigh(outputs []object.Output) int {
	var weight int
	for _, output := range outputs {
		weight += 128 + len(output.Data) + len(output.Value) + 24*len(output.Ranges)
		for _, pair := range output.Pairs {
			weight += 40 + len(pair.Key) + len(pair.Value)
		}
	}
	return weight
}

func (k *Kept) weight() int {
	return 200 + len(k.Object.Namespace) + len(k.Object.Name) + len(k.Outcome.Result.Detail) + Weigh(k.Outcome.Result.Outputs)
}

func (r *Results) find(client wire.ClientID) (int, bool) {
	return slices.BinarySearchFunc(r.Clients, client, func(row ClientResults, client wire.ClientID) int {
		return cmp.Compare(row.Client, client)
	})
}

// Find returns the result of a request, if it has one. Without one, certain says that the request has not
// been applied; otherwise its result may have been forgotten.
func (r *Results) Find(client wire.ClientID, request *wire.Request) (kept *Kept, certain bool) {
	if request.FirstSent == 0 {
		return nil, true
	}
	certain = request.FirstSent > r.Forgotten.Epoch || request.Time > r.Forgotten.Time
	index, known := r.find(client)
	if !known {
		return nil, certain
	}
	row := &r.Clients[index]
	for index := range row.Kept {
		if row.Kept[index].Outcome.ID == request.ID {
			return &row.Kept[index], true
		}
	}
	// A client can give up on a request while a second copy of it waits in a queue, and so have its result dropped.
	return nil, (certain || row.Whole) && !row.Awaited.Excludes(request.ID)
}

// Clone returns a copy that later entries leave alone.
func (r *Results) Clone() Results {
	clone := *r
	clone.Clients = slices.Clone(r.Clients)
	for index := range clone.Clients {
		clone.Clients[index].Kept = slices.Clone(clone.Clients[index].Kept)
	}
	return clone
}

func (r *Results) advance(entry *Entry) {
	if entry.LostAfter != nil {
		// A client that still awaits one of the lost changes sends it again, and it must then run again.
		r.dropAll(func(k *Kept) bool { return k.Object == entry.Object && entry.LostAfter.Before(k.At) })
	}
	origin := entry.Origin
	if origin == nil {
		return
	}
	index, known := r.find(origin.Client)
	if !known {
		r.Clients = slices.Insert(r.Clients, index, ClientResults{Client: origin.Client, Whole: r.Forgotten == Horizon{}})
		r.Bytes += rowWeight
	}
	row := &r.Clients[index]
	row.Wrote, row.Sent = entry.Version.Counter, row.Sent.and(Horizon{origin.Sent, origin.Time})
	row.Whole = row.Whole || (origin.Awaited.Oldest == origin.ID && len(origin.Awaited.Held) == 0)
	row.Awaited = row.Awaited.and(origin.Awaited)
	r.drop(row, func(k *Kept) bool { return row.Awaited.Excludes(k.Outcome.ID) })
	for _, outcome := range origin.Idle {
		r.keep(row, Kept{outcome, entry.Version, entry.Object})
	}
	r.keep(row, Kept{Outcome{origin.ID, entry.Result()}, entry.Version, entry.Object})
	r.keepWithinBounds()
}

func (r *Results) keepWithinBounds() {
	for len(r.Clients) > maxClients || r.Bytes > maxResultBytes {
		r.forgetStalest()
	}
}

func (r *Results) keep(row *ClientResults, kept Kept) {
	row.Kept = append(row.Kept, kept)
	r.Bytes += kept.weight()
}

func (r *Results) drop(row *ClientResults, unwanted func(*Kept) bool) {
	kept := row.Kept[:0]
	for index := range row.Kept {
		if k := &row.Kept[index]; unwanted(k) {
			r.Bytes -= k.weight()
		} else {
			kept = append(kept, *k)
		}
	}
	clear(row.Kept[len(kept):])
	row.Kept = kept
}

func (r *Results) dropAll(unwanted func(*Kept) bool) {
	for index := range r.Clients {
		r.drop(&r.Clients[index], unwanted)
	}
}

func (r *Results) forgetStalest() {
	stalest := 0
	for index := range r.Clients {
		if r.Clients[index].Wrote < r.Clients[stalest].Wrote {
			stalest = index
		}
	}
	r.drop(&r.Clients[stalest], func(*Kept) bool { return true })
	r.Forgotten, r.Bytes = r.Forgotten.and(r.Clients[stalest].Sent), r.Bytes-rowWeight
	r.Clients = slices.Delete(r.Clients, stalest, stalest+1)
}

// only returns the table of a PG that a split leaves with some of the objects. What clients said that they await
// stays true of each part.
func (r *Results) only(holds func(ID) bool) Results {
	part := r.Clone()
	part.dropAll(func(k *Kept) bool { return !holds(k.Object) })
	return part
}

// join takes in the table of a PG that merges with this one.
//
// What a client said that it awaits held for one of the PGs only, and is forgotten. It guarded against a copy of a
// request in a queue, and those from before the merge are refused for their epoch.
func (r *Results) join(other *Results) {
	for index := range r.Clients {
		row := &r.Clients[index]
		at, known := other.find(row.Client)
		row.Awaited, row.Whole = Awaited{}, row.Whole && (known && other.Clients[at].Whole || other.Forgotten == Horizon{})
	}
	for _, theirs := range other.Clients {
		index, known := r.find(theirs.Client)
		if !known {
			r.Clients = slices.Insert(r.Clients, index, ClientResults{Client: theirs.Client, Whole: theirs.Whole && r.Forgotten == Horizon{}})
			r.Bytes += rowWeight
		}
		row := &r.Clients[index]
		row.Wrote, row.Sent = max(row.Wrote, theirs.Wrote), row.Sent.and(theirs.Sent)
		for _, kept := range theirs.Kept {
			r.keep(row, kept)
		}
	}
	r.Forgotten = r.Forgotten.and(other.Forgotten)
	r.keepWithinBounds()
}
