package nbd

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"shoal/cluster/object"
	"shoal/fs"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
	"shoal/fs/volume"
)

func has(steps []object.Step, kind object.StepKind) bool {
	return slices.ContainsFunc(steps, func(step object.Step) bool { return step.Kind == kind })
}

func touchesLocks(steps []object.Step) bool {
	return slices.ContainsFunc(steps, func(step object.Step) bool { return step.Key == format.KeyLocks })
}

func TestAVolumeThatWasRemovedDuringTheWaitIsNotServed(t *testing.T) {
	cluster := memstore.New("data")
	g, other := startGateway(t, cluster), startGateway(t, cluster)
	v := other.create("data/disk", 1000)
	holder, err := v.Open(t.Context(), volume.OpenOptions{})
	must(t, err)
	top, err := other.files.FindPool(t.Context(), "data")
	must(t, err)
	remove := sync.OnceValue(func() error {
		return errors.Join(other.files.Unlink(t.Context(), top, "disk"), holder.Close(t.Context()))
	})
	waiting := make(chan struct{})
	note := sync.OnceFunc(func() { close(waiting) })
	g.store.SetHook(func(_ object.Name, steps []object.Step) error {
		if touchesLocks(steps) {
			note()
		}
		return nil
	})
	go func() { <-waiting; _ = remove() }()
	if kind, replies := g.dial().option(optionGo, "data/disk", uint16(0)); kind == replyAck {
		t.Errorf("a file with no name is served, and its writes would go with it: %q", replies)
	}
	must(t, remove())
}

func TestANewClientDoesNotInheritALostLock(t *testing.T) {
	cluster := memstore.New("data")
	first, second := startGateway(t, cluster), startGateway(t, cluster)
	first.create("data/disk", 8<<20)
	idle := first.open("data/disk", true)
	first.store.EndSession()
	between := second.open("data/disk", true)
	between.write(5<<20, "two")
	between.ask(commandDisconnect, 0, 0, 0, nil)
	between.expectHangUp()
	first.open("data/disk", true).expectBytes(5<<20, "two")
	idle.ask(commandWrite, 0, 5<<20, 3, []byte("old"))
	idle.expectHangUp()
}

func TestLosingSessionAfterSessionIsNoDiskError(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	g.create("data/disk", 8<<20)
	c := g.open("data/disk", true)
	c.write(0, "kept")
	g.store.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) && touchesLocks(steps) {
			g.store.Fence()
		}
		return nil
	})
	g.store.EndSession()
	c.ask(commandWrite, 0, 0, 4, []byte("lost"))
	c.expectHangUp()
	g.store.SetHook(nil)
	g.open("data/disk", true).expectBytes(0, "kept")
}

func TestAVolumeThatWaitsLeavesMemoryForOthers(t *testing.T) {
	g := startGateway(t, memstore.New("data"))
	g.create("data/stuck", connectionMemory)
	g.create("data/fine", 1000)
	var clients []*client
	for range serverMemory / connectionMemory {
		clients = append(clients, g.open("data/stuck", true))
	}
	clients[0].write(maxPiece, "text")
	fine := g.open("data/fine", true)
	fine.write(0, "text")
	var waiting atomic.Int64
	release := make(chan struct{})
	defer close(release)
	g.store.SetHook(func(name object.Name, steps []object.Step) error {
		if has(steps, object.StepRead) && strings.HasSuffix(name.Name, ".1") {
			waiting.Add(1)
			<-release
		}
		return nil
	})
	for _, c := range clients {
		for range connectionMemory / maxPiece {
			c.ask(commandRead, 0, maxPiece, maxPiece, nil)
		}
		c.expect(0, commandFlush, 0, 0, 0, nil)
	}
	for waiting.Load() == 0 {
		time.Sleep(time.Millisecond)
	}
	must(t, fine.SetDeadline(time.Now().Add(30*time.Second)))
	for range 100 {
		fine.expectBytes(0, "text")
	}
}

func TestAStrangerCannotStretchTheHandshake(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		s := &server{Config: Config{Logger: slog.New(slog.DiscardHandler)}, needsTLS: true}
		go s.serve(t.Context(), far)
		c := &client{t: t, Conn: near}
		c.get(18)
		c.put(uint32(3), bytes.Repeat(pack(uint64(magicOption), uint32(optionList), ""), 10))
		time.Sleep(handshakePatience + time.Second)
		if count, err := near.Read(make([]byte, 1000)); err == nil {
			t.Errorf("a client that did not read is still served, with %d bytes", count)
		}
		near.Close()
	})
}

func TestAVolumeKnowsItsPool(t *testing.T) {
	cluster := memstore.New("other", "data")
	g := startGateway(t, cluster)
	g.create("data/disk", 1000)
	cluster.MakeSnapshot(2, "then")
	for _, name := range []string{"data/disk", "data/" + fs.SnapshotDirectory + "/then/disk"} {
		if v, err := volume.Find(t.Context(), g.files, name); err != nil || v.Pool != 2 {
			t.Errorf("%s is in pool %d: %v", name, v.Pool, err)
		}
	}
}

func TestAVolumeThatLosesItsNameWorksUntilItIsClosed(t *testing.T) {
	cluster, ctx := memstore.New("data"), t.Context()
	holder, other := startGateway(t, cluster), startGateway(t, cluster)
	v := holder.create("data/v", 1<<20)
	disk, err := v.Open(ctx, volume.OpenOptions{})
	must(t, err)
	top, err := other.files.FindPool(ctx, "data")
	must(t, err)
	must(t, other.files.Unlink(ctx, top, "v"))
	must(t, disk.Write(ctx, []byte("kept"), 0))
	data, err := disk.Read(ctx, 0, 4)
	must(t, err)
	if got := string(data.Parts[0]); got != "kept" {
		t.Errorf("it reads %q", got)
	}
	data.Release()
	must(t, disk.Close(ctx))
	for deadline := time.Now().Add(time.Minute); !errors.Is(err, fs.ErrStale); time.Sleep(10 * time.Millisecond) {
		if _, err = holder.files.Stat(ctx, v.ID); time.Now().After(deadline) {
			t.Fatalf("the file was never deleted (%v)", err)
		}
	}
}
