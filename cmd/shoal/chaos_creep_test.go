package main

import (
	"compress/gzip"
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// What a daemon may have after the storm, beyond the most that one of its kind had before.
const (
	spareGoroutines  = 60
	spareDescriptors = 24
	// spareHeap covers an OSD's caches, which start empty.
	spareHeap = 64 * mebibyte
)

type footprint struct {
	machine, name                 string
	pid                           int
	goroutines, descriptors, heap int
}

func (f footprint) kind() string { kind, _, _ := strings.Cut(f.name, "."); return kind }

// startMeasuring asks every process for its profiles, which come ten seconds later. The result waits for them.
func (s *storm) startMeasuring() func() []footprint {
	var all []footprint
	profile := func(f footprint, kind string) string {
		return filepath.Join(s.dir, "logs", f.machine, f.name+"."+kind+".pprof")
	}
	for _, m := range s.everyMachine() {
		pids := m.running()
		for _, name := range slices.Sorted(maps.Keys(pids)) {
			f := footprint{machine: m.space, name: name, pid: pids[name]}
			m.must(errors.Join(os.RemoveAll(profile(f, "goroutine")), syscall.Kill(f.pid, syscall.SIGUSR1)))
			all = append(all, f)
		}
	}
	return func() []footprint {
		for index := range all {
			f := &all[index]
			var err error
			// The goroutines are written last.
			s.desk.until(profile(*f, "goroutine")+" is written", func() bool {
				f.goroutines, err = profileTotal(profile(*f, "goroutine"))
				return err == nil
			})
			f.heap, err = profileTotal(profile(*f, "heap"))
			s.desk.must(err)
			links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", f.pid))
			for _, link := range links {
				// A store keeps its segments and tables open in caches, which grow with the data. Deleted ones count.
				if target, _ := os.Readlink(link); !strings.HasSuffix(target, ".segment") && !strings.HasSuffix(target, ".sst") {
					f.descriptors++
				}
			}
			if f.goroutines == 0 || f.descriptors == 0 {
				s.t.Fatalf("%+v was not measured", *f)
			}
		}
		return all
	}
}

func (s *storm) checkCreep(before, after []footprint) {
	fmt.Printf("%-14s %12s %12s %12s\n", "process", "goroutines", "descriptors", "heap, MiB")
	for _, now := range after {
		var most footprint
		fate := "restarted"
		for _, old := range before {
			if old.kind() == now.kind() {
				most.goroutines, most.descriptors, most.heap = max(most.goroutines, old.goroutines), max(most.descriptors, old.descriptors), max(most.heap, old.heap)
			}
			if old.pid == now.pid {
				fate = "ran throughout"
			}
		}
		fmt.Printf("%-14s %4d to %4d %4d to %4d %4d to %4d  %s\n", now.machine+" "+now.name,
			most.goroutines, now.goroutines, most.descriptors, now.descriptors, most.heap/mebibyte, now.heap/mebibyte, fate)
		if now.goroutines > most.goroutines+spareGoroutines || now.descriptors > most.descriptors+spareDescriptors || now.heap > most.heap+spareHeap {
			s.t.Errorf("%s on %s has crept up; its profiles are beside its log", now.name, now.machine)
		}
	}
}

// profileTotal adds up the last value of each sample in a pprof file: the goroutines, or the bytes in use.
func profileTotal(path string) (total int, err error) {
	const samplesField, valuesField = 2, 2
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	if err != nil {
		return 0, err
	}
	profile, err := io.ReadAll(unzipped)
	if err != nil {
		return 0, err
	}
	for sample := range protobufField(profile, samplesField) {
		var last uint64
		for values := range protobufField(sample, valuesField) {
			for length := 0; len(values) > 0; values = values[length:] {
				last, length = byteorder.Uvarint(values)
			}
		}
		total += int(last)
	}
	return total, nil
}

// protobufField yields the bytes of each occurrence of a field. Profiles have only varints and counted bytes.
func protobufField(message []byte, field uint64) iter.Seq[[]byte] {
	const countedBytes = 2
	return func(yield func([]byte) bool) {
		for len(message) > 0 {
			key, start := byteorder.Uvarint(message)
			value, length := byteorder.Uvarint(message[start:])
			if key&7 == countedBytes {
				start, length = start+length, int(value)
			}
			if key>>3 == field && !yield(message[start:start+length]) {
				return
			}
			message = message[start+length:]
		}
	}
}
