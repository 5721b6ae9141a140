package mount

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// action is a random operation on the tree under a root. It returns what it observed.
type action func(root string) (string, error)

// TestTwoMountsAgainstLocalDirectory changes the files in "shared" through either mount at each step, which
// close-to-open allows. Names and attributes may be a second old, so the tree changes hands only after that long.
func TestTwoMountsAgainstLocalDirectory(t *testing.T) {
	t.Parallel()
	seed, err := strconv.ParseUint(os.Getenv("SHOAL_SEED"), 10, 64)
	if err != nil {
		seed = rand.Uint64()
	}
	t.Logf("SHOAL_SEED=%d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	a, b := twoMounts(t)
	mounts, local := []*mounted{a, b}, t.TempDir()
	must(t, unix.Setxattr(mounts[0].path, "shoal.dir.layout", []byte("stripe_unit=16384 stripe_count=2 object_size=65536"), 0))
	for _, root := range []string{mounts[0].path, local} {
		shell(t, root, "mkdir tree shared; touch shared/0 shared/1")
	}
	apply := func(m *mounted, what string, act action) {
		got, gotErr := act(m.path)
		want, wantErr := act(local)
		if got != want || errnoOf(gotErr) != errnoOf(wantErr) {
			t.Fatalf("%q gave %q (%v), but locally %q (%v)", what, got, gotErr, want, wantErr)
		}
	}
	steps := 1000
	if testing.Short() {
		steps = 150
	}
	for round := range 4 {
		for range steps {
			if random.IntN(4) == 0 {
				name := fmt.Sprint("shared/", random.IntN(2))
				apply(mounts[random.IntN(2)], "edit "+name, edit(random, name, 0))
			} else {
				what, act := changeTree(random)
				apply(mounts[round%2], what, act)
			}
		}
		time.Sleep(nameLifetime + 10*time.Millisecond)
		want := describeTree(t, local)
		for _, m := range mounts {
			if got := describeTree(t, m.path); !maps.Equal(got, want) {
				t.Fatalf("the tree is\n%q\nbut locally\n%q", got, want)
			}
		}
	}
}

func errnoOf(err error) (errno unix.Errno) {
	if err != nil && !errors.As(err, &errno) {
		return unix.EBADMSG
	}
	return errno
}

func randomPath(random *rand.Rand) string {
	parts := []string{"tree"}
	for range 1 + random.IntN(1+random.IntN(3)) {
		parts = append(parts, []string{"a", "b", "c\xff\n", "d"}[random.IntN(4)])
	}
	return strings.Join(parts, "/")
}

func changeTree(random *rand.Rand) (string, action) {
	name, other, number := randomPath(random), randomPath(random), random.Uint32()
	changes := []struct {
		what string
		run  func(path, other string) error
	}{
		{"mkdir", func(path, _ string) error { return unix.Mkdir(path, 0o755) }},
		{"rmdir", func(path, _ string) error { return unix.Rmdir(path) }},
		{"unlink", func(path, _ string) error { return unix.Unlink(path) }},
		{"link", unix.Link},
		{"symlink", func(path, _ string) error { return unix.Symlink("../../nowhere/"+fmt.Sprint(number), path) }},
		{"socket", func(path, _ string) error { return unix.Mknod(path, unix.S_IFSOCK|0o600, 0) }},
		{"rename", unix.Rename},
		{"rename with a flag", func(path, other string) error {
			return unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, other, []uint{unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[number%2])
		}},
		{"chmod", func(path, _ string) error { return unix.Chmod(path, number&0o1077|0o700) }},
		{"truncate", func(path, _ string) error { return unix.Truncate(path, int64(number%300_000)) }},
		{"setxattr", func(path, _ string) error {
			return unix.Lsetxattr(path, "user.a", fmt.Append(nil, number), int(number%3))
		}},
		{"removexattr", func(path, _ string) error { return unix.Lremovexattr(path, "user.a") }},
	}
	choice := random.IntN(len(changes) + 3)
	if choice >= len(changes) {
		flags := []int{0, os.O_CREATE, os.O_CREATE, os.O_CREATE | os.O_EXCL}[random.IntN(4)]
		return "edit " + name, edit(random, name, flags)
	}
	return changes[choice].what + " " + name + " " + other, func(root string) (string, error) {
		err := changes[choice].run(filepath.Join(root, name), filepath.Join(root, other))
		return describe(filepath.Join(root, name)), err
	}
}

// edit opens a file, does a few things to it, and closes it.
func edit(random *rand.Rand, name string, flags int) action {
	seed := random.Uint64()
	return func(root string) (string, error) {
		random := rand.New(rand.NewPCG(seed, 1))
		flags := flags | []int{0, 0, 0, 0, os.O_APPEND, os.O_TRUNC}[random.IntN(6)]
		fd, err := unix.Open(filepath.Join(root, name), flags|unix.O_RDWR|unix.O_CLOEXEC, 0o644)
		if err != nil {
			return "", err
		}
		var seen []any
		for range random.IntN(6) {
			offset, data := random.Int64N(300_000), bytes.Repeat([]byte{byte(random.Uint32())}, 1+random.IntN(1<<random.IntN(18)))
			var count int
			switch random.IntN(8) {
			case 0:
				err = unix.Ftruncate(fd, offset)
			case 1:
				err = unix.Fallocate(fd, []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[random.IntN(2)], offset, int64(len(data)))
			case 2:
				err = unix.Fdatasync(fd)
			case 3, 4:
				count, err = unix.Pread(fd, data, offset)
				seen = append(seen, crc32.ChecksumIEEE(data))
			default:
				count, err = unix.Pwrite(fd, data, offset)
			}
			size, _ := unix.Seek(fd, 0, io.SeekEnd)
			seen = append(seen, count, err, size)
		}
		return fmt.Sprint(seen...), unix.Close(fd)
	}
}

// describe returns what two file systems must agree on about an inode, but for a file's content.
func describe(path string) string {
	var status unix.Stat_t
	if err := unix.Lstat(path, &status); err != nil {
		return err.Error()
	}
	if status.Mode&unix.S_IFMT == unix.S_IFDIR {
		status.Size, status.Nlink = 0, 0
	}
	target, _ := os.Readlink(path)
	xattr, _ := getXattr(path, "user.a")
	return fmt.Sprintf("mode %o, %d links, %d bytes, target %q, xattr %q", status.Mode, status.Nlink, status.Size, target, xattr)
}

func describeTree(t *testing.T, root string) map[string]string {
	all := make(map[string]string)
	must(t, filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
		if name, inside := strings.CutPrefix(path, root+"/"); err == nil && inside {
			var data []byte
			if entry.Type().IsRegular() {
				data, err = os.ReadFile(path)
			}
			all[name] = fmt.Sprint(describe(path), ", sum ", crc32.ChecksumIEEE(data))
		}
		return err
	}))
	return all
}
