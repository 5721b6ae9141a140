package fs

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

// failChanges makes a client's changes to an inode's head fail, until its hook is set again.
func (u *user) failChanges(id ID, failure error) {
	u.client.SetHook(func(name object.Name, steps []object.Step) error {
		if name == format.Object(id.number(), 0) && object.Changes(steps) {
			return failure
		}
		return nil
	})
}

// halfStored returns a client that has given up as lost the batch with its directory "a/new", which was stored.
func halfStored(t *testing.T, cluster *memstore.Cluster) *user {
	u := connectUntended(t, cluster)
	must(t, errors.Join(u.mkdir("a/new"), u.mkdir("a/last")))
	dir, last := u.mustFind("a").ID, u.mustFind("a/last").ID
	u.client.SetHook(func(name object.Name, steps []object.Step) error {
		if name == format.Object(last.number(), 0) && object.Changes(steps) {
			eventually(t, "the names are stored", func() bool { return isStored(cluster, dir, "new") })
			u.client.Fence()
		}
		return nil
	})
	expect(t, u.Sync(background, last), object.ErrFenced)
	u.client.SetHook(nil)
	return u
}

func TestDirectoryGivenUpAsLostKeepsWhatOthersPutInIt(t *testing.T) {
	t.Run("its name", func(t *testing.T) {
		cluster := populated(t)
		u, other := halfStored(t, cluster), connect(t, cluster)
		must(t, other.put("a/new/f", []byte("kept")))
		expect(t, u.mkdir("a/new"), ErrExists)
		other.expectFile("a/new/f", []byte("kept"))
	})
	t.Run("a file on its way there", func(t *testing.T) {
		cluster := populated(t)
		u, mover := halfStored(t, cluster), connect(t, cluster)
		source := mover.mustFind("b").ID
		mover.client.SetHook(func(object.Name, []object.Step) error {
			if hasLeft(cluster, source, "h") {
				mover.client.Kill()
			}
			return nil
		})
		expect(t, mover.rename("b/h", "a/new/h"), memstore.ErrKilled)
		if _, err := u.find("b/h"); err == nil {
			t.Fatal("the file has not left")
		}
		connect(t, cluster).expectFile("a/new/h", []byte(bigB))
	})
}

// hasLeft reports whether a name is stored as the source of a move that has committed.
func hasLeft(cluster *memstore.Cluster, dir ID, name string) bool {
	e, _ := parseEntry(slot{dir, name}, cluster.Objects(1)[format.Object(dir.number(), 0).Name].Keys[object.Omap][name])
	return e.Left != nil
}

func TestBatchThatIsRefusedIsSwept(t *testing.T) {
	for _, failure := range []error{object.ErrNoSpace, object.ErrDenied} {
		for _, victim := range []string{"a", "a/last"} {
			cluster := populated(t)
			u := connectUntended(t, cluster)
			must(t, errors.Join(u.rmdir("b/e"), u.syncAll(), u.unlink("a/f"), u.mkdir("a/new"), u.mkdir("a/last")))
			last := u.mustFind("a/last").ID
			u.failChanges(u.mustFind(victim).ID, failure)
			expect(t, u.Sync(background, last), failure)
			u.client.SetHook(nil)
			must(t, u.Close(background))
			want := startTree.with(tree{"b/e": "-"})
			if victim == "a/last" {
				want = want.with(tree{"a/f": "-", "a/new": "/"})
			}
			if got := expectSwept(t, cluster); !maps.Equal(got, want) {
				t.Fatalf("the tree is %q", got.names())
			}
		}
	}
}

func TestLostChangeOfModeCanBeRepeated(t *testing.T) {
	cluster := populated(t)
	u := connectUntended(t, cluster)
	file, id := u.mustOpen("a/g", OpenOptions{}), u.mustFind("a/g").ID
	must(t, u.chmod("a/g", 0o600))
	u.client.EndSession()
	expect(t, file.Sync(background), errLost)
	must(t, errors.Join(u.put("a/other", nil), u.chmod("a/g", 0o600), file.Sync(background)))
	if r, err := connect(t, cluster).load(background, id); err != nil || r.Mode&format.Permissions != 0o600 {
		t.Fatalf("the stored mode is %o (%v)", r.Mode, err)
	}
}

func TestLossOfAnOpenFileIsNeverForgotten(t *testing.T) {
	u := connectUntended(t, memstore.New("data"))
	lose := func() {
		u.failChanges(top, object.ErrIO)
		expect(t, u.Sync(background, top), errLost)
		u.client.SetHook(nil)
	}
	must(t, errors.Join(u.put("first", nil), u.put("second", nil)))
	var files []*File
	for _, name := range "abcdefgh" {
		file, err := u.createFile(string(name))
		must(t, err)
		files = append(files, file)
	}
	lose()
	u.leases.mu.Lock()
	for index := range ID(20 * maxLost) {
		u.noteLostLocked(poolRoot(2)+index, errLost)
	}
	count := len(u.leases.lost)
	clear(u.leases.unreported)
	u.leases.mu.Unlock()
	if count > maxLost {
		t.Fatalf("%d losses are remembered", count)
	}
	for _, file := range files {
		expect(t, file.Close(background), errLost)
	}
}

func TestSweepDoesNotRelyOnABatch(t *testing.T) {
	cluster := populated(t)
	creator := connectUntended(t, cluster)
	must(t, creator.put("a/new", []byte("new")))
	creator.client.Kill()
	u := connectUntended(t, cluster)
	must(t, errors.Join(u.mkdir("a/first"), u.unlink("a/new"), u.sweep(background, top)))
	u.client.Kill()
	if names := expectSwept(t, cluster).names(); !slices.Contains(names, "a/first") {
		t.Fatalf("the tree is %q", names)
	}
}
