package offline

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// addMap gives a disk its next map.
func addMap(t *testing.T, fs vfs.FS, edit func(*osdmap.Draft) error) {
	change(t, fs, func(d *Disk, txn *journal.Txn) {
		super := d.superblock()
		draft := d.mapAt(super.Newest).Draft()
		check(t, edit(draft))
		super.Newest++
		txn.Put(disk.MapKey(disk.KeyIncremental, super.Newest), draft.Encode(time.Unix(1, 0)))
		txn.Put([]byte{disk.KeySuperblock}, disk.Encode(&super))
	})
}

func withPGs(t *testing.T, count int, sizes ...int) *vfs.MemFS {
	fs := newDisk(t, "c", sizes...)
	addMap(t, fs, func(d *osdmap.Draft) error { return d.SetPGNum("pool", count) })
	return fs
}

// splitOn returns how many transactions it would have taken to finish.
func splitOn(t *testing.T, fs vfs.FS, transactions int) (left int) {
	change(t, fs, func(d *Disk, txn *journal.Txn) {
		out := &pglog.Batches{Limit: 1, Commit: func(next *journal.Txn) {
			if transactions--; transactions >= 0 {
				txn.Ops = append(txn.Ops, next.Ops...)
			}
		}}
		d.load(thePG).Split(d.mapAt(2).Pool(thePG.Pool), 2, out)
		out.Flush()
	})
	return max(0, -transactions)
}

// contents describes every PG on a sound disk.
func contents(t *testing.T, fs vfs.FS) (text string) {
	inspect(t, fs, func(d *Disk) {
		if problems := problemsOf(d); problems != "" {
			t.Fatal(problems)
		}
		for _, id := range disk.Must(d.PGs()) {
			info := disk.Must(d.Info(id))
			text += fmt.Sprintln(id, info.LastUpdate, info.Incomplete, info.Objects, info.Bytes, info.Missing)
			check(t, d.Log(id, func(entry Entry) { text += fmt.Sprintln(" entry", entry.Version, entry.Name) }))
			check(t, d.Objects(id, func(o Object) { text += fmt.Sprintln(" object", o.Version, o.Name, o.Size) }))
		}
	})
	return text
}

var someSizes = []int{1, 2, 3, 4, 5, 6, 7, 8, 9}

func TestASplitThatIsCutShortShowsBeforeOrAfter(t *testing.T) {
	whole := withPGs(t, 5, someSizes...)
	before := contents(t, whole)
	splitOn(t, whole, 1000)
	after := contents(t, whole)
	for transactions, left := 0, 1; left > 0; transactions++ {
		fs := withPGs(t, 5, someSizes...)
		left = splitOn(t, fs, transactions)
		if got := contents(t, fs); got != before && got != after || before == after {
			t.Fatalf("after %d transactions the disk has\n%s", transactions, got)
		}
	}
}

func TestAnExportFromBeforeASplitIsDivided(t *testing.T) {
	exported, source, target := exportOf(t, newDisk(t, "c", someSizes...)), withPGs(t, 5, someSizes...), withPGs(t, 5)
	splitOn(t, source, 1000)
	want := contents(t, source)

	child := osdmap.PGID{Pool: thePG.Pool, Seed: 2}
	done, err := Import("disk", bytes.NewBuffer(exported), ImportOptions{store: on(target), PG: &child})
	if got := contents(t, target); err != nil || done.PG != child || done.Objects == 0 || !strings.HasPrefix(got, "1.2 ") || !strings.Contains(want, got) {
		t.Fatalf("importing one child gave %+v (%v) and\n%s\nwhich is not in\n%s", done, err, got, want)
	}
	if check(t, importTo(target, bytes.NewReader(exported))); contents(t, target) != want {
		t.Fatalf("the import gave\n%s\nand the split\n%s", contents(t, target), want)
	}

	// A log with gaps travels too, but not to a disk that has the PG within another.
	var out bytes.Buffer
	inspect(t, source, func(d *Disk) { disk.Must(d.Export(child, &out, nil)) })
	check(t, importTo(withPGs(t, 5), bytes.NewReader(out.Bytes())))
	for mention, fs := range map[string]vfs.FS{"has not heard": newDisk(t, "c"), "pg_num 5": withPGs(t, 1), "in the middle": withPGs(t, 5, 1)} {
		if err := importTo(fs, bytes.NewReader(out.Bytes())); err == nil || !strings.Contains(err.Error(), mention) {
			t.Errorf("the error is %v, and should say %q", err, mention)
		}
	}
}

func TestShardsTravelWithTheirClonesAndUndoData(t *testing.T) {
	const length, written = 256 << 10, 4096
	id := osdmap.PGID{Pool: 2}
	withErasurePool := func() *vfs.MemFS {
		fs := newDisk(t, "c")
		addMap(t, fs, func(d *osdmap.Draft) error {
			_, err := d.CreatePool(osdmap.Pool{Name: "coded", PGNum: 1, Erasure: osdmap.Erasure{K: 2, M: 1}})
			return err
		})
		return fs
	}
	source, target := withErasurePool(), withErasurePool()
	change(t, source, func(d *Disk, txn *journal.Txn) {
		pglog.New(d.store, pglog.Shard{PG: id, Index: 0}, d.mapAt(2).Pool(2)).Save(txn)
		log := pglog.New(d.store, pglog.Shard{PG: id, Index: 2}, d.mapAt(2).Pool(2))
		log.Intervals.Since, log.Info.Doubtful = 2, true
		var prior pglog.Entry
		record := func(entry pglog.Entry) {
			entry.Version, entry.Size = object.Version{Epoch: 2, Counter: log.Info.LastUpdate.Counter + 1}, 2*length
			entry.After().Stamp(txn, log.Shard.Stored(entry.Object))
			if log.Append(txn, &entry); entry.Object.Snap == 0 {
				prior = entry
			}
		}
		head := log.Shard.Stored(idOf(0))
		txn.Write(head, 0, bytes.Repeat([]byte{9}, length))
		record(pglog.Entry{Object: idOf(0)})
		for snap := uint64(1); snap <= 3; snap++ {
			clone := idOf(0)
			clone.Snap = snap
			txn.Clone(log.Shard.Stored(clone), head)
			record(pglog.Entry{Object: clone, Snaps: &disk.Snaps{Serves: []osdmap.SnapID{osdmap.SnapID(snap)}, Of: prior.Version}})
			entry := pglog.Entry{Object: idOf(0), Prior: prior.Version, PriorSize: prior.Size, Version: object.Version{Counter: log.Info.LastUpdate.Counter + 1}}
			log.KeepReplaced(txn, &entry, []object.Step{{Kind: object.StepWrite, Offset: int64(snap) * written, Length: written}})
			txn.Write(head, int64(snap)*written, bytes.Repeat([]byte{byte(snap)}, written))
			record(entry)
		}
		log.Save(txn)
	})
	exportShard := func(fs vfs.FS) []byte {
		var out bytes.Buffer
		inspect(t, fs, func(d *Disk) {
			if problems := problemsOf(d); problems != "" {
				t.Fatal(problems)
			}
			if done := disk.Must(d.Shard(2).Export(id, &out, nil)); done.Objects != 1 || done.Clones != 3 || done.Shard != 2 || len(d.Shard(2).load(id).Undos) != 3 {
				t.Fatalf("the export is %+v", done)
			}
		})
		return out.Bytes()
	}
	exported := exportShard(source)
	check(t, importTo(target, bytes.NewReader(exported)))
	// Equal exports have equal data, and share the same ranges.
	if again := exportShard(target); !bytes.Equal(again, exported) || len(exported) > length+8*written {
		t.Fatalf("an export of %d bytes came back as another, of %d", len(exported), len(again))
	}
	inspect(t, source, func(d *Disk) {
		if _, err := d.Info(id); err == nil || !strings.Contains(err.Error(), "2.0s0 or 2.0s2") || !slices.Equal(disk.Must(d.PGs()), []osdmap.PGID{id}) {
			t.Errorf("a disk with two shards of a PG says %v", err)
		}
	})
	inspect(t, target, func(d *Disk) {
		if info := disk.Must(d.Info(id)); info.Copy != disk.Must(ParseCopy("2.0s2")) {
			t.Errorf("the only shard is %s", info.Copy)
		}
	})
	for _, bad := range []string{"2.0s", "2.0s-1", "2.0s20", "s1", "2.0s1s1"} {
		if _, err := ParseCopy(bad); err == nil {
			t.Errorf("%q was taken for a shard", bad)
		}
	}
}
