package transport

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
	"unicode"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
)

// After TLS, the dialer sends a greeting and the listener answers with one:
//
//	| length uint16, big-endian | greeting in MessagePack |
//
// Both then use the newest protocol version that they share.
const (
	oldestVersion = 1
	newestVersion = 1

	maxGreeting      = 4 << 10
	handshakeTimeout = 10 * time.Second
)

type greeting struct {
	Oldest   uint16 `msgpack:"oldest"`
	Newest   uint16 `msgpack:"newest"`
	Instance uint64 `msgpack:"instance"`
	// Stream asks for plain bytes in place of frames.
	Stream bool `msgpack:"stream"`
	// Refusal is the listener's reason for closing the connection.
	Refusal string `msgpack:"refusal"`
	// Cause is the key in causes of the error that the refusal wraps.
	Cause string `msgpack:"cause"`
}

var causes = map[string]error{"revoked": auth.ErrRevoked, "expired": auth.ErrExpired}

func (g *greeting) refuse(err error) {
	g.Refusal = err.Error()
	for name, cause := range causes {
		if errors.Is(err, cause) {
			g.Cause = name
		}
	}
}

// turnedAway is a listener's refusal.
type turnedAway struct {
	greeting
	by auth.Grant
}

// RefusedBy returns the listener that turned a dial away, if one did.
func RefusedBy(err error) (auth.Grant, bool) {
	refusal, refused := errors.AsType[turnedAway](err)
	return refusal.by, refused
}

func (t turnedAway) Error() string {
	if t.Unwrap() == nil || strings.ContainsFunc(t.Refusal, unicode.IsControl) {
		return fmt.Sprintf("turned away: %q", t.Refusal)
	}
	return t.Refusal
}

func (t turnedAway) Unwrap() error { return causes[t.Cause] }

func (c Config) greeting() greeting {
	return greeting{Oldest: oldestVersion, Newest: newestVersion, Instance: c.Instance}
}

func checkVersions(dialer, listener greeting) error {
	if max(dialer.Oldest, listener.Oldest) > min(dialer.Newest, listener.Newest) {
		return fmt.Errorf("the dialer speaks protocol versions %d to %d and the listener %d to %d: upgrade the older one",
			dialer.Oldest, dialer.Newest, listener.Oldest, listener.Newest)
	}
	return nil
}

// link is an authenticated connection.
type link struct {
	socket       *socket
	secure       *tls.Conn
	peer         auth.Grant
	peerInstance uint64
}

// newLink runs the TLS handshake as side, which is tls.Client or tls.Server. It leaves a deadline set for
// the greetings.
func newLink(tcp net.Conn, side func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) (*link, error) {
	s, err := newSocket(tcp.(*net.TCPConn))
	if err != nil {
		return nil, err
	}
	if err := s.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, err
	}
	config.DynamicRecordSizingDisabled = true
	l := &link{socket: s, secure: side(s, config)}
	if err := l.secure.Handshake(); err != nil {
		return nil, err
	}
	if !l.joining() {
		l.peer, err = auth.PeerGrant(l.secure.ConnectionState())
	}
	return l, err
}

func (l *link) sendGreeting(g greeting) error { return l.send(g) }

func (l *link) send(record any) error {
	message, err := codec.Append(make([]byte, 2), record)
	if err == nil {
		err = checkGreeting(len(message) - 2)
	}
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint16(message, uint16(len(message)-2))
	_, err = l.secure.Write(message)
	return err
}

func checkGreeting(length int) error {
	if length > maxGreeting {
		return fmt.Errorf("a greeting of %d bytes exceeds the limit of %d", length, maxGreeting)
	}
	return nil
}

func (l *link) readGreeting() (g greeting, err error) {
	err = l.receive(&g)
	l.peerInstance = g.Instance
	return g, err
}

func (l *link) receive(record any) error {
	message, err := l.receiveBytes()
	if err != nil {
		return err
	}
	return codec.Unmarshal(message, record)
}

func (l *link) receiveBytes() ([]byte, error) {
	var prefix [2]byte
	if _, err := io.ReadFull(l.secure, prefix[:]); err != nil {
		return nil, fmt.Errorf("await the greeting: %w", err)
	}
	length := int(binary.BigEndian.Uint16(prefix[:]))
	if err := checkGreeting(length); err != nil {
		return nil, err
	}
	message := make([]byte, length)
	if _, err := io.ReadFull(l.secure, message); err != nil {
		return nil, fmt.Errorf("read the greeting: %w", err)
	}
	return message, nil
}
