package mount

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"shoal/fs/internal/memstore"
)

func TestSnapshotsAreReadOnlyTrees(t *testing.T) {
	t.Parallel()
	cluster := memstore.New("data", "empty")
	m, err := mountAt(t, cluster, t.TempDir(), Options{})
	must(t, err)
	pool := m.at("data")
	shell(t, pool, `test -z "$(ls .snap)"; mkdir d; echo old >d/f; ln -s d/f l; head -c 5M /dev/urandom >big; cp big copy; echo x >last`)
	must(t, unix.Setxattr(m.at("data/d/f"), "user.a", []byte("old"), 0))
	id := cluster.MakeSnapshot(1, "s")
	shell(t, pool, `echo new >d/f; rm l big; mv copy d
		test "$(ls .snap)" = s; test "$(cat .snap/s/l)" = old; cmp .snap/s/big d/copy
		test "$(echo $(ls -A))" = "d last"; test "$(ls -id .snap/s/last | cut -d' ' -f1)" != "$(ls -id last | cut -d' ' -f1)"
		if diff -q .snap/s/d/f d/f; then exit 1; fi; df .snap/s; test ! -e .snap/s/.snap; test ! -e d/.snap
		flock .snap/s/last true; cp -a .snap/s restored; diff -r .snap/s restored; cp .snap/s/d/f d/f`)
	if value, err := getXattr(m.at("data/.snap/s/d/f"), "user.a"); err != nil || value != "old" {
		t.Fatalf("the attribute is %q (%v)", value, err)
	}
	in, live := func(name string) string { return m.at("data/.snap/" + name) }, m.at("data/last")
	for index, err := range []error{
		os.WriteFile(in("s/last"), nil, 0o644), os.WriteFile(in("s/new"), nil, 0o644), os.Mkdir(in("new"), 0o755), os.Symlink("x", in("s/new")),
		unix.Unlink(in("s/last")), unix.Rmdir(in("s/d")), unix.Rmdir(in("s")), unix.Rmdir(m.at("data/.snap")),
		unix.Rename(in("s/last"), m.at("data/out")), unix.Rename(live, in("s/in")), unix.Link(live, in("s/in")),
		unix.Rename(m.at("data/.snap"), m.at("data/out")), unix.Rename(m.at("data/d"), m.at("data/.snap")),
		os.Chmod(in("s/last"), 0), os.Chmod(in(""), 0), os.Truncate(in("s/last"), 0), unix.Setxattr(in("s"), "user.a", nil, 0),
	} {
		if !errors.Is(err, unix.EROFS) {
			t.Errorf("change %d gave %v", index, err)
		}
	}
	expect(t, unix.Link(in("s/last"), m.at("data/out")), unix.EXDEV)

	held, err := os.Open(in("s/big"))
	must(t, err)
	defer held.Close()
	cluster.RemoveSnapshot(id)
	id = cluster.MakeSnapshot(1, "s")
	shell(t, pool, `test "$(echo $(ls .snap/s))" = "d last restored"`)
	_, err = held.ReadAt(make([]byte, 1), 1<<20)
	expect(t, err, unix.ESTALE)
	cluster.RemoveSnapshot(id)
	_, err = os.ReadDir(in("s"))
	expect(t, err, unix.ENOENT)

	id = cluster.MakeSnapshot(2, "s")
	expect(t, unix.Rmdir(m.at("empty")), unix.ENOTEMPTY)
	cluster.RemoveSnapshot(id)
	must(t, unix.Rmdir(m.at("empty")))
}
