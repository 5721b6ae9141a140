package client

import (
	"context"
	"fmt"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

// Operations asks an OSD which requests it has received and not answered. It needs an admin credential.
func (c *Client) Operations(ctx context.Context, osd osdmap.OSDID) (*wire.Operations, error) {
	if c.config.Credential.Identity().Role != auth.Admin {
		return nil, fmt.Errorf("%w: listing an OSD's operations needs an admin credential", object.ErrDenied)
	}
	current := c.Map()
	if !current.IsUp(osd) {
		return nil, fmt.Errorf("%s is not up, and so has no operations", osd)
	}
	// A connection of its own cannot be stuck behind the very requests that it asks about.
	answer := &operationsReader{done: make(chan struct{})}
	conn, err := transport.Dial(ctx, current.OSD(osd).Addr, identityOf(osd), c.transport(newInstance()), answer)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, conn.Close)()
	_ = conn.Send(wire.KindListOperations, nil) // Closed follows a failure.
	if <-answer.done; answer.operations != nil {
		return answer.operations, nil
	}
	if ctx.Err() != nil {
		answer.err = ctx.Err()
	}
	return nil, fmt.Errorf("%s did not list its operations: %w", osd, answer.err)
}

// operationsReader takes one answer and hangs up.
type operationsReader struct {
	operations *wire.Operations
	err        error
	done       chan struct{}
}

func (r *operationsReader) Frame(conn *transport.Conn, frame transport.Frame) {
	frame.Payload.Release()
	if frame.Kind != wire.KindOperations {
		return
	}
	operations := new(wire.Operations)
	if r.err = codec.Unmarshal(frame.Header, operations); r.err == nil {
		r.operations = operations
	}
	conn.Close()
}

func (r *operationsReader) Closed(_ *transport.Conn, err error) {
	if r.err == nil {
		r.err = err
	}
	close(r.done)
}
