package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// processStatus returns a number from /proc/PID/status.
func processStatus(pid int, field string) (value float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(err)
	_, rest, _ := strings.Cut(string(text), "\n"+field+":")
	_, err = fmt.Sscan(rest, &value)
	check(err)
	return value
}

func (t *trial) memory() {
	system, has := t.on.(daemons)
	if !has {
		return
	}
	var largest, all float64
	stores, others := system.processes()
	for index, pid := range append(stores, others...) {
		peak := processStatus(pid, "VmHWM") / 1024
		if all += peak; index < len(stores) {
			largest = max(largest, peak)
		}
	}
	t.record(storeMemory, largest)
	t.record(allMemory, all)
}

func (t *trial) idle() {
	system, has := t.on.(daemons)
	if !has {
		return
	}
	stores, others := system.processes()
	running := func() (sum time.Duration) {
		for _, pid := range append(stores, others...) {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
			for _, thread := range threads {
				var nanoseconds time.Duration
				if text, err := os.ReadFile(thread); err == nil {
					_, _ = fmt.Sscan(string(text), &nanoseconds)
				}
				sum += nanoseconds
			}
		}
		return sum
	}
	const span = loadSeconds * time.Second
	t.sleep(span)
	before := running()
	t.sleep(span)
	t.record(idleShare, 100*(running()-before).Seconds()/span.Seconds())
}
