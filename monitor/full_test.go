package monitor

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/monitor/internal/quorum"
)

// shrink moves the monitors to one small file system.
func (c *cluster) shrink(names ...string) (disk string) {
	disk = c.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=48m"); errors.Is(err, syscall.EPERM) {
		c.Skip("mounting a small file system needs root")
	} else {
		c.check(err)
	}
	c.Cleanup(func() { c.check(syscall.Unmount(disk, syscall.MNT_DETACH)) })
	for _, name := range names {
		moved := filepath.Join(disk, name)
		c.check(errors.Join(os.CopyFS(moved, os.DirFS(c.path(name))), os.RemoveAll(c.path(name)), os.Symlink(moved, c.path(name))))
	}
	return disk
}

// flood fills a file system and keeps it full, as a runaway log would, until it is drained.
func (c *cluster) flood(disk string) (drain func()) {
	file, block := must(os.Create(filepath.Join(disk, "flood"))), make([]byte, 4096)
	fill := func() {
		for err := error(nil); err == nil; {
			_, err = file.Write(block)
		}
	}
	fill()
	done := make(chan struct{})
	var flooding sync.WaitGroup
	flooding.Go(func() {
		for ticks := time.Tick(100 * time.Millisecond); ; fill() {
			select {
			case <-ticks:
			case <-done:
				return
			}
		}
	})
	drain = sync.OnceFunc(func() {
		close(done)
		flooding.Wait()
		c.check(errors.Join(file.Close(), os.Remove(file.Name())))
	})
	c.Cleanup(drain)
	return drain
}

func (c *cluster) failing(code string) bool { return c.status().Health.Checks[code].Summary.Count > 0 }

func TestFullDiskIsServedFromTheReserve(t *testing.T) {
	c := formatCluster(t, 3, nil)
	disk := c.shrink("a", "b", "c")
	c.compaction = quorum.Compaction{Every: 50 * time.Millisecond, Entries: 32}
	c.startAll()
	c.churn(1)
	drain := c.flood(disk)
	eventually(t, "the full disk is reported", func() bool { return c.failing("MON_DISK_CRIT") })
	for range 2 {
		c.churn(40)
		before := c.newest()
		c.stopAll()
		c.startAll()
		if c.newest().Hash != before.Hash {
			t.Fatal("the newest map differs after a restart")
		}
	}
	drain()
	eventually(t, "health is back, and the reserves whole", func() bool {
		for _, monitor := range c.monitors {
			if must(os.Stat(filepath.Join(c.path(monitor.Name), storeFolder, reserveFile))).Size() != 4<<20 {
				return false
			}
		}
		return !c.failing("MON_DISK_CRIT") && !c.failing("MON_DISK_LOW")
	})
}

func TestMonitorWithNoReserveLeftWaitsAndRejoins(t *testing.T) {
	c := formatCluster(t, 3, nil)
	disk := c.shrink("a")
	c.startAll()
	c.awaitQuorum("a", "b", "c")
	c.check(os.Truncate(filepath.Join(c.path("a"), storeFolder, reserveFile), 0))
	drain := c.flood(disk)
	// What the flood has not taken of a page is soon used, and the other two carry on, whoever led.
	last := c.churn(100)
	eventually(t, "mon.a is reported", func() bool { return c.failing("MON_DISK_CRIT") })
	drain()
	eventually(t, "mon.a has caught up", func() bool { return must(c.admin.MonitorStats(c.ctx))[0].Epoch >= last })
	c.stopAll()
	c.start("a")
	c.start("b")
	c.admin = c.connect(auth.Admin, "admin", monclient.Config{})
	if c.churn(1) <= last {
		t.Error("epochs were lost")
	}
}
