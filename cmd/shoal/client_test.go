package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/object"
)

// connect opens the trial pool with the Go client, as docs/client.md describes.
func (c *cluster) connect() (context.Context, *client.Client, *client.Pool) {
	c.t.Helper()
	// The context lasts through many of the test's waits.
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	c.t.Cleanup(cancel)
	credential, err := auth.LoadCredential(filepath.Join(c.dir, "keys", "admin.key"))
	c.must(err)
	connection, err := client.Connect(ctx, client.Config{Monitors: []string{c.daemon("mon.a").Addr}, Credential: credential})
	c.must(err)
	c.t.Cleanup(connection.Close)
	pool, err := connection.Pool(ctx, "data")
	c.must(err)
	return ctx, connection, pool
}

func TestPipelinedAppendsHappenOnceAndInOrderAcrossKills(t *testing.T) {
	const objects, rounds = 16, 300
	c := startCluster(t, "--no-mount")
	ctx, _, pool := c.connect()
	pids := []int{c.daemon("osd.0").PID, c.daemon("osd.1").PID}
	var calls []*client.Call
	var want strings.Builder
	for round := range rounds {
		line := fmt.Sprintln(round)
		want.WriteString(line)
		for index := range objects {
			calls = append(calls, pool.Start(ctx, object.Named(fmt.Sprint(index)), object.NewOp().Append([]byte(line))))
		}
		if round%100 == 99 && len(pids) > 0 {
			<-calls[len(calls)-50*objects].Done()
			c.must(syscall.Kill(pids[0], syscall.SIGKILL))
			pids = pids[1:]
		}
	}
	for _, call := range calls {
		_, err := call.Wait(ctx)
		c.must(err)
	}
	c.waitClean()
	for index := range objects {
		c.expectObject("data", fmt.Sprint(index), want.String())
	}
}

func TestObjectSteps(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--no-mount", "--mons", "1")
	ctx, connection, pool := c.connect()
	name := object.Name{Namespace: "\xff", Name: "a\x00b"}
	do := func(op *object.Op, want error) *object.Result {
		t.Helper()
		result, err := pool.Do(ctx, name, op)
		if !errors.Is(err, want) {
			t.Fatalf("%+v gave %v, want %v", op.Steps(), err, want)
		}
		return result
	}
	do(object.NewOp().Stat(), object.ErrNotFound)
	do(object.NewOp().Delete(), nil)
	first := do(object.NewOp().IfAbsent().IfNoKeys(object.Omap).Write(8192, []byte("tail")).
		SetKey(object.Omap, "", nil).SetKey(object.Omap, "b", []byte("2")).RaiseKey(object.Omap, "b", []byte("1")), nil)

	refused := do(object.NewOp().GetKey(object.Omap, "b").IfVersion(first.Version).IfKeyAtMost(object.Omap, "b", []byte("1")).Delete(), object.ErrGuard)
	if refused.Failed != 2 || string(refused.Output(0).Value) != "2" || refused.Version != first.Version {
		t.Errorf("the failed guard gave %+v", refused)
	}
	read := do(object.NewOp().Read(8190, 100).Read(9000, 1).Extents(0, 1<<20).ListKeys(object.Omap, "", 1).Read(8194, 1), nil)
	if string(read.Output(0).Data) != "\x00\x00tail" || read.Output(1).Data != nil || string(read.Output(4).Data) != "i" ||
		!slices.Equal(read.Output(2).Ranges, []object.Range{{Offset: 8192, Length: 4}}) || len(read.Output(3).Pairs) != 1 || !read.Output(3).More {
		t.Errorf("the reads gave %+v", read.Outputs)
	}
	swap := do(object.NewOp().Read(8192, 4).Truncate(1).Append([]byte("x")), nil)
	if string(swap.Output(0).Data) != "tail" || swap.Output(2).Offset != 1 || swap.Size != 2 {
		t.Errorf("the read and change gave %+v", swap)
	}

	largest := bytes.Repeat([]byte("12345678"), object.MaxData/8)
	do(object.NewOp().Write(object.MaxSize-object.MaxData, largest), nil)
	do(object.NewOp().SetKey(object.Attrs, "lost", nil).Append([]byte("x")), object.ErrTooLarge)
	if last := do(object.NewOp().Read(object.MaxSize-object.MaxData, object.MaxData).GetKey(object.Attrs, "lost"), nil); !bytes.Equal(last.Output(0).Data, largest) || last.Output(1).Found {
		t.Error("the largest write did not read back, or a refused operation left a key")
	}

	c.run("osd", "set", "pause")
	c.must(connection.Refresh(ctx))
	brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	defer cancel()
	if _, err := pool.Do(brief, name, object.NewOp().Stat()); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a read of a paused cluster gave %v", err)
	}
	waiting := pool.Start(ctx, name, object.NewOp().Stat())
	connection.Close()
	if _, err := waiting.Wait(ctx); !errors.Is(err, client.ErrClosed) {
		t.Errorf("closing the client gave %v", err)
	}
}
