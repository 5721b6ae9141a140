package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/gossip"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/crush"
	"shoal/monitor/internal/quorum"
)

const (
	clusterID = "test-cluster"
	// processVariable makes the test binary run the monitor in the directory that it names.
	processVariable = "SHOAL_TEST_MONITOR"
	// patience bounds a wait. On a busy machine, starting monitors or electing one can outlast a client's default.
	patience = 45 * time.Second
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(processVariable); dir != "" {
		credential, err := auth.LoadCredential(filepath.Join(dir, "credential"))
		if err == nil {
			err = Run(context.Background(), Config{Dir: dir, Credential: credential})
		}
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// cluster is a set of real monitors. It has a loopback address to itself, so that no other test takes the
// port of a monitor that is stopped.
type cluster struct {
	*testing.T
	ctx        context.Context
	ip, dir    string
	authority  *auth.Authority
	monitors   []osdmap.Monitor
	compaction quorum.Compaction
	stops      map[string]func()
	admin      *monclient.Client
}

func formatCluster(t *testing.T, size int, settings map[string]string) *cluster {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	c := &cluster{
		T: t, ctx: ctx, ip: fmt.Sprintf("127.%d.%d.%d", 1+rand.N(250), rand.N(250), 1+rand.N(250)), dir: t.TempDir(),
		authority: must(auth.NewAuthority(clusterID)), stops: map[string]func(){},
		compaction: quorum.Compaction{Every: time.Hour, Entries: 1 << 20},
	}
	for index := range size {
		calls, rumours := must(net.Listen("tcp", c.ip+":0")), must(net.Listen("tcp", c.ip+":0"))
		defer calls.Close()
		defer rumours.Close()
		c.monitors = append(c.monitors, osdmap.Monitor{Name: string(rune('a' + index)), Addr: calls.Addr().String(), Gossip: rumours.Addr().String()})
	}
	for _, monitor := range c.monitors {
		c.check(Format(c.path(monitor.Name), Initial{Cluster: clusterID, Name: monitor.Name, Monitors: c.monitors, Settings: settings}))
	}
	return c
}

func startCluster(t *testing.T, size int, settings map[string]string) *cluster {
	c := formatCluster(t, size, settings)
	c.startAll()
	return c
}

func (c *cluster) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) credential(role auth.Role, name string) *auth.Credential {
	return must(c.authority.Issue(auth.Identity{Role: role, Name: name}))
}

func (c *cluster) startAll() {
	for _, monitor := range c.monitors {
		c.start(monitor.Name)
	}
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{})
}

func (c *cluster) stopAll() {
	for _, stop := range c.stops {
		stop()
	}
}

func (c *cluster) start(name string) { c.startWith(name, c.config(name)) }

// config is that of a founding monitor.
func (c *cluster) config(name string) Config {
	return Config{Dir: c.path(name), Credential: c.credential(auth.Monitor, "mon."+name), Authority: c.authority}
}

// startWith returns a channel that is closed if the monitor stops because it was removed.
func (c *cluster) startWith(name string, config Config) <-chan struct{} {
	ctx, cancel := context.WithCancel(context.Background())
	ready, removed, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	config.Logger = slog.New(slog.NewTextHandler(c.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})).With("monitor", name)
	config.Ready = func() { close(ready) }
	compaction := c.compaction
	go func() {
		err := run(ctx, config, compaction)
		if errors.Is(err, ErrRemoved) {
			close(removed)
			err = nil
		}
		ended <- err
	}()
	select {
	case <-ready:
	case err := <-ended:
		if cancel(); err != nil {
			c.Fatalf("mon.%s did not start: %v", name, err)
		}
		return removed
	}
	c.stops[name] = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			c.Errorf("mon.%s did not stop cleanly: %v", name, err)
		}
	})
	c.Cleanup(c.stops[name])
	return removed
}

func (c *cluster) await(what string, done <-chan struct{}) {
	c.Helper()
	select {
	case <-done:
	case <-c.ctx.Done():
		c.Fatalf("gave up waiting until %s", what)
	}
}

func (c *cluster) expectError(err error, mention string) {
	c.Helper()
	if err == nil || !strings.Contains(err.Error(), mention) {
		c.Errorf("got %v, want an error with %q", err, mention)
	}
}

// place returns addresses that are free.
func (c *cluster) place(name string) osdmap.Monitor {
	ip := fmt.Sprintf("127.%d.%d.%d", 1+rand.N(250), rand.N(250), 1+rand.N(250))
	calls, rumours := must(net.Listen("tcp", ip+":0")), must(net.Listen("tcp", ip+":0"))
	defer calls.Close()
	defer rumours.Close()
	return osdmap.Monitor{Name: name, Addr: calls.Addr().String(), Gossip: rumours.Addr().String()}
}

// spawn runs a monitor in a process of its own, for signals.
func (c *cluster) spawn(name string) *os.Process {
	c.check(c.credential(auth.Monitor, "mon."+name).Save(filepath.Join(c.path(name), "credential")))
	command := exec.Command(must(os.Executable()))
	command.Env, command.Stderr = append(os.Environ(), processVariable+"="+c.path(name)), os.Stderr
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.check(command.Start())
	c.stops[name] = sync.OnceFunc(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	c.Cleanup(c.stops[name])
	return command.Process
}

func (c *cluster) connect(role auth.Role, name string, config monclient.Config) *monclient.Client {
	return c.connectAs(c.credential(role, name), config)
}

func (c *cluster) connectAs(credential *auth.Credential, config monclient.Config) *monclient.Client {
	if config.Monitors == nil {
		for _, monitor := range c.monitors {
			config.Monitors = append(config.Monitors, monitor.Addr)
		}
	}
	config.Credential, config.Patience = credential, patience
	client := monclient.New(config)
	c.Cleanup(client.Close)
	return client
}

func (c *cluster) status() *monclient.Status {
	c.Helper()
	status, err := c.admin.Status(c.ctx)
	c.check(err)
	return status
}

func (c *cluster) newest() *osdmap.Map {
	c.Helper()
	newest, err := c.admin.Map(c.ctx)
	c.check(err)
	return newest
}

// churn makes a number of epochs, and returns the last.
func (c *cluster) churn(epochs int) (last osdmap.Epoch) {
	on := c.newest().Flags.Has(osdmap.NoScrub)
	for range epochs {
		var err error
		on = !on
		last, err = c.admin.SetFlag(c.ctx, osdmap.NoScrub, on)
		c.check(err)
	}
	return last
}

// subscriber checks that what it is sent applies in order.
type subscriber struct {
	t       *testing.T
	current atomic.Pointer[osdmap.Map]
	mu      sync.Mutex
	batches []*wire.Maps
}

func (c *cluster) subscriber(from *osdmap.Map, history bool) (*subscriber, monclient.Config) {
	s := &subscriber{t: c.T}
	s.current.Store(from)
	return s, monclient.Config{History: history, Have: s.epoch, OnMaps: s.take}
}

func (c *cluster) subscribe(from *osdmap.Map, history bool) *subscriber {
	s, config := c.subscriber(from, history)
	c.connect(auth.Client, "client", config)
	return s
}

func (s *subscriber) epoch() osdmap.Epoch { return s.current.Load().Epoch }

func (s *subscriber) take(batch *wire.Maps) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batches = append(s.batches, batch)
	for step, err := range batch.After(s.current.Load()) {
		if err != nil {
			s.t.Errorf("a batch of maps does not apply: %v", err)
			return
		}
		s.current.Store(step.Map)
	}
}

func (s *subscriber) received() []*wire.Maps {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.batches
}

func (s *subscriber) await(epoch osdmap.Epoch) {
	s.t.Helper()
	eventually(s.t, fmt.Sprint("the subscriber has epoch ", epoch), func() bool { return s.epoch() >= epoch })
}

// testOSD is the part of an OSD that a monitor sees. It says only what its test tells it to.
type testOSD struct {
	*subscriber
	id       osdmap.OSDID
	boot     osdmap.Boot
	monitors *monclient.Client
	listener *transport.Listener
	gossip   *gossip.Node
	met      atomic.Int32
}

func (c *cluster) bootOSD(disk string) *testOSD {
	id, _, err := c.admin.AddOSD(c.ctx, osdmap.Disk{ID: disk, Host: "host", Weight: crush.One})
	c.check(err)
	credential, instance := c.credential(auth.OSD, id.String()), rand.Uint64()
	osd := &testOSD{id: id, listener: must(transport.Listen(c.ip+":0", transport.Config{Credential: credential}, deaf{}))}
	osd.gossip = must(gossip.Start(gossip.Config{
		Name: id.String(), Instance: instance, Bind: c.ip + ":0", Key: credential.GossipKey(),
		Logger: slog.New(slog.DiscardHandler), OnAlive: func(string, uint64) { osd.met.Add(1) },
	}))
	osd.gossip.SetPeers(gossipPeers(osdmap.Empty(clusterID), c.monitors))
	c.Cleanup(func() { _, _ = osd.listener.Close(), osd.gossip.Close() })
	var config monclient.Config
	osd.subscriber, config = c.subscriber(osdmap.Empty(clusterID), true)
	osd.monitors = c.connect(auth.OSD, id.String(), config)
	osd.boot = osdmap.Boot{Disk: disk, Instance: instance, Addr: osd.listener.Addr().String(), Gossip: osd.gossip.Addr()}
	eventually(c.T, id.String()+" is up", func() bool {
		current := osd.current.Load()
		if current.IsUp(id) && current.OSD(id).Instance == instance {
			return true
		}
		osd.monitors.Tell(&wire.Notice{OSD: id, Instance: instance, Epoch: current.Epoch, Boot: &osd.boot})
		return false
	})
	return osd
}

// report says that every PG that the OSD leads is clean.
func (o *testOSD) report() {
	current := o.current.Load()
	report := &wire.Report{UsedBytes: 1 << 20, FreeBytes: 3 << 20}
	for pg := range current.PGs() {
		if current.Place(pg).Primary == o.id {
			report.PGs = append(report.PGs, wire.PGStat{PG: pg, State: wire.Active | wire.Clean, Since: current.Epoch, CleanAt: current.Epoch, Objects: 1, Bytes: 100})
		}
	}
	o.monitors.Tell(&wire.Notice{OSD: o.id, Instance: o.boot.Instance, Epoch: current.Epoch, Report: report})
}

func (c *cluster) reportUntilClean(osds ...*testOSD) {
	c.Helper()
	eventually(c.T, "the cluster is clean", func() bool {
		for _, osd := range osds {
			osd.report()
		}
		return c.status().Clean()
	})
}
