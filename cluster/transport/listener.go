package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"shoal/cluster/auth"
)

const (
	// maxHandshakes limits connections that have not yet proved who they are. Others wait in the backlog.
	maxHandshakes = 1024
	// acceptPause lets a shortage of file descriptors pass.
	acceptPause = 50 * time.Millisecond
)

// caller is one process or client.
type caller struct {
	identity auth.Identity
	key      auth.KeyID
	instance uint64
}

// Listener accepts connections on one TCP port.
type Listener struct {
	tcp        net.Listener
	config     Config
	handler    Handler
	handshakes chan struct{}
	warnings   rate.Sometimes
	ctx        context.Context
	cancel     context.CancelFunc
	running    sync.WaitGroup

	mutex  sync.Mutex
	newest map[caller]*Conn
}

// Listen serves h on address, whose port may be 0. Any credential of the cluster may connect: what each
// is allowed to do is for h to decide.
func Listen(address string, config Config, h Handler) (*Listener, error) {
	if config.Credential == nil {
		return nil, fmt.Errorf("listen on %s: %w", address, errNoCredential)
	}
	options := net.ListenConfig{KeepAliveConfig: keepAlive}
	// Multipath TCP, the default for listeners, lacks the user timeout on many kernels.
	options.SetMultipathTCP(false)
	tcp, err := options.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	l := &Listener{
		tcp: tcp, config: config, handler: h,
		handshakes: make(chan struct{}, maxHandshakes),
		warnings:   rate.Sometimes{First: 10, Interval: 10 * time.Second},
		newest:     map[caller]*Conn{},
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	l.running.Go(l.acceptAll)
	return l, nil
}

// Addr returns the address that is listened on.
func (l *Listener) Addr() net.Addr { return l.tcp.Addr() }

// Close stops listening, closes the connections, and waits until each one's Closed has returned. It must
// therefore not be called from the handler, or under a lock that the handler takes.
func (l *Listener) Close() error {
	err := l.tcp.Close()
	l.cancel()
	l.running.Wait()
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

// Recheck puts each connection to Config.Admit again, and closes those that it refuses. It does not wait.
func (l *Listener) Recheck() {
	l.mutex.Lock()
	open := slices.Collect(maps.Values(l.newest))
	l.mutex.Unlock()
	for _, c := range open {
		l.recheck(c)
	}
}

func (l *Listener) recheck(c *Conn) {
	if err := l.config.admit(c.Grant()); err != nil {
		c.fail(err)
	}
}

func (l *Listener) acceptAll() {
	for {
		tcp, err := l.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			l.warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		// Close ends the handshakes in progress, so this cannot block it.
		l.handshakes <- struct{}{}
		l.running.Go(func() { l.serve(tcp) })
	}
}

func (l *Listener) warn(message string, details ...any) {
	l.warnings.Do(func() { l.config.logger().Warn(message, details...) })
}

func (l *Listener) serve(tcp net.Conn) {
	stop := context.AfterFunc(l.ctx, func() { _ = tcp.Close() })
	accepted, hello, err := l.handshake(tcp)
	<-l.handshakes
	switch {
	case !stop():
		_ = tcp.Close()
	case errors.Is(err, io.EOF), errors.Is(err, net.ErrClosed):
		_ = tcp.Close()
	case err != nil:
		l.warn("turned a connection away", slog.String("from", tcp.RemoteAddr().String()), "error", err)
		_ = tcp.Close()
	case !hello.Stream:
		l.serveFrames(accepted)
	case accepted.sendGreeting(l.config.greeting()) == nil:
		l.config.Streams(accepted.secure, accepted.peer.Identity)
	default:
		_ = tcp.Close()
	}
}

// handshake does all but send the answer that accepts the connection.
func (l *Listener) handshake(tcp net.Conn) (*link, greeting, error) {
	accepted, err := newLink(tcp, tls.Server, l.serverConfig())
	if err == nil && accepted.joining() {
		err = l.serveJoiner(accepted)
	}
	if err != nil {
		return nil, greeting{}, err
	}
	hello, err := accepted.readGreeting()
	if err != nil {
		return nil, hello, err
	}
	answer := l.config.greeting()
	err = checkVersions(hello, answer)
	if err == nil && hello.Stream && l.config.Streams == nil {
		err = errors.New("this listener takes no streams")
	}
	if err == nil {
		err = l.config.admit(accepted.peer)
	}
	if err != nil {
		answer.refuse(err)
		return nil, hello, errors.Join(err, accepted.sendGreeting(answer))
	}
	return accepted, hello, tcp.SetDeadline(time.Time{})
}

func (l *Listener) serveFrames(accepted *link) {
	c := newConn(accepted, l.config)
	defer context.AfterFunc(l.ctx, c.Close)()
	who := caller{accepted.peer.Identity, accepted.peer.ID, accepted.peerInstance}

	// The connection takes its place before the dialer hears that it was accepted. A dialer's connections
	// are therefore ordered here as they were there.
	l.mutex.Lock()
	previous := l.newest[who]
	l.newest[who] = c
	l.mutex.Unlock()
	// A Recheck since the handshake would have missed it.
	l.recheck(c)
	var turn <-chan struct{}
	if previous != nil {
		previous.fail(ErrReplaced)
		turn = previous.finished
	}
	if err := accepted.sendGreeting(l.config.greeting()); err != nil {
		c.fail(err)
	}
	c.serve(l.handler, turn)

	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.newest[who] == c {
		delete(l.newest, who)
	}
}
