package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// loadSeconds is the length of each workload that runs for a time.
const loadSeconds = 5

// workloads are in the order in which they run on one cluster. Memory is the peak over those before it.
var workloads = []named[func(*trial)]{
	{"idle", (*trial).idle}, {"stream", (*trial).stream}, {"random", (*trial).random}, {"tree", (*trial).tree}, {"memory", (*trial).memory},
	{"faults", (*trial).faults}, {"nbd", (*trial).nbd}, {"objects", (*trial).objects},
}

// trial is one run on one system.
type trial struct {
	settings
	on     system
	record func(figure, float64)
}

func (t *trial) seconds(args ...string) float64 {
	return timed(func() { t.execute(args...) }).Seconds()
}

func dropCaches() {
	syscall.Sync()
	check(os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
}

// inMemory returns a directory from which reading costs next to nothing.
func inMemory() (dir string, remove func()) {
	dir, err := os.MkdirTemp("/dev/shm", "shoal-bench")
	check(err)
	return dir, func() { check(os.RemoveAll(dir)) }
}

func fillRandomly(path string, mebibytes int) {
	file, err := os.Create(path)
	check(err)
	defer file.Close()
	source, block := rand.NewChaCha8([32]byte(randomBytes(32))), make([]byte, mib)
	for range mebibytes {
		_, _ = source.Read(block) // It never fails.
		_, err := file.Write(block)
		check(err)
	}
	check(file.Sync())
}

func (t *trial) stream() {
	memory, remove := inMemory()
	defer remove()
	source, target, size := filepath.Join(memory, "stream"), filepath.Join(t.on.files(), "stream"), 1024*t.scale
	fillRandomly(source, size)
	t.record(streamWrite, float64(size)/t.seconds("dd", "if="+source, "of="+target, "bs=1M", "conv=fsync", "status=none"))
	dropCaches()
	t.record(streamRead, float64(size)/t.seconds("dd", "if="+target, "of=/dev/null", "bs=1M", "status=none"))
	t.execute("cmp", source, target)
	check(os.Remove(target))
}

// fio returns operations a second.
func (t *trial) fio(side string, options ...string) float64 {
	dropCaches()
	output := t.execute(append([]string{"fio", "--output-format=json", "--randrepeat=0", "--group_reporting"}, options...)...)
	var report struct{ Jobs []map[string]json.RawMessage }
	var figures struct{ IOPS float64 }
	check(json.Unmarshal(output[max(0, bytes.IndexByte(output, '{')):], &report))
	check(json.Unmarshal(report.Jobs[0][side], &figures))
	return figures.IOPS
}

var forAWhile = []string{"--time_based", fmt.Sprint("--runtime=", loadSeconds)}

// random gives each job a file, because the kernel lets one fsync at a time through to a FUSE file.
func (t *trial) random() {
	var jobs []string
	for job := range 16 {
		path := filepath.Join(t.on.files(), fmt.Sprint("random", job))
		fillRandomly(path, 32*t.scale)
		defer os.Remove(path)
		jobs = append(jobs, "--name=job", "--filename="+path)
	}
	run := func(side string, jobs []string) float64 {
		return t.fio(side, append(append([]string{"--bs=4k", "--direct=1", "--fdatasync=1", "--rw=rand" + side}, forAWhile...), jobs...)...)
	}
	t.record(syncedWrites1, run("write", jobs[:2]))
	t.record(syncedWrites16, run("write", jobs))
	t.record(reads1, run("read", jobs[:2]))
	t.record(reads16, run("read", jobs))
}

func (t *trial) tree() {
	memory, remove := inMemory()
	defer remove()
	goSource := filepath.Join(strings.TrimSpace(string(t.execute("go", "env", "GOROOT"))), "src", "cmd")
	for copies := range t.scale {
		t.execute("cp", "-rL", "--no-preserve=mode", goSource, filepath.Join(memory, strconv.Itoa(copies)))
	}
	var files float64
	check(filepath.WalkDir(memory, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files++
		}
		return err
	}))
	target := filepath.Join(t.on.files(), "tree")
	t.record(treeCopy, files/(t.seconds("cp", "-r", memory, target)+t.seconds("sync", target, t.on.files())))
	dropCaches()
	t.record(treeList, files/t.seconds("ls", "-lR", target))
	dropCaches()
	t.record(treeCompare, files/t.seconds("diff", "-r", memory, target))
	t.record(treeRemove, files/(t.seconds("rm", "-r", target)+t.seconds("sync", t.on.files())))
}

// objects goes round the mount, so that the difference from the figures on it is the cost of FUSE and of files.
func (t *trial) objects() {
	store, has := t.on.(objectStore)
	if !has {
		return
	}
	store.makePool("large", false)
	store.makePool("small", false)
	store.makePool("coded", true)
	const large, small = objectBytes, 4096
	t.record(largeObjectWrite, store.benchObjects("large", "write", large)*large/mib)
	t.record(codedObjectWrite, store.benchObjects("coded", "write", large)*large/mib)
	dropCaches()
	t.record(largeObjectRead, store.benchObjects("large", "seq", large)*large/mib)
	t.record(smallObjectWrite, store.benchObjects("small", "write", small))
	dropCaches()
	t.record(smallObjectRead, store.benchObjects("small", "rand", small))
}

func (t *trial) nbd() {
	store, has := t.on.(objectStore)
	if !has {
		return
	}
	client := []string{"--name=job", "--ioengine=nbd", "--uri=" + store.export(512*mib*t.scale)}
	t.record(volumeWrite, t.fio("write", append(client, "--rw=write", "--bs=1M", "--iodepth=8", "--end_fsync=1")...))
	t.record(volumeRead, t.fio("read", append(client, "--rw=read", "--bs=1M", "--iodepth=8")...))
	client = append(append(client, forAWhile...), "--bs=4k", "--iodepth=16")
	t.record(volumeRandomWrite, t.fio("write", append(client, "--rw=randwrite")...))
	t.record(volumeRandomRead, t.fio("read", append(client, "--rw=randread")...))
}

func (t *trial) faults() {
	store, has := t.on.(objectStore)
	if !has {
		return
	}
	injure := func(signal syscall.Signal, meanwhile func(pid, upFrom int)) time.Duration {
		stores, _ := store.processes()
		upFrom := readOSDMap(store).OSDs[0].UpFrom
		_, longest := probe.during(t.ctx, t.on, func() {
			t.sleep(time.Second)
			check(syscall.Kill(stores[0], signal))
			meanwhile(stores[0], upFrom)
		})
		return longest
	}
	awaitReturn := func(upFrom int) {
		t.until("the OSD is back", func() bool { osd := readOSDMap(store).OSDs[0]; return osd.Up == 1 && osd.UpFrom > upFrom })
		store.waitClean()
	}
	t.record(killedStall, injure(syscall.SIGKILL, func(_, upFrom int) {
		store.restartOSD()
		t.record(restartTime, timed(func() { awaitReturn(upFrom) }).Seconds())
	}).Seconds())
	t.record(frozenStall, injure(syscall.SIGSTOP, func(pid, upFrom int) {
		func() {
			defer func() { check(syscall.Kill(pid, syscall.SIGCONT)) }()
			t.until("the OSD is marked down", func() bool { return readOSDMap(store).OSDs[0].Up == 0 })
			t.sleep(3 * time.Second)
		}()
		awaitReturn(upFrom)
	}).Seconds())

	const objects = 225
	writeEach(t.on, "moved", objects*t.scale, objectBytes)
	t.until("the reports show the data", func() bool { return bytesOn(store, 0) > int64(objects*t.scale*objectBytes/2) })
	// Ceph reports every five seconds.
	t.sleep(6 * time.Second)
	moved := float64(bytesOn(store, 0)) / mib
	t.record(backfillRate, moved/timed(func() { t.drain(store) }).Seconds())
	check(os.Remove(filepath.Join(t.on.files(), "moved")))
	store.admin("osd", "in", "0")
	t.until("the OSD serves again", func() bool { return bytesOn(store, 0) > 0 })
	store.waitClean()
}

// drain marks osd.0 out, and waits until its data has moved.
func (s settings) drain(store objectStore) {
	store.admin("osd", "out", "0")
	s.until("the OSD is empty", func() bool { return bytesOn(store, 0) == 0 })
	store.waitClean()
}
