package main

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"syscall"
	"time"
)

var failureBenchmarks = []named[func(*cluster)]{
	{"stall", stalls}, {"ranges", changedRanges}, {"epochs", missedEpochs}, {"backfill", backfill}, {"saturation", saturation},
}

// stalls signals each OSD in turn, behind the supervisor's back, while one job writes.
func stalls(c *cluster) {
	for _, fault := range []struct {
		name   string
		signal syscall.Signal
		lasts  time.Duration
	}{{"killed", syscall.SIGKILL, 3 * time.Second}, {"frozen", syscall.SIGSTOP, 8 * time.Second}} {
		fmt.Printf("longest write stall, each OSD %s in turn:", fault.name)
		for osd := range len(readOSDMap(c).OSDs) {
			pid := c.pid(fmt.Sprint("osd.", osd))
			_, longest := probe.during(c.ctx, c, func() {
				c.sleep(time.Second)
				check(syscall.Kill(pid, fault.signal))
				if fault.signal == syscall.SIGSTOP {
					defer func() { check(syscall.Kill(pid, syscall.SIGCONT)) }()
				}
				c.sleep(fault.lasts)
			})
			fmt.Printf(" %.2f s", longest.Seconds())
			c.sleep(time.Second)
			c.waitClean()
		}
		fmt.Println()
	}
}

func changedRanges(c *cluster) {
	const objects = 200
	c.shoal("osd", "pool", "set", "data", "size", "4")
	c.shoal("osd", "set", "noout")
	c.waitClean()
	writeEach(c, "file", objects, objectBytes)
	c.shoal("daemon", "stop", "osd.0")
	writeEach(c, "file", objects, 4096)
	took := timed(func() {
		c.shoal("daemon", "start", "osd.0")
		c.waitClean()
	})
	fmt.Printf("an OSD that missed 4 KiB in each of %d objects of 4 MiB: read %.2f MiB from sockets and its index, clean %.2f s after its start\n",
		objects, float64(c.bytesRead("osd.0"))/mib, took.Seconds())
}

// missedEpochs keeps the absent OSD in, so that no map can be trimmed and it has to go through them all.
func missedEpochs(c *cluster) {
	c.shoal("osd", "set", "noout")
	c.shoal("daemon", "kill", "osd.0")
	first := readOSDMap(c).Epoch
	for range 1000 {
		c.shoal("osd", "set", "noscrub")
		c.shoal("osd", "unset", "noscrub")
	}
	missed := readOSDMap(c).Epoch - first
	var took time.Duration
	_, longest := probe.during(c.ctx, c, func() {
		c.sleep(time.Second)
		took = timed(func() {
			c.shoal("daemon", "start", "osd.0")
			c.waitClean()
		})
	})
	fmt.Printf("an OSD that missed %d epochs: clean %.2f s after its start, longest write stall %.2f s\n", missed, took.Seconds(), longest.Seconds())
}

// backfill marks one OSD out, which moves all its data, first with no clients and then beside each load.
func backfill(c *cluster) {
	writeEach(c, "file", 225, objectBytes)
	c.sleep(3 * time.Second)
	bytes := bytesOn(c, 0)
	drain := func() { c.drain(c) }
	took := timed(drain)
	fmt.Printf("backfill, idle: %d MiB in %.1f s, %.0f MiB/s\n", bytes/mib, took.Seconds(), float64(bytes)/mib/took.Seconds())

	for _, l := range []load{smallWrites, largeWrites} {
		c.sleep(3 * time.Second)
		c.shoal("osd", "in", "0")
		c.waitClean()
		c.sleep(5 * time.Second)
		alone, _ := l.during(c.ctx, c, func() { c.sleep(10 * time.Second) })
		beside, _ := l.during(c.ctx, c, func() { took = timed(drain) })
		fmt.Printf("backfill beside %d jobs of synced %d KiB writes: %.1f s; clients do %.0f a second, against %.0f alone (%.0f%%)\n",
			l.jobs, l.blockBytes/1024, took.Seconds(), beside, alone, 100*beside/alone)
	}
}

// saturation keeps every core busy with twice as many spinning threads, and with clients too.
func saturation(c *cluster) {
	const duration = 5 * time.Minute
	before := readOSDMap(c)
	threads := 2 * runtime.NumCPU()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2 * threads))
	var spinners sync.WaitGroup
	ctx, stop := context.WithCancel(c.ctx)
	defer spinners.Wait()
	defer stop()
	for range threads {
		spinners.Go(func() {
			for ctx.Err() == nil {
				randomBytes(4096)
			}
		})
	}
	_, longest := largeWrites.during(c.ctx, c, func() { c.sleep(duration) })
	var markedDown int
	for id, osd := range readOSDMap(c).OSDs {
		if osd.Up == 0 || osd.UpFrom != before.OSDs[id].UpFrom {
			markedDown++
		}
	}
	fmt.Printf("%s with %d spinning threads and large writes: %d OSDs marked down, longest write %.2f s\n", duration, threads, markedDown, longest.Seconds())
}
