package fs

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

func (u *user) links(id ID) uint32 {
	u.t.Helper()
	attr, err := u.Stat(background, id)
	must(u.t, err)
	return attr.Links
}

func inodeExists(cluster *memstore.Cluster, id ID) bool {
	_, exists := cluster.Objects(1)[format.Object(id.number(), 0).Name]
	return exists
}

func TestLinksAreCountedAtOnce(t *testing.T) {
	for mode, connect := range modes {
		t.Run(mode, func(t *testing.T) {
			u := connect(t, memstore.New("data", "other"))
			must(t, errors.Join(u.put("f", []byte("x")), u.put("g", nil), u.mkdir("d"), u.mkdir("e"), u.mkdir("e/sub")))
			f, d, e := u.mustFind("f").ID, u.mustFind("d").ID, u.mustFind("e").ID
			for index, step := range []struct {
				change func() error
				want   [4]uint32
			}{
				{func() error { return u.link("f", "d/f") }, [...]uint32{2, 2, 3, 4}},
				{func() error { return u.link("f", "e/f") }, [...]uint32{3, 2, 3, 4}},
				{func() error { return u.rename("f", "e/f") }, [...]uint32{3, 2, 3, 4}},
				{func() error { return u.unlink("f") }, [...]uint32{2, 2, 3, 4}},
				{func() error { return u.rename("g", "e/f") }, [...]uint32{1, 2, 3, 4}},
				{func() error { return u.exchange("d/f", "e/sub") }, [...]uint32{1, 3, 2, 4}},
				{func() error { return u.rename("d/f", "up") }, [...]uint32{1, 2, 2, 5}},
				{func() error { return u.rmdir("up") }, [...]uint32{1, 2, 2, 4}},
			} {
				must(t, step.change())
				if got := [...]uint32{u.links(f), u.links(d), u.links(e), u.links(top)}; got != step.want {
					t.Fatalf("after step %d the links are %v, not %v", index, got, step.want)
				}
			}
			u.expectFile("e/sub", []byte("x"))
			expect(t, u.link("e/sub", "e/f"), ErrExists)
			expect(t, u.link("d", "twin"), ErrIsDirectory)
			expect(t, u.exchange("d", "absent"), ErrNotFound)
			expect(t, u.exchange("e", "e/f"), ErrInvalid)
			_, err := u.Link(background, f, poolRoot(2), "f")
			expect(t, err, ErrCrossPool)
			u.expectSound()
		})
	}
}

func TestLinksAreLimited(t *testing.T) {
	u := connect(t, memstore.New("data"))
	must(t, u.put("f", nil))
	id := u.mustFind("f").ID
	for index := 1; index < MaxLinks; index++ {
		must(t, u.linkInode(id, fmt.Sprint(index)))
	}
	expect(t, u.linkInode(id, "more"), ErrTooManyLinks)
}

func TestUnnamedFileLastsUntilItIsClosed(t *testing.T) {
	cluster := memstore.New("data")
	u := connectLeasing(t, cluster)
	file, attr, err := u.CreateUnnamed(background, top, Spec{Mode: 0o600})
	must(t, errors.Join(err, file.WriteAt(background, []byte("x"), 0), file.Sync(background)))
	if u.deleteOrphans(true); attr.Links != 0 || !inodeExists(cluster, attr.ID) {
		t.Fatalf("it has %d links, or is gone", attr.Links)
	}
	must(t, file.Close(background))
	eventually(t, "the space returns", func() bool { return !inodeExists(cluster, attr.ID) })
}

func TestFileOpenElsewhereOutlivesItsName(t *testing.T) {
	removals := map[string]func(*user) error{
		"unlinked": on("a/f", (*user).unlink),
		"replaced": func(u *user) error { return u.rename("b/h", "a/f") },
	}
	for how, remove := range removals {
		for _, holding := range []string{"writer", "reader", "writer that cannot hear", "writer that dies"} {
			t.Run(how+"/"+holding, func(t *testing.T) {
				t.Parallel()
				cluster := populated(t)
				holder := connectWith(t, cluster, Options{ReadOnly: holding == "reader"})
				id := holder.mustFind("a/f").ID
				var file *File
				if counts := holder.count(func() { file = holder.mustOpen("a/f", OpenOptions{Write: holding != "reader"}) }); counts.writes > 0 {
					t.Fatalf("opening made %d writes", counts.writes)
				}
				restore := func() {}
				if holding == "writer that cannot hear" {
					restore = holder.client.DropWatches()
				}
				// The remover ends, so a sweeper has to take over.
				remover := connectLeasing(t, cluster)
				must(t, errors.Join(remove(remover), remover.Close(background)))
				sweeper := connectTuned(t, cluster, Options{}, func(*FS) {})
				must(t, sweeper.sweep(background, top))
				sweeper.deleteOrphans(true)
				sweeper.expectSound()

				want := []byte(bigA)
				if holding != "reader" {
					want = append(want, "more"...)
					must(t, errors.Join(file.WriteAt(background, []byte("more"), int64(len(bigA))), file.Sync(background)))
				}
				if got, err := readAll(file); err != nil || !bytes.Equal(got, want) {
					t.Fatalf("read %d bytes (%v)", len(got), err)
				}
				if restore(); holding == "writer that dies" {
					holder.client.Kill()
				} else {
					must(t, file.Close(background))
				}
				eventually(t, "the space returns", func() bool { return !inodeExists(cluster, id) })
			})
		}
	}
}

func TestSweeperRunsUnasked(t *testing.T) {
	cluster := populated(t)
	victim := connect(t, cluster)
	connectTuned(t, cluster, Options{}, func(*FS) {})
	file := victim.mustOpen("a/f", OpenOptions{})
	must(t, victim.unlink("a/f"))
	victim.client.Kill()
	eventually(t, "the space returns", func() bool { return !inodeExists(cluster, file.node.id) })
}

func TestFullPoolCanBeListedAndEmptied(t *testing.T) {
	for mode, connect := range modes {
		t.Run(mode, func(t *testing.T) {
			cluster := populated(t)
			early := connect(t, cluster)
			must(t, early.mkdir("promised"))
			cluster.SetFull(object.ErrNoSpace)
			for _, u := range []*user{early, connect(t, cluster)} {
				expect(t, u.mkdir("b/new"), object.ErrNoSpace)
				expect(t, u.put("new", nil), object.ErrNoSpace)
				expect(t, u.link("a/g", "new"), object.ErrNoSpace)
				must(t, u.Close(background))
			}
			u := connect(t, cluster)
			got, named := u.walk()
			if lost := strays(t, cluster, named, false); len(lost) > 0 || !maps.Equal(got, startTree.with(tree{"promised": "/"})) {
				t.Fatalf("the tree is %q, with strays %q", got.names(), lost)
			}
			must(t, errors.Join(u.truncate("b/h", 10), u.rename("a/g", "b/h"), u.unlink("a/f"), u.unlink("a/d/x"), u.rmdir("a/d"), u.Close(background)))
			if got := expectSwept(t, cluster); !maps.Equal(got, tree{"a": "/", "b": "/", "b/e": "/", "b/h": "g", "promised": "/"}) {
				t.Fatalf("the tree is %q", got.names())
			}
		})
	}
}

// One disk can be full while another has room.
func TestCreateThatHalfFailsForSpaceLeavesNothing(t *testing.T) {
	for _, inodeFails := range []bool{false, true} {
		cluster := memstore.New("data")
		u := connect(t, cluster)
		must(t, u.put("first", nil))
		u.client.SetHook(func(name object.Name, steps []object.Step) error {
			last := steps[len(steps)-1]
			if isInode := last.Key == format.KeyNew; isInode && inodeFails || !inodeFails && name.Name == "1" && last.Kind == object.StepSetKey {
				return object.ErrNoSpace
			}
			return nil
		})
		before := len(cluster.Objects(1))
		expect(t, u.mkdir("d"), object.ErrNoSpace)
		if len(cluster.Objects(1)) != before || isStored(cluster, top, "d") || u.links(top) != 2 {
			t.Fatalf("with inodeFails=%v something was left", inodeFails)
		}
	}
}

func TestPoolsAreMadeAndRemovedAsDirectories(t *testing.T) {
	cluster := memstore.New()
	u, other := connectLeasing(t, cluster), connect(t, cluster)
	spec := Spec{Mode: format.TypeDirectory | 0o750, UID: 7, GID: 8}
	attr, err := u.Make(background, Root, "data", spec)
	if err != nil || attr.ID != top || attr.Mode != spec.Mode || attr.UID != 7 || attr.GID != 8 {
		t.Fatalf("made %+v (%v)", attr, err)
	}
	for name, want := range map[string]error{"data": ErrExists, "a\nb": ErrInvalid, "\xff": ErrInvalid} {
		_, err = u.Make(background, Root, name, spec)
		expect(t, err, want)
	}
	expect(t, u.Rmdir(background, Root, "absent"), ErrNotFound)

	must(t, u.mkdir("batched"))
	expect(t, other.Rmdir(background, Root, "data"), ErrNotEmpty)
	must(t, errors.Join(u.rmdir("batched"), u.put("f", nil)))
	file := other.mustOpen("f", OpenOptions{})
	must(t, u.unlink("f"))
	expect(t, u.Rmdir(background, Root, "data"), ErrNotEmpty)
	must(t, file.Close(background))

	raw := func(op *object.Op) {
		_, err := u.client.Start(background, 1, object.Name{Namespace: "any", Name: "raw"}, op).Wait(background)
		must(t, err)
	}
	raw(object.NewOp().Create())
	expect(t, u.Rmdir(background, Root, "data"), ErrNotEmpty)
	must(t, errors.Join(other.put("after", nil), other.unlink("after")))
	raw(object.NewOp().Delete())
	other.finishReclaiming()
	must(t, u.Rmdir(background, Root, "data"))
	_, err = u.Lookup(background, Root, "data")
	expect(t, err, ErrNotFound)
}

// Whatever step a remover of a pool sleeps at, a file that is closed meanwhile keeps the pool.
func TestPoolRemovalLosesToACreate(t *testing.T) {
	for step, froze := int64(1), true; froze; step++ {
		cluster := memstore.New("data")
		slow, other := connect(t, cluster), connectLeasing(t, cluster)
		slow.join(background, top)
		paused, resume := pauseAt(slow, step)
		outcome := make(chan error, 1)
		go func() { outcome <- slow.Rmdir(background, Root, "data") }()
		select {
		case <-paused:
			slow.client.Fence()
			must(t, other.put("f", []byte("kept")))
			resume()
			expect(t, <-outcome, ErrNotEmpty)
			other.expectFile("f", []byte("kept"))
		case err := <-outcome:
			must(t, err)
			resume()
			expect(t, other.put("f", nil), ErrStale)
			froze = false
		}
	}
}

func TestListingStaysRightWhileNamesComeAndGo(t *testing.T) {
	cluster := memstore.New("data")
	lister, changer := connectLeasing(t, cluster), connectLeasing(t, cluster)
	const count = 60
	for index := range count {
		must(t, errors.Join(lister.put(fmt.Sprint(index, "-stays"), nil), lister.put(fmt.Sprint(index, "-goes"), nil)))
	}
	seen := map[string]int{}
	for after, more, index := "", true, 0; more; index++ {
		entries, again, err := lister.List(background, top, after, 4)
		for _, e := range entries {
			seen[e.Name]++
			after = e.Name
		}
		u := []*user{lister, changer}[index/10%2]
		must(t, errors.Join(err, u.unlink(fmt.Sprint(index, "-goes")), u.mkdir(fmt.Sprint(count-index, "-comes"))))
		more = again
	}
	for index := range count {
		if name := fmt.Sprint(index, "-stays"); seen[name] != 1 {
			t.Fatalf("%s was listed %d times", name, seen[name])
		}
	}
}

// A mount opens by an ID that it may have looked up a second ago, and tells by the link count that it must look again.
func TestRemovedFileShowsItToThoseWhoLookedItUp(t *testing.T) {
	for mode, connect := range map[string]func(*testing.T, *memstore.Cluster) *user{"unleased": connect, "leased": connectUntended} {
		for _, readOnly := range []bool{false, true} {
			cluster := populated(t)
			u, other := connect(t, cluster), connectWith(t, cluster, Options{ReadOnly: readOnly})
			// Nothing happens in the background.
			must(t, u.reclaim.slots.Acquire(background, maxReclaims))
			id := other.mustFind("a/g").ID
			must(t, errors.Join(u.unlink("a/g"), u.put("a/g", []byte("new"))))
			attr, err := other.Stat(background, id)
			if u.reclaim.slots.Release(maxReclaims); err != nil || attr.Links > 0 {
				t.Errorf("%s: the old file has %d links (%v)", mode, attr.Links, err)
			}
		}
	}
}

func TestUnlinkIsBatchedWhileOthersAreElsewhere(t *testing.T) {
	cluster := populated(t)
	u := connectUntended(t, cluster)
	connect(t, cluster).mustFind("b/h")
	must(t, u.unlink("a/g"))
	if !isStored(cluster, u.mustFind("a").ID, "g") {
		t.Fatal("the change was not batched")
	}
}

func TestFileThatHasLeftOneNameHasTheOther(t *testing.T) {
	cluster := populated(t)
	mover, reader := connect(t, cluster), connectWith(t, cluster, Options{ReadOnly: true})
	source, destination := reader.mustFind("b").ID, reader.mustFind("a").ID
	committed, resume, moved := make(chan struct{}), make(chan struct{}), make(chan struct{})
	mover.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name == format.Object(destination.number(), 0) && !closed(committed) && hasLeft(cluster, source, "h") {
			close(committed)
			<-resume
		}
		return nil
	})
	var outcome error
	go func() { outcome = mover.rename("b/h", "a/h"); close(moved) }()
	<-committed
	_, errSource := reader.Lookup(background, source, "h")
	reader.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name == format.Object(source.number(), 0) {
			close(resume)
			<-moved
		}
		return nil
	})
	_, err := reader.Lookup(background, destination, "h")
	must(t, errors.Join(unless(errSource, ErrNotFound), err, outcome))
}

func TestDamagedPoolIsNotRemovedAsEmpty(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	u.tamper(top, 0, object.NewOp().Delete())
	expect(t, u.Rmdir(background, Root, "data"), ErrNotEmpty)
}

func TestRefusedRemovalOfAPoolKeepsTheSession(t *testing.T) {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	must(t, u.put("f", nil))
	u.tamper(u.mustFind("f").ID, 0, object.NewOp().SetKey(object.Attrs, format.KeyInode, []byte{format.Version + 1, 0x80}))
	s := u.sessions.current.Load()
	if expect(t, u.Rmdir(background, Root, "data"), ErrNewer); s.ended() {
		t.Fatal("the session has ended, and with it all locks and unflushed data")
	}
}
