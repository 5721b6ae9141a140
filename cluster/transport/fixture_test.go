package transport

import (
	"testing"
	"time"

	"shoal/cluster/auth"
)

const patience = 30 * time.Second

var (
	authority = must(auth.NewAuthority("test"))
	anyOSD    = auth.Identity{Role: auth.OSD}
	server    = configFor(authority, auth.OSD, "osd.0", 100)
	client    = configFor(authority, auth.Client, "laptop", 1)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func configFor(a *auth.Authority, role auth.Role, name string, instance uint64) Config {
	return Config{Credential: must(a.Issue(auth.Identity{Role: role, Name: name})), Instance: instance}
}

type handler struct {
	frame  func(*Conn, Frame)
	closed func(*Conn, error)
}

func (h handler) Frame(c *Conn, f Frame) {
	if h.frame != nil {
		h.frame(c, f)
	}
	f.Payload.Release()
}

func (h handler) Closed(c *Conn, err error) {
	if h.closed != nil {
		h.closed(c, err)
	}
}

func closings() (handler, <-chan error) {
	causes := make(chan error, 16)
	return handler{closed: func(_ *Conn, err error) { causes <- err }}, causes
}

func listen(t testing.TB, config Config, h Handler) string {
	l := must(Listen("127.0.0.1:0", config, h))
	t.Cleanup(func() { check(t, l.Close()) })
	return l.Addr().String()
}

func connect(t testing.TB, address string, config Config, h Handler) *Conn {
	t.Helper()
	c, err := Dial(t.Context(), address, anyOSD, config, h)
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatal("nothing arrived")
	}
	return value
}
