package mount

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/fs"
	"shoal/fs/internal/memstore"
)

func until(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func openFile(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags|os.O_CREATE, 0o644)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func TestAppendsFromTwoMountsAtOnce(t *testing.T) {
	a, b := twoMounts(t)
	mounts := []*mounted{a, b}
	const lines = 60
	// The long lines take the file past its first object, and each kind of append is used.
	line := func(number int) string { return fmt.Sprintf("%03d%s\n", number, strings.Repeat("x", number%3*60_000)) }
	var writers sync.WaitGroup
	for index, m := range mounts {
		file := openFile(t, m.at("log"), os.O_WRONLY|os.O_APPEND)
		writers.Go(func() {
			for number := index * lines; number < (index+1)*lines; number++ {
				if _, err := file.WriteString(line(number)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	data, err := os.ReadFile(mounts[0].at("log"))
	must(t, err)
	got := slices.Sorted(strings.Lines(string(data)))
	for number := range 2 * lines {
		if len(got) != 2*lines || got[number] != line(number) {
			t.Fatalf("line %d of %d is wrong", number, len(got))
		}
	}
}

func TestUnlinkedFileCanBeTruncatedAndRead(t *testing.T) {
	t.Parallel()
	cluster := memstore.New("data")
	m, data := mountPool(t, cluster), random(9<<20)
	file := openFile(t, m.at("f"), os.O_RDWR)
	_, err := file.Write(data)
	must(t, errors.Join(err, os.Remove(m.at("f")), file.Truncate(5<<20)))
	var status unix.Stat_t
	got := make([]byte, 5<<20)
	_, err = file.ReadAt(got, 0)
	if must(t, errors.Join(err, unix.Fstat(int(file.Fd()), &status))); status.Size != 5<<20 || status.Nlink != 0 || !bytes.Equal(got, data[:5<<20]) {
		t.Fatalf("it has %d bytes and %d links, or the wrong content", status.Size, status.Nlink)
	}
	must(t, file.Close())
	until(t, "the space returns", func() bool {
		used, _, err := m.client.Usage(t.Context(), 1)
		return err == nil && used == 0
	})
}

func TestOddNamesAreKeptExactly(t *testing.T) {
	a, b := twoMounts(t)
	names := []string{"\xff", "\xfe", "\ufffd", "a\nb", "a%0Ab", "%", "%25", "é", "e\u0301", strings.Repeat("\xff", fs.MaxNameLength)}
	for _, name := range names {
		must(t, os.WriteFile(a.at(name), []byte(name), 0o644))
	}
	entries, err := os.ReadDir(b.path)
	if must(t, err); len(entries) != len(names) {
		t.Fatalf("the listing has %d of %d names", len(entries), len(names))
	}
	for index, name := range slices.Sorted(slices.Values(names)) {
		if expectFile(t, b.at(name), []byte(name)); entries[index].Name() != name {
			t.Errorf("%q is listed as %q", name, entries[index].Name())
		}
	}
}

func TestSparseFilesSurviveCopying(t *testing.T) {
	shell(t, oneMount(t).path, `
		truncate -s 1T f; test "$(stat -c %b f)" = 0
		head -c 8192 /dev/urandom >data
		for at in 0 1000 200000; do dd if=data of=f bs=1M seek=$at conv=notrunc status=none; done
		cp -a f copy; mkdir out; tar -S -cf f.tar f; tar -C out -xf f.tar
		for f in f copy out/f; do
			test "$(stat -c '%s %b' $f)" = "1099511627776 48"
			for at in 0 1000 200000; do cmp -n 8192 -i ${at}M:0 $f data; done
		done
		fallocate --punch-hole -o 1000M -l 4096 f; test "$(stat -c %b f)" = 40; cmp -n 4096 -i 1000M:0 f /dev/zero
		fallocate --zero-range -o 4096 -l 8192 data; test "$(stat -c '%s %b' data)" = "12288 8"
		truncate -s 1G f; test "$(stat -c %b f)" = 24; rm f`)
}

func TestCopyFileRange(t *testing.T) {
	m, data := mountPool(t, memstore.New("data", "other")), random(6<<20)
	must(t, os.WriteFile(m.at("f"), data, 0o644))
	from, to := openFile(t, m.at("f"), os.O_RDONLY), openFile(t, m.at("g"), os.O_WRONLY)
	source, destination := int64(5), int64(100)
	if count, err := unix.CopyFileRange(int(from.Fd()), &source, int(to.Fd()), &destination, 1<<30, 0); err != nil || count != len(data)-5 {
		t.Fatalf("copied %d bytes (%v)", count, err)
	}
	must(t, to.Close())
	expectFile(t, m.at("g"), append(make([]byte, 100), data[5:]...))
}

func TestSynchronousWritesOutliveTheMount(t *testing.T) {
	for _, flag := range []int{unix.O_SYNC, unix.O_DSYNC, unix.O_DSYNC | unix.O_DIRECT} {
		cluster := memstore.New("data")
		m, data := mountPool(t, cluster), random(8192)
		_, err := openFile(t, m.at("f"), os.O_WRONLY|flag).Write(data)
		must(t, err)
		m.client.EndSession()
		expectFile(t, mountPool(t, cluster).at("f"), data)
	}
}

func getXattr(path, name string) (string, error) {
	value := make([]byte, fs.MaxXattrValue)
	length, err := unix.Getxattr(path, name, value)
	return string(value[:max(length, 0)]), err
}

func expectXattr(t *testing.T, path, name, want string) {
	t.Helper()
	if got, err := getXattr(path, name); err != nil || got != want {
		t.Fatalf("%s is %.40q (%v), not %.40q", name, got, err, want)
	}
}

func TestXattrs(t *testing.T) {
	t.Parallel()
	a, b := twoMounts(t)
	shell(t, a.path, "touch f; mkdir d; ls -l")
	for _, name := range []string{"f", "d", "."} {
		path, largest := a.at(name), random(fs.MaxXattrValue)
		expect(t, unix.Setxattr(path, "user.a", nil, unix.XATTR_REPLACE), unix.ENODATA)
		must(t, errors.Join(unix.Setxattr(path, "user.a", nil, unix.XATTR_CREATE), unix.Setxattr(path, "user.\xff", largest, 0)))
		expect(t, unix.Setxattr(path, "user.a", nil, unix.XATTR_CREATE), unix.EEXIST)
		expectXattr(t, path, "user.a", "")
		until(t, "the other mount sees it", func() bool { got, _ := getXattr(b.at(name), "user.\xff"); return got == string(largest) })
		_, err := unix.Getxattr(path, "user.\xff", make([]byte, 10))
		expect(t, err, unix.ERANGE)
		list := make([]byte, 100)
		if length, err := unix.Listxattr(path, list); err != nil || string(list[:length]) != "user.a\x00user.\xff\x00" {
			t.Fatalf("the list is %q (%v)", list, err)
		}
		must(t, unix.Removexattr(b.at(name), "user.a"))
		expect(t, unix.Removexattr(path, "user.a"), unix.ENODATA)
	}
	shell(t, a.path, `cp -a f g; test "$(getfattr -d f | tail -n +2)" = "$(getfattr -d g | tail -n +2)"`)
}

func TestLimitsGiveTheirErrnos(t *testing.T) {
	t.Parallel()
	m := oneMount(t)
	file, path := openFile(t, m.at("f"), os.O_RDWR), m.at("f")
	_, err := file.WriteAt([]byte("x"), fs.MaxFileSize-1)
	must(t, err)
	_, err = file.WriteAt([]byte("x"), fs.MaxFileSize)
	expect(t, err, unix.EFBIG)
	_, err = openFile(t, path, os.O_WRONLY|os.O_APPEND).WriteString("x")
	expect(t, err, unix.EFBIG)
	expect(t, unix.Fallocate(int(file.Fd()), 0, fs.MaxFileSize, 1), unix.EFBIG)
	expect(t, unix.Fallocate(int(file.Fd()), 0, 0, 2*memstore.Capacity), unix.ENOSPC)
	expect(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_COLLAPSE_RANGE, 0, 4096), unix.ENOTSUP)
	_, err = unix.Seek(int(file.Fd()), fs.MaxFileSize, unix.SEEK_DATA)
	expect(t, err, unix.ENXIO)

	must(t, os.Symlink(strings.Repeat("t", fs.MaxTargetLength), m.at("link")))
	expect(t, os.Symlink(strings.Repeat("t", fs.MaxTargetLength+1), m.at("longer")), unix.ENAMETOOLONG)

	name := func(number int) string { return fmt.Sprintf("user.%0*d", fs.MaxXattrName-len("user."), number) }
	expect(t, unix.Setxattr(path, name(0)+"x", nil, 0), unix.ERANGE)
	expect(t, unix.Setxattr(path, name(0), make([]byte, fs.MaxXattrValue+1), 0), unix.E2BIG)
	const values, names = fs.MaxXattrBytes / fs.MaxXattrValue, fs.MaxXattrList / (fs.MaxXattrName + 1)
	for number := range values {
		must(t, unix.Setxattr(path, name(number), make([]byte, fs.MaxXattrValue), 0))
	}
	expect(t, unix.Setxattr(path, name(values), []byte("x"), 0), unix.ENOSPC)
	for number := values; number < names; number++ {
		must(t, unix.Setxattr(path, name(number), nil, 0))
	}
	expect(t, unix.Setxattr(path, name(names), nil, 0), unix.ENOSPC)

	// One call is not limited by the size of a request, nor by that of an operation on an object.
	data := random(object.MaxData + maxRequest)
	if count, err := unix.Write(int(openFile(t, m.at("g"), os.O_WRONLY).Fd()), data); err != nil || count != len(data) {
		t.Fatalf("wrote %d bytes (%v)", count, err)
	}
	expectFile(t, m.at("g"), data)
}

func TestStripingIsSetPerDirectory(t *testing.T) {
	cluster := memstore.New("data")
	m, data := mountPool(t, cluster), random(300_000)
	const layout = "stripe_unit=8192 stripe_count=3 object_size=65536"
	must(t, os.Mkdir(m.at("d"), 0o755))
	for _, bad := range []string{"", "stripe_unit", "stripe_unit=5000", "stripe_unit=12288", "stripe_count=1025", "object_size=2147483648", "pool=1"} {
		expect(t, unix.Setxattr(m.at("d"), "shoal.dir.layout", []byte(bad), 0), unix.EINVAL)
	}
	must(t, unix.Setxattr(m.at("d"), "shoal.dir.layout", []byte("stripe_unit=8192 object_size=65536"), 0))
	must(t, unix.Setxattr(m.at("d"), "shoal.dir.layout.stripe_count", []byte("3"), 0))
	must(t, errors.Join(os.Mkdir(m.at("d/e"), 0o755), os.WriteFile(m.at("d/e/f"), data, 0o644), unix.Removexattr(m.at("d"), "shoal.dir.layout")))
	expectXattr(t, m.at("d/e/f"), "shoal.file.layout", layout)
	expectXattr(t, m.at("d"), "shoal.dir.layout.object_size", "4194304")
	expect(t, unix.Setxattr(m.at("d/e/f"), "shoal.file.layout", []byte(layout), 0), unix.EINVAL)
	expectFile(t, mountPool(t, cluster).at("d/e/f"), data)
	var sizes []int64
	for _, o := range cluster.Objects(1) {
		if o.Size > 0 {
			sizes = append(sizes, o.Size)
		}
	}
	if slices.Sort(sizes); !slices.Equal(sizes, []int64{32768, 32768, 37856, 65536, 65536, 65536}) {
		t.Fatalf("the objects have the sizes %v", sizes)
	}
}

func TestWritesDropPrivileges(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can grant privileges")
	}
	m := mountPool(t, memstore.New("data"))
	shell(t, m.path, `touch f; chmod 6777 f; echo >>f; test "$(stat -c %a f)" = 6777
		for change in 'echo >>f' 'truncate -s 1 f' 'fallocate -l 9 f'; do
			chmod 6777 f; setpriv --reuid 1000 --regid 1000 --clear-groups sh -c "$change"; test "$(stat -c %a f)" = 777
		done`)
	capability := append([]byte{1, 0, 0, 2, 0, 4}, make([]byte, 14)...)
	file := openFile(t, m.at("f"), os.O_WRONLY)
	must(t, errors.Join(unix.Setxattr(m.at("f"), "user.kept", nil, 0), unix.Setxattr(m.at("f"), "security.capability", capability, 0)))
	_, err := file.WriteString("x")
	must(t, err)
	_, err = getXattr(m.at("f"), "security.capability")
	expect(t, err, unix.ENODATA)

	var questions atomic.Int64
	m.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if strings.HasSuffix(steps[0].Key, "security.capability") {
			questions.Add(1)
		}
		return nil
	})
	for range 100 {
		_, err = file.WriteString("x")
		must(t, err)
	}
	if questions.Load() > 0 {
		t.Fatalf("100 writes asked %d times for security.capability", questions.Load())
	}
}

func TestFullPoolErrnos(t *testing.T) {
	for code, errno := range map[object.Code]error{object.ErrNoSpace: unix.ENOSPC, object.ErrQuota: unix.EDQUOT} {
		cluster := memstore.New("data")
		m := mountPool(t, cluster)
		file := openFile(t, m.at("f"), os.O_WRONLY)
		must(t, file.Sync())
		cluster.SetFull(code)
		_, err := file.WriteString("lost")
		expect(t, errors.Join(err, file.Sync()), errno)
		_, err = file.WriteString("lost")
		expect(t, err, errno)
		must(t, file.Truncate(0))
		cluster.SetFull(0)
		_, err = file.WriteAt([]byte("kept"), 0)
		must(t, errors.Join(err, file.Close()))
		expectFile(t, m.at("f"), []byte("kept"))
	}
}

// These calls stop at the size that the kernel has, and do not ask for it first.
func TestOpenGivesTheKernelTheSizeForCopying(t *testing.T) {
	a, b := twoMounts(t)
	for name, copyRange := range map[string]func(from, to int) (int, error){
		"sendfile":        func(from, to int) (int, error) { return unix.Sendfile(to, from, nil, 1<<20) },
		"copy_file_range": func(from, to int) (int, error) { return unix.CopyFileRange(from, nil, to, nil, 1<<20, 0) },
	} {
		data := random(25*blockSize + 1)
		must(t, os.WriteFile(a.at(name), []byte("short"), 0o644))
		_, err := os.Stat(b.at(name))
		must(t, errors.Join(err, os.WriteFile(a.at(name), data, 0o644)))
		from, err := unix.Open(b.at(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		to := openFile(t, b.at(name+".copy"), os.O_WRONLY)
		for count := 1; count > 0 && err == nil; {
			count, err = copyRange(from, int(to.Fd()))
		}
		must(t, errors.Join(err, unix.Close(from), to.Close()))
		expectFile(t, to.Name(), data)
	}
}

// The kernel still has the names. One thread must be sent back to look again each time, not just the first.
func TestWritingOverNamesRemovedElsewhere(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	a, b := twoMounts(t)
	names := []string{"f", "g", "h"}
	for _, name := range names {
		// This keeps the inode after its name has gone.
		openFile(t, a.at(name), os.O_WRONLY)
	}
	for _, name := range names {
		_, err := os.Stat(b.at(name))
		must(t, errors.Join(err, os.Remove(a.at(name)), os.WriteFile(b.at(name), []byte(name), 0o644)))
	}
	for _, name := range names {
		expectFile(t, a.at(name), []byte(name))
	}
}
