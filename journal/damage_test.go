package journal

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func unflushedOptions(fs vfs.FS) Options {
	return Options{FS: fs, Logger: quiet, SegmentBytes: 6 * blockBytes}
}

// threeSegments leaves nine groups to replay. Each segment has a start, three
// groups of a header block and a data block, and a seal or end mark in block 7.
func threeSegments(t *testing.T) (*vfs.MemFS, []*Txn) {
	disk := vfs.NewCrashableMem()
	s := create(t, "disk", unflushedOptions(disk))
	var txns []*Txn
	for i := range 9 {
		txns = append(txns, writing(fmt.Sprint(i), 0, filled(byte(i+1), blockBytes)))
		must(t, commit(s, txns[i]))
	}
	return cutPower(disk), txns
}

func TestDamageToEveryBlockOfTheJournal(t *testing.T) {
	disk, txns := threeSegments(t)
	harms := map[string]func(fs vfs.FS, path string, block int64){
		"flipped": func(fs vfs.FS, path string, block int64) { flipBit(t, fs, path, block*blockBytes+9) },
		"zeroed": func(fs vfs.FS, path string, block int64) {
			overwrite(t, fs, path, block*blockBytes, make([]byte, blockBytes))
		},
	}
	for name, harm := range harms {
		for place := range int64(3 * 8) {
			segment, block := 1+place/8, place%8
			t.Run(fmt.Sprintf("%s/segment%d/block%d", name, segment, block), func(t *testing.T) {
				fs := cutPower(disk)
				harm(fs, segmentPath(segment), block)
				survivors := txns
				if segment == 3 && (block == 5 || block == 6) {
					survivors = txns[:8]
				} else if block != 7 {
					_, err := Open("disk", unflushedOptions(fs))
					wantError(t, err, ErrCorrupt)
					return
				}
				s := open(t, "disk", unflushedOptions(fs))
				modelOf(survivors...).check(t, s)
				if s.TailCut() != (segment == 3) {
					t.Fatalf("TailCut is %v", s.TailCut())
				}
			})
		}
	}
}

func TestLostFilesAreCorruption(t *testing.T) {
	disk, _ := threeSegments(t)
	for _, flushed := range []bool{false, true} {
		for _, path := range []string{segmentPath(1), segmentPath(2), segmentPath(3), "disk/" + indexDir, "disk/" + segmentDir} {
			fs := cutPower(disk)
			if flushed {
				must(t, open(t, "disk", unflushedOptions(fs)).Close())
			}
			must(t, fs.RemoveAll(path))
			_, err := Open("disk", unflushedOptions(fs))
			wantError(t, err, ErrCorrupt)
		}
	}
}

func TestTailCutIsReportedUntilForgotten(t *testing.T) {
	disk, _ := threeSegments(t)
	flipBit(t, disk, segmentPath(3), 5*blockBytes+headerBytes+3)
	for restart, want := range []bool{true, true, false, false} {
		s := open(t, "disk", unflushedOptions(disk))
		if s.TailCut() != want {
			t.Fatalf("TailCut is %v after restart %d", !want, restart)
		}
		if restart == 1 {
			must(t, s.ForgetTailCut())
		}
		disk = cutPower(disk)
	}
}

func TestFlippedDataBitFailsOnlyItsBlock(t *testing.T) {
	fs := vfs.NewMem()
	s := create(t, "disk", Options{FS: fs, Logger: quiet})
	must(t, commit(s, writing("large", 0, filled('L', 4*blockBytes)), writing("small", 0, filled('S', 100))))
	content := readFile(t, fs, segmentPath(1))
	flipBit(t, fs, segmentPath(1), int64(bytes.Index(content, filled('L', 100)))+blockBytes+5)
	flipBit(t, fs, segmentPath(1), int64(bytes.Index(content, filled('S', 100)))+50)
	for name, r := range map[string][]Range{"large": {{0, 4 * blockBytes}, {blockBytes + 100, 1}}, "small": {{0, 1}}} {
		for _, r := range r {
			data, err := tryRead(s, named(name), r)
			wantError(t, err, ErrCorrupt)
			if !bytes.Equal(data, make([]byte, r.Length)) {
				t.Fatal("a failed read left bytes in the buffer")
			}
		}
	}
	if !bytes.Equal(read(t, s, named("large"), Range{0, blockBytes}, Range{2 * blockBytes, blockBytes}), filled('L', 2*blockBytes)) {
		t.Fatal("the sound blocks are wrong")
	}
}

func TestDamagedIndexStopsTheStore(t *testing.T) {
	fs := vfs.NewMem()
	s := create(t, "disk", unflushedOptions(fs))
	must(t, commit(s, writing("a", 0, filled(1, 10))))
	must(t, s.Close())
	names, err := fs.List("disk/" + indexDir)
	must(t, err)
	for _, name := range names {
		if strings.HasSuffix(name, ".sst") {
			flipBit(t, fs, "disk/"+indexDir+"/"+name, 10)
		}
	}
	_, err = Open("disk", unflushedOptions(fs))
	wantError(t, err, ErrCorrupt)
}

// The harshest case of stale records: old groups lie exactly where new ones are due.
func TestStaleGroupsNeverReplay(t *testing.T) {
	other, _ := threeSegments(t)
	disk := vfs.NewCrashableMem()
	must(t, Format("disk", nil, unflushedOptions(disk)))
	overwrite(t, disk, segmentPath(1), blockBytes, readFile(t, other, segmentPath(1))[blockBytes:])
	modelOf().check(t, open(t, "disk", unflushedOptions(disk)))
}

func TestDataThatLooksLikeGroupsNeverReplays(t *testing.T) {
	disk := vfs.NewCrashableMem()
	opts := Options{FS: disk, Logger: quiet}
	s := create(t, "disk", opts)
	txns := []*Txn{writing("a", 0, filled(1, blockBytes)), {}}
	txns[1].Remove(named("a"))
	must(t, commit(s, txns[0]))
	must(t, commit(s, txns[1]))
	// The data is the segment itself, nonce and all, after a header that is right
	// for its place in all but the nonce.
	torn := s.writer.position
	forged := alignedBuffer(blockBytes)
	header{kind: kindGroup, position: position{1, torn.offset + blockBytes, torn.sequence + 1}, synced: torn.sequence}.encode(forged)
	must(t, commit(s, writing("copy", 0, append(forged, readFile(t, disk, segmentPath(1))...))))

	disk = cutPower(disk)
	opts.FS = disk
	flipBit(t, disk, segmentPath(1), torn.offset)
	s = open(t, "disk", opts)
	modelOf(txns...).check(t, s)
	must(t, commit(s, &Txn{}))
	opts.FS = cutPower(disk)
	modelOf(txns...).check(t, open(t, "disk", opts))
}

func TestFailedIOStopsTheStore(t *testing.T) {
	for name, fails := range map[string]func(errorfs.Op) bool{
		"sync": func(op errorfs.Op) bool {
			return op.Kind == errorfs.OpFileSyncData && strings.Contains(op.Path, segmentDir)
		},
		"write":  func(op errorfs.Op) bool { return op.Kind == errorfs.OpFileWriteAt },
		"rename": func(op errorfs.Op) bool { return op.Kind == errorfs.OpRename && strings.Contains(op.Path, segmentDir) },
		"flush":  func(op errorfs.Op) bool { return op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") },
	} {
		t.Run(name, func(t *testing.T) {
			disk := vfs.NewCrashableMem()
			var broken atomic.Bool
			s := create(t, "disk", smallOptions(watch(disk, func(op errorfs.Op) error {
				if broken.Load() && fails(op) {
					return errorfs.ErrInjected
				}
				return nil
			})))
			must(t, commit(s, writing("a", 0, filled(1, blockBytes))))
			broken.Store(true)
			last := byte(1)
			for ; last < 200 && commit(s, writing("a", int64(last), []byte{last})) == nil; last++ {
			}
			broken.Store(name == "flush") // A disk that has healed must change nothing.
			wantError(t, commit(s, &Txn{}), errorfs.ErrInjected)
			<-s.Failed()
			wantError(t, s.WaitRoom(t.Context()), errorfs.ErrInjected)
			wantError(t, s.Close(), errorfs.ErrInjected)
			data := read(t, open(t, "disk", smallOptions(cutPower(disk))), named("a"), Range{0, int64(last)})
			if want := max(last-1, 1); data[last-1] != want {
				t.Fatalf("the last acknowledged byte is %d, want %d", data[last-1], want)
			}
		})
	}
}

func FuzzRecords(f *testing.F) {
	g := newGenerator(f, 3, 3*blockBytes)
	for range 20 {
		f.Add(appendRecord(nil, g.txn()))
	}
	f.Add(appendMoves(nil, []move{
		{id: 1, sources: []source{{0, 1, Range{70, 9}}}, data: g.data(9)},
		{id: 2, offset: 5, sources: []source{{5, 1, Range{0, blockBytes}}}, data: g.data(blockBytes)},
	}))
	sound := make([]byte, headerBytes)
	header{kind: kindGroup, recordBytes: 1}.encode(sound)
	f.Add(sound)
	f.Fuzz(func(t *testing.T, records []byte) {
		if h := decodeHeader(records); h.kind != 0 {
			again := make([]byte, headerBytes)
			if h.encode(again); !bytes.HasPrefix(records, again) {
				t.Fatalf("header %+v does not encode to its source", h)
			}
		}
		h := header{position: position{1, blockBytes, 1}, recordBytes: int64(len(records)), bulkBytes: 1 << 20}
		err := decodeRecords(h, records, func(s *step) error {
			if e := s.data; s.hasData() && (e.offset < h.offset || e.offset+e.stored > h.next().offset ||
				int64(len(e.sums)) != sumBytes*blockCount(e.stored) || s.offset+s.length > MaxObjectBytes) {
				t.Fatalf("write %+v is out of bounds", s)
			}
			return nil
		})
		if err != nil {
			wantError(t, err, ErrCorrupt)
		}
	})
}

func TestLimitsAreCheckedBeforeAllocation(t *testing.T) {
	h := header{kind: kindGroup, position: position{1, blockBytes, 1}, recordBytes: MaxTxnBytes + 1}
	block := make([]byte, headerBytes)
	if h.encode(block); decodeHeader(block).kind != 0 {
		t.Error("a group past the limit has a sound header")
	}
	object := appendBytes([]byte{byte(OpWrite)}, rowKey(named("a")))
	for name, record := range map[string][]byte{
		"name":     appendNumbers([]byte{byte(OpRemove)}, 1<<30),
		"key":      appendNumbers([]byte{byte(OpDelete)}, 1<<30),
		"value":    appendNumbers([]byte{byte(OpPut)}, 0, 1<<30),
		"data":     appendNumbers(object, 0, MaxObjectBytes),
		"move":     appendNumbers([]byte{byte(opMove)}, 1, 0, 1, 1, 0, MaxObjectBytes, MaxObjectBytes),
		"sources":  appendNumbers([]byte{byte(opMove)}, 1, 0, 1<<30),
		"old move": appendNumbers([]byte{byte(opOldMove)}, 1, 1, 0, 0, MaxObjectBytes),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := decodeRecords(header{}, append(record, 0), func(*step) error { return nil })
		runtime.ReadMemStats(&after)
		if taken := after.TotalAlloc - before.TotalAlloc; taken > 1<<20 || !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s: %d bytes were allocated, and the error is %v", name, taken, err)
		}
	}
}
