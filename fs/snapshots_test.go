package fs

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

func (u *user) snapshotTop(name string) (Attr, error) {
	list, err := u.Resolve(background, top, SnapshotDirectory)
	if err != nil {
		return Attr{}, err
	}
	return u.Resolve(background, list.ID, name)
}

// walkSnapshot also checks that listings and lookups give the sizes that a reader finds.
func (u *user) walkSnapshot(name string) tree {
	u.t.Helper()
	root, err := u.snapshotTop(name)
	must(u.t, err)
	all, past := tree{}, u.For(root.ID)
	var visit func(dir ID, prefix string)
	visit = func(dir ID, prefix string) {
		entries, _, err := past.List(background, dir, "", maxListing)
		must(u.t, err)
		for _, e := range entries {
			if e.Attr.Mode&format.TypeMask == format.TypeDirectory {
				all[prefix+e.Name] = "/"
				visit(e.Attr.ID, prefix+e.Name+"/")
				continue
			}
			attr, err := u.Resolve(background, dir, e.Name)
			must(u.t, err)
			file, _, err := past.Open(background, e.Attr.ID, OpenOptions{})
			must(u.t, err)
			data, err := readAll(file)
			must(u.t, errors.Join(err, file.Close(background)))
			if all[prefix+e.Name] = string(data); attr.Size != int64(len(data)) || e.Attr.Size != attr.Size || attr.ID.pool() == 1 {
				u.t.Fatalf("%s has %d bytes, and is described as %+v and %+v", e.Name, len(data), attr, e.Attr)
			}
		}
	}
	visit(root.ID, "")
	return all
}

func appending(name, more string) scenario {
	return scenario{fmt.Sprint("append ", len(more)), func(u *user) error {
		file, err := u.openFile(name, OpenOptions{Write: true})
		if err != nil {
			return err
		}
		_, err = file.Append(background, []byte(more))
		return errors.Join(err, file.Close(background))
	}, []tree{{name: startTree[name] + more}}}
}

// The snapshots are read while their writer's session lives, and after the tree has been emptied.
func TestSnapshotAtEveryStep(t *testing.T) {
	for _, s := range append([]scenario{appending("a/f", bigB[:20_000]), appending("a/f", bigA+bigB)}, scenarios...) {
		for mode, connect := range modes {
			t.Run(s.name+"/"+mode, func(t *testing.T) {
				t.Parallel()
				cluster := populated(t)
				writer, reader := connect(t, cluster), connect(t, cluster)
				var mu sync.Mutex
				var names []string
				take := func() {
					mu.Lock()
					defer mu.Unlock()
					names = append(names, fmt.Sprint(len(names)))
					cluster.MakeSnapshot(1, names[len(names)-1])
				}
				writer.client.SetHook(func(_ object.Name, steps []object.Step) error {
					if object.Changes(steps) {
						take()
					}
					return nil
				})
				must(t, s.change(writer))
				silent, err := storeBatches(background, reader.client, 1)
				if err != nil || silent > 0 {
					t.Fatalf("%d clients were silent (%v)", silent, err)
				}
				cluster.MakeSnapshot(1, "after")
				writer.client.SetHook(nil)
				outcome, _ := writer.walk()
				for _, name := range slices.Backward(outcome.names()) {
					if outcome[name] == "/" {
						must(t, writer.rmdir(name))
					} else {
						must(t, errors.Join(writer.truncate(name, 1), writer.unlink(name)))
					}
				}
				s.check(t, reader.walkSnapshot("after"), true)
				mu.Lock()
				defer mu.Unlock()
				for _, name := range names {
					s.check(t, reader.walkSnapshot(name), false)
				}
			})
		}
	}
}

func TestASnapshotWaitsForNoLease(t *testing.T) {
	cluster := memstore.New("data")
	holder, reader := connectUntended(t, cluster), connect(t, cluster)
	must(t, errors.Join(holder.put("closed", []byte("x")), holder.mkdir("batched")))
	cluster.MakeSnapshot(1, "s")
	_, resume := pauseAt(holder, 1)
	defer resume()
	if got := reader.walkSnapshot("s"); !maps.Equal(got, tree{"closed": "x"}) {
		t.Fatalf("the snapshot has %q", got.names())
	}
}

func TestARemovedSnapshotIsNeitherEmptyNorAHole(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	must(t, u.put("big", noise(1, 200_000)))
	id := cluster.MakeSnapshot(1, "s")
	root, err := u.snapshotTop("s")
	must(t, err)
	attr, err := u.Resolve(background, root.ID, "big")
	must(t, err)
	past := u.For(attr.ID)
	file, _, err := past.Open(background, attr.ID, OpenOptions{Random: true})
	must(t, err)
	cluster.RemoveSnapshot(id)
	_, err = file.ReadAt(background, make([]byte, 10), 100_000)
	expect(t, err, ErrSnapshotRemoved)
	_, _, err = past.List(background, root.ID, "", 10)
	expect(t, err, ErrSnapshotRemoved)
	_, err = u.snapshotTop("s")
	expect(t, err, ErrNotFound)
}

func TestAStoredEntryHidesTheSnapshots(t *testing.T) {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	must(t, errors.Join(u.mkdir(SnapshotDirectory), u.put(SnapshotDirectory+"/s", []byte("stored"))))
	cluster.MakeSnapshot(1, "s")
	if attr, err := u.snapshotTop("s"); err != nil || u.InSnapshot(attr.ID) || attr.Size != 6 {
		t.Fatalf("found %+v (%v)", attr, err)
	}
	must(t, u.rename(SnapshotDirectory, "old"))
	if got := u.walkSnapshot("s"); !maps.Equal(got, tree{".snap": "/", ".snap/s": "stored"}) {
		t.Fatalf("the snapshot has %q", got.names())
	}
}
