package pglog

import (
	"testing"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

type table struct {
	Results
	counter uint64
}

func (r *table) apply(client wire.ClientID, id uint64, sent osdmap.Epoch, awaited Awaited) {
	r.counter++
	r.advance(&Entry{Version: Version{Epoch: 1, Counter: r.counter}, Origin: &Origin{Client: client, ID: id, Sent: sent, Awaited: awaited}})
}

func (r *table) expect(t *testing.T, client wire.ClientID, id uint64, firstSent osdmap.Epoch, want string) {
	t.Helper()
	got := "uncertain"
	if kept, certain := r.Find(client, &wire.Request{ID: id, FirstSent: firstSent}); kept != nil {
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
	r.expect(t, 1, 1, 5, "applied")
	r.expect(t, 1, 2, 5, "new")

	r.apply(0, 2, 5, Awaited{Oldest: 1})
	r.expect(t, 0, 1, 5, "uncertain")
	r.apply(0, 3, 5, Awaited{Oldest: 3})
	r.expect(t, 0, 4, 5, "new")
}
