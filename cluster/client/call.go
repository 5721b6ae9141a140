package client

import (
	"context"
	"fmt"

	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/wire"
)

// Call is an operation that has been started.
type Call struct {
	client  *Client
	request inflight.Request
	// weight is the share of the client's room that the call holds.
	weight int64

	done  chan struct{}
	reply *wire.Reply
	err   error
}

// start submits a request, unless err already dooms it.
func (c *Client) start(ctx context.Context, request inflight.Request, err error) *Call {
	call := &Call{client: c, request: request, done: make(chan struct{})}
	weight := weigh(&request)
	if err == nil {
		err = c.room.Acquire(ctx, weight)
	}
	if err != nil {
		call.finish(nil, err)
		return call
	}
	call.weight = weight
	call.request.Done = func(reply *wire.Reply) {
		if reply == nil {
			call.finish(nil, c.Err())
		} else {
			call.finish(reply, reply.Result.Err())
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		call.finish(nil, c.Err())
	} else {
		c.tracker.Start(&call.request)
	}
	return call
}

// weigh charges an operation for its bytes, and never less than its share by count.
func weigh(request *inflight.Request) int64 {
	var bytes int64
	if request.Watch != nil {
		bytes = int64(len(request.Watch.Data))
	}
	for _, step := range request.Steps {
		bytes += int64(64 + len(step.Key) + len(step.Value))
		if step.Kind == object.StepRead || step.Kind == object.StepWrite || step.Kind == object.StepAppend {
			bytes += step.Length
		}
	}
	return max(bytes, MaxOutstandingBytes/MaxOutstandingOps)
}

func (call *Call) finish(reply *wire.Reply, err error) {
	if err == nil {
		err = sharePayload(&reply.Result)
	}
	for _, data := range call.request.Data {
		data.Release()
	}
	call.request.Data = nil
	call.client.room.Release(call.weight)
	call.reply, call.err = reply, err
	close(call.done)
}

// sharePayload points each read's output at its part of the payload.
func sharePayload(result *object.Result) error {
	rest := result.Payload.Bytes()
	for index := range result.Outputs {
		output := &result.Outputs[index]
		if output.Length < 0 || output.Length > int64(len(rest)) {
			return fmt.Errorf("%w: the OSD's reply is shorter than it says", object.ErrIO)
		}
		if output.Length > 0 {
			output.Data, rest = rest[:output.Length:output.Length], rest[output.Length:]
		}
	}
	return nil
}

// Done is closed when Wait would return at once.
func (call *Call) Done() <-chan struct{} { return call.done }

// Wait returns the outcome. When the OSD refused the operation, the error is an object.Code and comes with
// the Result.
//
// If the context ends first, Wait returns at once and the call is given up on: it is never sent again, but a
// copy may be with the OSD already. A change then happens whole or not at all, and if it does, before any
// operation on the same object that this client starts later. Reading the object therefore settles it.
func (call *Call) Wait(ctx context.Context) (*object.Result, error) {
	select {
	case <-call.done:
	case <-ctx.Done():
		call.client.mu.Lock()
		if call.client.tracker.Cancel(&call.request) {
			call.finish(nil, ctx.Err())
		}
		call.client.mu.Unlock()
		<-call.done
	}
	if call.reply == nil {
		return nil, call.err
	}
	return &call.reply.Result, call.err
}
