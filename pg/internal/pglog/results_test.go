package pglog

import (
	"math"
	"slices"
	"testing"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
)

type table struct {
	Results
	counter uint64
}

func (r *table) apply(client wire.ClientID, id uint64, sent osdmap.Epoch, awaited Awaited) {
	r.counter++
	r.advance(&Entry{Version: Version{Epoch: 1, Counter: r.counter}, Origin: &Origin{Client: client, ID: id, Sent: sent, Time: 100, Awaited: awaited}})
}

func (r *table) expect(t *testing.T, client wire.ClientID, id uint64, firstSent osdmap.Epoch, want string) {
	t.Helper()
	got := "uncertain"
	if kept, certain := r.Find(client, &wire.Request{ID: id, FirstSent: firstSent, Time: 100}); kept != nil {
		got = "applied"
	} else if certain {
		got = "new"
	}
	if got != want {
		t.Errorf("request %d of client %d is %s, not %s", id, client, got, want)
	}
}

func TestResultsAreKeptWhileAwaited(t *testing.T) {
	var r table
	for id := uint64(1); id <= 3; id++ {
		r.apply(7, id, 1, Awaited{Oldest: 1})
	}
	r.apply(7, 5, 1, Awaited{Oldest: 3, Held: []uint64{1}})
	// An older request can run later, and says less.
	r.apply(7, 4, 1, Awaited{Oldest: 1})
	r.expect(t, 7, 1, 1, "applied")
	r.expect(t, 7, 3, 1, "applied")
	r.expect(t, 7, 6, 1, "new")
	r.expect(t, 8, 1, 1, "new")
	// The client gave up on this one. A copy of it that is still queued must not run again.
	r.expect(t, 7, 2, 1, "uncertain")
}

func TestAForgottenClientIsNeverAppliedTwice(t *testing.T) {
	var r table
	for client := range wire.ClientID(maxClients + 1) {
		r.apply(client, 1, 5, Awaited{Oldest: 1})
	}
	if len(r.Clients) != maxClients {
		t.Fatalf("the table has %d clients", len(r.Clients))
	}
	r.expect(t, 0, 1, 5, "uncertain")
	r.expect(t, 0, 2, 6, "new")
	if _, certain := r.Find(maxClients+7, &wire.Request{ID: 1, FirstSent: 5, Time: 101}); !certain {
		t.Error("a request younger than all that were forgotten is uncertain")
	}
	r.expect(t, 1, 1, 5, "applied")
	r.expect(t, 1, 2, 5, "new")

	r.apply(0, 2, 5, Awaited{Oldest: 1})
	r.expect(t, 0, 1, 5, "uncertain")
	r.apply(0, 3, 5, Awaited{Oldest: 3})
	r.expect(t, 0, 4, 5, "new")
}

// The limits of the store and the wire are met only if the table weighs no less than it encodes to.
func TestTheTableNeverOutgrowsItsWeight(t *testing.T) {
	const huge = math.MaxInt64
	version := Version{Epoch: math.MaxUint32, Counter: huge}
	output := object.Output{Offset: huge, Length: huge, Found: true, More: true, Data: []byte{1}, Value: []byte{1}}
	output.Ranges, output.Pairs = []object.Range{{Offset: huge, Length: huge}}, []object.Pair{{Key: "k", Value: []byte{1}}}
	var r Results
	for id := range uint64(600) {
		origin := &Origin{Client: wire.ClientID(huge - id%3), ID: huge - id, Sent: math.MaxUint32, Time: huge}
		origin.Awaited = Awaited{Oldest: 1, Held: slices.Repeat([]uint64{huge}, wire.MaxHeld)}
		origin.Outputs = slices.Repeat([]object.Output{output}, int(id%2)*object.MaxKeptSteps)
		r.advance(&Entry{Version: version, Object: ID{Hash: math.MaxUint32, Name: "n", Snap: huge}, Size: huge, Modified: huge, Origin: origin})
		if id%50 != 0 {
			continue
		}
		if encoded := len(disk.Encode(&r)); encoded > r.Bytes || r.Bytes > maxResultBytes {
			t.Fatalf("a table of weight %d encodes to %d bytes", r.Bytes, encoded)
		}
	}
}

func TestAMergeKeepsWhatEitherTableKnewAndDoubted(t *testing.T) {
	var one, other table
	// Client 7 has finished with the first PG, and still awaits an older request from the second.
	one.apply(7, 9, 5, Awaited{Oldest: 9})
	one.apply(0, 1, 5, Awaited{Oldest: 1})
	for client := range wire.ClientID(maxClients + 1) {
		other.apply(client, 2, 5, Awaited{Oldest: 2})
	}
	one.join(&other.Results)
	one.expect(t, 7, 9, 5, "applied")
	one.expect(t, 7, 2, 5, "applied")
	one.expect(t, 7, 3, 5, "new")
	// The second PG had forgotten this one, so the first cannot vouch for it.
	one.expect(t, 0, 2, 5, "uncertain")
	if encoded := len(disk.Encode(&one.Results)); len(one.Clients) > maxClients || encoded > one.Bytes {
		t.Errorf("the table has %d clients, and weighs %d for %d bytes", len(one.Clients), one.Bytes, encoded)
	}
}
