package monitor

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/quorum"
	"shoal/monitor/internal/raftstore"
)

func TestFirstEpochRecordsMonitorsAndSettings(t *testing.T) {
	for _, size := range []int{1, 3, 5} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			c := formatCluster(t, size, map[string]string{"mon_osd_down_out_interval": "30"})
			start := time.Now()
			c.startAll()
			first := c.newest()
			t.Log("first map after", time.Since(start))
			if first.Epoch != 1 || !slices.Equal(first.Monitors, c.monitors) || first.Duration(osdmap.DownOutInterval) != 30*time.Second {
				t.Errorf("the first map is %+v", first.Header)
			}
			eventually(t, "all are in the quorum", func() bool {
				status := c.status()
				return len(status.QuorumNames) == size && status.Health.Status == monclient.HealthOK
			})
		})
	}
}

func TestCallsTakeEffectOnceAcrossKilledLeaders(t *testing.T) {
	c := formatCluster(t, 3, nil)
	for _, monitor := range c.monitors {
		c.spawn(monitor.Name)
	}
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{})
	watcher := c.subscribe(osdmap.Empty(clusterID), true)
	var callers sync.WaitGroup
	done := make(chan struct{})
	stopCallers := sync.OnceFunc(func() {
		close(done)
		callers.Wait()
	})
	defer stopCallers()
	for caller := range 4 {
		callers.Go(func() {
			// Either call would fail if it were applied twice.
			for name := fmt.Sprint("pool", caller); ; {
				_, _, createErr := c.admin.CreatePool(c.ctx, osdmap.Pool{Name: name, PGNum: 1})
				if _, err := c.admin.RemovePool(c.ctx, name); err != nil || createErr != nil {
					t.Error(createErr, err)
					return
				}
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	for range 2 {
		watcher.await(watcher.epoch() + 5)
		killed, start := c.status().Leader, time.Now()
		c.stops[killed]()
		eventually(t, "another monitor leads", func() bool { return c.status().Leader != killed })
		t.Log("failover after SIGKILL took", time.Since(start))
		// If it had just lost the lead, its successor has yet to find it gone.
		eventually(t, "mon."+killed+" is missed", func() bool { return c.failing("MON_DOWN") })
		c.spawn(killed)
		eventually(t, "it has rejoined", func() bool { return len(c.status().QuorumNames) == 3 })
	}
	stopCallers()
	last := c.newest()
	watcher.await(last.Epoch)
	if len(last.Pools) != 0 || watcher.current.Load().Hash != last.Hash {
		t.Errorf("%d pools are left; the subscriber has map %x and the leader %x", len(last.Pools), watcher.current.Load().Hash, last.Hash)
	}
}

func TestFrozenLeaderIsReplacedAndRejoins(t *testing.T) {
	c := formatCluster(t, 3, nil)
	processes := map[string]*os.Process{}
	for _, monitor := range c.monitors {
		processes[monitor.Name] = c.spawn(monitor.Name)
	}
	// One address is enough to learn the rest.
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{Monitors: []string{c.monitors[0].Addr}})
	watcher := c.subscribe(osdmap.Empty(clusterID), false)
	watcher.await(c.churn(1))

	frozen, start := c.status().Leader, time.Now()
	c.check(processes[frozen].Signal(syscall.SIGSTOP))
	eventually(t, "another monitor leads", func() bool { return c.status().Leader != frozen })
	t.Log("failover after SIGSTOP took", time.Since(start))
	watcher.await(c.churn(3))

	c.check(processes[frozen].Signal(syscall.SIGCONT))
	eventually(t, "it has rejoined", func() bool { return len(c.status().QuorumNames) == 3 })
	before := c.newest()
	c.stops[c.status().Leader]()
	if after := c.newest(); after.Hash != before.Hash {
		t.Errorf("epoch %d became another epoch %d", before.Epoch, after.Epoch)
	}
}

func TestRestartFromLog(t *testing.T) {
	c := startCluster(t, 3, nil)
	c.churn(10)
	before := c.newest()
	c.stopAll()
	c.start("c")
	c.start("b")
	if after := c.newest(); after.Hash != before.Hash {
		t.Errorf("epoch %d came back as epoch %d", before.Epoch, after.Epoch)
	}
}

func TestRestartAndCatchUpFromSnapshot(t *testing.T) {
	c := formatCluster(t, 3, nil)
	c.compaction = quorum.Compaction{Every: 20 * time.Millisecond, Entries: 8}
	c.startAll()
	c.stops["c"]()
	snapshotted := func(name string) bool {
		found := must(filepath.Glob(filepath.Join(c.path(name), storeFolder, "snapshots", "*[0-9]")))
		return len(found) > 0
	}
	eventually(t, "a and b have snapshots", func() bool { return c.churn(10) > 70 && snapshotted("a") && snapshotted("b") })
	early := must(c.admin.MapAt(c.ctx, 5))

	// With b away nothing commits until c has been sent a snapshot, and with a away only c can lead.
	c.stopAll()
	c.compaction.Every = time.Hour
	c.start("a")
	c.start("c")
	c.churn(1)
	before := c.newest()
	c.stopAll()
	if !snapshotted("c") {
		t.Fatal("c caught up without a snapshot")
	}
	// What c had logged before the snapshot was never checked against the leader's log, so it must be gone.
	log := must(raftstore.Open(filepath.Join(c.path("c"), storeFolder, logFolder), slog.New(slog.DiscardHandler)))
	if first := must(log.FirstIndex()); first == 1 {
		t.Error("c kept its log from before the snapshot")
	}
	c.check(log.Close())
	c.start("b")
	c.start("c")
	if c.newest().Hash != before.Hash || must(c.admin.MapAt(c.ctx, 5)).Hash != early.Hash {
		t.Error("the history differs after a restart from the snapshot")
	}
}

func TestNoQuorumNamesTheMissing(t *testing.T) {
	c := startCluster(t, 3, nil)
	survivor := c.status().Leader
	for name, stop := range c.stops {
		if name != survivor {
			stop()
		}
	}
	// This one has the default patience.
	hasty := monclient.New(monclient.Config{
		Monitors: []string{c.monitors[0].Addr, c.monitors[1].Addr, c.monitors[2].Addr}, Credential: c.credential(auth.Admin, "admin"),
	})
	defer hasty.Close()
	_, err := hasty.SetFlag(c.ctx, osdmap.NoOut, true)
	if !errors.Is(err, monclient.ErrNoQuorum) {
		t.Fatalf("got %v", err)
	}
	t.Log(err)
	for _, monitor := range c.monitors {
		if named := strings.Contains(err.Error(), "mon."+monitor.Name+" at "+monitor.Addr); named == (monitor.Name == survivor) {
			t.Errorf("mon.%s runs, and the error is: %v", survivor, err)
		}
	}
}

func TestDirectoryIsChecked(t *testing.T) {
	c := formatCluster(t, 1, nil)
	initial, dir := Initial{Cluster: clusterID, Name: "a", Monitors: c.monitors}, c.path("a")
	c.check(Format(dir, initial))
	initial.Cluster = "another"
	if err := Format(dir, initial); !errors.Is(err, fs.ErrExist) {
		t.Errorf("formatting over another cluster's monitor: %v", err)
	}
	refused := func(err error, cause string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error with %q", err, cause)
		}
	}
	initial.Settings = map[string]string{"speed": "11"}
	refused(Format(c.path("x"), initial), `no setting "speed"`)
	initial.Name = "z"
	refused(Format(c.path("x"), initial), "not among the monitors")

	credential := c.credential(auth.Monitor, "mon.a")
	refused(Run(c.ctx, Config{Dir: t.TempDir(), Credential: credential}), "holds no monitor")
	refused(Run(c.ctx, Config{Dir: dir, Credential: c.credential(auth.Monitor, "mon.b")}), "the credential is for")
	c.check(os.RemoveAll(filepath.Join(dir, storeFolder, logFolder)))
	refused(Run(c.ctx, Config{Dir: dir, Credential: credential}), "opening the Raft log")
	c.check(os.WriteFile(filepath.Join(dir, storeFolder, identityFile), []byte(`{"format": 2, "name": []}`), 0o600))
	refused(Run(c.ctx, Config{Dir: dir, Credential: credential}), "newer Shoal")
}
