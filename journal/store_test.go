package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"golang.org/x/sys/unix"
)

func TestLabelAndLock(t *testing.T) {
	dir, opts := t.TempDir(), Options{Logger: quiet}
	_, err := Open(dir, opts)
	wantError(t, err, ErrUnformatted)
	if names, err := vfs.Default.List(dir); err != nil || len(names) > 0 {
		t.Fatalf("Open left %v, %v", names, err)
	}
	s := create(t, dir, opts)
	if identity, err := Identity(dir, opts); err != nil || string(identity) != "identity" {
		t.Fatalf("identity is %q, %v", identity, err)
	}
	if usage := s.Usage(); usage.Used > 64<<10 || usage.Free == 0 || usage.Total < usage.Free {
		t.Fatalf("an empty store has the usage %+v", usage)
	}
	_, err = Open(dir+"/.", opts)
	wantError(t, err, ErrLocked)
	must(t, s.Close())
	wantError(t, Format(dir, nil, opts), ErrFormatted)

	overwrite(t, vfs.Default, s.path(labelFile), 0, label{identity: []byte("identity")}.encode(formatVersion+1))
	_, err = Open(dir, opts)
	wantError(t, err, ErrNewerFormat)
	flipBit(t, vfs.Default, s.path(labelFile), 9)
	_, err = Open(dir, opts)
	wantError(t, err, ErrCorrupt)
	must(t, vfs.Default.Remove(s.path(labelFile)))
	wantError(t, Format(dir, nil, opts), ErrFormatted)
}

func TestDirectIOAndItsFallback(t *testing.T) {
	dir := t.TempDir()
	probe, probeErr := unix.Open(dir+"/probe", unix.O_CREAT|unix.O_RDWR|unix.O_DIRECT, 0o600)
	if probeErr == nil {
		must(t, unix.Close(probe))
	}
	s := create(t, dir, Options{Logger: quiet})
	// More pieces than one pwritev takes, and a run of small groups to be zeroed ahead of.
	txns := []*Txn{{}}
	for i := range 1100 {
		txns[0].Write(named("a"), int64(i)*blockBytes, filled(byte(i), blockBytes+i%2))
	}
	for i := range 80 {
		txns = append(txns, writing("b", int64(i), filled(byte(i), 9)))
	}
	for _, txn := range txns {
		must(t, commit(s, txn))
	}
	modelOf(txns...).check(t, s)
	for _, file := range []vfs.File{s.writer.file, s.segments.all[1].file} {
		flags, err := unix.FcntlInt(file.Fd(), unix.F_GETFL, 0)
		if err != nil || (flags&unix.O_DIRECT != 0) != (probeErr == nil) {
			t.Fatalf("flags are %#x, %v, where a direct open gives %v", flags, err, probeErr)
		}
	}
	// The kernel refuses unaligned direct I/O just as a file system with larger blocks would.
	file, err := openSegmentFile(s.fs, dir+"/probe", true)
	must(t, err)
	defer file.Close()
	must(t, writeSynced(file, 1, []byte("odd")))
	if got := readFile(t, vfs.Default, dir+"/probe"); string(got) != "\x00odd" {
		t.Fatalf("the file holds %q", got)
	}
}

func TestLargestTransaction(t *testing.T) {
	dir, opts := t.TempDir(), Options{Logger: quiet}
	s, o, data := create(t, dir, opts), named(strings.Repeat("\x00", MaxNameBytes)), filled(7, 64<<20)
	txn := &Txn{}
	txn.Write(o, MaxObjectBytes-int64(len(data)), data)
	txn.SetKey(o, Omap, data[:MaxKeyBytes], data[:MaxValueBytes])
	txn.Put(data[:MaxKeyBytes], data[:MaxMetaValueBytes])
	must(t, errors.Join(commit(s, txn), s.Close()))
	s = open(t, dir, opts)
	value, _, keyErr := s.Key(o, Omap, data[:MaxKeyBytes])
	meta, _, metaErr := s.Get(data[:MaxKeyBytes])
	must(t, errors.Join(keyErr, metaErr))
	if len(value) != MaxValueBytes || len(meta) != MaxMetaValueBytes || !bytes.Equal(read(t, s, o, Range{txn.Ops[0].Offset, 64 << 20}), data) {
		t.Fatal("the transaction came back wrong")
	}
}

func TestInvalidTransactionFailsItselfAndAllLater(t *testing.T) {
	large := make([]byte, MaxTxnBytes)
	for _, op := range []Op{
		{Kind: 99},
		{Kind: OpWrite, Offset: -1},
		{Kind: OpWrite, Offset: MaxObjectBytes, Data: large[:1]},
		{Kind: OpWrite, Data: large},
		{Kind: OpZero, Length: -1},
		{Kind: OpTruncate, Offset: MaxObjectBytes + 1},
		{Kind: OpRemove, Object: named(string(large[:MaxNameBytes+1]))},
		{Kind: OpSetKey, Space: 2},
		{Kind: OpSetKey, Data: large[:MaxValueBytes+1]},
		{Kind: OpPut, Key: large[:MaxKeyBytes+1]},
		{Kind: OpPromote},
	} {
		opts := smallOptions(vfs.NewMem())
		s, before := create(t, "disk", opts), writing("before", 0, large[:1])
		wantError(t, commit(s, before, &Txn{Ops: []Op{op}}, writing("after", 0, large[:1])), ErrInvalid)
		wantError(t, s.Close(), ErrInvalid)
		modelOf(before).check(t, open(t, "disk", opts))
	}
}

func TestCallbacksComeInOrderAndMayUseTheStore(t *testing.T) {
	s := create(t, "disk", smallOptions(vfs.NewMem()))
	var order []int
	var finished sync.WaitGroup
	for i := range 500 {
		finished.Add(2)
		s.Submit(writing(fmt.Sprint(i), 0, []byte{1}), func(err error) {
			defer finished.Done()
			if _, found, statErr := s.Stat(named(fmt.Sprint(i))); err != nil || !found {
				t.Errorf("transaction %d is not visible: %v, %v", i, err, statErr)
			}
			order = append(order, i)
			s.Submit(&Txn{}, func(error) { finished.Done() })
		})
	}
	finished.Wait()
	if !slices.IsSorted(order) {
		t.Fatalf("the order is %v", order)
	}
	must(t, s.Close())
	wantError(t, commit(s, &Txn{}, &Txn{}), ErrClosed)
	_, _, err := s.Stat(named("0"))
	wantError(t, err, ErrClosed)
}

func TestHungDisk(t *testing.T) {
	var hung sync.RWMutex
	var syncs atomic.Int64
	s := create(t, "disk", Options{Logger: quiet, FS: watch(vfs.NewMem(), func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData && strings.Contains(op.Path, segmentDir) {
			syncs.Add(1)
			hung.RLock()
			defer hung.RUnlock()
		}
		return nil
	})})
	syncs.Store(0)
	hung.Lock()
	data := filled(1, queueBytes/100)
	for range 101 {
		s.Submit(writing("a", 0, data), nil)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	waitErr := s.WaitRoom(ctx)
	_, found, err := s.Stat(named("a"))
	hung.Unlock()
	if !errors.Is(waitErr, context.Canceled) || found || err != nil {
		t.Fatalf("on a hung disk WaitRoom gives %v, Stat %v and %v", waitErr, found, err)
	}
	must(t, errors.Join(s.WaitRoom(t.Context()), commit(s, &Txn{})))
	if syncs.Load() > 10 {
		t.Fatalf("101 transactions took %d syncs", syncs.Load())
	}
}

func TestSpaceComesBackOnceUnpinned(t *testing.T) {
	t.Parallel()
	fs := vfs.NewMem()
	s := create(t, "disk", smallOptions(fs))
	must(t, commit(s, writing("a", 0, filled(1, 32<<10))))
	reading, err := s.Pin(named("a"), []Range{{0, 32 << 10}})
	must(t, err)
	for i := range 50 {
		must(t, commit(s, writing("a", 0, filled(byte(2+i), 32<<10))))
	}
	data := make([]byte, 32<<10)
	if must(t, reading.Into(data)); !bytes.Equal(data, filled(1, 32<<10)) {
		t.Fatal("pinned data changed")
	}
	reading.Close()
	wantError(t, reading.Into(data), ErrInvalid)
	must(t, commit(s, &Txn{Ops: []Op{{Kind: OpRemove, Object: named("a")}}}))
	eventually(t, "only the newest segment is left", func() bool {
		names, err := fs.List("disk/" + segmentDir)
		return err == nil && len(names) == 1
	})
	if l := s.segments.layout(); l.live != 0 || l.used > 64<<10 {
		t.Fatalf("%d bytes are used and %d live", l.used, l.live)
	}
}

func TestReadsRaceWithOverwritesAndRecycling(t *testing.T) {
	s := create(t, "disk", smallOptions(vfs.NewMem()))
	var stop atomic.Bool
	var running sync.WaitGroup
	defer running.Wait()
	defer stop.Store(true)
	for range 2 {
		running.Go(func() {
			for !stop.Load() {
				data, err := tryRead(s, named("a"), Range{0, 4 * blockBytes})
				if err != nil || bytes.Count(data, data[:1]) != len(data) {
					t.Errorf("read part of a transaction: %v", err)
					return
				}
			}
		})
	}
	for i := range 200 {
		txn := writing("a", 0, filled(byte(i), 2*blockBytes))
		txn.Write(named("a"), 2*blockBytes, txn.Ops[0].Data)
		must(t, commit(s, txn))
	}
}

func TestOpenFilesAreLimited(t *testing.T) {
	s := create(t, "disk", Options{FS: vfs.NewMem(), Logger: quiet, SegmentBytes: 1})
	var txns []*Txn
	for i := range maxIdleFiles + 20 {
		txns = append(txns, writing(fmt.Sprint(i), 0, []byte{byte(i)}))
		must(t, commit(s, txns[i]))
	}
	modelOf(txns...).check(t, s)
	if open := len(s.segments.open); open != maxIdleFiles {
		t.Fatalf("%d files are open", open)
	}
}

func TestObjectsStaysWithinPoolAndShard(t *testing.T) {
	s := create(t, "disk", smallOptions(vfs.NewMem()))
	all := []Object{{Pool: 1, Shard: -1}, {Pool: 1, Shard: 127}, {Pool: 1, Shard: 127, Hash: 2}, {Pool: 1, Shard: 127, Hash: 1}, {Pool: 2, Shard: -128}}
	txn := &Txn{}
	for _, o := range all {
		txn.SetInfo(o, nil)
	}
	must(t, commit(s, txn))
	var got []Object
	must(t, s.Objects(all[2], func(o Object, _ Stat) bool { got = append(got, o); return true }))
	if !slices.Equal(got, all[2:4]) {
		t.Fatalf("listed %v", got)
	}
}

func TestPreallocationLeavesRoomForTheIndex(t *testing.T) {
	for free, want := range map[uint64]bool{33 << 20: false, 1 << 30: true} {
		s := create(t, "disk", Options{FS: freeSpace{vfs.NewMem(), func() uint64 { return free }}, Logger: quiet, SegmentBytes: 32 << 20})
		must(t, commit(s, writing("a", 0, filled(1, preallocateAfterBytes))))
		if used := s.segments.layout().used; used == s.options.SegmentBytes != want {
			t.Errorf("with %d bytes free the segment takes %d", free, used)
		}
	}
}

type freeSpace struct {
	vfs.FS
	bytes func() uint64
}

func (fs freeSpace) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: fs.bytes(), TotalBytes: 1 << 40}, nil
}
