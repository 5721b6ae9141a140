package main

import (
	"flag"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/node"
)

var objectCount = flag.Int("objects", 0, "how many objects TestOSDWithManyObjects stores")

// peakMebibytes is the most that a daemon has had resident since it started, in MiB.
func (c *cluster) peakMebibytes(name string) float64 {
	return float64(c.peakMemory(c.daemon(name).PID)) / mebibyte
}

// onEachObject runs an operation on every step'th object, 256 at a time.
func (c *cluster) onEachObject(step int, op func() *object.Op) {
	settings, err := node.Dir(c.dir).Running()
	c.must(err)
	config, err := node.Dir(c.dir).ClientConfig(settings, slog.New(slog.DiscardHandler))
	c.must(err)
	connection, err := client.Connect(c.t.Context(), config)
	c.must(err)
	defer connection.Close()
	pool, err := connection.Pool(c.t.Context(), "data")
	c.must(err)
	const inFlight = 256
	var running errgroup.Group
	for first := range inFlight {
		running.Go(func() error {
			for index := first * step; index < *objectCount; index += inFlight * step {
				result, err := pool.Do(c.t.Context(), object.Named(fmt.Sprintf("%016x.00000000", index)), op())
				if err != nil {
					return err
				}
				result.Release()
			}
			return nil
		})
	}
	c.must(running.Wait())
}

func TestOSDWithManyObjects(t *testing.T) {
	if *objectCount == 0 {
		t.Skip("scripts/bench-disk runs this")
	}
	c := startCluster(t, "--osds", "1", "--mons", "1", "--no-mount")
	began, data := time.Now(), []byte(noiseText(1, 200))
	c.onEachObject(1, func() *object.Op { return object.NewOp().Write(0, data).SetKey(object.Attrs, "inode", data[:80]) })
	peaks := []float64{c.peakMebibytes("osd.0")}
	t.Logf("%d objects: written in %.0f s, peak memory %.0f MiB", *objectCount, time.Since(began).Seconds(), peaks[0])
	for _, ending := range []string{"kill", "stop"} {
		c.run("daemon", ending, "osd.0")
		began = time.Now()
		c.run("daemon", "start", "osd.0")
		c.expectObject("data", "0000000000000000.00000000", string(data))
		started, atStart := time.Since(began), c.peakMebibytes("osd.0")
		c.onEachObject(max(1, *objectCount/50_000), func() *object.Op { return object.NewOp().Read(0, 200) })
		peaks = append(peaks, c.peakMebibytes("osd.0"))
		t.Logf("%d objects: after daemon %s, serves in %.2f s with %.0f MiB; peak memory %.0f MiB after scattered reads",
			*objectCount, ending, started.Seconds(), atStart, peaks[len(peaks)-1])
	}
	began = time.Now()
	c.run("osd", "pool", "set", "data", "pg_num", fmt.Sprint(2*c.poolCount("data", "pg_num")))
	c.expectObject("data", "0000000000000000.00000000", string(data))
	t.Logf("%d objects: serves %.2f s after every PG is told to split", *objectCount, time.Since(began).Seconds())
	for _, peak := range peaks {
		if peak > 192 {
			t.Errorf("%.0f MiB is over the budget", peak)
		}
	}
}
