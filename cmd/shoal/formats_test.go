package main

import (
	"bytes"
	"crypto/sha256"
	encoding "encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"shoal/cluster/codec"
	"shoal/journal"
)

// These tests play a later release, whose every format has the version 99. They spell out where each version
// is kept, since no release may move one.
const (
	laterVersion = 99
	laterMention = "format 99"
)

var bigEndian = encoding.BigEndian

func (c *cluster) pack(value fields) []byte {
	encoded, err := codec.Marshal(value)
	c.must(err)
	return encoded
}

// raiseText changes the first number that follows a name.
func (c *cluster) raiseText(path, name string) {
	c.edit(filepath.Join(c.dir, path), func(text []byte) []byte {
		old := regexp.MustCompile(name + `\d+`).Find(text)
		return bytes.Replace(text, old, fmt.Append(nil, name, laterVersion), 1)
	})
}

// expectUntouched fails if work changes, adds or removes any file in some folders of the state directory.
func (c *cluster) expectUntouched(work func(), folders ...string) {
	c.t.Helper()
	sums := func() map[string][sha256.Size]byte {
		sums := make(map[string][sha256.Size]byte)
		for _, folder := range folders {
			for name, content := range c.regularFiles(filepath.Join(c.dir, folder)) {
				sums[filepath.Join(folder, name)] = sha256.Sum256([]byte(content))
			}
		}
		return sums
	}
	before := sums()
	work()
	if after := sums(); !maps.Equal(before, after) {
		maps.DeleteFunc(after, func(name string, sum [sha256.Size]byte) bool { return before[name] == sum })
		c.t.Errorf("of the %d files in %q some are gone, or these have changed: %q", len(before), folders, slices.Sorted(maps.Keys(after)))
	}
}

type quietPebble struct{ pebble.Logger }

func (quietPebble) Infof(string, ...any) {}

func (c *cluster) appendToRaftLog(command fields) {
	db, err := pebble.Open(filepath.Join(c.dir, "mon.a/store/log"), &pebble.Options{Logger: quietPebble{pebble.DefaultLogger}})
	c.must(err)
	entries, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte("l"), UpperBound: []byte("m")})
	c.must(err)
	entries.Last()
	key := bigEndian.AppendUint64([]byte("l"), bigEndian.Uint64(entries.Key()[1:])+1)
	c.must(errors.Join(entries.Close(), db.Set(key, c.pack(fields{"term": 1000, "data": c.pack(command)}), pebble.Sync), db.Close()))
}

func (c *cluster) addRaftSnapshot(head fields) {
	snapshots, err := raft.NewFileSnapshotStore(filepath.Join(c.dir, "mon.a/store"), 2, io.Discard)
	c.must(err)
	sink, err := snapshots.Create(raft.SnapshotVersionMax, 1000, 1000, raft.Configuration{}, 1, nil)
	c.must(err)
	encoded := c.pack(head)
	_, err = sink.Write(append(bigEndian.AppendUint32(nil, uint32(len(encoded))), encoded...))
	c.must(errors.Join(err, sink.Close()))
}

func TestUpRefusesNewerFormatsAndChangesNothing(t *testing.T) {
	t.Parallel()
	for _, each := range []struct {
		name, cause string
		raise       func(*cluster)
	}{
		{"settings", "node.json", func(c *cluster) { c.raiseText("node.json", `"version": `) }},
		{"machine's credential", "admin.key", func(c *cluster) { c.raiseText("keys/admin.key", "Version: ") }},
		{"monitor's directory", "monitor.json", func(c *cluster) { c.raiseText("mon.a/store/monitor.json", `"format": `) }},
		{"Raft command", "Raft log", func(c *cluster) { c.appendToRaftLog(fields{"format": laterVersion, "base": "another type"}) }},
		{"Raft snapshot", "reading a snapshot", func(c *cluster) { c.addRaftSnapshot(fields{"format": laterVersion}) }},
		{"map", "the map was written by a newer Shoal", func(c *cluster) {
			c.appendToRaftLog(fields{"format": 1, "incremental": c.pack(fields{"format": laterVersion})})
		}},
	} {
		t.Run(each.name, func(t *testing.T) {
			t.Parallel()
			c := unpack(t, releasedFixture, "--exclude=segments")
			each.raise(c)
			folders := []string{"keys", "mon.a", "osd.0"}
			if each.cause == "node.json" {
				folders = []string{"."}
			}
			c.expectUntouched(func() {
				result := c.try("up", "--detach")
				if c.expectText(result.stderr, laterMention, each.cause); result.status != exitFailure {
					t.Errorf("up exited with %d", result.status)
				}
			}, folders...)
			c.until("nothing runs", func() bool { return c.processes() == nil })
		})
	}
}

func TestANewerJoinTokenIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.refuse(exitFailure, "made by a newer Shoal: it has format 99", "up", "--detach", "--join", "shoal99.gA.3fba6cad")
	if _, err := os.Stat(c.dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory was made (%v)", err)
	}
}

func TestNewerData(t *testing.T) {
	t.Parallel()
	shared := unpack(t, releasedFixture)
	label, export := filepath.Join(shared.dir, "osd.0", "label"), filepath.Join(shared.scratch, "export")
	original, err := os.ReadFile(label)
	shared.must(err)
	shared.run("store", "export", "--path", filepath.Dir(label), "--pgid", "1.0", export)
	for _, part := range []struct {
		name string
		run  func(*cluster)
	}{
		{"label", func(c *cluster) { checkNewerLabel(c, label, export) }},
		{"file metadata", checkNewerInode},
		{"control socket", checkNewerControlRequest},
		{"export", func(c *cluster) {
			c.run("daemon", "stop", "osd.0")
			c.write(label, string(original))
			checkNewerExport(c, filepath.Dir(label), export)
		}},
		{"superblock", func(c *cluster) { checkNewerSuperblock(c, filepath.Dir(label), export) }},
	} {
		t.Run(part.name, func(t *testing.T) {
			c := *shared
			c.t = t
			part.run(&c)
		})
	}
}

func (c *cluster) expectStoreCommandsRefuse(disk, export string) {
	c.t.Helper()
	for _, verb := range [][]string{{"fsck"}, {"list-pgs"}, {"export", "--pgid", "1.0", "-"}, {"import", export, "--yes"}} {
		c.refuse(exitFailure, laterMention, slices.Concat([]string{"store"}, verb, []string{"--path", disk})...)
	}
}

// checkNewerLabel leaves the cluster running without that disk.
func checkNewerLabel(c *cluster, path, export string) {
	c.edit(path, func(label []byte) []byte {
		label = label[:len(label)-4]
		bigEndian.PutUint32(label[8:], laterVersion)
		return bigEndian.AppendUint32(label, crc32.Checksum(label, crc32.MakeTable(crc32.Castagnoli)))
	})
	c.expectUntouched(func() {
		c.expectStoreCommandsRefuse(filepath.Dir(path), export)
		result := c.try("up", "--detach")
		if c.expectText(result.stderr, "osd.0 cannot start", "newer", laterMention); result.status != 0 {
			c.t.Fatalf("one disk kept the machine down: %+v", result)
		}
		c.expectText(c.run("status"), laterMention)
		if daemon := c.daemon("osd.0"); daemon.State != "failed" || daemon.Fault != "newer" {
			c.t.Errorf("the OSD is to be tried again: %+v", daemon)
		}
	}, "osd.0")
}

func checkNewerInode(c *cluster) {
	path := c.file("dir/numbers")
	var stat syscall.Stat_t
	c.must(syscall.Stat(path, &stat))
	head := []string{"-N", "fs", "data", fmt.Sprintf("%x", stat.Ino%(1<<44))}
	c.run("daemon", "stop", "mount")
	inode := []byte(c.run(slices.Concat([]string{"object", "xattr", "get"}, head, []string{"i"})...))
	inode[0] = laterVersion
	if result := c.feed(bytes.NewReader(inode), slices.Concat([]string{"object", "xattr", "set"}, head, []string{"i"})...); result.status != 0 {
		c.t.Fatalf("%+v", result)
	}
	c.run("daemon", "start", "mount")
	version := func() string { return c.run(append([]string{"-f", "json", "object", "stat"}, head...)...) }
	before := version()

	_, readErr := os.ReadFile(path)
	for _, err := range []error{readErr, os.WriteFile(path, nil, 0o644), os.Chmod(path, 0o600), os.Remove(path)} {
		if !errors.Is(err, syscall.EIO) {
			c.t.Errorf("got %v, want EIO", err)
		}
	}
	log, err := os.ReadFile(filepath.Join(c.dir, "logs", "mount.log"))
	c.must(err)
	c.expectText(string(log), "newer Shoal", laterMention)
	result := c.try("fsck", "data", "--repair")
	if c.expectText(result.stdout, "dir/numbers", "newer Shoal", laterMention); result.status != exitFailure {
		c.t.Errorf("fsck exited with %d", result.status)
	}
	if after := version(); after != before {
		c.t.Errorf("the file's head was %s and is %s", before, after)
	}
}

func checkNewerControlRequest(c *cluster) {
	conn, err := net.Dial("unix", filepath.Join(c.dir, "run", "control.sock"))
	c.must(err)
	defer conn.Close()
	before := c.daemon("osd.1").PID
	var reply struct{ Failures []string }
	c.must(json.NewEncoder(conn).Encode(fields{"version": laterVersion, "verb": "kill", "subject": []byte("osd.1")}))
	c.must(json.NewDecoder(conn).Decode(&reply))
	if c.expectText(strings.Join(reply.Failures, "\n"), "the supervisor is an older shoal"); c.daemon("osd.1").PID != before {
		c.t.Error("the request was carried out")
	}
}

func checkNewerExport(c *cluster, disk, export string) {
	content, err := os.ReadFile(export)
	c.must(err)
	bigEndian.PutUint32(content[8:], laterVersion)
	c.write(export+".later", string(content))
	before := c.run("store", "list", "--path", disk)
	c.refuse(exitFailure, laterMention, "store", "import", export+".later", "--yes", "--path", disk)
	if after := c.run("store", "list", "--path", disk); after != before {
		c.t.Errorf("the disk held\n%s\nand holds\n%s", before, after)
	}
}

// No release writes such a disk, since it raises the label too. An OSD has to open the journal to find out.
func checkNewerSuperblock(c *cluster, disk, export string) {
	options := journal.Options{Logger: slog.New(slog.DiscardHandler)}
	store, err := journal.Open(disk, options)
	c.must(err)
	txn := new(journal.Txn)
	txn.Put([]byte("s"), c.pack(fields{"format": laterVersion}))
	store.Submit(txn, nil)
	c.must(store.Close())
	c.expectUntouched(func() { c.expectStoreCommandsRefuse(disk, export) }, "osd.0")

	rows := func() (all []string) {
		store, err := journal.OpenReadOnly(disk, options)
		c.must(err)
		defer store.Close()
		c.must(store.Scan(nil, []byte{0xff}, func(key, value []byte) bool {
			all = append(all, string(key), string(value))
			return true
		}))
		return all
	}
	before := rows()
	c.try("daemon", "start", "osd.0")
	c.until("the OSD has said why it does not start", func() bool { return strings.Contains(c.run("-f", "json", "daemon", "ls"), "PGs have "+laterMention) })
	c.run("daemon", "stop", "osd.0")
	if !slices.Equal(before, rows()) {
		c.t.Error("the OSD changed the records of its PGs")
	}
}
