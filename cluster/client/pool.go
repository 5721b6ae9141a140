package client

import (
	"context"
	"fmt"
	"iter"
	"time"

	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// Pool gives access to the objects of one pool. Once the pool is removed, operations fail with
// object.ErrNoPool.
type Pool struct {
	client  *Client
	id      osdmap.PoolID
	session osdmap.SessionID
	// snap is the snapshot that is read, and context the self-managed ones that changes preserve.
	snap    osdmap.SnapID
	context []osdmap.SnapID
}

// Pool returns the pool with a name, or object.ErrNoPool.
func (c *Client) Pool(ctx context.Context, name string) (*Pool, error) {
	if c.Map().PoolNamed(name) == nil {
		if err := c.Refresh(ctx); err != nil {
			return nil, err
		}
	}
	pool := c.Map().PoolNamed(name)
	if pool == nil {
		return nil, fmt.Errorf("%w: %q", object.ErrNoPool, name)
	}
	return c.PoolByID(pool.ID), nil
}

// PoolByID returns the pool with an id.
func (c *Client) PoolByID(id osdmap.PoolID) *Pool { return &Pool{client: c, id: id} }

// ID returns the pool's id.
func (p *Pool) ID() osdmap.PoolID { return p.id }

// Do runs an operation and waits for it; see Call.Wait.
func (p *Pool) Do(ctx context.Context, name object.Name, op *object.Op) (*object.Result, error) {
	return p.Start(ctx, name, op).Wait(ctx)
}

// Start sends an operation without waiting for its answer. The context bounds only the wait for room
// among the outstanding operations. Any error is returned by the Call's Wait.
func (p *Pool) Start(ctx context.Context, name object.Name, op *object.Op) *Call {
	request := p.request(name, op)
	var length int
	for _, data := range request.Data {
		length += data.Len()
	}
	err := name.Check()
	if err == nil {
		err = object.Check(request.Steps, length)
	}
	if err == nil {
		err = p.checkSnapshots(ctx, request.Steps)
	}
	return p.client.start(ctx, request, err)
}

func (p *Pool) request(name object.Name, op *object.Op) inflight.Request {
	request := inflight.Request{
		PG: osdmap.PGID{Pool: p.id}, Object: name, Steps: op.Steps(), Data: op.TakeData(),
		Session: p.session, Reclaiming: op.IsReclaiming(), Snap: p.snap,
	}
	if object.Changes(request.Steps) {
		request.Time, request.Context = time.Now().UnixNano(), p.context
	}
	return request
}

// List yields the names of the objects in a namespace, in no useful order, and ends at the first error.
// An object that exists throughout is listed once; one made or removed meanwhile may or may not be.
func (p *Pool) List(ctx context.Context, namespace string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for name, err := range p.list(ctx, wire.Command{Namespace: namespace}) {
			if !yield(name.Name, err) {
				return
			}
		}
	}
}

// ListAll is List for every namespace at once.
func (p *Pool) ListAll(ctx context.Context) iter.Seq2[object.Name, error] {
	return p.list(ctx, wire.Command{AllNamespaces: true})
}

func (p *Pool) list(ctx context.Context, what wire.Command) iter.Seq2[object.Name, error] {
	return func(yield func(object.Name, error) bool) {
		// The cursor is a hash and not a PG, so PGs may split and merge meanwhile.
		for next := (wire.Onward{More: true}); next.More; {
			page, err := p.listPage(ctx, what, next.From)
			if err != nil {
				yield(object.Name{}, err)
				return
			}
			for index, text := range page.Names {
				name := object.Name{Namespace: what.Namespace, Name: text}
				if what.AllNamespaces {
					name.Namespace = page.Namespaces[index]
				}
				if !yield(name, nil) {
					return
				}
			}
			if what.After = page.Next; page.Next != nil {
				next.From = osdmap.HashObject(page.Next.Namespace, page.Next.Name)
			} else {
				next = *page.Onward
			}
		}
	}
}

func (p *Pool) listPage(ctx context.Context, command wire.Command, from uint32) (*wire.Listing, error) {
	command.Kind, command.From = wire.ListObjects, &from
	reply, err := p.client.ask(ctx, inflight.Request{PG: osdmap.PGID{Pool: p.id}, Command: &command, Snap: p.snap}, p.checkSnapshots(ctx, nil))
	if err != nil {
		return nil, err
	}
	page := reply.Listing
	if page == nil || (command.AllNamespaces && len(page.Namespaces) != len(page.Names)) {
		return nil, fmt.Errorf("%w: the OSD's reply holds no whole listing", object.ErrIO)
	}
	if page.Next == nil && page.Onward == nil {
		pool := p.client.Map().Pool(p.id)
		if pool == nil {
			return nil, object.ErrNoPool
		}
		page.Onward = new(wire.Onward)
		page.Onward.From, page.Onward.More = pool.HashAfter(pool.PGOf(from).Seed)
	}
	return page, nil
}

// Command sends a command to the primary of a PG and returns its report, which is JSON. It waits while
// the PG has no primary.
func (c *Client) Command(ctx context.Context, pg osdmap.PGID, kind wire.CommandKind) ([]byte, error) {
	if !c.Map().HasPG(pg) {
		return nil, fmt.Errorf("%w: there is no pg %s", object.ErrInvalid, pg)
	}
	reply, err := c.ask(ctx, inflight.Request{PG: pg, Command: &wire.Command{Kind: kind}}, nil)
	if err != nil {
		return nil, err
	}
	return reply.Report, nil
}

func (c *Client) ask(ctx context.Context, request inflight.Request, err error) (*wire.Reply, error) {
	call := c.start(ctx, request, err)
	_, err = call.Wait(ctx)
	return call.reply, err
}
