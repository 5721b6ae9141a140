package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"time"

	"shoal/cluster/auth"
)

// Dial connects to the listener at address, which must have want's role and, unless it is empty, want's
// name. It returns once the listener has accepted the connection; h may be called before that. If Dial
// fails, h is never called. ctx bounds only the dialing.
func Dial(ctx context.Context, address string, want auth.Identity, config Config, h Handler) (*Conn, error) {
	l, err := dial(ctx, address, want, config, config.greeting())
	if err != nil {
		return nil, err
	}
	c := newConn(l, config)
	go c.serve(h, nil)
	go c.endWithAddress()
	return c, nil
}

// DialStream is Dial for a plain stream of bytes, which the listener hands to its Config.Streams. Any
// number of streams may be open at once.
func DialStream(ctx context.Context, address string, want auth.Identity, config Config) (net.Conn, error) {
	hello := config.greeting()
	hello.Stream = true
	l, err := dial(ctx, address, want, config, hello)
	if err != nil {
		return nil, err
	}
	return l.secure, nil
}

func dial(ctx context.Context, address string, want auth.Identity, config Config, hello greeting) (_ *link, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("connect to %s at %s: %w", want, address, err)
		}
	}()
	if config.Credential == nil {
		return nil, errNoCredential
	}
	var made *link
	err = secureDial(ctx, address, config.Credential.ClientConfig(want), func(l *link) error {
		made = l
		return l.introduce(hello)
	})
	return made, err
}

// secureDial makes a TLS connection and runs its first exchange. If that fails, the connection is closed.
func secureDial(ctx context.Context, address string, config *tls.Config, exchange func(*link) error) error {
	dialer := net.Dialer{Timeout: handshakeTimeout, KeepAliveConfig: keepAlive}
	tcp, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = tcp.Close() })
	l, err := newLink(tcp, tls.Client, config)
	if err == nil {
		err = exchange(l)
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = tcp.Close()
	}
	return err
}

func (l *link) introduce(hello greeting) error {
	if err := l.sendGreeting(hello); err != nil {
		return err
	}
	answer, err := l.readGreeting()
	if err != nil {
		return err
	}
	if answer.Refusal != "" {
		return turnedAway{answer, l.peer}
	}
	if err := checkVersions(hello, answer); err != nil {
		return err
	}
	return l.socket.SetDeadline(time.Time{})
}
