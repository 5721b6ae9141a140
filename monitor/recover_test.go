package monitor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/monitor/internal/state"
)

// mapKeeper is an OSD that only keeps maps and shows them. Unless it is booted, no map has its address.
type mapKeeper struct {
	*state.Machine
	// boot asks once for it to be marked up.
	boot func()
}

func (k mapKeeper) newest() *osdmap.Map { return k.History().Map }

func (k mapKeeper) Frame(conn *transport.Conn, frame transport.Frame) {
	var want wire.GetMaps
	if codec.Unmarshal(frame.Header, &want) == nil {
		batch, _ := k.History().Batch(want)
		_ = conn.Send(wire.KindMaps, batch)
	}
}

func (mapKeeper) Closed(*transport.Conn, error) {}

// keepMaps starts one that has only the newest map, as an OSD does whose older ones are trimmed.
func (c *cluster) keepMaps(disk string) mapKeeper {
	id, _, err := c.admin.AddOSD(c.ctx, osdmap.Disk{ID: disk, Host: "host"})
	c.check(err)
	keeper, credential := mapKeeper{Machine: state.New(clusterID)}, must(c.admin.IssueOSD(c.ctx, id))
	keeper.Adopt(wire.MapStep{Map: c.newest()})
	admit := func(peer auth.Grant) error { return keeper.newest().Admit(peer) }
	listener := must(transport.Listen(c.ip+":0", transport.Config{Credential: credential, Admit: admit}, keeper))
	c.Cleanup(func() { _ = listener.Close() })
	monitors := c.connectAs(credential, monclient.Config{
		Addr: listener.Addr().String(), Known: keeper.newest, History: true, Have: func() osdmap.Epoch { return keeper.newest().Epoch },
		OnMaps: func(batch *wire.Maps) {
			for step, err := range batch.After(keeper.newest()) {
				if err != nil {
					c.Errorf("an OSD met a fork: %v", err)
					return
				}
				keeper.Adopt(step)
			}
		},
	})
	booted, boot := keeper, osdmap.Boot{Disk: disk, Instance: 1, Addr: listener.Addr().String()}
	booted.boot = func() { monitors.Tell(&wire.Notice{OSD: id, Instance: 1, Epoch: keeper.newest().Epoch, Boot: &boot}) }
	return booted
}

func (c *cluster) awaitKeeper(keeper mapKeeper) {
	c.Helper()
	eventually(c.T, "the OSD has the newest map", func() bool { return keeper.newest().Hash == c.newest().Hash })
}

func agree(Recovery) error { return nil }

func TestRecoveryAdoptsTheOSDsMapsAndShutsTheOthersOut(t *testing.T) {
	c := startCluster(t, 3, nil)
	c.awaitQuorum("a", "b", "c")
	_, err := Recover(c.ctx, c.config("c"), agree)
	c.expectError(err, "must be stopped")
	c.stops["c"]()
	_, err = Recover(c.ctx, c.config("c"), agree)
	c.expectError(err, "nothing to recover")

	// The survivor misses all of this.
	keeper := c.keepMaps("disk")
	pool, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "kept", PGNum: 1})
	c.check(err)
	revoked := must(c.admin.CreateKey(c.ctx, "revoked", auth.Client, auth.Rights{}))
	must(c.admin.RevokeKey(c.ctx, "revoked"))
	token := must(c.admin.CreateToken(c.ctx, time.Hour, auth.Admin, auth.Rights{}))
	c.awaitKeeper(keeper)
	last := keeper.newest()
	c.stopAll()

	declined := errors.New("no")
	if _, err := Recover(c.ctx, c.config("c"), func(Recovery) error { return declined }); !errors.Is(err, declined) {
		t.Fatalf("got %v", err)
	}
	plan, err := Recover(c.ctx, c.config("c"), agree)
	if c.check(err); plan.Had >= last.Epoch || plan.Adopted != last.Epoch || len(plan.Heard) != 1 || !slices.Equal(plan.Dropped, []string{"a", "b"}) {
		t.Errorf("the OSD had epoch %d, and the plan was %+v", last.Epoch, plan)
	}
	c.start("c")
	if current := c.newest(); current.Pool(pool) == nil || len(current.Monitors) != 1 || must(c.admin.MapAt(c.ctx, last.Epoch)).Hash != last.Hash {
		t.Errorf("got %+v", current.Header)
	}
	c.awaitKeeper(keeper)
	c.subscribe(osdmap.Empty(clusterID), true).await(last.Epoch)
	if _, err := c.connectAs(revoked, monclient.Config{}).Map(c.ctx); !errors.Is(err, auth.ErrRevoked) {
		t.Errorf("got %v", err)
	}
	_, err = monclient.Join(c.ctx, token, "late", c.path("late.key"))
	c.expectError(err, "withdrawn")

	// The old majority returns while the survivor is away, and elects a leader. Who has seen the recovery ignores it.
	c.stopAll()
	removedA, removedB := c.startWith("a", c.config("a")), c.startWith("b", c.config("b"))
	misled := c.connect(auth.Admin, "admin", monclient.Config{})
	for _, name := range []string{"x", "y", "z"} {
		_, _, err := misled.CreatePool(c.ctx, osdmap.Pool{Name: name, PGNum: 1})
		c.check(err)
	}
	session, _, err := misled.OpenSession(c.ctx, "")
	c.check(err)
	forked := must(misled.Map(c.ctx))
	c.start("c")
	c.await("mon.a has stopped", removedA)
	c.await("mon.b has stopped", removedB)
	c.churn(5)
	c.awaitKeeper(keeper)
	if _, err := c.connect(auth.Client, "client", monclient.Config{Known: func() *osdmap.Map { return forked }}).Map(c.ctx); !errors.Is(err, osdmap.ErrFork) {
		t.Errorf("a client from the other history got %v", err)
	}
	next, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "new", PGNum: 1})
	if c.check(err); next <= forked.LastPool || !c.newest().SessionEnded(session) {
		t.Errorf("pool %d or session %d can be issued twice", next, session)
	}

	name, config := c.enlist(c.admin)
	c.startWith(name, config)
	c.awaitQuorum("c", "d")
}

func TestDisplacedMonitorsStopBeforeTheyElect(t *testing.T) {
	c := startCluster(t, 3, nil)
	c.keepMaps("disk")
	c.awaitQuorum("a", "b", "c")
	c.stopAll()
	_, err := Recover(c.ctx, c.config("a"), func(Recovery) error {
		// The others return while the operator is making up their mind.
		c.start("b")
		c.start("c")
		c.churn(1)
		return nil
	})
	c.expectError(err, "nothing to recover")
	c.stopAll()
	must(Recover(c.ctx, c.config("a"), agree))
	c.start("a")
	for _, name := range []string{"b", "c"} {
		config := c.config(name)
		config.Ready = func() { t.Errorf("mon.%s began to serve", name) }
		if err := Run(c.ctx, config); !errors.Is(err, ErrRemoved) {
			t.Errorf("got %v", err)
		}
	}
	if _, err := Recover(c.ctx, c.config("b"), agree); !errors.Is(err, ErrRemoved) {
		t.Errorf("a second recovery gave %v", err)
	}
	c.churn(1)
}

func TestDisplacedMonitorsHearOfItFromAnOSD(t *testing.T) {
	c := startCluster(t, 3, patient)
	keeper := c.keepMaps("disk")
	eventually(t, "the OSD is up", func() bool { keeper.boot(); return keeper.newest().IsUp(0) })
	c.stopAll()
	must(Recover(c.ctx, c.config("a"), agree))
	c.start("a")
	c.awaitKeeper(keeper)
	c.stopAll()

	removedB, removedC := c.startWith("b", c.config("b")), c.startWith("c", c.config("c"))
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	go func() {
		select {
		case <-removedB:
		case <-removedC:
		case <-ctx.Done():
		}
		cancel()
	}()
	for misled := c.connect(auth.Admin, "admin", monclient.Config{}); ctx.Err() == nil; {
		if _, err := misled.SetFlag(ctx, osdmap.NoOut, true); err == nil {
			t.Fatal("the old majority made an epoch")
		}
	}
	c.check(c.ctx.Err())
}

func TestDisplacedMonitorsRevokeNobody(t *testing.T) {
	c := startCluster(t, 3, nil)
	key := must(c.admin.CreateKey(c.ctx, "key", auth.Client, auth.Rights{}))
	c.keepMaps("disk")
	c.stopAll()
	must(Recover(c.ctx, c.config("a"), agree))
	c.start("a")
	recovered := c.newest()
	recovered.Monitors = nil // So that an error tells of every address.
	c.stopAll()
	c.start("b")
	c.start("c")
	must(c.connect(auth.Admin, "admin", monclient.Config{}).RevokeKey(c.ctx, "key"))
	client := c.connectAs(key, monclient.Config{Known: func() *osdmap.Map { return recovered }})
	eventually(t, "the old monitors have turned the client away", func() bool {
		glance, cancel := context.WithTimeout(c.ctx, 50*time.Millisecond)
		defer cancel()
		_, err := client.Map(glance)
		return strings.Contains(fmt.Sprint(err), "revoked")
	})
	c.start("a")
	must(client.Map(c.ctx))
}

func TestAMonitorWithNoVoteDoesNotHinderRecovery(t *testing.T) {
	c := startCluster(t, 2, nil)
	name, config := c.enlist(c.admin)
	c.stopAll()
	c.startWith(name, config)
	_, err := Recover(c.ctx, c.config("a"), agree)
	c.check(err)
	c.start("a")
	c.awaitQuorum("a")
}
