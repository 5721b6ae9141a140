package transport

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/buffer"
)

// Conn is a connection that carries frames both ways.
type Conn struct {
	link   *link
	logger *slog.Logger
	value  atomic.Pointer[any]
	// closed mirrors cause, for the reader to check without the lock.
	closed atomic.Bool
	// wake tells the writer that pending or cause has changed.
	wake chan struct{}
	// finished is closed after the handler's Closed has returned.
	finished chan struct{}

	mutex   sync.Mutex
	pending *batch
	queued  int
	cause   error
	// progress, if anyone waits, is closed when queued falls or the connection closes.
	progress chan struct{}
}

func newConn(l *link, config Config) *Conn {
	return &Conn{link: l, logger: config.logger(), wake: make(chan struct{}, 1), finished: make(chan struct{})}
}

// Peer returns the identity that the other end proved.
func (c *Conn) Peer() auth.Identity { return c.link.peer.Identity }

// Grant returns all that the other end's certificate says.
func (c *Conn) Grant() auth.Grant { return c.link.peer }

// PeerInstance returns the other end's Config.Instance.
func (c *Conn) PeerInstance() uint64 { return c.link.peerInstance }

// RemoteAddr returns the other end's address.
func (c *Conn) RemoteAddr() net.Addr { return c.link.socket.RemoteAddr() }

// SetValue keeps a value of the owner's with the connection.
func (c *Conn) SetValue(value any) { c.value.Store(&value) }

// Value returns what SetValue was last given, or nil.
func (c *Conn) Value() any {
	if value := c.value.Load(); value != nil {
		return *value
	}
	return nil
}

// Send queues a frame, and never blocks. The header is encoded before it returns. The payloads arrive as
// one; Send takes its own references to them, and their bytes must not change afterwards. A frame that is
// too large or cannot be encoded is an error that leaves the connection open.
func (c *Conn) Send(kind uint16, header any, payload ...*buffer.Buffer) error {
	frame, err := encodeFrame(kind, header, payload)
	if err != nil {
		c.logger.Error("cannot send a frame", "peer", c.Peer().String(), "kind", kind, "error", err)
		return err
	}
	size := frame.size()

	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.queued+size > MaxQueued {
		c.failLocked(ErrQueueFull)
	}
	if c.cause != nil {
		frame.discard()
		return c.closedErrorLocked()
	}
	c.queued += size
	if c.pending != nil {
		c.pending.absorb(frame)
		return nil
	}
	c.pending = frame
	c.wakeWriter()
	return nil
}

// Queued returns how many bytes wait to be sent.
func (c *Conn) Queued() int {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.queued
}

// WaitRoom waits until Queued is at most bytes. With 0, it waits until the kernel has all that was sent.
func (c *Conn) WaitRoom(ctx context.Context, bytes int) error {
	for {
		progress, err := c.awaitProgress(bytes)
		if progress == nil {
			return err
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Conn) awaitProgress(bytes int) (<-chan struct{}, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.cause != nil {
		return nil, c.closedErrorLocked()
	}
	if c.queued <= max(bytes, 0) {
		return nil, nil
	}
	if c.progress == nil {
		c.progress = make(chan struct{})
	}
	return c.progress, nil
}

// Close drops what is queued and ends the connection. It does not wait: Closed is called later, by the reader.
func (c *Conn) Close() { c.fail(ErrClosed) }

// fail closes the connection. Only the first cause is kept, so c.cause never changes afterwards.
func (c *Conn) fail(cause error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.failLocked(cause)
}

func (c *Conn) failLocked(cause error) {
	if c.cause != nil {
		return
	}
	c.cause, c.queued = cause, 0
	c.closed.Store(true)
	// Closing the socket would wait for its system calls, so they are interrupted and the writer closes it.
	_ = c.link.socket.SetDeadline(time.Unix(1, 0))
	c.wakeWriter()
	c.announceProgressLocked()
}

func (c *Conn) closedErrorLocked() error {
	if errors.Is(c.cause, ErrClosed) {
		return c.cause
	}
	return fmt.Errorf("%w: %w", ErrClosed, c.cause)
}

func (c *Conn) wakeWriter() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Conn) announceProgressLocked() {
	if c.progress != nil {
		close(c.progress)
		c.progress = nil
	}
}

// serve runs the connection to its end. It calls h only once turn, if there is one, is closed.
func (c *Conn) serve(h Handler, turn <-chan struct{}) {
	defer close(c.finished)
	var writer sync.WaitGroup
	writer.Go(c.writeAll)
	if turn != nil {
		<-turn
	}
	c.fail(c.readAll(h))
	cause := c.cause
	writer.Wait()
	if errors.Is(cause, ErrQueueFull) || errors.Is(cause, ErrTooLarge) {
		c.logger.Warn("dropped a connection", "peer", c.Peer().String(), "error", cause)
	}
	h.Closed(c, cause)
}
