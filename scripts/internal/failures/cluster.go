package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// cluster is a running trial cluster. Its methods panic with an abort when anything fails.
type cluster struct {
	ctx         context.Context
	binary, dir string
}

type abort struct{ error }

func check(err error) {
	if err != nil {
		panic(abort{err})
	}
}

func onNewCluster(ctx context.Context, work string, use func(*cluster)) (err error) {
	c := &cluster{ctx: ctx, binary: filepath.Join(work, "shoal"), dir: filepath.Join(work, "cluster")}
	defer func() {
		cause := recover()
		if down := exec.Command(c.binary, "--dir", c.dir, "down").Run(); down != nil {
			err = fmt.Errorf("shoal down: %w", down)
		} else {
			err = os.RemoveAll(c.dir)
		}
		if failure, expected := cause.(abort); expected {
			err = errors.Join(failure.error, err)
		} else if cause != nil {
			panic(cause)
		}
	}()
	c.shoal("up", "--detach")
	c.waitClean()
	use(c)
	return nil
}

func (c *cluster) shoal(args ...string) []byte {
	var complaint strings.Builder
	command := exec.CommandContext(c.ctx, c.binary, append([]string{"--dir", c.dir}, args...)...)
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		check(fmt.Errorf("shoal %s: %w: %s", strings.Join(args, " "), err, &complaint))
	}
	return output
}

func (c *cluster) report(into any, args ...string) {
	check(json.Unmarshal(c.shoal(append(args, "-f", "json")...), into))
}

func (c *cluster) waitClean() { c.shoal("wait", "clean", "--timeout", "15m") }

func (c *cluster) sleep(duration time.Duration) {
	select {
	case <-c.ctx.Done():
		check(c.ctx.Err())
	case <-time.After(duration):
	}
}

func (c *cluster) pid(name string) int {
	var daemons []struct {
		Name string
		PID  int
	}
	c.report(&daemons, "daemon", "ls")
	for _, daemon := range daemons {
		if daemon.Name == name && daemon.PID > 0 {
			return daemon.PID
		}
	}
	panic(abort{fmt.Errorf("%s is not running", name)})
}

type osdMap struct {
	Epoch int
	OSDs  []struct {
		Up     int
		UpFrom int `json:"up_from"`
	}
}

func (c *cluster) osdMap() (m osdMap) {
	c.report(&m, "osd", "dump")
	return m
}

// bytesOn returns the size of the objects of the PGs that an OSD serves.
func (c *cluster) bytesOn(osd int) (bytes int64) {
	var dump struct {
		Stats []struct {
			Acting []int
			Bytes  int64 `json:"num_bytes"`
		} `json:"pg_stats"`
	}
	c.report(&dump, "pg", "dump")
	for _, pg := range dump.Stats {
		for _, member := range pg.Acting {
			if member == osd {
				bytes += pg.Bytes
			}
		}
	}
	return bytes
}

// bytesRead returns all that a daemon has read since it started, from sockets and files alike.
func (c *cluster) bytesRead(name string) (bytes int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", c.pid(name)))
	check(err)
	_, err = fmt.Sscanf(string(text), "rchar: %d", &bytes)
	check(err)
	return bytes
}
