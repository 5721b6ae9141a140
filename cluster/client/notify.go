package client

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/wire"
)

type (
	// Watcher is a client that watches or notifies.
	Watcher = wire.Watcher
	// Ack is what a watcher's handler returned.
	Ack = wire.Ack
	// Notified holds the Acks to a notification, and lists as Silent the watchers that gave none.
	Notified = wire.Notified
)

// Notify passes data to every watch on an object, this client's own included, after the operations on the
// object that this client has started. It returns when all have answered or the timeout has passed; with a
// timeout of zero it awaits none. A failover may make a watcher get the data twice.
//
// Just after a failover the primary may not know every watcher yet, so a short list of answers proves
// nothing. Keep what matters in the object, and use Notify to have it looked at.
func (p *Pool) Notify(ctx context.Context, name object.Name, data []byte, timeout time.Duration) (*Notified, error) {
	return p.askWatchers(ctx, name, wire.WatchRequest{Kind: wire.Notify, Data: bytes.Clone(data), Timeout: timeout})
}

// Watchers returns an entry for each watch on an object that its primary knows of.
func (p *Pool) Watchers(ctx context.Context, name object.Name) ([]Watcher, error) {
	listed, err := p.askWatchers(ctx, name, wire.WatchRequest{Kind: wire.ListWatchers})
	if err != nil {
		return nil, err
	}
	return listed.Silent, nil
}

func (p *Pool) askWatchers(ctx context.Context, name object.Name, asked wire.WatchRequest) (*Notified, error) {
	err := name.Check()
	if err == nil {
		err = asked.Check()
	}
	call := p.client.start(ctx, p.watchRequest(name, asked), err)
	if _, err = call.Wait(ctx); call.reply != nil {
		err = watchError(call.reply)
	}
	if err != nil {
		return nil, err
	}
	return call.reply.Notified, nil
}

func (p *Pool) watchRequest(name object.Name, asked wire.WatchRequest) inflight.Request {
	request := p.request(name, object.NewOp().Stat())
	request.Watch = &asked
	return request
}

func watchError(reply *wire.Reply) error {
	// An older OSD sees only the Stat.
	if code := reply.Result.Code; reply.Notified == nil && (code == 0 || code == object.ErrNotFound) {
		return fmt.Errorf("%w: the OSD is too old for watches, so upgrade it", object.ErrInvalid)
	}
	return reply.Result.Err()
}
