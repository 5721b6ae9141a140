package monitor

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/monitor/internal/state"
)

func TestTokensWorkOnce(t *testing.T) {
	c := startCluster(t, 3, nil)
	newToken := func(by *monclient.Client, life time.Duration) *auth.Token {
		return must(auth.ParseToken(must(by.CreateToken(c.ctx, life, auth.Admin, auth.Rights{})).Text()))
	}
	join := func(token *auth.Token, dir string) (monclient.Joined, error) {
		return monclient.Join(c.ctx, token, "host", filepath.Join(dir, "key"))
	}

	token := newToken(c.admin, time.Hour)
	var racers sync.WaitGroup
	var winners atomic.Int32
	for range 8 {
		racers.Go(func() {
			if _, err := join(token, t.TempDir()); err == nil {
				winners.Add(1)
			} else {
				c.expectError(err, "has been used already")
			}
		})
	}
	if racers.Wait(); winners.Load() != 1 {
		t.Errorf("%d machines joined with one token", winners.Load())
	}

	// This joiner is cut off after the monitors have taken its token, and before it has the answer.
	token, dir := newToken(c.admin, time.Hour), t.TempDir()
	pending := must(auth.ResumeRequest(filepath.Join(dir, "key.pending")))
	eventually(t, "the leader has answered", func() bool {
		return slices.ContainsFunc(token.Monitors, func(address string) bool {
			var answer monclient.JoinAnswer
			c.check(transport.AskToJoin(c.ctx, address, token, monclient.JoinRequest{Secret: token.Secret(), Public: pending.Public(), Name: "host"}, &answer))
			return answer.Signed != nil
		})
	})
	var joined monclient.Joined
	for range 2 {
		if joined = must(join(token, dir)); joined.Name != "host-2" || len(c.newest().Keys()) != 3 || len(must(os.ReadDir(dir))) != 1 {
			t.Errorf("joined as %q, among %v", joined.Name, c.newest().Keys())
		}
	}

	unused := newToken(c.connectAs(joined.Credential, monclient.Config{}), time.Hour)
	must(c.admin.RemoveMachine(c.ctx, joined.Name))
	_, err := join(token, dir)
	c.expectError(err, "has been used already")
	_, err = join(unused, t.TempDir())
	c.expectError(err, "was withdrawn")
	_, err = join(newToken(c.admin, time.Nanosecond), t.TempDir())
	c.expectError(err, "has expired")

	foreign := must(must(auth.NewAuthority(clusterID)).Issue(auth.Identity{Role: auth.Admin, Name: "admin"})).NewToken()
	if err := transport.AskToJoin(c.ctx, c.monitors[0].Addr, foreign, nil, nil); !errors.Is(err, auth.ErrUntrusted) {
		t.Errorf("a token's secret would go to another cluster: %v", err)
	}
}

func TestNoClockProlongsAToken(t *testing.T) {
	const month = 30 * 24 * time.Hour
	start := time.Now()
	draft := osdmap.Empty(clusterID).Draft()
	for name, shift := range map[string]time.Duration{"steady": 0, "jumped ahead": -month, "set back": month} {
		if err := draft.AddToken(osdmap.Token{Digest: name, Key: osdmap.Key{Role: auth.Admin}, Created: start.Add(shift).UnixNano(), Life: int64(time.Hour)}); err != nil {
			t.Fatal(err)
		}
	}
	current := must(osdmap.Empty(clusterID).Apply(draft.Encode(start)))
	days := calendar{dayLength: month, dayBegan: start, tokenSeen: map[string]time.Time{}}
	// The wall clock all but stands still, while the leader runs for two hours.
	for _, ran := range []time.Duration{0, 2 * time.Hour} {
		draft := current.Draft()
		days.review(&office{history: &state.History{Map: current}}, draft, start.Add(ran))
		current = must(current.Apply(draft.Encode(start)))
		for _, token := range current.Tokens() {
			if token.Open() != (token.Digest == "steady" && ran == 0) {
				t.Errorf("after %s, the token is %+v", ran, token)
			}
		}
	}
}

func TestKeysGoNoFurtherThanTheirRights(t *testing.T) {
	c := startCluster(t, 1, nil)
	pool, _, err := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: "data", PGNum: 1})
	c.check(err)
	osd, _, err := c.admin.AddOSD(c.ctx, osdmap.Disk{ID: "disk", Host: "host"})
	c.check(err)
	denied := func(_ any, err error) {
		t.Helper()
		if !errors.Is(err, monclient.ErrDenied) {
			t.Errorf("got %v", err)
		}
	}
	narrow := must(c.admin.CreateKey(c.ctx, "osd.0", auth.Client, auth.Rights{ReadOnly: true, Pools: []int64{int64(pool)}}))
	client := c.connectAs(narrow, monclient.Config{})
	c.check(client.Renew(c.ctx))
	if grant := narrow.Grant(); !grant.ReadOnly || len(grant.Pools) != 1 || narrow.GossipKey() != nil {
		t.Errorf("after a renewal it has %+v", grant)
	}
	denied(client.SetFlag(c.ctx, osdmap.NoOut, true))
	denied(client.ReportExit(c.ctx, osd, 0, ""))
	denied(client.PoolUsage(c.ctx, pool+1))
	denied(client.CreateKey(c.ctx, "more", auth.Client, auth.Rights{}))
	denied(client.CreateToken(c.ctx, time.Hour, auth.Client, auth.Rights{}))
	denied(client.RevokeKey(c.ctx, "admin"))
	operator := c.connectAs(must(c.admin.CreateKey(c.ctx, "operator", auth.Admin, auth.Rights{})), monclient.Config{})
	for _, caller := range []*monclient.Client{client, operator} {
		denied(caller.IssueOSD(c.ctx, osd))
		denied(caller.AddMonitor(c.ctx, c.place("b")))
	}
	_, err = c.admin.CreateKey(c.ctx, "mon.a", auth.Monitor, auth.Rights{})
	c.expectError(err, "for an admin or a client")
	if _, err := c.admin.CreateKey(c.ctx, "operator", auth.Client, auth.Rights{}); !errors.Is(err, monclient.ErrNameTaken) {
		t.Errorf("got %v", err)
	}

	// Revocation covers the certificates from before and after a renewal, and connections that are idle.
	before := must(auth.ParseCredential(narrow.Encode()))
	c.check(client.Renew(c.ctx))
	cut := make(chan struct{})
	session, _, err := c.connectAs(before, monclient.Config{OnRefused: func(error) { close(cut) }}).OpenSession(c.ctx, "")
	c.check(err)
	must(operator.RevokeKey(c.ctx, "osd.0"))
	c.await("the idle connection is cut", cut)
	must(c.admin.CreateKey(c.ctx, "osd.0", auth.Client, auth.Rights{}))
	if _, err := c.connectAs(narrow, monclient.Config{}).Map(c.ctx); !errors.Is(err, auth.ErrRevoked) || c.newest().SessionLive(session) {
		t.Errorf("got %v, with the sessions %v", err, c.newest().Sessions)
	}
	must(operator.RevokeKey(c.ctx, "operator"))
	_, err = c.admin.RevokeKey(c.ctx, "admin")
	c.expectError(err, "last admin")
}

func TestCertificatesRenewThemselvesOrExpire(t *testing.T) {
	c := startCluster(t, 1, nil)
	paths := map[string]string{}
	for _, name := range []string{"used", "forgotten"} {
		paths[name] = filepath.Join(c.dir, name+".key")
		c.check(must(c.admin.CreateKey(c.ctx, name, auth.Client, auth.Rights{})).Save(paths[name]))
	}
	// This machine is switched off throughout, and its disk may hold the only copy of something.
	machine := must(monclient.Join(c.ctx, must(c.admin.CreateToken(c.ctx, time.Hour, auth.Admin, auth.Rights{})), "away", c.path("away.key"))).Credential
	id, _, err := c.admin.AddOSD(c.ctx, osdmap.Disk{ID: "disk", Host: "away"})
	c.check(err)
	away := c.connectAs(machine, monclient.Config{})
	disk := must(away.IssueOSD(c.ctx, id))
	away.Close()
	age := func(days uint32) Config {
		c.stopAll()
		config := c.config("a")
		config.dayLength = time.Nanosecond
		c.startWith("a", config)
		// Each epoch is now another day.
		for c.newest().Day() < days {
			c.churn(4)
		}
		return config
	}
	monitor := age(auth.RenewAfterDays)
	eventually(t, "the monitor has renewed its own", func() bool { return monitor.Credential.Grant().Day >= auth.RenewAfterDays })
	c.stopAll()
	c.start("a")
	brief := c.connectAs(must(auth.LoadCredential(paths["used"])), monclient.Config{})
	must(brief.Map(c.ctx))
	eventually(t, "the file is renewed", func() bool { return must(auth.LoadCredential(paths["used"])).Grant().Day >= auth.RenewAfterDays })
	brief.Close()

	age(auth.LifeDays)
	c.stopAll()
	c.start("a")
	must(c.connectAs(must(auth.LoadCredential(paths["used"])), monclient.Config{}).Map(c.ctx))
	if _, err := c.connectAs(must(auth.LoadCredential(paths["forgotten"])), monclient.Config{}).Map(c.ctx); !errors.Is(err, auth.ErrExpired) {
		t.Errorf("got %v", err)
	}
	for _, credential := range []*auth.Credential{machine, disk} {
		_, err := c.connectAs(credential, monclient.Config{}).Map(c.ctx)
		c.check(err)
		eventually(t, credential.String()+" is renewed", func() bool { return credential.Grant().Day >= auth.LifeDays })
	}
}

func TestAuthorityMovesIntoTheMonitor(t *testing.T) {
	c := formatCluster(t, 1, nil)
	without := c.config("a")
	without.Authority = nil
	c.startWith("a", without)
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{})
	_, err := c.admin.CreateKey(c.ctx, "key", auth.Client, auth.Rights{})
	c.expectError(err, "lacks the cluster's authority")
	c.stopAll()
	wrong := c.config("a")
	wrong.Authority = must(auth.NewAuthority(clusterID))
	c.expectError(Run(c.ctx, wrong), "did not issue")
	c.start("a")
	c.stopAll()
	c.startWith("a", without)
	must(c.admin.CreateKey(c.ctx, "key", auth.Client, auth.Rights{}))
}
