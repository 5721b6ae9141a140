package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

func (s *storm) checkEverything(before []footprint) {
	if s.t.Failed() {
		return
	}
	s.note("the faults are over")
	s.awaitWrites(s.clients.all)
	s.stopClients()
	s.awaitClean()
	s.note("every client has written again, and the cluster is clean")
	after := s.startMeasuring()
	for _, c := range s.clients.all {
		var done atomic.Bool
		var err error
		go func() { err = c.verify(); done.Store(true) }()
		if s.desk.until(c.name+" has read everything back", done.Load); err != nil {
			s.t.Errorf("%s: %v", c.name, err)
		}
	}
	s.checkHistories()
	s.note("the clients' data and histories are checked")
	if repaired, report := s.deepScrub(); repaired > 0 {
		s.t.Errorf("the last deep scrub had to repair %d objects:\n%s", repaired, report)
	}
	for _, pool := range stormPools {
		s.desk.expectText(s.desk.run("fsck", pool), "The tree is clean.")
	}
	s.checkCreep(before, after())

	s.connection.Close()
	s.desk.run("down")
	// The clients go first, or they would wait for machines that have stopped.
	s.servers[0].run("daemon", "stop", "mount")
	s.servers[1].run("daemon", "stop", "nbd")
	var stops sync.WaitGroup
	for _, m := range s.servers {
		stops.Go(func() {
			if result := m.try("down"); result.status != 0 {
				s.t.Errorf("stopping %s: %+v", m.space, result)
			}
		})
	}
	stops.Wait()
	for _, m := range s.servers {
		for _, d := range m.osds {
			m.expectText(m.run("store", "fsck", "--path", d.path), " 0 errors")
		}
	}
	s.note("deep scrub, fsck and store fsck are done")
}

// deepScrub fails if it leaves an object inconsistent.
func (s *storm) deepScrub() (repaired int, report string) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), repairPatience)
	defer cancel()
	var stderr strings.Builder
	command := s.desk.command(ctx, slices.Concat([]string{"-f", "json", "osd", "pool", "deep-scrub", "--wait"}, stormPools)...)
	command.Stderr = &stderr
	output, err := command.Output()
	if err != nil {
		s.t.Fatalf("deep scrub: %v\n%s%s", err, output, &stderr)
	}
	var scrubs struct{ PGs []scrubResult }
	s.desk.must(json.Unmarshal(output, &scrubs))
	var objects int64
	for _, pg := range scrubs.PGs {
		objects, repaired = objects+pg.Objects, repaired+int(pg.Repaired)
		if pg.Repaired > 0 {
			report += fmt.Sprintf("pg %s: %v\n", pg.PG, pg.Repairs)
		}
	}
	if objects == 0 {
		s.t.Fatal("a deep scrub looked at no object")
	}
	return repaired, report
}

// checkLogs finds the crashes that a restart has hidden, and what the race detector has reported.
func (s *storm) checkLogs() {
	const shownBytes = 4000
	trouble := regexp.MustCompile(`(?m)^(panic: |fatal error: |WARNING: DATA RACE)`)
	logs, _ := filepath.Glob(filepath.Join(s.dir, "logs", "*", "*.log*"))
	for _, log := range logs {
		text, _ := os.ReadFile(log)
		if at := trouble.FindIndex(text); at != nil {
			s.t.Errorf("%s shows:\n%s", log, text[at[0]:min(len(text), at[0]+shownBytes)])
		}
	}
}

// conclude prints the counts. After a failure it ends the process, since an orderly stop would wait for
// faults that are still in force, and would change the disks that are the evidence.
func (s *storm) conclude() {
	s.checkLogs()
	total := 0
	fmt.Printf("\nseed %d\n", *chaosSeed)
	for _, kind := range faultKinds {
		total += s.faults[kind.name]
		fmt.Printf("%-16s %4d\n", kind.name, s.faults[kind.name])
	}
	fmt.Printf("%d faults; power cuts lost %d unsynced blocks; scrubs repaired %d corrupted objects\n\n", total, s.lostBlocks, s.rotRepairs)
	// The read that comes before a write is not counted.
	fmt.Printf("%-16s %12s %8s %8s\n", "client", "acked writes", "reads", "failures")
	for _, c := range s.clients.all {
		fmt.Printf("%-16s %12d %8d %8d\n", c.name, c.writes.Load(), c.reads.Load(), c.failed.Load())
	}
	s.clients.mu.Lock()
	for _, cause := range slices.Sorted(maps.Keys(s.clients.errors)) {
		fmt.Printf("  %4d x %s\n", s.clients.errors[cause], cause)
	}
	s.clients.mu.Unlock()
	if !s.t.Failed() {
		return
	}
	var state strings.Builder
	for _, m := range s.everyMachine() {
		result := m.try("daemon", "ls")
		fmt.Fprintf(&state, "%s:\n%s%s", m.space, result.stdout, result.stderr)
	}
	for _, report := range []string{"health detail", "pg dump", "osd dump", "log"} {
		result := s.desk.try(strings.Fields(report)...)
		fmt.Fprintf(&state, "%s:\n%s%s", report, result.stdout, result.stderr)
		if result.status != 0 {
			break
		}
	}
	if err := os.WriteFile(filepath.Join(s.dir, "logs", "state.txt"), []byte(state.String()), 0o600); err != nil {
		fmt.Println(err)
	}
	os.Exit(1)
}
