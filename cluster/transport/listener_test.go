package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"shoal/cluster/auth"
)

func TestEachEndKnowsTheOther(t *testing.T) {
	accepted := make(chan *Conn, 1)
	near := connect(t, listen(t, server, handler{frame: func(c *Conn, _ Frame) {
		c.SetValue("mine")
		accepted <- c
	}}), client, handler{})
	check(t, near.Send(1, nil))
	far := receive(t, accepted)
	if near.Peer() != server.Credential.Identity() || near.PeerInstance() != server.Instance || near.Value() != nil {
		t.Errorf("the dialer sees %v, %d", near.Peer(), near.PeerInstance())
	}
	if far.Peer() != client.Credential.Identity() || far.PeerInstance() != client.Instance || far.Value() != "mine" {
		t.Errorf("the listener sees %v, %d", far.Peer(), far.PeerInstance())
	}
}

func TestReconnectWaitsForTheOldHandler(t *testing.T) {
	const stuck, replaced, newest, bystander, closed = 1, 2, 3, 4, 0
	events, resume := make(chan uint16, 16), make(chan struct{})
	address := listen(t, server, handler{
		frame: func(_ *Conn, f Frame) {
			if events <- f.Kind; f.Kind == stuck {
				<-resume
			}
		},
		closed: func(_ *Conn, err error) {
			if errors.Is(err, ErrReplaced) {
				events <- closed
			}
		},
	})
	send := func(config Config, kind uint16) {
		c := connect(t, address, config, handler{})
		check(t, errors.Join(c.Send(kind, nil), c.WaitRoom(t.Context(), 0)))
	}
	expect := func(kinds ...uint16) {
		t.Helper()
		for _, want := range kinds {
			if got := receive(t, events); got != want {
				t.Errorf("event %d, want %d", got, want)
			}
		}
	}
	send(client, stuck)
	expect(stuck)
	send(client, replaced)
	send(client, newest)
	send(Config{Credential: client.Credential, Instance: 2}, bystander)
	send(configFor(authority, auth.Client, "other", client.Instance), bystander)
	expect(bystander, bystander)
	close(resume)
	expect(closed, closed, newest)
}

func TestDialErrorsNameTheCause(t *testing.T) {
	address := listen(t, server, handler{closed: func(*Conn, error) { t.Error("a failed dial reached the handler") }})
	stranger := configFor(must(auth.NewAuthority("other")), auth.Client, "laptop", 1)
	if _, err := Dial(t.Context(), address, anyOSD, stranger, nil); !errors.Is(err, auth.ErrUntrusted) || IsRefused(err) {
		t.Errorf("other cluster: %v", err)
	}
	if _, err := Dial(t.Context(), address, auth.Identity{Role: auth.OSD, Name: "osd.9"}, client, nil); !errors.Is(err, auth.ErrWrongPeer) {
		t.Errorf("other name: %v", err)
	}
	if _, err := Dial(t.Context(), address, anyOSD, Config{}, nil); !errors.Is(err, errNoCredential) {
		t.Errorf("no credential: %v", err)
	}
	for want, hello := range map[string]greeting{
		"upgrade the older": {Oldest: newestVersion + 1, Newest: newestVersion + 2},
		"takes no streams":  {Oldest: oldestVersion, Newest: newestVersion + 1, Stream: true},
	} {
		if _, err := dial(t.Context(), address, anyOSD, client, hello); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestDialGivesUpOnASilentListener(t *testing.T) {
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() {
		_, err := Dial(ctx, silent.Addr().String(), anyOSD, client, nil)
		result <- err
	}()
	defer must(silent.Accept()).Close()
	cancel()
	if err := receive(t, result); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestListenerCloseEndsEverything(t *testing.T) {
	var closed atomic.Int32
	l := must(Listen("127.0.0.1:0", server, handler{closed: func(*Conn, error) { closed.Add(1) }}))
	address := l.Addr().String()
	defer must(net.Dial("tcp", address)).Close()
	h, causes := closings()
	connect(t, address, client, h)
	check(t, errors.Join(l.Close(), l.Close()))
	if closed.Load() != 1 || receive(t, causes) == nil {
		t.Errorf("Closed ran %d times", closed.Load())
	}
	if _, err := Dial(t.Context(), address, anyOSD, client, nil); !IsRefused(err) {
		t.Errorf("got %v", err)
	}
}

func TestStreamsShareThePort(t *testing.T) {
	config := server
	config.Streams = func(stream net.Conn, peer auth.Identity) {
		defer stream.Close()
		_, _ = io.WriteString(stream, peer.Name)
		_, _ = io.CopyN(stream, stream, 1)
	}
	address := listen(t, config, handler{})
	framed := connect(t, address, client, handler{})
	streams := []net.Conn{must(DialStream(t.Context(), address, anyOSD, client)), must(DialStream(t.Context(), address, anyOSD, client))}
	for _, stream := range streams {
		must(io.WriteString(stream, "!"))
		if got := string(must(io.ReadAll(stream))); got != "laptop!" {
			t.Errorf("read %q", got)
		}
		_ = stream.Close()
	}
	check(t, framed.Send(1, nil))
}
