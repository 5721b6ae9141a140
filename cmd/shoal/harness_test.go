package main

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"shoal/fs/mount"
)

// The tests in this package use the built binary as a user would, with real processes and real mounts.

// patience bounds every wait. It is far beyond what any step needs, even on a busy machine.
const patience = time.Minute

var binary string

var full = flag.Bool("full", false, "run the longest tests at their full size, for which CI has no time")

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		os.Exit(playRole(role, m))
	}
	os.Exit(buildAndRun(m))
}

func buildAndRun(m *testing.M) int {
	dir, err := os.MkdirTemp("", "shoal-binary")
	if err == nil {
		defer os.RemoveAll(dir)
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		fmt.Println(err)
		return 1
	}
	binary = filepath.Join(dir, "shoal")
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", binary, ".").CombinedOutput(); err != nil {
		fmt.Printf("go build: %v\n%s", err, output)
		return 1
	}
	return m.Run()
}

// cluster is a state directory, whether or not anything runs in it.
type cluster struct {
	t *testing.T
	// scratch holds dir and whatever else the test makes.
	scratch, dir string
	binary       string
	// launcher, if set, is a command line that runs another, and env is added to the environment.
	launcher, env []string
}

// newCluster arranges that, however the test ends, nothing stays mounted or running.
func newCluster(t *testing.T) *cluster {
	scratch := t.TempDir()
	c := &cluster{t: t, scratch: scratch, dir: filepath.Join(scratch, "state"), binary: binary}
	t.Cleanup(func() {
		if t.Failed() {
			c.showLogs()
		}
		c.binary = binary
		c.try("down")
		c.expectNoCrash()
		for _, pid := range c.processes() {
			t.Errorf("process %d outlived `down`", pid)
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		for _, path := range c.mounts() {
			t.Errorf("the mount at %s outlived `down` (unmounting: %v)", path, mount.Unmount(path))
		}
	})
	return c
}

func startCluster(t *testing.T, flags ...string) *cluster {
	c := newCluster(t)
	c.up(flags...)
	return c
}

func (c *cluster) up(flags ...string) string {
	c.t.Helper()
	return c.run(append([]string{"up", "--detach"}, flags...)...)
}

// expectNoCrash finds what a restart by the supervisor would hide.
func (c *cluster) expectNoCrash() {
	const shownBytes = 4000
	for _, log := range c.logs() {
		text, _ := os.ReadFile(log)
		if at := regexp.MustCompile(`(?m)^(panic|fatal error): `).FindIndex(text); at != nil {
			c.t.Errorf("%s shows a crash:\n%s", filepath.Base(log), text[at[0]:min(len(text), at[0]+shownBytes)])
		}
	}
}

func (c *cluster) logs() []string {
	logs, _ := filepath.Glob(filepath.Join(c.dir, "logs", "*.log"))
	return logs
}

func (c *cluster) showLogs() {
	const tailLines = 25
	for _, report := range [][]string{{"daemon", "ls"}, {"status"}} {
		result := c.try(report...)
		c.t.Logf("%s:\n%s%s", report, result.stdout, result.stderr)
	}
	for _, log := range c.logs() {
		text, _ := os.ReadFile(log)
		lines := strings.SplitAfter(string(text), "\n")
		c.t.Logf("the end of %s:\n%s", filepath.Base(log), strings.Join(lines[max(0, len(lines)-tailLines):], ""))
	}
}

type result struct {
	stdout, stderr string
	status         int
}

func (c *cluster) command(ctx context.Context, args ...string) *exec.Cmd {
	line := slices.Concat(c.launcher, []string{c.binary}, args)
	command := exec.CommandContext(ctx, line[0], line[1:]...)
	command.Env = slices.Concat(os.Environ(), []string{"SHOAL_DIR=" + c.dir}, c.env)
	return command
}

func (c *cluster) feed(input io.Reader, args ...string) result {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr strings.Builder
	command := c.command(ctx, args...)
	command.Stdin, command.Stdout, command.Stderr = input, &stdout, &stderr
	began := time.Now()
	if err := command.Run(); command.ProcessState == nil {
		stderr.WriteString(err.Error())
	}
	if took := time.Since(began); took > 3*time.Second {
		c.t.Logf("shoal %.40q took %.1f s", args, took.Seconds())
	}
	return result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

func (c *cluster) try(args ...string) result { return c.feed(nil, args...) }

// run returns the output of a command that must succeed.
func (c *cluster) run(args ...string) string {
	c.t.Helper()
	result := c.try(args...)
	if result.status != 0 {
		c.t.Fatalf("shoal %q exited with %d:\n%s%s", args, result.status, result.stdout, result.stderr)
	}
	return result.stdout
}

// refuse runs a command that must fail with a status, mention something, and write no result.
func (c *cluster) refuse(status int, mention string, args ...string) {
	c.t.Helper()
	if result := c.try(args...); result.status != status || !strings.Contains(result.stderr, mention) || result.stdout != "" {
		c.t.Errorf("shoal %q gave %+v, want status %d and a mention of %q", args, result, status, mention)
	}
}

func decode[T any](c *cluster, args ...string) (value T) {
	c.t.Helper()
	output := c.run(append([]string{"-f", "json"}, args...)...)
	if err := json.Unmarshal([]byte(output), &value); err != nil {
		c.t.Fatalf("shoal %q: %v in\n%s", args, err, output)
	}
	return value
}

func (c *cluster) waitClean() {
	c.t.Helper()
	c.run("wait", "clean", "--timeout", (patience - 10*time.Second).String())
}

func (c *cluster) until(what string, condition func() bool) {
	c.t.Helper()
	// Most conditions run a command. Asking less often as a wait grows leaves the cores to the other tests.
	for began := time.Now(); !condition(); time.Sleep(20*time.Millisecond + min(time.Since(began)/5, 300*time.Millisecond)) {
		if time.Since(began) > patience {
			c.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// The reports below spell out the JSON that scripts rely on, apart from the types that produce it.

type daemonReport struct {
	Name, State, Path, Addr, Fault string
	PID                            int
}

type statusReport struct {
	Health struct {
		Status string
		Checks map[string]any
	}
	Leader      string   `json:"quorum_leader_name"`
	QuorumNames []string `json:"quorum_names"`
	OSDMap      struct {
		Epoch int
		Total int `json:"num_osds"`
		Up    int `json:"num_up_osds"`
		In    int `json:"num_in_osds"`
	}
	PGMap struct {
		Total  int `json:"num_pgs"`
		States []struct {
			Name  string `json:"state_name"`
			Count int
		} `json:"pgs_by_state"`
		BytesUsed int64 `json:"bytes_used"`
	}
}

type pgReport struct {
	PGID, State   string
	Up, Acting    []int
	ActingPrimary int   `json:"acting_primary"`
	BlockedBy     []int `json:"blocked_by"`
	Objects       int   `json:"num_objects"`
}

type mapReport struct {
	Epoch int
	Flags string
	OSDs  []struct {
		OSD, Up, In     int
		Weight          float64
		PrimaryAffinity float64 `json:"primary_affinity"`
		UpFrom          int     `json:"up_from"`
		LostAt          int     `json:"lost_at"`
	}
}

func (c *cluster) status() statusReport { c.t.Helper(); return decode[statusReport](c, "status") }
func (c *cluster) osdMap() mapReport    { c.t.Helper(); return decode[mapReport](c, "osd", "dump") }

func (c *cluster) pgs() []pgReport {
	c.t.Helper()
	return decode[struct {
		Stats []pgReport `json:"pg_stats"`
	}](c, "pg", "dump").Stats
}

func (c *cluster) daemon(name string) daemonReport {
	c.t.Helper()
	daemons := decode[[]daemonReport](c, "daemon", "ls")
	index := slices.IndexFunc(daemons, func(daemon daemonReport) bool { return daemon.Name == name })
	if index < 0 {
		c.t.Fatalf("there is no %s among %+v", name, daemons)
	}
	return daemons[index]
}

func osdName(id int) string { return "osd." + strconv.Itoa(id) }

// processes finds the processes that were started for this directory, which all have it as an argument.
func (c *cluster) processes() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		line, _ := os.ReadFile("/proc/" + entry.Name() + "/cmdline")
		if pid, err := strconv.Atoi(entry.Name()); err == nil && bytes.Contains(line, []byte("\x00--dir\x00"+c.dir+"\x00")) {
			pids = append(pids, pid)
		}
	}
	return pids
}

func (c *cluster) mounts() []string { return mountsUnder(c.scratch) }

func mountsUnder(dir string) (paths []string) {
	table, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(table)) {
		if path := strings.ReplaceAll(strings.Fields(line)[1], `\040`, " "); strings.HasPrefix(path, dir+"/") {
			paths = append(paths, path)
		}
	}
	return paths
}

func (c *cluster) expectNothingLeft() {
	c.t.Helper()
	if pids, mounts := c.processes(), c.mounts(); pids != nil || mounts != nil {
		c.t.Fatalf("the processes %v and the mounts %q are left", pids, mounts)
	}
}

// killEverything freezes every process first, so that none reacts to the death of another.
func (c *cluster) killEverything() {
	c.t.Helper()
	pids := c.processes()
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		for _, pid := range pids {
			_ = syscall.Kill(pid, signal)
		}
	}
	c.until("every process is dead", func() bool { return c.processes() == nil })
}

// file returns a path in the trial pool, on the default mount.
func (c *cluster) file(name string) string { return filepath.Join(c.dir, "mnt", "data", name) }

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) write(path, content string) {
	c.t.Helper()
	c.must(os.WriteFile(path, []byte(content), 0o644))
}

func (c *cluster) expectFile(path, content string) {
	c.t.Helper()
	if read, err := os.ReadFile(path); err != nil || string(read) != content {
		c.t.Fatalf("%s holds %d bytes, %.40q (%v), want %d, %.40q", path, len(read), read, err, len(content), content)
	}
}

func (c *cluster) put(pool, name, content string) {
	c.t.Helper()
	if result := c.feed(strings.NewReader(content), "object", "put", pool, name, "-"); result.status != 0 {
		c.t.Fatalf("putting %q: %+v", name, result)
	}
}

func (c *cluster) expectObject(pool, name, content string) {
	c.t.Helper()
	if read := c.run("object", "get", pool, name, "-"); read != content {
		c.t.Fatalf("%q holds %d bytes, %.40q, want %d, %.40q", name, len(read), read, len(content), content)
	}
}

func (c *cluster) expectText(text string, mentions ...string) {
	c.t.Helper()
	for _, mention := range mentions {
		if !strings.Contains(text, mention) {
			c.t.Errorf("%q is missing from:\n%s", mention, text)
		}
	}
}
