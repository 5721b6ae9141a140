package offline

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/crush"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

var thePG = osdmap.PGID{Pool: 1}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func on(fs vfs.FS) journal.Options {
	return journal.Options{FS: fs, Logger: slog.New(slog.DiscardHandler)}
}

// newDisk makes a disk that knows of a pool with one PG. It has a copy of that if any sizes of objects are given.
func newDisk(t testing.TB, cluster string, sizes ...int) *vfs.MemFS {
	fs := vfs.NewCrashableMem()
	check(t, journal.Format("disk", fmt.Appendf(nil, `{"cluster": %q}`, cluster), on(fs)))
	draft := osdmap.Empty(cluster).Draft()
	disk.Must(draft.AddOSD(osdmap.Disk{ID: "disk", Host: "host", Weight: crush.One}))
	disk.Must(draft.CreatePool(osdmap.Pool{Name: "pool", PGNum: 1, Size: 2}))
	incremental := draft.Encode(time.Unix(1, 0))
	change(t, fs, func(d *Disk, txn *journal.Txn) {
		txn.Put(disk.MapKey(disk.KeyIncremental, 1), incremental)
		txn.Put([]byte{disk.KeySuperblock}, disk.Encode(&disk.Superblock{Format: disk.StoreFormat, Newest: 1}))
		log := pglog.New(d.store, pglog.Shard{PG: thePG, Index: osdmap.NoShard}, disk.Must(osdmap.Empty(cluster).Apply(incremental)).Pool(1))
		log.Intervals.Since, log.Info.Doubtful = 1, true
		for index, size := range sizes {
			const hole = 5000
			entry := &pglog.Entry{Version: object.Version{Epoch: 1, Counter: uint64(index + 1)}, Object: idOf(index), Size: int64(2*hole + size)}
			name, data := log.Shard.Stored(entry.Object), make([]byte, size)
			disk.Must(rand.NewChaCha8([32]byte{byte(index)}).Read(data))
			txn.Write(name, hole, data)
			txn.Truncate(name, entry.Size)
			txn.SetKey(name, journal.Attrs, []byte("attribute"), []byte("value"))
			txn.SetKey(name, journal.Omap, nil, nil)
			entry.After().Stamp(txn, name)
			log.Append(txn, entry)
		}
		if len(sizes) > 0 {
			log.AppendUnapplied(txn, &pglog.Entry{Version: object.Version{Epoch: 1, Counter: uint64(len(sizes) + 1)}, Object: idOf(len(sizes))})
			log.Save(txn)
		}
	})
	return fs
}

func idOf(index int) pglog.ID { return pglog.IDOf(object.Named(fmt.Sprint(index))) }

func change(t testing.TB, fs vfs.FS, build func(*Disk, *journal.Txn)) {
	d, err := open("disk", on(fs), journal.Open)
	check(t, err)
	txn := new(journal.Txn)
	build(d, txn)
	d.store.Submit(txn, nil)
	check(t, d.Close())
}

func inspect(t testing.TB, fs vfs.FS, use func(*Disk)) {
	d, err := open("disk", on(fs), journal.OpenReadOnly)
	check(t, err)
	defer d.Close()
	use(d)
}

func exportOf(t testing.TB, fs vfs.FS) []byte {
	var out bytes.Buffer
	inspect(t, fs, func(d *Disk) { disk.Must(d.Export(thePG, &out, nil)) })
	return out.Bytes()
}

func problemsOf(d *Disk) string {
	var found []string
	disk.Must(d.Check(nil, func(err error) { found = append(found, err.Error()) }, func(Checked) {}))
	return strings.Join(found, "\n")
}

func importTo(fs vfs.FS, in io.Reader) error {
	_, err := Import("disk", in, ImportOptions{store: on(fs), Replace: func(Info, Info) error { return nil }})
	return err
}

func TestPowerCutAtEverySyncOfAnImport(t *testing.T) {
	sizes := []int{0, 100, 2*batchBytes + 1, 4096}
	exported, target := exportOf(t, newDisk(t, "c", sizes...)), newDisk(t, "c", 7, 8)
	old := exportOf(t, target)
	var mu sync.Mutex
	var images []*vfs.MemFS
	check(t, importTo(errorfs.Wrap(target, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, ".segment") {
			mu.Lock()
			defer mu.Unlock()
			images = append(images, target.CrashClone(vfs.CrashCloneCfg{}))
		}
		return nil
	})), bytes.NewReader(exported)))
	partial := 0
	for _, image := range append(images, target) {
		inspect(t, image, func(d *Disk) {
			if problems := problemsOf(d); problems != "" {
				t.Fatal(problems)
			}
			if info := disk.Must(d.Info(thePG)); info.Incomplete && info.LastUpdate.IsZero() {
				partial++
			} else if now := exportOf(t, image); !bytes.Equal(now, old) && !bytes.Equal(now, exported) {
				t.Fatalf("a copy that is neither the old nor the new claims to be whole: %+v", info)
			}
		})
		if check(t, importTo(image, bytes.NewReader(exported))); !bytes.Equal(exportOf(t, image), exported) {
			t.Fatal("importing again gave another copy")
		}
	}
	if partial < 3 {
		t.Fatalf("only %d images were of an import under way", partial)
	}
}

// Peering takes no copy from before the last epoch that any member knows the PG to have started in.
func TestAnOldExportDoesNotHideThatThePGWentOn(t *testing.T) {
	exported := exportOf(t, newDisk(t, "c", 10))
	for _, rollBack := range []bool{false, true} {
		target := newDisk(t, "c", 10, 20)
		change(t, target, func(d *Disk, txn *journal.Txn) {
			log := d.load(thePG)
			log.Info.Started, log.Info.History.Started = 9, 9
			log.Save(txn)
		})
		done, err := Import("disk", bytes.NewReader(exported), ImportOptions{store: on(target), RollBack: rollBack, Replace: func(Info, Info) error { return nil }})
		check(t, err)
		inspect(t, target, func(d *Disk) {
			if known := d.load(thePG).Info.History.Started; (known == 9) == rollBack || done.Superseded == rollBack || !done.Outdated {
				t.Errorf("with RollBack %t the disk knows of a start in epoch %d, and the import reports %+v", rollBack, known, done)
			}
		})
		if done.Missing != 1 {
			t.Errorf("%d objects are reported missing, not 1", done.Missing)
		}
	}
}

func parse(stream []byte) error {
	return catch(func() { readExport(bytes.NewReader(stream)).readObjects(discard{}) })
}

func TestEveryDamageToAnExportIsFound(t *testing.T) {
	exported := exportOf(t, newDisk(t, "c", 10, 20))
	check(t, parse(exported))
	for at := range exported {
		flipped := bytes.Clone(exported)
		flipped[at] ^= 1
		for _, stream := range [][]byte{flipped, exported[:at], append(bytes.Clone(exported), exported[at])} {
			if err := parse(stream); !errors.Is(err, ErrBadExport) {
				t.Fatalf("damage at byte %d gave %v", at, err)
			}
		}
	}
}

func TestARefusedImportLeavesTheDiskAsItWas(t *testing.T) {
	exported := exportOf(t, newDisk(t, "c", 2*batchBytes, 10))
	cut := exported[:len(exported)-1]
	for want, c := range map[string]struct {
		target *vfs.MemFS
		in     io.Reader
	}{
		"cut short":            {newDisk(t, "c"), bytes.NewBuffer(cut)},
		"is cut short":         {newDisk(t, "c", 1), bytes.NewReader(cut)},
		"can be checked first": {newDisk(t, "c", 1), bytes.NewBuffer(exported)},
		"belongs to":           {newDisk(t, "another"), bytes.NewReader(exported)},
		"use a newer Shoal":    {newDisk(t, "c"), strings.NewReader(exportMagic + "\x00\x00\x00\x02")},
	} {
		state := func() (text string) {
			inspect(t, c.target, func(d *Disk) { text = fmt.Sprint(d.Info(thePG)) + problemsOf(d) + fmt.Sprint(d.store.Usage().Live) })
			return text
		}
		before := state()
		if err := importTo(c.target, c.in); err == nil || !strings.Contains(err.Error(), want) || state() != before {
			t.Errorf("the error is %v, want %q; the disk went from %s to %s", err, want, before, state())
		}
	}
}

func TestCheckFindsObjectsAtOddsWithTheLog(t *testing.T) {
	shard := pglog.Shard{PG: thePG, Index: osdmap.NoShard}
	for want, harm := range map[string]func(*journal.Txn){
		"where the log has":    func(txn *journal.Txn) { txn.Truncate(shard.Stored(idOf(0)), 1) },
		"and should have 3":    func(txn *journal.Txn) { txn.Remove(shard.Stored(idOf(1))) },
		"belongs to no PG":     func(txn *journal.Txn) { txn.Truncate(shard.Staged(idOf(0)), 1) },
		"no readable version":  func(txn *journal.Txn) { txn.SetInfo(shard.Stored(idOf(0)), nil) },
		"is not on the disk":   func(txn *journal.Txn) { txn.Delete(disk.MapKey(disk.KeyIncremental, 1)) },
		"Record is unreadable": func(txn *journal.Txn) { txn.Put([]byte{disk.KeyPG}, []byte{0xc1}) },
	} {
		fs := newDisk(t, "c", 1, 2)
		change(t, fs, func(_ *Disk, txn *journal.Txn) { harm(txn) })
		inspect(t, fs, func(d *Disk) {
			if got := problemsOf(d); !strings.Contains(got, want) {
				t.Errorf("found %q, want %q", got, want)
			}
		})
	}
}

func TestALengthPastTheLimitIsRefusedBeforeAllocation(t *testing.T) {
	var stream bytes.Buffer
	w := newFrameWriter(&stream)
	w.write([]byte{byte(kindSummary), 0x7f, 0xff, 0xff, 0xff})
	check(t, errors.Join(binary.Write(w.out, binary.BigEndian, w.sum), w.out.Flush()))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := parse(stream.Bytes())
	runtime.ReadMemStats(&after)
	if taken := after.TotalAlloc - before.TotalAlloc; taken > 1<<20 || err == nil || !strings.Contains(err.Error(), "over the limit") {
		t.Fatalf("%d bytes were allocated, and the error is %v", taken, err)
	}
}

// validator is a sink that wants all that it gets to make a valid transaction.
type validator struct {
	discard
	*testing.T
	head objectHead
}

func (v *validator) begin(head objectHead) { v.head = head }

func (v *validator) write(offset int64, data []byte) {
	if offset < 0 || offset+int64(len(data)) > v.head.length() {
		v.Fatalf("%d bytes at %d were let into %+v", len(data), offset, v.head)
	}
}

func (v *validator) setKey(pair keyValue) {
	var txn journal.Txn
	txn.SetKey(pglog.Shard{}.Stored(v.head.ID), journal.Space(pair.Space), pair.Key, pair.Value)
	check(v, txn.Validate())
}

// The input is frames of a kind, a two-byte length and a body. They get right checksums, or nothing would pass those.
func FuzzExport(f *testing.F) {
	var seed []byte
	for r := newFrameReader(bytes.NewReader(exportOf(f, newDisk(f, "c", 10, 20)))); r.kind != kindEnd; r.next() {
		seed = append(binary.BigEndian.AppendUint16(append(seed, byte(r.kind)), uint16(len(r.body))), r.body...)
	}
	f.Add(append(seed, byte(kindEnd), 0, 0))
	f.Fuzz(func(t *testing.T, input []byte) {
		var stream bytes.Buffer
		w := newFrameWriter(&stream)
		for rest := input; len(rest) >= 3; {
			end := min(len(rest), 3+int(binary.BigEndian.Uint16(rest[1:])))
			w.frame(frameKind(rest[0]), rest[3:end])
			rest = rest[end:]
		}
		check(t, w.out.Flush())
		for _, in := range []io.Reader{&stream, strings.NewReader(exportMagic + string(input))} {
			if err := catch(func() { readExport(in).readObjects(&validator{T: t}) }); err != nil && !errors.Is(err, ErrBadExport) {
				t.Fatal(err)
			}
		}
	})
}
