package transport

import (
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/buffer"
)

const (
	// socketChunk is the most that one system call moves. TLS alone would make a call for each record.
	socketChunk = 256 << 10
	// deadPeerTimeout is how long a peer may acknowledge nothing, or accept nothing, before it is cut off.
	deadPeerTimeout = 30 * time.Second
)

var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Second, Interval: 5 * time.Second, Count: 4}

// socket lies between TLS and TCP and makes their reads and writes larger. It borrows its buffers only
// while data moves, so an idle connection holds none.
type socket struct {
	net.Conn

	// These belong to the reader. bulk is set while a large part of a frame is awaited.
	bulk     bool
	incoming *buffer.Buffer
	unread   []byte

	// writing is needed because TLS also writes from the reader, to send alerts.
	writing  sync.Mutex
	outgoing *buffer.Buffer
	gathered int
}

func newSocket(tcp *net.TCPConn) (*socket, error) {
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, err
	}
	var optionErr error
	err = raw.Control(func(descriptor uintptr) {
		optionErr = unix.SetsockoptInt(int(descriptor), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadPeerTimeout.Milliseconds()))
	})
	return &socket{Conn: tcp}, errors.Join(err, optionErr)
}

func (s *socket) Read(into []byte) (int, error) {
	if s.incoming == nil {
		if !s.bulk {
			return s.Conn.Read(into)
		}
		chunk := buffer.Get(socketChunk)
		n, err := s.Conn.Read(chunk.Bytes())
		if n == 0 {
			chunk.Release()
			return 0, err
		}
		s.incoming, s.unread = chunk, chunk.Bytes()[:n]
	}
	n := copy(into, s.unread)
	if s.unread = s.unread[n:]; len(s.unread) == 0 {
		s.incoming.Release()
		s.incoming, s.unread = nil, nil
	}
	return n, nil
}

// gather holds back what is written until a chunk is full or flush is called.
func (s *socket) gather() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.outgoing = buffer.Get(socketChunk)
}

func (s *socket) Write(record []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.outgoing == nil {
		return s.Conn.Write(record)
	}
	for rest := record; len(rest) > 0; {
		n := copy(s.outgoing.Bytes()[s.gathered:], rest)
		rest = rest[n:]
		if s.gathered += n; s.gathered == socketChunk {
			if err := s.sendLocked(); err != nil {
				return 0, err
			}
		}
	}
	return len(record), nil
}

// flush sends what was gathered, and ends gathering.
func (s *socket) flush() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	err := s.sendLocked()
	s.outgoing.Release()
	s.outgoing = nil
	return err
}

func (s *socket) sendLocked() error {
	if s.gathered == 0 {
		return nil
	}
	_, err := s.Conn.Write(s.outgoing.Bytes()[:s.gathered])
	s.gathered = 0
	return err
}
