package journal

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"log/slog"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

var (
	seedFlag = flag.Uint64("seed", 0, "the seed of the random tests; 0 picks one")
	quiet    = slog.New(slog.DiscardHandler)
)

// smallOptions roll, flush and recycle within a few transactions.
func smallOptions(fs vfs.FS) Options {
	return Options{FS: fs, Logger: quiet, SegmentBytes: 32 << 10, FlushBytes: 64 << 10}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("error is %v, want %v", got, want)
	}
}

func named(name string) Object { return Object{Pool: 1, Shard: -1, Hash: 7, Name: name} }

func snapOf(name string, snap uint64) Object {
	o := named(name)
	o.Snap = snap
	return o
}

func create(t testing.TB, dir string, opts Options) *Store {
	t.Helper()
	must(t, Format(dir, []byte("identity"), opts))
	return open(t, dir, opts)
}

func open(t testing.TB, dir string, opts Options) *Store {
	t.Helper()
	s, err := Open(dir, opts)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// commit submits transactions together and waits for them all.
func commit(s *Store, txns ...*Txn) (err error) {
	results := make(chan error, len(txns))
	for _, txn := range txns {
		s.Submit(txn, func(err error) { results <- err })
	}
	for range txns {
		err = errors.Join(err, <-results)
	}
	return err
}

func filled(fill byte, length int) []byte {
	data := alignedBuffer(length)
	copy(data, bytes.Repeat([]byte{fill}, length))
	return data
}

func writing(name string, offset int64, data []byte) *Txn {
	txn := &Txn{}
	txn.Write(named(name), offset, data)
	return txn
}

func tryRead(s *Store, o Object, ranges ...Range) ([]byte, error) {
	reading, err := s.Pin(o, ranges)
	if err != nil {
		return nil, err
	}
	defer reading.Close()
	data := filled(0xee, int(reading.length))
	return data, reading.Into(data)
}

func read(t testing.TB, s *Store, o Object, ranges ...Range) []byte {
	t.Helper()
	data, err := tryRead(s, o, ranges...)
	must(t, err)
	return data
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// watch calls before ahead of every operation on fs, and fails it with the result.
func watch(fs vfs.FS, before func(errorfs.Op) error) vfs.FS {
	return errorfs.Wrap(fs, errorfs.InjectorFunc(before))
}

func segmentPath(number int64) string {
	return newSegmentTable(vfs.NewMem(), "disk/"+segmentDir).path(number, segmentSuffix)
}

func readFile(t testing.TB, fs vfs.FS, path string) []byte {
	t.Helper()
	file, err := fs.Open(path)
	must(t, err)
	defer file.Close()
	content, err := io.ReadAll(file)
	must(t, err)
	return content
}

func overwrite(t testing.TB, fs vfs.FS, path string, offset int64, data []byte) {
	t.Helper()
	file, err := fs.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	must(t, err)
	must(t, errors.Join(writeSynced(file, offset, data), file.Close()))
}

func flipBit(t testing.TB, fs vfs.FS, path string, offset int64) {
	t.Helper()
	overwrite(t, fs, path, offset, []byte{readFile(t, fs, path)[offset] ^ 1})
}

func cutPower(fs *vfs.MemFS) *vfs.MemFS { return fs.CrashClone(vfs.CrashCloneCfg{}) }
