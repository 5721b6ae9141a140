package transport

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"time"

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
}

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
	peer         auth.Identity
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
	l.peer, err = auth.PeerIdentity(l.secure.ConnectionState())
	return l, err
}

func (l *link) sendGreeting(g greeting) error {
	message, err := codec.Append(make([]byte, 2), g)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint16(message, uint16(len(message)-2))
	_, err = l.secure.Write(message)
	return err
}

func (l *link) readGreeting() (g greeting, err error) {
	var prefix [2]byte
	if _, err := io.ReadFull(l.secure, prefix[:]); err != nil {
		return g, fmt.Errorf("await the greeting: %w", err)
	}
	length := binary.BigEndian.Uint16(prefix[:])
	if length > maxGreeting {
		return g, fmt.Errorf("a greeting of %d bytes exceeds the limit of %d", length, maxGreeting)
	}
	message := make([]byte, length)
	if _, err := io.ReadFull(l.secure, message); err != nil {
		return g, fmt.Errorf("read the greeting: %w", err)
	}
	err = codec.Unmarshal(message, &g)
	l.peerInstance = g.Instance
	return g, err
}
