package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shoal/fs/mount"
)

// startScript runs a shell script in a directory, with further arguments as $1 and on.
func (c *cluster) startScript(dir, script string, args ...string) *job {
	return c.startJob(nil, append([]string{"bash", "-euo", "pipefail", "-c", `fails() { if "$@"; then return 1; fi; }; export -f fails; cd "$0"; ` + script, dir}, args...)...)
}

func (c *cluster) script(dir, script string, args ...string) {
	c.t.Helper()
	j := c.startScript(dir, script, args...)
	if <-j.done; j.err != nil {
		c.t.Fatalf("%s: %v\n%s", script, j.err, &j.output)
	}
}

// mountAgain makes another mount of the trial pool, and returns its path and process.
func (c *cluster) mountAgain(name string) (path string, pid int) {
	c.t.Helper()
	path, before := filepath.Join(c.scratch, name), c.processes()
	c.run("mount", path, "--detach", "--pool", "data")
	for _, pid := range c.processes() {
		if line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); !slices.Contains(before, pid) && strings.Contains(string(line), path) {
			return path, pid
		}
	}
	c.t.Fatalf("no process serves %s", path)
	return "", 0
}

func (c *cluster) open(path string) *os.File {
	c.t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	c.must(err)
	c.t.Cleanup(func() { file.Close() })
	return file
}

func (c *cluster) expectErrno(err error, want syscall.Errno) {
	c.t.Helper()
	if !errors.Is(err, want) {
		c.t.Fatalf("got %v, want %v", err, want)
	}
}

// TestFiles runs alone: a process that another test forked would wait to close its files on a frozen mount.
func TestFiles(t *testing.T) {
	shared := startCluster(t)
	second, _ := shared.mountAgain("second")
	for _, part := range []struct {
		name string
		run  func(c *cluster, second string)
	}{
		{"programs work while OSDs are killed", func(c *cluster, second string) { checkPrograms(c, second, 3) }},
		{"an idle tree does not change", checkIdleTree},
		{"calls wait and can be killed", checkWaiting},
		{"locate", checkLocate},
		{"snapshots of the pool", checkSnapshotDirectory},
		{"a pool that fills up", checkFilling},
		{"credentials", checkCredentials},
		{"mount(8)", checkMountHelper},
		{"log level", checkMountLogLevel},
		{"a sparse tebibyte", checkSparseTebibyte},
		{"a joined file", checkJoinedFile},
		{"a frozen holder of a volume", checkFrozenVolumeHolder},
		{"killed and frozen lock holders", checkLockHolders},
	} {
		passed := t.Run(part.name, func(t *testing.T) {
			c := *shared
			c.t = t
			part.run(&c, second)
		})
		if !passed {
			return
		}
	}
}

// checkSnapshotDirectory relies on the tree that checkPrograms has copied.
func checkSnapshotDirectory(c *cluster, second string) {
	const shoal = `shoal() { "$binary" --dir "$state" "$@"; }; binary=$1 state=$2 source=$3 other=$4; `
	c.script(c.file(""), shoal+`mkdir then; exec 3>then/open; echo before >&3; sync then/open; cp -a "$source" then/tree; mkdir then/last
		shoal osd pool mksnap data one
		echo after >&3; exec 3>&-; rm -r then/tree/1 then/last; truncate -s 1M then/tree/large; echo more >>then/tree/sparse
		cd "$other"; test "$(ls .snap)" = one; fails grep -qx .snap < <(ls -A); fails diff -rq then .snap/one/then
		test -z "$(rsync -aHnci --delete "$source/" .snap/one/then/tree)"; test -d .snap/one/then/last; test "$(cat .snap/one/then/open)" = before
		fails touch .snap/one/new; fails shoal file locate .snap/one/then/open
		exec 3<.snap/one/then/tree/large; shoal osd pool rmsnap data one; shoal osd pool mksnap data one
		fails cmp -s - "$source/large" <&3; test "$(echo $(cat .snap/one/then/open))" = "before after"
		shoal osd pool rmsnap data one; test -z "$(ls .snap)"`, c.binary, c.dir, filepath.Join(c.scratch, "source"), second)
}

// programs each check their own results. $1 is a tree on the local disk, and $2 this directory on another mount.
var programs = map[string]string{
	"cp":    `cp -a "$1" copy; diff -r "$1" "$2/copy"`,
	"dd":    `dd if=/dev/urandom bs=1M count=24 iflag=fullblock status=none | tee "$1.dd" | dd of=f bs=1M conv=fsync status=none; cmp "$1.dd" "$2/f"`,
	"rsync": `rsync -aHXS "$1/" copy; test -z "$(rsync -aHXSnci "$1/" copy)"`,
	"tar":   `tar -C "$1" -cf - . | tar -xf -; tar -C "$1" -cf - . | tar -df -`,
	"git": `git init -q repo; cp -r "$1" repo/tree; cd repo; git add .; git -c user.name=a -c user.email=a@example.org commit -qm one
		git gc -q; git clone -q . ../clone; git -C ../clone fsck --strict; diff -r "$1" ../clone/tree`,
	"sqlite from two mounts": `sqlite3 db 'create table t(n); insert into t values(0)'
		add() { for i in $(seq 10); do sqlite3 -cmd '.timeout 100000' "$1" 'update t set n = n + 1'; done; }
		add db & add "$2/db"; wait $!; test "$(sqlite3 db 'select n from t; pragma integrity_check')" = $'20\nok'`,
	"sqlite with WAL": `sqlite3 db 'pragma journal_mode=wal; create table t(n)' | grep -q wal
		add() { seq 30 | sed 's/.*/insert into t values(randomblob(5000));/' | sqlite3 -bail -cmd '.timeout 100000' db; }
		add & add; wait $!; test "$(sqlite3 db 'select count(*) from t; pragma integrity_check')" = $'60\nok'`,
	"go": `printf 'module hello\ngo 1.21\n' >go.mod; printf 'package main\nfunc main() { println("hello") }\n' >main.go
		mkdir tmp; GOTMPDIR=$PWD/tmp go build -buildvcs=false; test "$("$2/hello" 2>&1)" = hello`,
	"fio": `for engine in psync mmap; do fio --name=$engine --ioengine=$engine --size=4m --bsrange=4k-64k --rw=randwrite --verify=crc32c --end_fsync=1; done`,
}

func checkPrograms(c *cluster, second string, cost int64) {
	source := filepath.Join(c.scratch, "source")
	c.must(os.Mkdir(source, 0o755))
	c.script(source, `for d in 1 2 3; do mkdir $d; for f in $(seq 8); do head -c $((f * f * 999)) /dev/urandom >$d/$f; done; done
		head -c 5M /dev/urandom >large; truncate -s 9M sparse; echo end >>sparse; ln -s large symbolic; ln 1/1 hard`)
	jobs := make(map[string]*job)
	for name, script := range programs {
		c.must(os.Mkdir(c.file(name), 0o755))
		jobs[name] = c.startScript(c.file(name), script, source, filepath.Join(second, name))
	}
	busy := func() (running bool) {
		for _, j := range jobs {
			running = running || j.running()
		}
		return running
	}
	kills := 0
	for ; kills < 2 && busy(); kills++ {
		c.run("daemon", "kill", osdName(kills))
		c.until("the OSD is down", func() bool { c.expectSaneSpace(c.file(""), cost); return c.status().OSDMap.Up == 3 })
		c.run("daemon", "start", osdName(kills))
		c.waitClean()
	}
	for name, j := range jobs {
		if <-j.done; j.err != nil {
			c.t.Errorf("%s: %v\n%s", name, j.err, &j.output)
		}
	}
	if kills == 0 {
		c.t.Error("the programs ended before an OSD was killed")
	}
}

// expectSaneSpace checks that df shows usable bytes: at most the disks' over what a byte costs, and nothing negative.
func (c *cluster) expectSaneSpace(path string, cost int64) (used, available int64) {
	c.t.Helper()
	var pool, disk unix.Statfs_t
	c.must(errors.Join(unix.Statfs(path, &pool), unix.Statfs(c.dir, &disk)))
	if pool.Blocks == 0 || pool.Bavail > pool.Blocks || pool.Bfree != pool.Bavail || int64(pool.Bavail)*pool.Bsize > int64(disk.Blocks)*disk.Bsize/cost {
		c.t.Fatalf("statfs gave %+v, on a disk with %+v", pool, disk)
	}
	return int64(pool.Blocks-pool.Bfree) * pool.Bsize, int64(pool.Bavail) * pool.Bsize
}

func checkIdleTree(c *cluster, second string) {
	// tar exits with 1 if a file changed as it was read.
	const archive = `tar --format=posix --pax-option=exthdr.name=x -cf "$1" cp`
	before, after := filepath.Join(c.scratch, "before.tar"), filepath.Join(c.scratch, "after.tar")
	c.script(second, archive, before)
	c.run("daemon", "stop", "osd.2")
	c.expectSaneSpace(second, 3)
	c.script(second, archive+`; cmp "$1" "$2"`, after, before)
	c.run("daemon", "start", "osd.2")
}

func checkWaiting(c *cluster, second string) {
	c.write(c.file("waiting"), "kept")
	path := filepath.Join(second, "waiting")
	held, err := os.Open(path)
	c.must(err)
	defer held.Close()
	for id := range 4 {
		c.run("daemon", "kill", osdName(id))
	}
	// The patient reader looks no name up. Behind a look-up, the kernel would hold the others where no signal reaches them.
	patient := c.startScript("/", `test "$(cat "$1")" = kept`, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), held.Fd()))
	for _, script := range []string{`cat "$1"`, `echo x >"$1.new"`, `ls -l "${1%/*}"`} {
		c.script("/", `timeout 0.3 bash -c "$2" - "$1" || test $? = 124`, path, script)
	}
	if !patient.running() {
		c.t.Fatalf("a read did not wait: %v\n%s", patient.err, &patient.output)
	}
	for id := range 4 {
		c.run("daemon", "start", osdName(id))
	}
	if <-patient.done; patient.err != nil {
		c.t.Fatalf("the read that waited: %v\n%s", patient.err, &patient.output)
	}
	c.waitClean()
}

func checkLocate(c *cluster, _ string) {
	const name = "odd\n\xff%s\x1b[2J"
	file := c.open(c.file(name))
	_, err := file.WriteAt([]byte("end"), 1<<40)
	c.must(errors.Join(err, file.Close()))
	report := decode[struct {
		Pool, Namespace string
		Objects         []struct {
			pgReport
			Object       string
			Offset, Size int64
		}
	}](c, "file", "locate", c.file(name))
	if len(report.Objects) != 2 || report.Objects[1].Offset != 1<<40 || report.Objects[1].Size != 3 {
		c.t.Fatalf("the report is %+v", report)
	}
	for _, o := range report.Objects {
		if want := decode[pgReport](c, "osd", "map", report.Pool, o.Object, report.Namespace); o.PGID != want.PGID || !slices.Equal(o.Acting, want.Acting) {
			c.t.Errorf("%s is said to be in %+v, not %+v", o.Object, o.pgReport, want)
		}
	}
	if plain := c.run("file", "locate", c.file(name)); strings.Count(plain, "\n") != 3 || strings.Contains(plain, "\x1b") || strings.Contains(plain, "\xff") {
		c.t.Errorf("the name is not shown safely: %q", plain)
	}
	c.refuse(1, "not on a Shoal mount", "file", "locate", c.scratch)
	c.refuse(1, "no such file", "file", "locate", c.file("absent"))
	c.refuse(1, "list of pools", "file", "locate", c.file(".."))
}

func checkFilling(c *cluster, _ string) {
	c.run("osd", "pool", "create", "small", "8")
	c.run("osd", "pool", "set-quota", "small", "max_bytes", "16M")
	dir := c.file("../small")
	c.script(dir, `echo kept >old; fails dd if=/dev/zero of=f bs=1M count=1024 2>"$1"; grep -q 'quota exceeded' "$1"`, filepath.Join(c.scratch, "errors"))
	// Writes in flight are refused in any order, and what lies past the first gap is given back. Appends go in order.
	c.until("the file has all the room", func() bool {
		c.script(dir, `fails dd if=/dev/zero of=f bs=1M count=1024 oflag=append conv=notrunc`)
		info, err := os.Stat(filepath.Join(dir, "f"))
		return err == nil && info.Size() >= 16*mebibyte
	})
	c.script(dir, `test -s f; test "$(ls)" = $'f\nold'; test "$(cat old)" = kept; cmp -n "$(stat -c %s f)" f /dev/zero`)
	c.until("df shows a full pool", func() bool {
		used, available := c.expectSaneSpace(dir, 3)
		return used >= 16*mebibyte && available == 0
	})
	c.script(dir, `truncate -s 12M f; fallocate --punch-hole -l 8M f`)
	c.until("df shows the holes", func() bool { used, _ := c.expectSaneSpace(dir, 3); return used < 5*mebibyte })
	c.must(os.Remove(filepath.Join(dir, "f")))
	c.until("the pool takes writes again", func() bool { return os.WriteFile(filepath.Join(dir, "f"), []byte("new"), 0o644) == nil })
}

func (c *cluster) unmountAtEnd(path string) {
	c.t.Cleanup(func() {
		if mount.IsMounted(path) {
			c.must(mount.Unmount(path))
		}
	})
}

func checkCredentials(c *cluster, _ string) {
	c.t.Setenv("XDG_CACHE_HOME", c.scratch)
	c.script(c.scratch, `"$1" --dir "$2" auth create reader --read-only; "$1" --dir "$2" auth create narrow --pool small`, c.binary, c.dir)
	for _, name := range []string{"reader", "narrow"} {
		path := filepath.Join(c.scratch, name)
		c.unmountAtEnd(path)
		c.run("mount", path, "--detach", "--key", path+".key")
	}
	c.script(c.scratch, `test "$(ls narrow)" = small; test ! -e narrow/data; fails mkdir narrow/more; echo new >narrow/small/new; df narrow/small
		test "$(flock -s reader/small/new cat reader/small/new)" = new; test "$(cat reader/data/waiting)" = kept`)
	c.expectErrno(os.Remove(filepath.Join(c.scratch, "reader/small/new")), unix.EROFS)
	c.refuse(1, "may not use the pool", "mount", filepath.Join(c.scratch, "refused"), "--pool", "data", "--key", filepath.Join(c.scratch, "narrow.key"))
}

// checkMountHelper puts the helper in /sbin of a mount namespace of its own.
func checkMountHelper(c *cluster, _ string) {
	if os.Geteuid() != 0 {
		c.t.Skip("mount(8) needs root")
	}
	c.script(c.scratch, `mkdir -p helper/sbin helper/a helper/b; ln -s "$1" helper/sbin/mount.fuse.shoal
		echo "$2 $PWD/helper/b fuse.shoal pool=data,ro,_netdev,nofail,x-systemd.requires=shoal.service 0 0" >helper/fstab
		cp "$(command -v mount)" "$(command -v umount)" helper/sbin
		unshare --mount bash -euc '
			trap "umount helper/a helper/b" EXIT
			mount --bind helper/sbin /sbin
			mount -t fuse.shoal "$0" helper/a; test "$(cat helper/a/data/waiting)" = kept
			mount -a -T helper/fstab; mount -a -T helper/fstab; test "$(cat helper/b/waiting)" = kept; fails touch helper/b/waiting
			test "$(grep -c helper/b /proc/self/mounts)" = 1
			fails mount -t fuse.shoal "$0" helper/sbin -o wrong 2>helper/errors; grep -q "not a mount option" helper/errors' "$2"`, c.binary, c.dir)
}

func checkMountLogLevel(c *cluster, _ string) {
	c.run("config", "set", "mount", "log_level", "debug")
	c.until("the mounts follow", func() bool {
		for _, name := range []string{"mount", "extra-mounts"} {
			if log, _ := os.ReadFile(filepath.Join(c.dir, "logs", name+".log")); !strings.Contains(string(log), "level=DEBUG") {
				return false
			}
		}
		return true
	})
	c.run("config", "set", "mount", "log_level", "info")
}

func checkLockHolders(c *cluster, second string) {
	const promised = 15 * time.Second
	killedPath, killed := c.mountAgain("killed")
	frozenPath, frozen := c.mountAgain("frozen")
	c.write(filepath.Join(second, "frozen"), "old")
	c.write(filepath.Join(second, "killed"), "")
	everything := &unix.Flock_t{Type: unix.F_WRLCK}
	lost, gone := c.open(filepath.Join(frozenPath, "frozen")), c.open(filepath.Join(killedPath, "killed"))
	unharmed := c.open(filepath.Join(frozenPath, "unharmed"))
	waiters := []*os.File{c.open(filepath.Join(second, "frozen")), c.open(filepath.Join(second, "killed"))}
	c.must(errors.Join(unharmed.Sync(), unix.FcntlFlock(lost.Fd(), unix.F_SETLK, everything), unix.Flock(int(gone.Fd()), unix.LOCK_EX)))
	c.expectErrno(unix.FcntlFlock(waiters[0].Fd(), unix.F_SETLK, everything), unix.EAGAIN)
	c.expectErrno(unix.Flock(int(waiters[1].Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
	// More than is kept in flight, so that some of it is stored.
	_, err := gone.WriteString(noiseText(1, 48*mebibyte))
	c.must(errors.Join(err, syscall.Kill(killed, syscall.SIGKILL)))
	_, err = lost.WriteAt([]byte("bad"), 0)
	c.must(errors.Join(err, syscall.Kill(frozen, syscall.SIGSTOP)))
	// Until it is thawed, this process must start no other: that would close its copies of these descriptors, and wait.
	defer func() { _ = syscall.Kill(frozen, syscall.SIGCONT) }()

	began := time.Now()
	c.must(errors.Join(unix.FcntlFlock(waiters[0].Fd(), unix.F_SETLKW, everything), unix.Flock(int(waiters[1].Fd()), unix.LOCK_EX)))
	if waited := time.Since(began); waited > promised {
		c.t.Errorf("the locks were kept for %v", waited)
	}
	_, err = waiters[0].WriteAt([]byte("new"), 0)
	info, statErr := waiters[1].Stat()
	c.must(errors.Join(err, statErr, waiters[0].Close(), waiters[1].Truncate(64*mebibyte), waiters[1].Close()))
	c.expectFile(waiters[1].Name(), noiseText(1, int(info.Size()))+string(make([]byte, 64*mebibyte-info.Size())))

	c.must(syscall.Kill(frozen, syscall.SIGCONT))
	_, err = unharmed.WriteString("it carries on")
	c.must(errors.Join(err, unharmed.Close()))
	c.expectErrno(lost.Sync(), unix.EIO)
	c.expectErrno(lost.Close(), unix.EIO)
	c.expectFile(lost.Name(), "new")
	c.expectFile(filepath.Join(second, "unharmed"), "it carries on")

	gone.Close()
	c.mountAgain("killed")
	c.expectFile(filepath.Join(killedPath, "frozen"), "new")
}

// With no helper installed, mount.fuse runs the binary with no command.
func TestMountOptionsAreChecked(t *testing.T) {
	c := newCluster(t)
	for options, mention := range map[string]string{"rw,wrong": "not a mount option", "pool=": "needs a name"} {
		c.refuse(2, mention, c.dir, c.scratch, "-o", options)
	}
	if output, err := exec.Command(c.binary, "mount-helper", c.dir, c.scratch, "-s", "-f", "-n", "-o", "rw,wrong").CombinedOutput(); err != nil || len(output) > 0 {
		t.Errorf("a sloppy, fake mount gave %v: %s", err, output)
	}
}
