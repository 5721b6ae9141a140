package gossip

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
	"golang.org/x/net/netutil"
)

const (
	// maxPacket is above the 1,400 bytes that memberlist fills.
	maxPacket = 4 << 10
	// maxStreams limits accepted TCP connections. Others wait in the backlog.
	maxStreams = 128
	// bindAttempts is how many free TCP ports are tried in search of one that is free for UDP too.
	bindAttempts = 20
	// errorPause keeps a lasting socket error from spinning.
	errorPause = 50 * time.Millisecond
)

// sockets replaces memberlist's own transport, which allocates 64 KiB for every packet and cannot abandon
// a connection at shutdown.
type sockets struct {
	address netip.AddrPort
	tcp     net.Listener
	udp     *net.UDPConn
	packets chan *memberlist.Packet
	streams chan net.Conn
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func listen(bind string) (*sockets, error) {
	wanted, err := net.ResolveTCPAddr("tcp", bind)
	if err != nil {
		return nil, err
	}
	if wanted.IP == nil || wanted.IP.IsUnspecified() {
		return nil, errors.New("the address must be one at which others can reach this machine, not a wildcard")
	}
	s := &sockets{packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
	for range bindAttempts {
		if err = s.bind(wanted); wanted.Port != 0 || !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.running.Go(s.readPackets)
	s.running.Go(s.acceptStreams)
	return s, nil
}

func (s *sockets) bind(wanted *net.TCPAddr) error {
	tcp, err := net.ListenTCP("tcp", wanted)
	if err != nil {
		return err
	}
	bound := tcp.Addr().(*net.TCPAddr).AddrPort()
	s.address = netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port())
	if s.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.address)); err != nil {
		return errors.Join(err, tcp.Close())
	}
	s.tcp = netutil.LimitListener(tcp, maxStreams)
	return nil
}

func (s *sockets) readPackets() {
	space := make([]byte, maxPacket)
	for s.ctx.Err() == nil {
		n, from, err := s.udp.ReadFrom(space)
		if err != nil {
			s.pause()
		} else if n > 0 {
			select {
			case s.packets <- &memberlist.Packet{Buf: bytes.Clone(space[:n]), From: from, Timestamp: time.Now()}:
			case <-s.ctx.Done():
			}
		}
	}
}

func (s *sockets) acceptStreams() {
	for s.ctx.Err() == nil {
		stream, err := s.tcp.Accept()
		if err != nil {
			s.pause()
			continue
		}
		select {
		case s.streams <- s.own(stream):
		case <-s.ctx.Done():
		}
	}
}

func (s *sockets) pause() {
	select {
	case <-time.After(errorPause):
	case <-s.ctx.Done():
	}
}

// ownedStream is closed at shutdown if not before.
type ownedStream struct {
	net.Conn
	disown func() bool
}

func (s *sockets) own(stream net.Conn) net.Conn {
	return ownedStream{stream, context.AfterFunc(s.ctx, func() { _ = stream.Close() })}
}

func (o ownedStream) Close() error {
	o.disown()
	return o.Conn.Close()
}

func (s *sockets) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return s.address.Addr().AsSlice(), int(s.address.Port()), nil
}

func (s *sockets) PacketCh() <-chan *memberlist.Packet { return s.packets }

func (s *sockets) StreamCh() <-chan net.Conn { return s.streams }

func (s *sockets) WriteTo(packet []byte, address string) (time.Time, error) {
	to, err := netip.ParseAddrPort(address)
	if err == nil {
		_, err = s.udp.WriteToUDPAddrPort(packet, to)
	}
	return time.Now(), err
}

func (s *sockets) WriteToAddress(packet []byte, to memberlist.Address) (time.Time, error) {
	return s.WriteTo(packet, to.Addr)
}

func (s *sockets) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	dialer := net.Dialer{Deadline: time.Now().Add(timeout)}
	stream, err := dialer.DialContext(s.ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return s.own(stream), nil
}

func (s *sockets) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return s.DialTimeout(to.Addr, timeout)
}

func (s *sockets) Shutdown() error {
	s.cancel()
	err := errors.Join(s.tcp.Close(), s.udp.Close())
	s.running.Wait()
	return err
}
