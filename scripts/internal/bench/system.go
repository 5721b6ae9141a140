package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// system is something that stores files. Its methods panic with an abort when anything fails.
type system interface {
	// start returns once the system is mounted and healthy.
	start()
	// stop ends whatever start began, even if that failed, and removes it.
	stop() error
	// files is the directory in which to work.
	files() string
}

// daemons is a system with processes of its own.
type daemons interface {
	// processes returns their ids: those that keep the data, and the others.
	processes() (stores, others []int)
}

// objectStore is a system with pools, OSDs and volumes.
type objectStore interface {
	daemons
	// admin runs a command that both systems spell alike, such as "osd out 0".
	admin(args ...string) []byte
	// benchObjects returns operations a second, with 16 in flight. Reads use what the last writes left.
	benchObjects(pool, mode string, size int) float64
	// makePool makes an empty pool, with 3 copies or as erasure 2+2.
	makePool(name string, erasure bool)
	// export serves a new volume, and returns its NBD URI.
	export(bytes int) string
	// restartOSD runs osd.0 again after it was killed.
	restartOSD()
	waitClean()
}

type abort struct{ error }

func check(err error) {
	if err != nil {
		panic(abort{err})
	}
}

// using turns an abort into an error, and stops the system however the work ends.
func using(s system, work func()) (err error) {
	defer func() {
		cause := recover()
		err = s.stop()
		if failure, expected := cause.(abort); expected {
			err = errors.Join(failure.error, err)
		} else if cause != nil {
			panic(cause)
		}
	}()
	work()
	return nil
}

// commandPatience bounds every program, so that a mount that hangs ends the benchmark.
const commandPatience = 30 * time.Minute

// execute returns a program's output.
func (s settings) execute(args ...string) []byte {
	ctx, cancel := context.WithTimeout(s.ctx, commandPatience)
	defer cancel()
	var complaint strings.Builder
	command := exec.CommandContext(ctx, args[0], args[1:]...)
	// A daemon that detaches may keep the pipes.
	command.Stderr, command.WaitDelay = &complaint, 100*time.Millisecond
	output, err := command.Output()
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		check(fmt.Errorf("%s: %w: %s%.500s", strings.Join(args, " "), err, &complaint, output))
	}
	return output
}

func (s settings) sleep(duration time.Duration) {
	select {
	case <-s.ctx.Done():
		check(s.ctx.Err())
	case <-time.After(duration):
	}
}

func (s settings) until(what string, condition func() bool) {
	for deadline := time.Now().Add(commandPatience); !condition(); s.sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			check(fmt.Errorf("gave up waiting until %s", what))
		}
	}
}

// disk is the local file system, with one copy: the limit for all the others.
type disk string

func newDisk(s *settings) system { return disk(filepath.Join(s.work, "disk")) }

func (d disk) start()        { check(os.Mkdir(string(d), 0o755)) }
func (d disk) stop() error   { return os.RemoveAll(string(d)) }
func (d disk) files() string { return string(d) }
