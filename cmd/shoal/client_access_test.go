package main

import (
	"context"
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
)

func TestOSDsEnforceCredentials(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--no-mount", "--mons", "1")
	c.run("osd", "pool", "create", "other", "1")
	c.put("data", "kept", "safe")
	c.share("rights", checkRightsAreEnforced)
	c.share("roles", checkClientCannotActAsAnother)
	c.share("revoked", checkRevokedClientIsCutOff)
	c.share("example", checkWatchExample)
	c.expectObject("data", "kept", "safe")
}

// connectAs makes a client's credential, and opens the trial pool with it.
func (c *cluster) connectAs(name string, rights auth.Rights) (context.Context, *auth.Credential, *client.Client, *client.Pool) {
	c.t.Helper()
	ctx, admin, pool := c.connect()
	credential, err := admin.Monitors().CreateKey(ctx, name, auth.Client, rights)
	c.must(err)
	connection, err := client.Connect(ctx, client.Config{Credential: credential})
	c.must(err)
	c.t.Cleanup(connection.Close)
	return ctx, credential, connection, connection.PoolByID(pool.ID())
}

// attempts tries each kind of request on a pool.
func attempts(ctx context.Context, connection *client.Client, pool *client.Pool) map[string]error {
	name, pg, errs := object.Named("kept"), osdmap.PGID{Pool: pool.ID()}, map[string]error{}
	_, errs["read"] = pool.Do(ctx, name, object.NewOp().Read(0, 4))
	_, errs["write"] = pool.Do(ctx, object.Named("new"), object.NewOp().Write(0, []byte("x")).Reclaiming())
	_, errs["watch"] = pool.Watch(ctx, name, func(client.Notification) []byte { return nil })
	_, errs["notify"] = pool.Notify(ctx, name, nil, 0)
	_, errs["watchers"] = pool.Watchers(ctx, name)
	_, errs["query"] = connection.Command(ctx, pg, wire.Query)
	_, errs["command"] = connection.Command(ctx, pg, wire.DeleteUnfound)
	_, errs["ops"] = connection.Operations(ctx, 0)
	for _, err := range pool.ListAll(ctx) {
		errs["list"] = err
	}
	return errs
}

func checkRightsAreEnforced(c *cluster) {
	_, admin, data := c.connect()
	other := admin.Map().PoolNamed("other").ID
	for name, holder := range map[string]struct {
		rights          auth.Rights
		denied, mention string
	}{
		"writer":   {auth.Rights{Pools: []int64{int64(data.ID())}}, "command ops", ""},
		"reader":   {auth.Rights{ReadOnly: true}, "command ops write", "read-only"},
		"stranger": {auth.Rights{Pools: []int64{int64(other)}}, "command ops write read watch notify watchers query list", `is for pool "other"`},
	} {
		ctx, _, connection, pool := c.connectAs(name, holder.rights)
		for request, err := range attempts(ctx, connection, pool) {
			var want error
			if strings.Contains(holder.denied, request) {
				want = object.ErrDenied
			}
			if !errors.Is(err, want) || (request == "write" && err != nil && !strings.Contains(err.Error(), holder.mention)) {
				c.t.Errorf("the %s's %s gave %v, want %v", name, request, err, want)
			}
		}
	}
}

// hangUps hears of the end of a connection.
type hangUps chan error

func (hangUps) Frame(_ *transport.Conn, frame transport.Frame) { frame.Payload.Release() }
func (h hangUps) Closed(_ *transport.Conn, err error)          { h <- err }

func dialOSD(ctx context.Context, osd osdmap.OSD, credential *auth.Credential, instance uint64) (*transport.Conn, hangUps, error) {
	closed, want := make(hangUps, 1), auth.Identity{Role: auth.OSD, Name: osd.ID.String()}
	conn, err := transport.Dial(ctx, osd.Addr, want, transport.Config{Credential: credential, Instance: instance}, closed)
	return conn, closed, err
}

func checkClientCannotActAsAnother(c *cluster) {
	ctx, credential, _, _ := c.connectAs("plain", auth.Rights{})
	_, victim, pool := c.connect()
	_, err := pool.Watch(ctx, object.Named("kept"), func(client.Notification) []byte { return nil })
	c.must(err)
	primary := victim.Map().OSD(osdmap.OSDID(decode[pgReport](c, "osd", "map", "data", "kept").ActingPrimary))
	for _, kind := range []uint16{wire.KindPeer, wire.KindListOperations} {
		// It connects with the number of the other client, and gives up a watch under it.
		conn, closed, err := dialOSD(ctx, primary, credential, victim.ID())
		c.must(err)
		c.must(conn.Send(wire.KindUnwatch, &wire.Unwatch{Cookie: 1}))
		c.must(conn.Send(kind, nil))
		_ = receive(ctx, c.t, "the OSD to hang up", closed)
	}
	if watchers, err := pool.Watchers(ctx, object.Named("kept")); err != nil || len(watchers) != 1 || watchers[0].Client != victim.ID() {
		c.t.Errorf("the watchers are %+v (%v), want only client %x", watchers, err, victim.ID())
	}
}

func checkRevokedClientIsCutOff(c *cluster) {
	ctx, credential, connection, pool := c.connectAs("leaver", auth.Rights{})
	_, admin, _ := c.connect()
	watch, err := pool.Watch(ctx, object.Named("kept"), func(client.Notification) []byte { return nil })
	c.must(err)
	osd := admin.Map().OSD(0)
	_, closed, err := dialOSD(ctx, osd, credential, 1)
	c.must(err)

	_, err = admin.Monitors().RevokeKey(ctx, "leaver")
	c.must(err)
	_ = receive(ctx, c.t, "the OSD to hang up", closed)
	if _, _, err := dialOSD(ctx, osd, credential, 1); !errors.Is(err, auth.ErrRevoked) {
		c.t.Errorf("connecting again gave %v", err)
	}
	receive(ctx, c.t, "the end of the watch", watch.Done())
	_, err = pool.Do(ctx, object.Named("kept"), object.NewOp().Delete())
	for _, err := range []error{err, watch.Err(), connection.Err()} {
		if !errors.Is(err, auth.ErrRevoked) || !errors.Is(err, object.ErrDenied) {
			c.t.Errorf("the revoked client got %v", err)
		}
	}
}

func checkWatchExample(c *cluster) {
	_, credential, _, _ := c.connectAs("example", auth.Rights{})
	key := filepath.Join(c.scratch, "example.key")
	c.must(credential.Save(key))
	output, err := exec.CommandContext(c.t.Context(), "go", "run", "../../cluster/client/examples/watch", key, "data").CombinedOutput()
	if err != nil {
		c.t.Error(err)
	}
	c.expectText(string(output), "sees red\nthe notifier hears \"repainted\"\nthe watcher sees green\n")
}
