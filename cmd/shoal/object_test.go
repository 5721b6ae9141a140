package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/bench"
)

func TestObjectTools(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--no-mount", "--mons", "1")
	c.share("ranges", checkObjectRanges)
	c.share("cp", checkObjectCopy)
	c.share("watch", checkObjectWatch)
	c.share("bench", checkBench)
	c.share("hung", checkHungReplica)
}

func (c *cluster) pipe(input string, args ...string) {
	c.t.Helper()
	if result := c.feed(strings.NewReader(input), args...); result.status != 0 {
		c.t.Fatalf("shoal %q: %+v", args, result)
	}
}

func (c *cluster) expectOutput(want string, args ...string) {
	c.t.Helper()
	if got := c.run(args...); got != want {
		c.t.Errorf("shoal %q wrote %d bytes, %.80q, want %d, %.80q", args, len(got), got, len(want), want)
	}
}

func checkObjectRanges(c *cluster) {
	c.run("object", "create", "data", "edited")
	c.refuse(exitFailure, "already", "object", "create", "data", "edited")
	c.pipe("0123", "object", "append", "data", "edited", "-")
	c.pipe("456789", "object", "append", "data", "edited", "-")
	c.pipe("ab", "object", "put", "data", "edited", "-", "--offset", "0")
	c.run("object", "zero", "data", "edited", "4", "2")
	c.run("object", "truncate", "data", "edited", "8")
	c.expectObject("data", "edited", "ab23\x00\x0067")
	c.expectOutput("23", "object", "get", "data", "edited", "-", "--offset", "2", "--length", "2")
	c.expectOutput("", "object", "get", "data", "edited", "-", "--offset", "2G")
	c.refuse(exitUsage, "at most 1.0 GiB", "object", "truncate", "data", "edited", "2G")
	c.refuse(exitFailure, "no object", "object", "truncate", "data", "absent", "1")
	c.refuse(exitFailure, "nothing was stored", "object", "put", "data", "edited", "object_test.go", "--offset", "1G")

	long := strings.Repeat("0123456", chunkSize/7+10)
	c.pipe(long, "object", "append", "data", "edited", "-")
	c.expectOutput(long[:len(long)-1], "object", "get", "data", "edited", "-", "--offset", "8", "--length", fmt.Sprint(len(long)-1))

	for _, key := range []string{"a", "b1", "b2", "c"} {
		c.run("object", "omap", "set", "data", "edited", key, key+"\n")
	}
	c.expectOutput("b1\t\"b1\\n\"\nb2\t\"b2\\n\"\n", "object", "omap", "ls", "data", "edited", "--prefix", "b", "--values")
	c.run("object", "omap", "clear", "data", "edited")
	c.expectOutput("", "object", "omap", "ls", "data", "edited")

	c.run("object", "create", "data", "other", "-N", "scratch")
	c.expectText(c.run("object", "ls", "data", "--all"), "scratch\tother\n", "\"\"\tedited\n")
	c.refuse(exitFailure, "--yes", "object", "purge", "data", "-N", "scratch")
	c.expectOutput("removed 1 object\n", "object", "purge", "data", "-N", "scratch", "--yes")
	c.expectOutput("\"\"\tedited\n", "object", "ls", "data", "--all")
}

func checkObjectCopy(c *cluster) {
	const keys = object.MaxSteps + 10
	ctx, _, pool := c.connect()
	ops := []*object.Op{
		object.NewOp().Write(3, []byte(strings.Repeat("x", chunkSize))),
		object.NewOp().Write(2*chunkSize+4096, []byte("tail")).Truncate(3*chunkSize+1).SetKey(object.Attrs, "a", []byte("1")),
		object.NewOp(), object.NewOp(),
	}
	for key := range keys {
		ops[2+key%2].SetKey(object.Omap, fmt.Sprint(key), []byte("value"))
	}
	for _, op := range ops {
		_, err := pool.Do(ctx, object.Named("source"), op)
		c.must(err)
	}
	c.run("object", "omap", "set", "data", "copy", "stale", "key")
	c.refuse(exitFailure, "no object", "object", "cp", "data", "absent", "copy")
	c.expectOutput("stale\n", "object", "omap", "ls", "data", "copy")
	c.refuse(exitUsage, "another name", "object", "cp", "data", "source", "--target-pool", "data")
	c.run("object", "cp", "data", "source", "copy")
	c.expectObject("data", "copy", c.run("object", "get", "data", "source", "-"))
	for _, report := range [][]string{{"extents"}, {"omap", "ls", "--values"}, {"xattr", "ls", "--values"}} {
		of := func(name string) []string { return slices.Concat([]string{"object"}, report, []string{"data", name}) }
		c.expectOutput(c.run(of("source")...), of("copy")...)
	}
}

func checkObjectWatch(c *cluster) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	watch := c.command(ctx, "object", "watch", "data", "bell", "--reply", "heard")
	output, err := watch.StdoutPipe()
	c.must(err)
	c.must(watch.Start())
	c.until("the watch is listed", func() bool { return len(decode[[]any](c, "object", "watchers", "data", "bell")) == 1 })
	c.expectText(c.run("object", "notify", "data", "bell", "ring\x1b", "--timeout", "50"), "(admin) answered heard")
	line, _ := bufio.NewReader(output).ReadString('\n')
	c.expectText(line, `: "ring\x1b"`)

	c.must(watch.Process.Signal(syscall.SIGSTOP))
	c.until("the frozen watcher is named", func() bool {
		result := c.try("object", "notify", "data", "bell", "ring", "--timeout", "0.01")
		return result.status == exitFailure && strings.Contains(result.stdout, "has not answered")
	})
	c.must(watch.Process.Signal(syscall.SIGCONT))
	c.must(watch.Process.Signal(os.Interrupt))
	c.must(watch.Wait())
}

func checkBench(c *cluster) {
	type figures struct {
		Writes    int `json:"total_writes_made"`
		Reads     int `json:"total_reads_made"`
		Bandwidth float64
	}
	left := func() []string { return strings.Fields(c.run("object", "ls", "data", "-N", bench.Namespace)) }
	for _, mode := range []string{"write", "rand"} {
		if got := decode[figures](c, "bench", "data", "0.2", mode, "-b", "5000"); got.Writes+got.Reads == 0 || got.Bandwidth <= 0 || len(left()) > 0 {
			c.t.Errorf("%s gave %+v and left %q", mode, got, left())
		}
	}
	c.run("bench", "data", "0.1", "write", "-b", "1", "--no-cleanup")
	written := decode[figures](c, "bench", "data", "0.2", "write", "-b", "64k", "--no-cleanup").Writes
	names := slices.DeleteFunc(left(), func(word string) bool { return !strings.Contains(word, ".") })
	if read := decode[figures](c, "bench", "data", "50", "seq").Reads; read != written || len(names) != written {
		c.t.Fatalf("%d objects were written, %d kept and %d read", written, len(names), read)
	}
	c.run("object", "zero", "data", names[0], "5000", "8", "-N", bench.Namespace)
	c.refuse(exitFailure, "does not hold what was written", "bench", "data", "50", "seq")
	c.refuse(exitUsage, "write, seq or rand", "bench", "data", "1", "read")
	c.refuse(exitUsage, "lower -t to 64", "bench", "data", "1", "write", "-b", "8M", "-t", "65")
}

// freeze returns once every thread of a process has stopped, which is some time after the signal.
func (c *cluster) freeze(pid int) {
	c.t.Helper()
	c.must(syscall.Kill(pid, syscall.SIGSTOP))
	c.until("the process is frozen", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
		return !slices.ContainsFunc(threads, func(path string) bool {
			status, err := os.ReadFile(path)
			return err == nil && !strings.Contains(string(status), "State:\tT")
		})
	})
}

// Writes that wait for a frozen replica are listed and reported, and do not starve their primary's other PGs.
func checkHungReplica(c *cluster) {
	const hung, primary, writes = 1, 0, 16
	type listing struct {
		Ops []struct {
			Description string
			WaitsFor    string `json:"waits_for"`
		}
	}
	c.run("osd", "set", "nodown")
	c.run("config", "set", "global", "osd_op_complaint_time", "1")
	ctx, connection, pool := c.connect()
	names := map[bool][]object.Name{}
	for index := 0; len(names[true]) <= writes || len(names[false]) == 0; index++ {
		name := object.Named(fmt.Sprint(index))
		place := connection.Map().Place(connection.Map().Pool(pool.ID()).PGOf(osdmap.HashObject("", name.Name)))
		if stuck := slices.Contains(place.Acting, hung); place.Primary == primary {
			names[stuck] = append(names[stuck], name)
		}
	}
	replica := c.daemon(osdName(hung)).PID
	// Together they are more than the OSD has room for.
	data := make([]byte, 4<<20)
	doomed := names[true][writes]
	_, err := pool.Do(ctx, doomed, object.NewOp().Create())
	c.must(err)
	resume := func() { _ = syscall.Kill(replica, syscall.SIGCONT) }
	defer resume()
	c.freeze(replica)
	// An append may wait for a promise of room first, by the age of the primary's figures. A delete needs none.
	removal := pool.Start(ctx, doomed, object.NewOp().Delete())
	var calls []*client.Call
	for _, name := range names[true][:writes] {
		calls = append(calls, pool.Start(ctx, name, object.NewOp().Append(data)))
	}
	_, err = pool.Do(ctx, names[false][0], object.NewOp().Write(0, data))
	c.must(err)

	var slow string
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the slow requests were %s", slow)
		}
	}()
	c.until("the slow requests are listed with what they wait for", func() bool {
		slow = fmt.Sprint(decode[listing](c, "osd", "ops", osdName(primary), "--slow").Ops)
		return strings.Contains(slow, "append 0~4194304") && strings.Contains(slow, "{delete "+osdName(hung)+" to sync}")
	})
	c.until("health says so", func() bool { return c.status().Health.Checks["SLOW_OPS"] != nil })
	resume()
	_, err = removal.Wait(ctx)
	c.must(err)
	for _, call := range calls {
		result, err := call.Wait(ctx)
		if c.must(err); result.Size != int64(len(data)) {
			c.t.Errorf("one append of %d bytes left %d", len(data), result.Size)
		}
	}
	c.expectText(c.run("osd", "ops", osdName(primary)), ": 0 in flight")
	c.refuse(exitFailure, "does not exist", "osd", "ops", "9")
}
