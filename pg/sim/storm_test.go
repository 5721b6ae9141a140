package sim

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"shoal/pg"
)

var (
	seeds     = flag.Uint64("seeds", 800, "how many seeds to run")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
	replay    = flag.Uint64("replay", 0, "run this seed alone, and print every step")
)

func init() {
	flag.Float64Var(&erasureShare, "erasure", erasureShare, "the share of seeds that have an erasure pool")
}

var rareBranches = []pg.Mark{
	pg.MarkSuperseded, pg.MarkUncreated, pg.MarkStillMissing, pg.MarkRolledBack, pg.MarkDiscarded,
	pg.MarkBlocked, pg.MarkIncomplete, pg.MarkDoubt, pg.MarkLeaseWait, pg.MarkUnfound, pg.MarkReverted, pg.MarkForgotten,
	pg.MarkResumed, pg.MarkYield, pg.MarkPartial, pg.MarkStaged, pg.MarkDamaged, pg.MarkStrayPurged,
	pg.MarkDuplicate, pg.MarkBackoff, pg.MarkResent, pg.MarkMapGap,
	pg.MarkNoSpace, pg.MarkQuota, pg.MarkFenced, pg.MarkTooFull,
	pg.MarkRepaired, pg.MarkInconsistent, pg.MarkUnreadable, pg.MarkResolved, pg.MarkLostCopied,
}

func play(seed uint64, log io.Writer) (marks map[pg.Mark]int, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	w := runStorm(seed, log)
	return w.marks, w.failure
}

func TestStorms(t *testing.T) {
	if *replay != 0 {
		if _, err := play(*replay, os.Stdout); err != nil {
			t.Fatalf("seed %d: %v", *replay, err)
		}
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	var taken, failures atomic.Uint64
	var mu sync.Mutex
	var workers sync.WaitGroup
	reached := map[pg.Mark]int{}
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for index := taken.Add(1) - 1; index < *seeds && failures.Load() < 5; index = taken.Add(1) - 1 {
				seed := *firstSeed + index
				marks, err := play(seed, nil)
				if err != nil {
					failures.Add(1)
					t.Errorf("seed %d (see it with -replay %[1]d): %v", seed, err)
				}
				mu.Lock()
				for mark := range marks {
					reached[mark]++
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("seeds %d to %d", *firstSeed, *firstSeed+*seeds-1)
	for _, mark := range slices.Sorted(maps.Keys(reached)) {
		t.Logf("%6d reached: %s", reached[mark], mark)
	}
	rare := slices.Clone(rareBranches)
	for _, e := range extensions {
		rare = append(rare, e.rare...)
	}
	for _, mark := range rare {
		if reached[mark] == 0 && failures.Load() == 0 {
			t.Errorf("no seed reached: %s", mark)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	courses := map[uint64]bool{}
	for seed := uint64(1); seed <= 25; seed++ {
		course := runStorm(seed, nil).fingerprint()
		if runStorm(seed, io.Discard).fingerprint() != course {
			t.Errorf("seed %d took two different courses", seed)
		}
		courses[course] = true
	}
	if len(courses) != 25 {
		t.Errorf("25 seeds took only %d courses", len(courses))
	}
}
