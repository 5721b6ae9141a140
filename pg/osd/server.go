package osd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

// peerPatience bounds how long one message from an OSD waits for the journal. A disk that is busy cleaning
// then still acknowledges something, and is not taken for hung. The sender's window bounds what gets in.
const peerPatience = 2 * time.Second

// server handles the connections that others make to us.
type server struct{ *daemon }

// Frame lets each role send only its own kinds. An error closes the connection, which then delivers no more.
func (s server) Frame(conn *transport.Conn, frame transport.Frame) {
	var err error
	switch role := conn.Peer().Role; {
	case frame.Kind == wire.KindPeer && role == auth.OSD:
		err = s.takePeerMessage(conn, frame)
	case frame.Kind == wire.KindGetMaps:
		err = s.passMaps(conn, frame)
	case frame.Kind == wire.KindListOperations && role == auth.Admin:
		err = s.listOperations(conn)
	case role == auth.Client || role == auth.Admin:
		err = s.takeFromClient(s.callerOf(conn), frame)
	default:
		err = forbidden(frame)
	}
	frame.Payload.Release()
	if err != nil {
		if s.life.Err() == nil && ignoreClosed(err) != nil {
			s.Logger.Warn("dropping a connection", "peer", conn.Peer(), "error", err)
		}
		conn.Close()
	}
}

func forbidden(frame transport.Frame) error {
	return fmt.Errorf("it may not send a frame of kind %d", frame.Kind)
}

func (s server) Closed(conn *transport.Conn, _ error) {
	if c, known := conn.Value().(*caller); known {
		s.event(func(now pg.Time) { s.forgetCallerLocked(now, c) })
	}
}

func (s server) takeFromClient(c *caller, frame transport.Frame) (err error) {
	switch frame.Kind {
	case wire.KindRequest:
		return s.takeRequest(c, frame)
	case wire.KindAcknowledgement:
		var ack wire.Acknowledgement
		if err = codec.Unmarshal(frame.Header, &ack); err == nil {
			s.event(func(pg.Time) { s.watches.acknowledge(c, &ack) })
		}
	case wire.KindUnwatch:
		var unwatch wire.Unwatch
		if err = codec.Unmarshal(frame.Header, &unwatch); err == nil {
			s.event(func(pg.Time) { s.watches.unwatch(c, unwatch.Cookie) })
		}
	default:
		err = forbidden(frame)
	}
	return err
}

func (s server) listOperations(conn *transport.Conn) error {
	if err := conn.WaitRoom(s.life, replyBacklog); err != nil {
		return err
	}
	var list *wire.Operations
	s.event(func(pg.Time) { list = s.listOperationsLocked() })
	return conn.Send(wire.KindOperations, list)
}

func (s server) takePeerMessage(conn *transport.Conn, frame transport.Frame) error {
	from, err := osdmap.ParseOSDID(conn.Peer().Name)
	if err != nil {
		return err
	}
	message := new(pg.Message)
	if err := codec.Unmarshal(frame.Header, message); err != nil {
		return err
	}
	if err := message.Check(frame.Payload.Len()); err != nil {
		return err
	}
	if frame.Payload != nil && !s.store.HasRoom() {
		// A failed store ends the daemon by itself, so running out of patience is the only error that matters.
		patience, cancel := context.WithTimeout(s.life, peerPatience)
		_ = s.store.WaitRoom(patience)
		cancel()
	}
	s.event(func(now pg.Time) { s.node.Receive(now, from, message, frame.Payload) })
	return nil
}

func ignoreClosed(err error) error {
	if errors.Is(err, transport.ErrClosed) {
		return nil
	}
	return err
}

func (s server) passMaps(conn *transport.Conn, frame transport.Frame) error {
	var request wire.GetMaps
	if err := codec.Unmarshal(frame.Header, &request); err != nil {
		return err
	}
	if err := conn.WaitRoom(s.life, replyBacklog); err != nil {
		return err
	}
	var maps *wire.Maps
	s.event(func(now pg.Time) { maps = s.node.MapsAfter(now, request) })
	if maps == nil {
		return nil
	}
	return conn.Send(wire.KindMaps, maps)
}
