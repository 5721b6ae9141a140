package osd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/pg"
)

// Data from clients and from other OSDs waits for the journal, which needs no help from the network. Only
// clients also wait for room, so they cannot starve replication or peering.
const (
	clientRoomBytes = 48 << 20
	// leastRequestWeight makes the room bound the number of requests too.
	leastRequestWeight = 16 << 10
	// replyBacklog is how far a client may fall behind with its replies before we stop reading from it.
	replyBacklog = 16 << 20
	// peerPatience bounds how long one message from an OSD waits for the journal. A disk that is busy cleaning
	// then still acknowledges something, and is not taken for hung. The sender's window bounds what gets in.
	peerPatience = 2 * time.Second
)

// server handles the connections that others make to us.
type server struct{ *daemon }

// admission is a request with the share of the room that it holds.
type admission struct {
	request pg.Request
	conn    *transport.Conn
	weight  int64
}

func (s server) Frame(conn *transport.Conn, frame transport.Frame) {
	var err error
	switch role := conn.Peer().Role; {
	case frame.Kind == wire.KindPeer && role == auth.OSD:
		err = s.takePeerMessage(conn, frame)
	case frame.Kind == wire.KindRequest && (role == auth.Client || role == auth.Admin):
		err = s.takeRequest(conn, frame)
	case frame.Kind == wire.KindGetMaps:
		err = s.passMaps(conn, frame)
	default:
		err = fmt.Errorf("it may not send a frame of kind %d", frame.Kind)
	}
	frame.Payload.Release()
	if err != nil {
		if s.life.Err() == nil {
			s.Logger.Warn("dropping a connection", "peer", conn.Peer(), "error", err)
		}
		conn.Close()
	}
}

func (s server) Closed(conn *transport.Conn, _ error) {
	client := wire.ClientID(conn.PeerInstance())
	s.event(func(now pg.Time) {
		if s.clients[client] == conn {
			delete(s.clients, client)
			s.node.Disconnected(now, client)
		}
	})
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
	if frame.Payload != nil {
		// A failed store ends the daemon by itself, so running out of patience is the only error that matters.
		patience, cancel := context.WithTimeout(s.life, peerPatience)
		_ = s.store.WaitRoom(patience)
		cancel()
	}
	s.event(func(now pg.Time) { s.node.Receive(now, from, message, frame.Payload) })
	return nil
}

// cutOff closes a client's connection after one of its requests was dropped. Those that the connection has
// already read must not overtake that one, so they are dropped too.
func cutOff(conn *transport.Conn) {
	conn.SetValue(true)
	conn.Close()
}

func isCutOff(conn *transport.Conn) bool { return conn.Value() != nil }

func (s server) takeRequest(conn *transport.Conn, frame transport.Frame) error {
	admitted := &admission{conn: conn}
	request := &admitted.request
	err := codec.Unmarshal(frame.Header, &request.Request)
	operator := request.Command != nil && request.Command.Kind != wire.ListObjects
	if err == nil && operator && conn.Peer().Role != auth.Admin {
		denied := object.Result{Code: object.ErrDenied, Detail: "commands to a PG need an admin credential"}
		return conn.Send(wire.KindReply, &wire.Reply{ID: request.ID, Round: request.Round, Result: denied})
	}
	if err == nil {
		err = conn.WaitRoom(s.life, replyBacklog)
	}
	if err == nil && frame.Payload != nil {
		err = s.store.WaitRoom(s.life)
	}
	// The operator must be able to ask why the room is full.
	if err == nil && !operator {
		admitted.weight = weigh(request, frame)
		err = s.clientRoom.Acquire(s.life, admitted.weight)
	}
	if err != nil {
		cutOff(conn)
		return ignoreClosed(err)
	}
	request.Client, request.Tag = wire.ClientID(conn.PeerInstance()), admitted
	s.event(func(now pg.Time) {
		if isCutOff(conn) {
			s.clientRoom.Release(admitted.weight)
			return
		}
		s.clients[request.Client], request.Data = conn, frame.Payload.Retain()
		s.node.Request(now, request)
	})
	return nil
}

func ignoreClosed(err error) error {
	if errors.Is(err, transport.ErrClosed) {
		return nil
	}
	return err
}

func weigh(request *pg.Request, frame transport.Frame) int64 {
	var read int64
	for _, step := range request.Steps {
		if step.Kind == object.StepRead {
			read += min(max(step.Length, 0), object.MaxData)
		}
	}
	return max(int64(len(frame.Header)+frame.Payload.Len())+min(read, object.MaxData), leastRequestWeight)
}

func (s server) passMaps(conn *transport.Conn, frame transport.Frame) error {
	var request wire.GetMaps
	if err := codec.Unmarshal(frame.Header, &request); err != nil {
		return err
	}
	if err := conn.WaitRoom(s.life, replyBacklog); err != nil {
		return ignoreClosed(err)
	}
	var maps *wire.Maps
	s.event(func(now pg.Time) { maps = s.node.MapsAfter(now, request) })
	if maps == nil {
		return nil
	}
	return ignoreClosed(conn.Send(wire.KindMaps, maps))
}
