package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	mib         = 1 << 20
	objectBytes = 4 * mib
)

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data) // It never fails.
	return data
}

// writeEach writes a block at the start of each of a file's first objects.
func writeEach(on system, name string, objects, blockBytes int) {
	file, err := os.OpenFile(filepath.Join(on.files(), name), os.O_RDWR|os.O_CREATE, 0o644)
	check(err)
	defer file.Close()
	block := randomBytes(blockBytes)
	for index := range objects {
		_, err := file.WriteAt(block, int64(index)*objectBytes)
		check(err)
	}
	check(file.Sync())
}

// load is some jobs that each write a block to the objects of a file in turn, and sync it.
type load struct {
	jobs, objects, blockBytes int
}

var (
	probe       = load{jobs: 1, objects: 64, blockBytes: 4096}
	smallWrites = load{jobs: 16, objects: 4, blockBytes: 4096}
	largeWrites = load{jobs: 4, objects: 4, blockBytes: objectBytes}
)

// during runs the load for as long as meanwhile takes. It returns the writes a second, and the longest one.
func (l load) during(ctx context.Context, on system, meanwhile func()) (rate float64, longest time.Duration) {
	for job := range l.jobs {
		writeEach(on, l.name(job), l.objects, l.blockBytes)
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var jobs errgroup.Group
	var writes atomic.Int64
	waits := make([]time.Duration, l.jobs)
	for job := range l.jobs {
		jobs.Go(func() error { return l.work(ctx, filepath.Join(on.files(), l.name(job)), &writes, &waits[job]) })
	}
	took := timed(meanwhile)
	rate = float64(writes.Load()) / took.Seconds()
	stop()
	check(jobs.Wait())
	for _, wait := range waits {
		longest = max(longest, wait)
	}
	return rate, longest
}

func (l load) name(job int) string { return fmt.Sprintf("load-%d-%d-%d", l.objects, l.blockBytes, job) }

func (l load) work(ctx context.Context, path string, writes *atomic.Int64, longest *time.Duration) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	block := randomBytes(l.blockBytes)
	for turn := 0; ctx.Err() == nil; turn++ {
		began := time.Now()
		if _, err := file.WriteAt(block, int64(turn%l.objects)*objectBytes); err != nil {
			return err
		}
		if err := syscall.Fdatasync(int(file.Fd())); err != nil {
			return err
		}
		*longest = max(*longest, time.Since(began))
		writes.Add(1)
	}
	return nil
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}
