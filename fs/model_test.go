package fs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// model applies the same random operations to two FSs in turn and to a local directory.
type model struct {
	t      *testing.T
	random *rand.Rand
	local  string
}

func TestAgainstLocalDirectory(t *testing.T) {
	cluster := stripedCluster(t)
	users := []*user{connectLeasing(t, cluster), connectLeasing(t, cluster)}
	m := model{t, rand.New(rand.NewPCG(seed(t), 0)), t.TempDir()}
	for step := range 4000 {
		// Each has the tree to itself for a while, and so takes leases, and then they take turns.
		u := users[m.random.IntN(2)]
		if step%200 < 120 {
			u = users[step/200%2]
			u.leases.mu.Lock()
			clear(u.leases.shared)
			u.leases.mu.Unlock()
		}
		m.step(u)
		if step%200 == 0 {
			m.compare(users[0])
		}
	}
	must(t, errors.Join(users[0].Close(background), users[1].Close(background)))
	u := connect(t, cluster)
	if lost := strays(t, cluster, m.compare(u), false); len(lost) > 0 {
		t.Fatalf("space was not returned: %q", lost)
	}
	u.expectSound()
}

func (m *model) path() string {
	parts := make([]string, 1+m.random.IntN(3))
	for index := range parts {
		parts[index] = []string{"a", "b", "c\xff\n"}[m.random.IntN(3)]
	}
	return strings.Join(parts, "/")
}

func (m *model) step(u *user) {
	name, other := m.path(), m.path()
	local := filepath.Join(m.local, name)
	switch m.random.IntN(11) {
	case 0, 1:
		m.agree("mkdir "+name, u.mkdir(name), os.Mkdir(local, 0o755))
	case 2:
		m.agree("rmdir "+name, u.rmdir(name), syscall.Rmdir(local))
	case 3:
		m.agree("unlink "+name, u.unlink(name), syscall.Unlink(local))
	case 4:
		got, want := u.rename(name, other), syscall.Rename(local, filepath.Join(m.local, other))
		// A rename between a path and its ancestor can be wrong in two ways, and either may be reported.
		if related := strings.HasPrefix(name, other) || strings.HasPrefix(other, name); !related || got == nil || want == nil {
			m.agree("rename "+name+" "+other, got, want)
		}
	case 9:
		got, want := u.exchange(name, other), unix.Renameat2(unix.AT_FDCWD, local, unix.AT_FDCWD, filepath.Join(m.local, other), unix.RENAME_EXCHANGE)
		m.agreeOnSuccess("exchange "+name+" "+other, got, want)
	case 10:
		m.agreeOnSuccess("link "+name+" "+other, u.link(name, other), os.Link(local, filepath.Join(m.local, other)))
	case 5:
		file, got := u.createFile(name)
		twin, want := os.OpenFile(local, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
		if m.agree("create "+name, got, want) {
			m.edit(u, file, twin)
		}
	default:
		file, got := u.openFile(name, OpenOptions{Write: true})
		twin, want := os.OpenFile(local, os.O_RDWR, 0)
		if m.agree("open "+name, got, want) {
			m.edit(u, file, twin)
		}
	}
}

// agreeOnSuccess is for changes that can be wrong in several ways at once.
func (m *model) agreeOnSuccess(what string, got, want error) {
	if got == nil || want == nil {
		m.agree(what, got, want)
	}
}

func (m *model) agree(what string, got, want error) (succeeded bool) {
	same := got == nil && want == nil
	for ours, theirs := range map[error]syscall.Errno{
		ErrNotFound: syscall.ENOENT, ErrExists: syscall.EEXIST, ErrNotDirectory: syscall.ENOTDIR,
		ErrIsDirectory: syscall.EISDIR, ErrNotEmpty: syscall.ENOTEMPTY, ErrInvalid: syscall.EINVAL,
	} {
		same = same || errors.Is(got, ours) && errors.Is(want, theirs)
	}
	if !same {
		m.t.Fatalf("%q: got %v, but locally %v", what, got, want)
	}
	return got == nil
}

func (m *model) edit(u *user, file *File, twin *os.File) {
	var readEnd, writeEnd int64
	for range m.random.IntN(30) {
		offset, data := m.random.Int64N(150_000), noise(m.random.Uint64(), 1+m.random.IntN(1<<m.random.IntN(16)))
		info, err := twin.Stat()
		must(m.t, err)
		if attr, err := u.Stat(background, file.node.id); err != nil || attr.Size != info.Size() {
			m.t.Fatalf("the size is %d, but locally %d (%v)", attr.Size, info.Size(), err)
		}
		switch choice := m.random.IntN(12); {
		case choice < 4:
			if choice < 2 {
				offset = writeEnd
			}
			_, err = twin.WriteAt(data, offset)
			must(m.t, errors.Join(err, file.WriteAt(background, data, offset)))
			writeEnd = offset + int64(len(data))
		case choice == 4:
			_, err = u.SetAttr(background, file.node.id, Change{Size: &offset})
			must(m.t, errors.Join(err, twin.Truncate(offset)))
		case choice == 5:
			_, err = twin.WriteAt(data, info.Size())
			_, appendErr := file.Append(background, data)
			must(m.t, errors.Join(err, appendErr))
		case choice == 6:
			must(m.t, file.SyncData(background))
		default:
			if choice > 7 {
				offset = readEnd
			}
			readEnd = offset + m.compareRead(file, twin, offset, len(data))
		}
	}
	must(m.t, errors.Join(file.Close(background), twin.Close()))
}

func (m *model) compareRead(file *File, twin *os.File, offset int64, length int) int64 {
	got, want := make([]byte, length), make([]byte, length)
	count, err := file.ReadAt(background, got, offset)
	wantCount, _ := twin.ReadAt(want, offset)
	if err != nil && !errors.Is(err, io.EOF) || count != wantCount || !bytes.Equal(got, want) {
		m.t.Fatalf("a read of %d at %d gave %d bytes that are not the local %d (%v)", length, offset, count, wantCount, err)
	}
	return int64(count)
}

func (m *model) compare(u *user) map[uint64]bool {
	want := tree{}
	must(m.t, filepath.WalkDir(m.local, func(path string, entry os.DirEntry, err error) error {
		if name, inside := strings.CutPrefix(path, m.local+"/"); err == nil && inside {
			data := []byte("/")
			if !entry.IsDir() {
				data, err = os.ReadFile(path)
			}
			want[name] = string(data)
		}
		return err
	}))
	got, named := u.walk()
	if !maps.Equal(got, want) {
		m.t.Fatal(fmt.Errorf("the tree %q differs from the local %q", got.names(), want.names()))
	}
	return named
}
