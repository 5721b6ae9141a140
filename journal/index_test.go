package journal

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A process is killed between writing a compaction to the manifest and syncing
// it. The next one sees the compaction in the page cache and deletes its inputs,
// which is safe only because Pebble first writes a new manifest.
func TestKillInCompactionThenPowerCut(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s := create(t, "disk", unflushedOptions(disk))
	txns := []*Txn{writing("a", 0, filled(1, 10)), writing("b", 0, filled(2, 10))}
	for _, txn := range txns {
		must(t, errors.Join(commit(s, txn), s.flushIndex()))
	}
	must(t, s.Close())

	dying := &dyingFS{FS: disk}
	s = open(t, "disk", unflushedOptions(dying))
	must(t, errors.Join(commit(s, &Txn{}), s.flushIndex()))
	dying.killed.Store(true)
	must(t, s.db.Compact(t.Context(), []byte{0}, []byte{0xff}, false))
	s.fail(errorfs.ErrInjected)
	wantError(t, s.Close(), errorfs.ErrInjected)

	must(t, open(t, "disk", unflushedOptions(disk)).Close())
	must(t, syncDir(disk, "disk/"+indexDir))
	modelOf(txns...).check(t, open(t, "disk", unflushedOptions(cutPower(disk))))
}

// dyingFS, once killed, leaves out a manifest's sync and the removals that follow it.
type dyingFS struct {
	vfs.FS
	killed atomic.Bool
}

func (fs *dyingFS) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := fs.FS.Create(path, category)
	if err == nil && strings.HasPrefix(fs.PathBase(path), "MANIFEST") {
		file = dyingFile{file, fs}
	}
	return file, err
}

func (fs *dyingFS) Remove(path string) error {
	if fs.killed.Load() {
		return nil
	}
	return fs.FS.Remove(path)
}

type dyingFile struct {
	vfs.File
	fs *dyingFS
}

func (f dyingFile) Sync() error {
	if f.fs.killed.Load() {
		return nil
	}
	return f.File.Sync()
}

// Were the label's old name to come back, the next Format would wipe the disk.
// It is Pebble that syncs the directory, when it opens the index.
func TestKillAtTheEndOfFormatThenPowerCut(t *testing.T) {
	disk := vfs.NewCrashableMem()
	var renamed atomic.Bool
	wantError(t, Format("disk", nil, unflushedOptions(watch(disk, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpRename && strings.HasSuffix(op.Path, newLabelFile) {
			renamed.Store(true)
		} else if op.Kind == errorfs.OpFileSync && renamed.Load() {
			return errorfs.ErrInjected
		}
		return nil
	}))), errorfs.ErrInjected)
	txn := writing("a", 0, filled(1, 10))
	must(t, commit(open(t, "disk", unflushedOptions(disk)), txn))
	modelOf(txn).check(t, open(t, "disk", unflushedOptions(cutPower(disk))))
}

// Pebble retries a failed flush for ever, so whoever waits inside it for room never returns.
func TestFullDiskUnderABusyIndexHangsNothing(t *testing.T) {
	disk := vfs.NewCrashableMem()
	var full atomic.Bool
	release := make(chan struct{})
	// A slow first write would look like idleness, and the cleaner would then take one of the two committers.
	opts := Options{Logger: quiet, tick: time.Hour, FS: watch(disk, func(op errorfs.Op) error {
		if full.Load() && op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") {
			<-release
			return errorfs.ErrInjected
		}
		return nil
	})}
	must(t, Format("disk", nil, opts))
	s, err := Open("disk", opts)
	must(t, err)
	full.Store(true)
	txn := &Txn{}
	txn.Put([]byte("key"), make([]byte, MaxMetaValueBytes))
	must(t, commit(s, txn))
	var finished atomic.Int64
	s.Submit(txn, func(error) { finished.Add(1) })
	// The second is synced, and goes on to the index, before the flush of the first fails.
	eventually(t, "the second transaction is written", func() bool { return s.Usage().Used > 2*MaxMetaValueBytes })
	s.Submit(&Txn{}, func(error) { finished.Add(1) })
	eventually(t, "the third transaction is taken", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.queue) == 0
	})
	close(release)
	eventually(t, "the transactions end", func() bool { return finished.Load() == 2 })
	wantError(t, returning(t, s.Close), errorfs.ErrInjected)
	wantError(t, returning(t, func() error { _, err := Open("disk", opts); return err }), errorfs.ErrInjected)

	full.Store(false)
	value, _, err := open(t, "disk", opts).Get([]byte("key"))
	if err != nil || len(value) != MaxMetaValueBytes {
		t.Fatalf("with room again the value has %d bytes, %v", len(value), err)
	}
}

func TestStuckCompactionHoldsWritersBackUntilItFails(t *testing.T) {
	fs := stuckCompactions{vfs.NewMem(), make(chan struct{})}
	opts := Options{FS: fs, Logger: quiet, FlushBytes: blockBytes}
	must(t, Format("disk", nil, opts))
	s, err := Open("disk", opts)
	must(t, err)
	ended := make(chan error, 1)
	var submitted atomic.Int64
	began := time.Now()
	go func() {
		var err error
		for err == nil {
			submitted.Store(int64(time.Since(began)))
			err = commit(s, writing("a", 0, []byte{1}))
		}
		ended <- err
	}()
	depth := func() int32 { return s.db.Metrics().Levels[0].Sublevels }
	waited := func() time.Duration { return time.Since(began) - time.Duration(submitted.Load()) }
	eventually(t, "the writer waits", func() bool { return depth() >= maxLevelZeroDepth && waited() > 50*time.Millisecond })
	close(fs.release)
	wantError(t, returning(t, func() error { return <-ended }), errorfs.ErrInjected)
	if depth() > maxLevelZeroDepth {
		t.Errorf("level 0 is %d deep", depth())
	}
	wantError(t, returning(t, s.Close), errorfs.ErrInjected)
}

type stuckCompactions struct {
	vfs.FS
	release chan struct{}
}

func (fs stuckCompactions) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if category == "pebble-compaction" {
		<-fs.release
		return nil, errorfs.ErrInjected
	}
	return fs.FS.Create(path, category)
}

func returning(t *testing.T, call func() error) error {
	t.Helper()
	result := make(chan error, 1)
	go func() { result <- call() }()
	eventually(t, "the call returns", func() bool { return len(result) > 0 })
	return <-result
}

// Pebble takes damage in its manifest for the manifest's end, and so goes back in time.
func TestDamageToEveryIndexFileIsHarmlessOrCorruption(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s := create(t, "disk", unflushedOptions(disk))
	var txns []*Txn
	for i := range 5 {
		txns = append(txns, writing("a", 0, filled(byte(i), 3*blockBytes)))
		must(t, errors.Join(commit(s, txns[i]), s.flushIndex()))
	}
	must(t, s.Close())
	names, err := disk.List("disk/" + indexDir)
	must(t, err)
	for _, name := range names {
		path := "disk/" + indexDir + "/" + name
		content := readFile(t, disk, path)
		harms := map[string]func(vfs.FS){
			"removed": func(fs vfs.FS) { must(t, fs.Remove(path)) },
			"halved": func(fs vfs.FS) {
				must(t, fs.Remove(path))
				overwrite(t, fs, path, 0, content[:len(content)/2])
			},
		}
		if len(content) > 0 {
			harms["first"] = func(fs vfs.FS) { flipBit(t, fs, path, 0) }
			harms["middle"] = func(fs vfs.FS) { flipBit(t, fs, path, int64(len(content)/2)) }
			harms["last"] = func(fs vfs.FS) { flipBit(t, fs, path, int64(len(content)-1)) }
		}
		for how, harm := range harms {
			t.Run(name+"/"+how, func(t *testing.T) {
				fs := cutPower(disk)
				harm(fs)
				s, err := Open("disk", unflushedOptions(fs))
				if err != nil {
					wantError(t, err, ErrCorrupt)
					return
				}
				defer s.Close()
				if data, err := tryRead(s, named("a"), Range{0, 3 * blockBytes}); err != nil {
					wantError(t, err, ErrCorrupt)
				} else if string(data) != string(txns[4].Ops[0].Data) {
					t.Fatal("the store went back in time")
				}
			})
		}
	}
}
