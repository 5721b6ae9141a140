package monitor

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func TestWhenASessionLapses(t *testing.T) {
	draft := osdmap.Empty(clusterID).Draft()
	silent, renewed := must(draft.OpenSession(osdmap.Session{})), must(draft.OpenSession(osdmap.Session{}))
	now := time.Unix(1000, 0)
	current, timer := must(osdmap.Empty(clusterID).Apply(draft.Encode(now))), newRenewals()
	run := func(length time.Duration) (lapsed []osdmap.SessionID) {
		for end := now.Add(length); now.Before(end); now = now.Add(time.Second) {
			timer.renew(renewed, now)
			lapsed = timer.review(current, now)
		}
		return lapsed
	}
	if lapsed := run(osdmap.SessionTimeout); len(lapsed) > 0 {
		t.Errorf("%v lapsed within a new leader's first period", lapsed)
	}
	now = now.Add(time.Minute)
	if lapsed := run(osdmap.SessionTimeout); len(lapsed) > 0 {
		t.Errorf("%v lapsed for the leader's own pause", lapsed)
	}
	if lapsed := run(time.Second); !slices.Equal(lapsed, []osdmap.SessionID{silent}) {
		t.Errorf("%v lapsed", lapsed)
	}
	if timer.renew(silent, now) || len(run(time.Second)) != 1 {
		t.Error("a session was renewed while its end was being committed")
	}
}

func TestSessionsAndTheLogOutlastALeader(t *testing.T) {
	c := startCluster(t, 3, patient)
	owner, other := c.connect(auth.Client, "owner", monclient.Config{}), c.connect(auth.Client, "other", monclient.Config{})
	id, opened, err := owner.OpenSession(c.ctx, "a\nmount")
	c.check(err)
	session, _ := c.newest().Session(id)
	if session.Owner != "owner" || session.Label != "a mount" || session.Addr == "" || session.Instance == 0 {
		t.Errorf("got %+v", session)
	}
	failure := func(_ osdmap.Epoch, err error) error { return err }
	for what, err := range map[string]error{
		"renew": failure(other.RenewSession(c.ctx, id)), "close": failure(other.CloseSession(c.ctx, id)), "blocklist": failure(other.Block(c.ctx, "1")),
	} {
		if !errors.Is(err, monclient.ErrDenied) {
			t.Errorf("another client could %s the session: %v", what, err)
		}
	}
	pool, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "data"})
	c.check(err)
	cursor := must(c.admin.Log(c.ctx, monclient.LogCursor{}, 1)).Next
	must(c.admin.RenamePool(c.ctx, "data", "photos"))

	c.stops[c.status().Leader]()
	must(owner.RenewSession(c.ctx, id))
	if entries := must(c.admin.Log(c.ctx, cursor, 10)).Entries; entries[0].Message != `pool "data" renamed to "photos" (by admin)` || entries[1].Kind != monclient.LogLeader {
		t.Errorf("the next leader's log goes on with %+v", entries)
	}
	if diff := must(c.admin.Diff(c.ctx, opened, 0)); !strings.HasPrefix(diff.Changes[0].String(), "pool photos added") || len(diff.Epochs) != int(diff.To-opened) {
		t.Errorf("got %+v", diff)
	}

	must(c.admin.Block(c.ctx, session.Addr))
	for what, err := range map[string]error{"renewing": failure(owner.RenewSession(c.ctx, id)), "removing a pool": failure(c.admin.RemovePoolIn(c.ctx, pool, id))} {
		if !errors.Is(err, monclient.ErrSessionEnded) {
			t.Errorf("%s in an ended session: %v", what, err)
		}
	}
	if _, _, err := owner.OpenSession(c.ctx, ""); err == nil {
		t.Error("a barred address opened a session")
	}
	must(c.admin.Unblock(c.ctx, session.Addr))
	next, _, err := owner.OpenSession(c.ctx, "")
	c.check(err)
	must(c.admin.RemovePoolIn(c.ctx, pool, next))
	must(owner.CloseSession(c.ctx, next))
	if last := c.newest(); next <= id || !last.SessionEnded(next) || len(last.Pools) > 0 {
		t.Errorf("session %d followed %d, and left %+v", next, id, last.Header)
	}
}

// despiteElections repeats a call of the object client, whose patience a busy machine's election can outlast.
func despiteElections[T any](t *testing.T, call func() (T, error)) (value T) {
	var err error
	eventually(t, "the monitors have a leader", func() bool {
		value, err = call()
		return !errors.Is(err, monclient.ErrNoQuorum)
	})
	return must(value, err)
}

func TestARenewedSessionOutlivesOneThatIsNot(t *testing.T) {
	c := startCluster(t, 3, patient)
	config := client.Config{Monitors: []string{c.monitors[0].Addr}, Credential: c.credential(auth.Client, "holder")}
	holder := despiteElections(t, func() (*client.Client, error) { return client.Connect(c.ctx, config) })
	defer holder.Close()
	kept := despiteElections(t, func() (*client.Session, error) { return holder.OpenSession(c.ctx) })
	asked := time.Now()
	silent, _, err := c.admin.OpenSession(c.ctx, "")
	c.check(err)
	c.stops[c.status().Leader]()
	c.check(holder.AwaitSessionEnd(c.ctx, silent))
	if lasted := time.Since(asked); lasted < osdmap.SessionTimeout || !holder.Map().SessionLive(kept.ID()) {
		t.Fatalf("a session lapsed after %s, and left %v", lasted, holder.Map().Sessions)
	}
	eventually(t, "the renewed session is valid", kept.Valid)
}
