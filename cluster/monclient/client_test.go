package monclient

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
)

// Package monitor tests the client against real monitors. These tests need monitors that misbehave on cue.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var authority = must(auth.NewAuthority("cluster"))

// puppet is a monitor that sends one beacon, and leaves the answering of calls to its test.
type puppet struct {
	address string
	beacon  atomic.Pointer[Beacon]
	greeted chan *transport.Conn
	calls   chan Call
}

func newPuppet(t *testing.T, name string, leads uint64) *puppet {
	p := &puppet{greeted: make(chan *transport.Conn, 100), calls: make(chan Call, 100)}
	config := transport.Config{Credential: must(authority.Issue(auth.Identity{Role: auth.Monitor, Name: "mon." + name}))}
	listener := must(transport.Listen("127.0.0.1:0", config, p))
	t.Cleanup(func() { _ = listener.Close() })
	p.address = listener.Addr().String()
	p.beacon.Store(&Beacon{Name: name, Leads: leads})
	return p
}

func (p *puppet) Closed(*transport.Conn, error) {}

func (p *puppet) Frame(conn *transport.Conn, frame transport.Frame) {
	var call Call
	switch {
	case frame.Kind == KindHello:
		_ = conn.Send(KindBeacon, p.beacon.Load())
		p.greeted <- conn
	case frame.Kind == KindCall && codec.Unmarshal(frame.Header, &call) == nil:
		p.calls <- call
	}
}

func connect(t *testing.T, issuer *auth.Authority, addresses ...string) *Client {
	client := New(Config{Monitors: addresses, Credential: must(issuer.Issue(auth.Identity{Role: auth.Admin, Name: "admin"}))})
	t.Cleanup(client.Close)
	return client
}

func startCall(ctx context.Context, client *Client) <-chan error {
	ended := make(chan error, 1)
	go func() {
		_, err := client.RemovePool(ctx, "data")
		ended <- err
	}()
	return ended
}

func TestCallFollowsTheNewestTermUnderOneID(t *testing.T) {
	t.Parallel()
	old, next := newPuppet(t, "a", 2), newPuppet(t, "b", 0)
	ended := startCall(t.Context(), connect(t, authority, old.address, next.address))
	first, conn := <-old.calls, <-next.greeted

	must(0, conn.Send(KindBeacon, Beacon{Name: "b", Leads: 3}))
	second := <-next.calls
	must(0, conn.Send(KindAnswer, Answer{ID: second.ID, Refusal: RefusalRetry}))
	third := <-next.calls
	must(0, conn.Send(KindAnswer, Answer{ID: third.ID}))
	if err := <-ended; err != nil || first != second || first != third {
		t.Errorf("got %v after sending %+v, %+v and %+v", err, first, second, third)
	}
}

func TestSilentLeaderIsDialledAgain(t *testing.T) {
	t.Parallel()
	silent := newPuppet(t, "a", 2)
	client := connect(t, authority, silent.address)
	ended := startCall(t.Context(), client)
	if first, second := <-silent.calls, <-silent.calls; first != second || len(silent.greeted) != 2 {
		t.Errorf("got %+v and %+v over %d connections", first, second, len(silent.greeted))
	}
	client.Close()
	if err := <-ended; !errors.Is(err, ErrClosed) {
		t.Errorf("a call under way at Close gives %v", err)
	}
}

// expiring is a context whose deadline passes when the test cancels it.
type expiring struct{ context.Context }

func (e expiring) Err() error {
	if e.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

func TestALeaderThatAnswersTooLateIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	slow := newPuppet(t, "a", 2)
	ctx, expire := context.WithCancel(t.Context())
	ended := startCall(expiring{ctx}, connect(t, authority, slow.address))
	<-slow.calls
	expire()
	if err := <-ended; !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "the lead monitor has not answered") {
		t.Errorf("got %v", err)
	}
}

func TestTwoAddressesOfOneMonitorSettle(t *testing.T) {
	t.Parallel()
	only := newPuppet(t, "a", 2)
	only.beacon.Store(&Beacon{Name: "a", Leads: 2, Monitors: []osdmap.Monitor{{Name: "a", Addr: only.address}}})
	client := connect(t, authority, strings.Replace(only.address, "127.0.0.1", "[::ffff:127.0.0.1]", 1))
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		client.mu.Lock()
		var resting []*link
		for _, candidate := range client.links {
			if errors.Is(candidate.err, errSilent) || candidate.conn != nil {
				continue
			}
			resting = append(resting, candidate)
		}
		client.mu.Unlock()
		if len(resting) == 1 && resting[0].redundant() {
			return
		}
	}
	t.Error("neither link gave way")
}

func TestAnotherClustersMonitorIsNamedAsSuch(t *testing.T) {
	t.Parallel()
	stranger := newPuppet(t, "a", 2)
	err := <-startCall(t.Context(), connect(t, must(auth.NewAuthority("another")), stranger.address))
	if !errors.Is(err, ErrNoQuorum) || !strings.Contains(err.Error(), stranger.address) || !strings.Contains(err.Error(), auth.ErrUntrusted.Error()) {
		t.Errorf("got %v", err)
	}
}

func TestPatienceBoundsTheWaitForALeader(t *testing.T) {
	t.Parallel()
	follower := newPuppet(t, "a", 0)
	credential := must(authority.Issue(auth.Identity{Role: auth.Admin, Name: "admin"}))
	client := New(Config{Monitors: []string{follower.address}, Credential: credential, Patience: time.Nanosecond})
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), quorumPatience-time.Second)
	defer cancel()
	if err := <-startCall(ctx, client); !errors.Is(err, ErrNoQuorum) || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
