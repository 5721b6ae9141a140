// Package sim runs the real PG code, the real rules for changing the map and the real client resend logic
// on one goroutine, against a simulated clock, network and disks. All chance comes from one seed, so a run
// replays exactly. It is driven by its tests; docs/testing.md says how.
package sim

import (
	"container/heap"
	"fmt"
	"hash/fnv"
	"io"
	"math/rand/v2"
	"time"

	"shoal/cluster/osdmap"
	"shoal/pg"
)

// world is one simulated cluster.
type world struct {
	random *rand.Rand
	now    time.Duration
	agenda agenda
	serial uint64

	shape   shape
	monitor *monitor
	osds    []*osd
	clients []*client
	network network
	history history

	marks map[pg.Mark]int
	// messages counts those that OSDs have sent each other.
	messages int
	// watch, if set, sees every event that a node traces.
	watch func(*osd, pg.Event)
	// log, if set, gets a line for each step.
	log io.Writer
	// failure is the first broken promise.
	failure error
}

// shape is what a run fixes at the start.
type shape struct {
	osds, pgs, size, minSize int
	logEntries, keptMaps     int
	downOut                  time.Duration
	// erasure is zero for a replicated pool.
	erasure osdmap.Erasure
	// capacity is the size of each disk. Zero is no limit.
	capacity int
	// jitter gives delays a random part and a long tail. Without it a run reads like a textbook.
	jitter bool
	// encode passes every message through its wire form.
	encode bool
}

func newWorld(seed uint64) *world {
	return &world{random: rand.New(rand.NewPCG(seed, 0x5ea1)), now: time.Second, marks: map[pg.Mark]int{}, network: newNetwork()}
}

// build makes the cluster and starts its OSDs.
func (w *world) build(s shape) {
	w.shape = s
	w.monitor = newMonitor(w)
	for range s.osds {
		w.addOSD()
	}
}

type appointment struct {
	at     time.Duration
	serial uint64
	do     func()
}

type agenda []appointment

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || (a[i].at == a[j].at && a[i].serial < a[j].serial)
}
func (a *agenda) Push(item any) { *a = append(*a, item.(appointment)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

func (w *world) next() uint64 {
	w.serial++
	return w.serial
}

func (w *world) after(delay time.Duration, do func()) {
	heap.Push(&w.agenda, appointment{w.now + delay, w.next(), do})
}

func (w *world) run(duration time.Duration) {
	end := w.now + duration
	for w.failure == nil && len(w.agenda) > 0 && w.agenda[0].at <= end {
		next := heap.Pop(&w.agenda).(appointment)
		w.now = next.at
		next.do()
	}
	w.now = end
}

// runUntil reports whether a condition came true within a limit.
func (w *world) runUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; w.failure == nil && w.now < end; w.run(50 * time.Millisecond) {
		if done() {
			return true
		}
	}
	return false
}

func (w *world) chance(probability float64) bool { return w.random.Float64() < probability }

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.random.Int64N(int64(most-least)+1))
}

// delay returns how long something takes that usually takes about so long.
func (w *world) delay(usual time.Duration) time.Duration {
	switch {
	case !w.shape.jitter:
		return usual
	case w.chance(0.02):
		return w.between(usual, 100*usual)
	}
	return w.between(usual/4, 2*usual)
}

func pick[T any](w *world, from []T) T { return from[w.random.IntN(len(from))] }

func (w *world) say(format string, args ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, "%9.4f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) fail(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf(format, args...)
	}
}

// fingerprint differs between two runs unless they took the same course.
func (w *world) fingerprint() uint64 {
	sum := fnv.New64a()
	fmt.Fprint(sum, w.serial, w.now, w.random.Uint64(), w.monitor.current().Hash, w.marks)
	return sum.Sum64()
}
