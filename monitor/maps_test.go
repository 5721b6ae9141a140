package monitor

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/crush"
)

func TestSubscriptionAndTrimming(t *testing.T) {
	c := startCluster(t, 1, map[string]string{"mon_min_osdmap_epochs": "10", "mon_osd_report_timeout": "1h"})
	osd := c.bootOSD("disk")
	_, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "data", Size: 1, PGNum: 4})
	c.check(err)
	early, last := c.newest(), c.churn(200)

	if oldest := c.status().OSDMap.Oldest; oldest != 1 {
		t.Fatalf("maps before %d were trimmed, though no PG has been clean", oldest)
	}
	behind := c.subscribe(early, true)
	behind.await(last)
	for _, batch := range behind.received() {
		if len(batch.Whole) > 0 || len(batch.Incrementals) > wire.MaxMapsPerMessage || batch.Newest != last {
			t.Errorf("a batch has %d incrementals and %d bytes of whole map, with newest %d", len(batch.Incrementals), len(batch.Whole), batch.Newest)
		}
	}
	level := c.subscribe(c.newest(), true)
	eventually(t, "a subscriber that lacks nothing is told so", func() bool { return len(level.received()) == 1 })

	eventually(t, "maps are trimmed", func() bool { osd.report(); return c.status().OSDMap.Oldest > 1 })
	oldest := c.status().OSDMap.Oldest
	if _, err := c.admin.MapAt(c.ctx, oldest-1); !errors.Is(err, monclient.ErrNotFound) || oldest > c.newest().OldestNeeded() {
		t.Errorf("the oldest map is %d, and asking for the one before gives %v", oldest, err)
	}
	level.await(last + 1)
	returning, hurried := c.subscribe(early, true), c.subscribe(early, false)
	returning.await(last + 1)
	hurried.await(last + 1)
	if one, other := returning.received()[0].First-1, hurried.received()[0].First-1; one != oldest || other != last+1 {
		t.Errorf("subscribers from before the oldest map, %d, started at %d with history and %d without", oldest, one, other)
	}
}

func TestBlockedSubscriberHoldsUpNobody(t *testing.T) {
	c := startCluster(t, 1, nil)
	slow, config := c.subscriber(osdmap.Empty(clusterID), true)
	release := make(chan struct{})
	config.OnMaps = func(batch *wire.Maps) {
		slow.take(batch)
		select {
		case <-release:
		case <-c.ctx.Done():
		}
	}
	c.admin = c.connect(auth.Admin, "slow", config)
	slow.await(1)
	last := c.churn(20)
	close(release)
	slow.await(last)
	if batches := len(slow.received()); batches != 2 {
		t.Errorf("the 20 epochs came in %d batches, not 1", batches-1)
	}
}

func TestConcurrentChangesShareEpochs(t *testing.T) {
	c := startCluster(t, 3, nil)
	first := c.newest().Epoch
	const disks = 100
	var callers sync.WaitGroup
	for index := range disks {
		callers.Go(func() {
			disk := fmt.Sprint("disk", index)
			id, epoch, err := c.admin.AddOSD(c.ctx, osdmap.Disk{ID: disk, Host: "host", Weight: crush.One})
			if err != nil || must(c.admin.MapAt(c.ctx, epoch)).OSD(id).Disk != disk {
				t.Errorf("%s is not %s in epoch %d: %v", disk, id, epoch, err)
			}
		})
	}
	callers.Wait()
	if last := c.newest(); len(last.OSDs) != disks || last.Epoch-first >= disks {
		t.Errorf("%d OSDs were added in %d epochs", len(last.OSDs), last.Epoch-first)
	}
}

type answers chan monclient.Answer

func (a answers) Closed(*transport.Conn, error) { close(a) }

func (a answers) Frame(_ *transport.Conn, frame transport.Frame) {
	var answer monclient.Answer
	if codec.Unmarshal(frame.Header, &answer) == nil {
		a <- answer
	}
}

func (c *cluster) dial(role auth.Role, name string) (*transport.Conn, answers) {
	received := make(answers, 8)
	conn := must(transport.Dial(c.ctx, c.monitors[0].Addr, auth.Identity{Role: auth.Monitor}, transport.Config{Credential: c.credential(role, name)}, received))
	c.Cleanup(conn.Close)
	return conn, received
}

func TestRetryAfterRestartGetsTheFirstAnswer(t *testing.T) {
	c := startCluster(t, 1, nil)
	create := func() monclient.Answer {
		c.newest()
		conn, received := c.dial(auth.Admin, "raw")
		c.check(conn.Send(monclient.KindCall, monclient.Call{ID: "once", Verb: monclient.VerbCreatePool, Pool: osdmap.Pool{Name: "data"}}))
		return <-received
	}
	first := create()
	must(c.admin.RemovePool(c.ctx, "data"))
	c.stopAll()
	c.start("a")
	if again := create(); again != first || first.Pool != 1 || len(c.newest().Pools) != 0 {
		t.Errorf("the first answer was %+v and the second %+v", first, again)
	}
}

func TestChangesAndTheirRefusals(t *testing.T) {
	c := startCluster(t, 1, patient)
	admin, ctx, id := c.admin, c.ctx, c.bootOSD("disk").id
	pool, _, err := admin.CreatePool(ctx, osdmap.Pool{Name: "data"})
	c.check(err)
	if again, _, err := admin.CreatePool(ctx, osdmap.Pool{Name: "data"}); !errors.Is(err, osdmap.ErrPoolExists) || again != pool {
		t.Errorf("creating the pool again gave %d, %v", again, err)
	}
	must(admin.SetPool(ctx, "data", "size", "2"))
	must(admin.SetConfig(ctx, "osd_max_backfills", "7"))
	must(admin.SetPrimaryAffinity(ctx, id, 0))
	must(admin.MarkOut(ctx, id))
	must(admin.MarkIn(ctx, id))
	halved := must(admin.Reweight(ctx, id, crush.One/2))
	if same := must(admin.MarkIn(ctx, id)); same != halved {
		t.Errorf("a change that was in force in epoch %d made epoch %d", halved, same)
	}
	grown, _, err := c.newest().Crush.WithRule("by_host", "default", "host", "", false)
	c.check(err)
	must(admin.SetCrush(ctx, grown.Text()))

	before := c.newest().Epoch
	failure := func(_ osdmap.Epoch, err error) error { return err }
	_, _, tooMany := admin.CreatePool(ctx, osdmap.Pool{Name: "huge", PGNum: 100_000})
	for cause, err := range map[string]error{
		"is up":          failure(admin.MarkLost(ctx, id)),
		"osd.9 does not": failure(admin.MarkDown(ctx, 9)),
		"line 1":         failure(admin.SetCrush(ctx, []byte("nonsense"))),
		"no pool":        failure(admin.RemovePool(ctx, "absent")),
		"not one of":     failure(admin.SetFlag(ctx, 1<<30, true)),
		"cannot be":      failure(admin.SetConfig(ctx, "osd_max_backfills", "-1")),
		"fewer PGs":      tooMany,
	} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error with %q", err, cause)
		}
	}
	if c.newest().Epoch != before {
		t.Error("refused calls changed the map")
	}

	must(admin.MarkDown(ctx, id))
	last := must(admin.MapAt(ctx, must(admin.MarkLost(ctx, id))))
	_, hasRule := last.Crush.RuleByName("by_host")
	if osd := last.OSD(id); osd.Up || osd.LostAt != last.Epoch || osd.Weight != crush.One/2 || osd.PrimaryAffinity != 0 ||
		last.Pool(pool).Size != 2 || last.Count(osdmap.MaxBackfills) != 7 || !hasRule {
		t.Errorf("the map is %+v", last)
	}
	if must(admin.ReplaceDisk(ctx, id, "spare")); c.newest().OSD(id).Disk != "spare" {
		t.Error("the disk was not replaced")
	}
	if must(admin.RemoveOSD(ctx, id)); c.newest().OSD(id).Exists() {
		t.Error("the OSD was not removed")
	}
}

func TestRoles(t *testing.T) {
	c := startCluster(t, 1, patient)
	one, other := c.bootOSD("one"), c.bootOSD("other")
	client := c.connect(auth.Client, other.id.String(), monclient.Config{})
	must(client.Status(c.ctx))
	for _, caller := range []*monclient.Client{client, one.monitors} {
		_, flagErr := caller.SetFlag(c.ctx, osdmap.Pause, true)
		_, exitErr := caller.ReportExit(c.ctx, other.id, other.boot.Instance, "it exited")
		if !errors.Is(flagErr, monclient.ErrDenied) || !errors.Is(exitErr, monclient.ErrDenied) {
			t.Errorf("got %v and %v", flagErr, exitErr)
		}
	}
	for role, name := range map[auth.Role]string{auth.OSD: one.id.String(), auth.Admin: other.id.String()} {
		conn, received := c.dial(role, name)
		c.check(conn.Send(wire.KindNotice, wire.Notice{OSD: other.id, Instance: other.boot.Instance, Stopping: "not really"}))
		<-received
	}
	stream := must(transport.DialStream(c.ctx, c.monitors[0].Addr, auth.Identity{Role: auth.Monitor}, transport.Config{Credential: c.credential(auth.Admin, "admin")}))
	defer stream.Close()
	if _, err := stream.Read(make([]byte, 1)); err == nil {
		t.Error("an admin's stream was taken for Raft")
	}
	last := must(c.admin.MapAt(c.ctx, must(one.monitors.ReportExit(c.ctx, one.id, one.boot.Instance, "it exited"))))
	if !last.OSD(one.id).Ended || !last.IsUp(other.id) || last.Flags != 0 {
		t.Errorf("the map is %+v", last)
	}
}
