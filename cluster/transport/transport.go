// Package transport carries frames between members of a cluster over mutual TLS.
//
// A connection delivers frames in the order they were sent, each at most once, until it closes; what was
// still queued then is lost. It has one reader goroutine, which calls the Handler, and one writer. All
// methods are safe for concurrent use, and Send and Conn.Close never block, so they may be called under locks.
//
// A listener keeps one connection for each identity and instance. When another arrives the old one is
// closed, and its Closed has returned before the first frame of the new one is delivered.
package transport

import (
	"errors"
	"log/slog"
	"net"
	"syscall"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
)

const (
	// MaxHeader limits the encoded header of a frame.
	MaxHeader = 8 << 20
	// MaxPayload limits the payload of a frame.
	MaxPayload = 16 << 20
	// MaxQueued limits the bytes that wait to be sent on a connection. A Send beyond it closes the connection.
	MaxQueued = 256 << 20
)

var (
	// ErrClosed is what Closed is given after a local Close. Every error of a Send or WaitRoom on a closed
	// connection matches it too, as well as the cause.
	ErrClosed = errors.New("connection closed")
	// ErrReplaced closes a connection whose peer has connected again.
	ErrReplaced = errors.New("the peer made a newer connection")
	// ErrQueueFull closes a connection whose peer has fallen MaxQueued bytes behind.
	ErrQueueFull = errors.New("the peer is not reading and the send queue is full")
	// ErrTooLarge means that a frame exceeds MaxHeader or MaxPayload.
	ErrTooLarge = errors.New("frame too large")

	errNoCredential = errors.New("no credential was given")
)

// Frame is one received message.
type Frame struct {
	Kind uint16
	// Header is MessagePack, and is valid only until the handler returns.
	Header []byte
	// Payload is nil if empty. Otherwise the handler owns a reference to it.
	Payload *buffer.Buffer
}

// Handler receives what happens on a connection, in order, from that connection's reader goroutine.
type Handler interface {
	// Frame may block, which slows the sender down.
	Frame(c *Conn, f Frame)
	// Closed is called once, last. err is never nil.
	Closed(c *Conn, err error)
}

// Config describes the local end of connections.
type Config struct {
	Credential *auth.Credential
	// Instance is a random id of this process or client, which tells it from others with its credential.
	Instance uint64
	// Logger may be nil.
	Logger *slog.Logger
	// Streams, if set, makes a listener accept DialStream. It is called on a goroutine of its own, and owns
	// the stream. Listener.Close waits for it to return.
	Streams func(stream net.Conn, peer auth.Identity)
	// Admit, if set, lets a listener refuse a valid certificate. The dialer is given the error's text, and
	// whether it is auth.ErrRevoked or auth.ErrExpired. It is called from any goroutine, and must not block.
	Admit func(peer auth.Grant) error
	// Joins, if set, answers AskToJoin, which anyone may send. The request is MessagePack.
	Joins func(request []byte) (answer any)
}

func (c Config) admit(peer auth.Grant) error {
	if c.Admit == nil {
		return nil
	}
	return c.Admit(peer)
}

func (c Config) logger() *slog.Logger {
	if c.Logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	return c.Logger
}

// IsRefused reports whether a dial failed because nothing listens at the address.
func IsRefused(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) }
