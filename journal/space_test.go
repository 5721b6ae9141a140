package journal

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// reserveSegments is the reserve that docs/journal.md states.
const reserveSegments = 20

// churn overwrites a data set, heeding WaitRoom, and watches the space in use.
type churn struct {
	store       *Store
	liveBytes   int64
	depth       int
	peak        int64
	fullest     float64
	longestWait time.Duration
	sample      func() // If set, it follows every write.
}

func (c *churn) write(t testing.TB, size, count int64, place func(i int64) int64) {
	data, slots := filled(1, int(size)), make(chan struct{}, c.depth)
	for i := range count {
		slots <- struct{}{}
		began := time.Now()
		must(t, c.store.WaitRoom(t.Context()))
		c.longestWait = max(c.longestWait, time.Since(began))
		at := place(i) * size
		c.store.Submit(writing(fmt.Sprint(at/benchObjectBytes), at%benchObjectBytes, data), func(error) { <-slots })
		usage := c.store.Usage()
		c.peak, c.fullest = max(c.peak, usage.Used), max(c.fullest, fullness(usage))
		if c.sample != nil {
			c.sample()
		}
	}
	must(t, commit(c.store, &Txn{}))
}

func (c *churn) inOrder(t testing.TB, size, passes int64) {
	c.write(t, size, passes*c.liveBytes/size, func(i int64) int64 { return i % (c.liveBytes / size) })
}

func (c *churn) atRandom(t testing.TB, random *rand.Rand, size, passes int64) {
	c.write(t, size, passes*c.liveBytes/size, func(int64) int64 { return random.Int64N(c.liveBytes / size) })
}

func TestRandomOverwritesStayWithinTheBound(t *testing.T) {
	for size, depth := range map[int64]int{4 << 10: 64, 64 << 10: 4} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			opts := Options{FS: vfs.NewMem(), Logger: quiet, SegmentBytes: 512 << 10}
			c := churn{store: create(t, "disk", opts), liveBytes: 16 << 20, depth: depth}
			c.inOrder(t, size, 1)
			c.atRandom(t, newGenerator(t, 0, 0).Rand, size, 10)
			bound := c.liveBytes*13/10 + reserveSegments*opts.SegmentBytes
			if t.Logf("at most %d bytes were used of %d allowed", c.peak, bound); c.peak > bound {
				t.Fatal("the store outgrew its bound")
			}
			checkAccounts(t, c.store)
		})
	}
}

func TestSequentialWritesAreNotCopied(t *testing.T) {
	c := churn{store: create(t, "disk", largeSegments(vfs.NewMem())), liveBytes: 16 << 20, depth: 4}
	c.inOrder(t, 128<<10, 5)
	if cleaned := c.store.cleaned.Load(); cleaned != 0 {
		t.Fatalf("%d segments were cleaned", cleaned)
	}
}

// A large removal leaves a store far over its limit. Writers must not wait for all of it to be cleaned.
func TestWritersGoOnWhileTheCleanerCatchesUp(t *testing.T) {
	permits := make(chan struct{})
	s := create(t, "disk", largeSegments(watch(vfs.NewMem(), func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt && op.Path != segmentPath(1) && strings.Contains(op.Path, segmentDir) {
			<-permits
		}
		return nil
	})))
	defer close(permits)
	// The first segment is left with the least, so it is the one cleaned first.
	removal := &Txn{}
	for i := range int64(2 * paceSegments) {
		must(t, commit(s, writing(fmt.Sprint(i), 0, filled(1, 1<<20))))
		removal.Truncate(named(fmt.Sprint(i)), (1+i)*blockBytes)
	}
	must(t, commit(s, removal))
	must(t, returning(t, func() error { return s.WaitRoom(t.Context()) }))
	s.mu.Lock()
	over := s.pressureLocked().over
	s.mu.Unlock()
	if !over {
		t.Fatal("the store is no longer over its limit")
	}
	must(t, commit(s, writing("more", 0, filled(1, 1<<20))))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	wantError(t, s.WaitRoom(ctx), context.Canceled)
}

// writtenBytes is what the kernel has counted as sent to disks by this process.
func writtenBytes(b *testing.B) (written int64) {
	counters, err := os.ReadFile("/proc/self/io")
	must(b, err)
	_, rest, _ := strings.Cut(string(counters), "\nwrite_bytes:")
	_, err = fmt.Sscan(rest, &written)
	must(b, err)
	return written
}

// An operation is one pass over the data set.
func BenchmarkSpace(b *testing.B) {
	for _, w := range []struct {
		name                     string
		size, live, segmentBytes int64
		depth                    int
	}{
		{"sequential/4MiB", 4 << 20, 1 << 30, 32 << 20, 4},
		{"sequential/256KiB", 256 << 10, 256 << 20, 32 << 20, 1},
		{"random/256KiB", 256 << 10, 1 << 30, 32 << 20, 128},
		{"random/4KiB", 4 << 10, 256 << 20, 2 << 20, 1024},
	} {
		b.Run(w.name, func(b *testing.B) {
			s := create(b, b.TempDir(), Options{Logger: quiet, SegmentBytes: w.segmentBytes})
			c := churn{store: s, liveBytes: w.live, depth: 1}
			c.inOrder(b, benchObjectBytes, 1)
			c.depth = w.depth
			before := writtenBytes(b)
			b.SetBytes(w.live)
			for random := rand.New(rand.NewPCG(1, 2)); b.Loop(); {
				if strings.HasPrefix(w.name, "random") {
					c.atRandom(b, random, w.size, 1)
				} else {
					c.inOrder(b, w.size, 1)
				}
			}
			b.ReportMetric(float64(writtenBytes(b)-before)/float64(int64(b.N)*w.live), "written/submitted")
			b.ReportMetric(c.longestWait.Seconds(), "longest-wait-s")
			b.ReportMetric(float64(c.peak)/float64(w.live), "peak/live")
			b.ReportMetric((float64(c.peak)-1.3*float64(w.live))/float64(w.segmentBytes), "reserve-segments")
		})
	}
}

// BenchmarkRealDisk fills 70% of an ext4 file system, and an operation is one pass over that data. What is
// used and written is the kernel's count for the file system and its device, so nothing is left out.
func BenchmarkRealDisk(b *testing.B) {
	for _, w := range []struct {
		name        string
		image, size int64
		depth       int
	}{
		{"1GiB/sequential/4MiB", 1 << 30, 4 << 20, 4},
		{"1GiB/random/256KiB", 1 << 30, 256 << 10, 32},
		{"256MiB/sequential/4MiB", 256 << 20, 4 << 20, 4},
		{"256MiB/random/4MiB", 256 << 20, 4 << 20, 4},
		{"256MiB/random/64KiB", 256 << 20, 64 << 10, 32},
		{"256MiB/random/4KiB", 256 << 20, 4 << 10, 256},
	} {
		b.Run(w.name, func(b *testing.B) {
			dir := loopFileSystem(b, w.image)
			empty, err := vfs.Default.GetDiskUsage(dir)
			must(b, err)
			s := create(b, dir, Options{Logger: quiet})
			c := churn{store: s, liveBytes: roundUp(int64(empty.AvailBytes)*7/10, benchObjectBytes), depth: 1}
			c.inOrder(b, benchObjectBytes, 1)
			leastFree := empty.AvailBytes
			c.depth, c.sample = w.depth, func() {
				disk, err := vfs.Default.GetDiskUsage(dir)
				must(b, err)
				leastFree = min(leastFree, disk.AvailBytes)
			}
			before := deviceWrittenBytes(b, s)
			b.SetBytes(c.liveBytes)
			for random := rand.New(rand.NewPCG(1, 2)); b.Loop(); {
				if strings.Contains(w.name, "random") {
					c.atRandom(b, random, w.size, 1)
				} else {
					c.inOrder(b, w.size, 1)
				}
			}
			must(b, s.Err())
			live, peak := float64(c.liveBytes), float64(empty.AvailBytes-leastFree)
			b.ReportMetric(float64(deviceWrittenBytes(b, s)-before)/float64(b.N)/live, "written/submitted")
			b.ReportMetric(live/(1<<20), "live-MiB")
			b.ReportMetric(peak/live, "peak/live")
			b.ReportMetric((peak-1.3*live)/(1<<20), "reserve-MiB")
			b.ReportMetric(c.fullest, "fullest")
		})
	}
}

func deviceWrittenBytes(b *testing.B, s *Store) (bytes int64) {
	counters, err := os.ReadFile("/sys/dev/block/" + s.guard.place.Load().deviceName() + "/stat")
	must(b, err)
	_, err = fmt.Sscan(strings.Fields(string(counters))[6], &bytes)
	must(b, err)
	return bytes * 512
}
