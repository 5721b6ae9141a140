package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// cluster is a trial cluster of Shoal.
type cluster struct {
	settings
	binary, dir string
}

func newCluster(s settings) *cluster {
	return &cluster{settings: s, binary: filepath.Join(s.work, "shoal"), dir: filepath.Join(s.work, "cluster")}
}

func (c *cluster) start() {
	c.shoal("up", "--detach")
	c.waitClean()
}

func (c *cluster) stop() error {
	if output, err := exec.Command(c.binary, "--dir", c.dir, "down").CombinedOutput(); err != nil {
		return fmt.Errorf("shoal down: %w: %s", err, output)
	}
	return os.RemoveAll(c.dir)
}

func (c *cluster) files() string { return filepath.Join(c.dir, "mnt", "data") }

func (c *cluster) shoal(args ...string) []byte {
	return c.execute(append([]string{c.binary, "--dir", c.dir}, args...)...)
}

func (c *cluster) admin(args ...string) []byte { return c.shoal(args...) }

func (c *cluster) makePool(name string, erasure bool) {
	args := []string{"osd", "pool", "create", name, "64"}
	if erasure {
		args = append(args, "--erasure", "2+2")
	}
	c.shoal(args...)
	c.waitClean()
}

func (c *cluster) benchObjects(pool, mode string, size int) float64 {
	var result struct {
		Rate float64 `json:"average_iops"`
	}
	c.report(&result, "bench", pool, fmt.Sprint(loadSeconds), mode, "-b", fmt.Sprint(size), "--no-cleanup")
	return result.Rate
}

func (c *cluster) export(bytes int) string {
	socket := filepath.Join(c.work, "nbd")
	c.shoal("down")
	c.shoal("up", "--detach", "--nbd", socket)
	c.shoal("volume", "create", "data/volume", fmt.Sprint(bytes))
	c.waitClean()
	return "nbd+unix:///data/volume?socket=" + socket
}

// restartOSD has nothing to do: the supervisor restarts what dies.
func (c *cluster) restartOSD() {}

func (c *cluster) report(into any, args ...string) {
	check(json.Unmarshal(c.shoal(append(args, "-f", "json")...), into))
}

func (c *cluster) waitClean() { c.shoal("wait", "clean", "--timeout", "15m") }

type daemon struct {
	Name string
	PID  int
}

func (c *cluster) daemons() (running []daemon) {
	c.report(&running, "daemon", "ls")
	return slices.DeleteFunc(running, func(d daemon) bool { return d.PID == 0 })
}

func (c *cluster) processes() (stores, others []int) {
	for _, d := range c.daemons() {
		if strings.HasPrefix(d.Name, "osd.") {
			stores = append(stores, d.PID)
		} else {
			others = append(others, d.PID)
		}
	}
	return stores, append(others, int(processStatus(stores[0], "PPid")))
}

func (c *cluster) pid(name string) int {
	for _, d := range c.daemons() {
		if d.Name == name {
			return d.PID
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

func readOSDMap(from objectStore) (m osdMap) {
	check(json.Unmarshal(from.admin("osd", "dump", "-f", "json"), &m))
	return m
}

// bytesOn returns the size of the objects of the PGs that an OSD serves.
func bytesOn(store objectStore, osd int) (bytes int64) {
	var dump struct {
		Stats []struct {
			Acting []int
			// Ceph has the bytes one level down.
			Bytes int64 `json:"num_bytes"`
			Sum   struct {
				Bytes int64 `json:"num_bytes"`
			} `json:"stat_sum"`
		} `json:"pg_stats"`
	}
	check(json.Unmarshal(store.admin("pg", "ls", "-f", "json"), &dump))
	for _, pg := range dump.Stats {
		for _, member := range pg.Acting {
			if member == osd {
				bytes += max(pg.Bytes, pg.Sum.Bytes)
			}
		}
	}
	return bytes
}

// bytesRead returns all that a daemon has read since it started, from sockets and files alike, but for asynchronous reads of segments.
func (c *cluster) bytesRead(name string) (bytes int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", c.pid(name)))
	check(err)
	_, err = fmt.Sscanf(string(text), "rchar: %d", &bytes)
	check(err)
	return bytes
}
