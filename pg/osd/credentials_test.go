package osd

import (
	"context"
	"encoding/json"
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// agingMonitor hands out one map, and renews certificates. Real monitors take a year to get there.
type agingMonitor struct {
	authority *auth.Authority
	current   atomic.Pointer[osdmap.Map]
	osd       atomic.Pointer[transport.Conn]
	addr      chan string
}

func (m *agingMonitor) publish() {
	conn, current := m.osd.Load(), m.current.Load()
	_ = conn.Send(monclient.KindBeacon, monclient.Beacon{Name: "a", Leads: 1, Day: current.Day()})
	_ = conn.Send(wire.KindMaps, &wire.Maps{Whole: current.Encode(), First: current.Epoch + 1, Newest: current.Epoch})
}

func (m *agingMonitor) Frame(conn *transport.Conn, frame transport.Frame) {
	defer frame.Payload.Release()
	var hello monclient.Hello
	var call monclient.Call
	var args monclient.KeyArgs
	switch {
	case frame.Kind == monclient.KindHello && codec.Unmarshal(frame.Header, &hello) == nil:
		m.osd.Store(conn)
		m.publish()
		select {
		case m.addr <- hello.Addr:
		default:
		}
	case frame.Kind == monclient.KindCall && codec.Unmarshal(frame.Header, &call) == nil && call.Verb == monclient.VerbRenewKey:
		_ = json.Unmarshal(frame.Payload.Bytes(), &args)
		signed, _ := m.authority.Sign(conn.Grant().Dated(m.current.Load().Day(), 0), args.Public)
		body, _ := json.Marshal(monclient.Certified{Signed: signed})
		_ = conn.Send(monclient.KindAnswer, monclient.Answer{ID: call.ID}, buffer.Wrap(body))
	}
}

func (*agingMonitor) Closed(*transport.Conn, error) {}

// idler is a connection that only notes its end.
type idler chan struct{}

func (idler) Frame(_ *transport.Conn, frame transport.Frame) { frame.Payload.Release() }
func (i idler) Closed(*transport.Conn, error)                { close(i) }

func TestAnOSDRenewsItsCertificateAndRefusesExpiredOnes(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	authority, err := auth.NewAuthority("cluster")
	check(err)
	issue := func(role auth.Role, name string, id auth.KeyID, day uint32) *auth.Credential {
		request := auth.NewRequest()
		signed, err := authority.Sign(auth.Grant{Identity: auth.Identity{Role: role, Name: name}, ID: id, Day: day}, request.Public())
		check(err)
		credential, err := request.Complete(signed)
		check(err)
		return credential
	}
	monitor := &agingMonitor{authority: authority, addr: make(chan string, 1)}
	monitor.current.Store(osdmap.Empty("cluster"))
	age := func(days int) {
		for range 2 { // A whole map is taken only across a gap.
			draft := monitor.current.Load().Draft()
			_, err := draft.AddOSD(osdmap.Disk{ID: "disk", Host: "host"})
			for ; days > 0; days-- {
				draft.AddDay()
			}
			next, applyErr := monitor.current.Load().Apply(draft.Encode(time.Now()))
			check(errors.Join(err, applyErr))
			monitor.current.Store(next)
		}
	}
	age(0)
	listener, err := transport.Listen("127.0.0.1:0", transport.Config{Credential: issue(auth.Monitor, "mon.a", auth.FirstMachine, 0)}, monitor)
	check(err)
	defer listener.Close()

	dir, keyFile := t.TempDir(), filepath.Join(t.TempDir(), "osd.key")
	check(Format(dir, Identity{Cluster: "cluster", Disk: "disk"}))
	check(issue(auth.OSD, "osd.0", auth.FirstMachine, 0).Save(keyFile))
	own, err := auth.LoadCredential(keyFile)
	check(err)
	ended := make(chan error, 1)
	go func() {
		defer cancel()
		ended <- Run(ctx, Config{Dir: dir, Credential: own, Monitors: []string{listener.Addr().String()}, Host: "127.0.0.1", Instance: 1})
	}()
	defer func() { cancel(); check(<-ended) }()
	var addr string
	select {
	case addr = <-monitor.addr:
	case <-ctx.Done():
		t.Fatal("the OSD did not call")
	}
	dial := func(day uint32, handler idler) (*transport.Conn, error) {
		return transport.Dial(ctx, addr, own.Identity(), transport.Config{Credential: issue(auth.Client, "client", 2, day)}, handler)
	}
	cut := make(idler)
	_, err = dial(0, cut)
	check(err)

	age(auth.LifeDays)
	monitor.publish()
	select {
	case <-cut:
	case <-ctx.Done():
		t.Fatal("the connection outlived its certificate")
	}
	if _, err := dial(0, make(idler)); !errors.Is(err, auth.ErrExpired) {
		t.Errorf("got %v", err)
	}
	for day := uint32(0); day != auth.LifeDays; time.Sleep(5 * time.Millisecond) {
		stored, err := auth.LoadCredential(keyFile)
		check(errors.Join(err, ctx.Err()))
		day = stored.Grant().Day
	}
	conn, err := dial(1, make(idler))
	check(err)
	defer conn.Close()
	if conn.Grant().Day != auth.LifeDays {
		t.Errorf("the OSD still shows the certificate of day %d", conn.Grant().Day)
	}
}
