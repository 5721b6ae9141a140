package fs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

// connectUntended is connectLeasing for a client that does nothing by time, so that its batches wait.
func connectUntended(t *testing.T, cluster *memstore.Cluster) *user {
	return connectTuned(t, cluster, Options{}, func(f *FS) { f.tendEvery = time.Hour })
}

// isStored reports whether a directory's object has a name.
func isStored(cluster *memstore.Cluster, dir ID, name string) bool {
	_, stored := cluster.Objects(1)[format.Object(dir.number(), 0).Name].Keys[object.Omap][name]
	return stored
}

func TestSmallFileUnderALeaseIsOneRound(t *testing.T) {
	u := connectUntended(t, memstore.New("data"))
	must(t, u.put("first", nil))
	// Neither write can end until both have begun.
	var begun sync.WaitGroup
	var others atomic.Int64
	begun.Add(2)
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) {
			begun.Done()
			begun.Wait()
		} else if steps[0].Key != format.KeyInode {
			// Only the directory's own inode is read again, once a second.
			others.Add(1)
		}
		return nil
	})
	_, err := u.find("f")
	expect(t, err, ErrNotFound)
	must(t, u.put("f", []byte("content")))
	if u.client.SetHook(nil); others.Load() > 0 {
		t.Fatalf("there were %d reads", others.Load())
	}
	u.client.Kill()
	connect(t, u.client.Cluster()).expectFile("f", []byte("content"))
}

func TestChangesWithNoDataAreBatched(t *testing.T) {
	const files = 100
	cluster := memstore.New("data")
	maker := connect(t, cluster)
	each := func(change func(name string) error) func() {
		return func() {
			for index := range files {
				must(t, change(fmt.Sprint(index)))
			}
		}
	}
	each(func(name string) error { return maker.put(name, nil) })()
	must(t, maker.Close(background))
	u := connectUntended(t, cluster)
	must(t, u.mkdir("first"))
	for what, work := range map[string]func(){
		"mkdir": each(func(name string) error { return u.mkdir("d" + name) }),
		"chmod": each(func(name string) error { return u.chmod(name, 0o600) }),
	} {
		if counts := u.count(work); counts.writes > 0 {
			t.Fatalf("%s made %d writes", what, counts.writes)
		}
		must(t, u.Sync(background, top))
	}
	r, err := connectWith(t, cluster, Options{ReadOnly: true}).load(background, u.mustFind("7").ID)
	if err != nil || r.Mode&format.Permissions != 0o600 {
		t.Fatalf("the stored mode is %o (%v)", r.Mode, err)
	}
	counts := u.count(func() {
		each(u.unlink)()
		must(t, u.Sync(background, top))
		u.finishReclaiming()
	})
	if counts.writes != files+2 {
		t.Fatalf("%d unlinks made %d writes, not one each and two for the directory", files, counts.writes)
	}
}

func TestBatchIsStoredUnasked(t *testing.T) {
	cluster := memstore.New("data")
	u := connectLeasing(t, cluster)
	must(t, u.mkdir("d"))
	eventually(t, "the name is stored", func() bool { return isStored(cluster, top, "d") })
}

func TestCloseCommitsTheWholePath(t *testing.T) {
	for _, content := range []string{"", "small", bigA} {
		cluster := stripedCluster(t)
		u := connectUntended(t, cluster)
		must(t, errors.Join(u.mkdir("a"), u.mkdir("a/b"), u.mkdir("a/b/c"), u.chmod("a/b", 0o700), u.put("a/b/c/f", []byte(content))))
		u.client.Kill()
		if got := expectSwept(t, cluster); !maps.Equal(got, tree{"a": "/", "a/b": "/", "a/b/c": "/", "a/b/c/f": content}) {
			t.Fatalf("the tree is %q", got.names())
		}
		if mode := connect(t, cluster).mustFind("a/b").Mode; mode&format.Permissions != 0o700 {
			t.Fatalf("the mode is %o", mode)
		}
	}
}

func TestEveryAccessRecallsALease(t *testing.T) {
	for name, access := range map[string]func(*user) error{
		"lookup": func(u *user) error { _, err := u.find("b/e/new"); return err },
		"list": func(u *user) error {
			if entries, _, err := u.List(background, u.mustFind("b/e").ID, "", 10); err != nil || len(entries) != 1 {
				return fmt.Errorf("listed %v (%w)", entries, err)
			}
			return nil
		},
		"create": func(u *user) error { return unless(u.mkdir("b/e/new"), ErrExists) },
		"rmdir":  func(u *user) error { return unless(u.rmdir("b/e"), ErrNotEmpty) },
		"rename": func(u *user) error { return unless(u.rename("a/g", "b/e/new"), ErrIsDirectory) },
	} {
		t.Run(name, func(t *testing.T) {
			cluster := populated(t)
			holder := connectUntended(t, cluster)
			must(t, holder.mkdir("b/e/new"))
			if isStored(cluster, holder.mustFind("b/e").ID, "new") {
				t.Fatal("the change was not batched")
			}
			must(t, access(connectWith(t, cluster, Options{ReadOnly: name == "lookup" || name == "list"})))
		})
	}
}

// unless returns an error if an outcome is not the one wanted.
func unless(outcome, wanted error) error {
	if errors.Is(outcome, wanted) {
		return nil
	}
	return fmt.Errorf("got %w, want %w", outcome, wanted)
}

func TestSharedDirectoryIsNotLeasedBackAndForth(t *testing.T) {
	cluster := memstore.New("data")
	users := []*user{connectUntended(t, cluster), connectUntended(t, cluster)}
	var requests atomic.Int64
	for _, u := range users {
		u.client.SetHook(func(_ object.Name, steps []object.Step) error {
			if last := steps[len(steps)-1]; last.Kind == object.StepSetKey && last.Key == format.KeyLease {
				requests.Add(1)
			}
			return nil
		})
	}
	began := time.Now()
	for index := range 100 {
		must(t, users[index%2].put(fmt.Sprint(index), nil))
	}
	if count := requests.Load(); count == 0 || count > 2+2*int64(time.Since(began)/sharedLifetime) {
		t.Fatalf("a lease was asked for %d times", count)
	}
}

func TestHolderThatCannotHearIsWaitedForUntilItsSessionEnds(t *testing.T) {
	cluster := populated(t)
	holder, other := connectUntended(t, cluster), connect(t, cluster)
	must(t, errors.Join(holder.mkdir("a/lost"), holder.mkdir("a/lost/inner"), holder.unlink("a/g")))
	dir, lost := holder.mustFind("a").ID, holder.mustFind("a/lost").ID
	file, err := holder.createFile("a/mine")
	must(t, errors.Join(err, file.WriteAt(background, []byte("the holder's"), 0)))
	holder.client.DropWatches()

	brief, cancel := context.WithTimeout(background, 50*time.Millisecond)
	defer cancel()
	_, err = other.Lookup(brief, dir, "g")
	expect(t, err, context.DeadlineExceeded)
	outcome := make(chan error)
	go func() { outcome <- other.put("a/mine", []byte("the other's")) }()
	holder.client.Fence()
	must(t, <-outcome)

	if file.Close(background) == nil {
		t.Fatal("a file with no name was closed without an error")
	}
	expect(t, holder.Sync(background, dir), errLost)
	_, err = holder.Make(background, lost, "late", Spec{Mode: format.TypeDirectory})
	expect(t, err, ErrStale)
	must(t, errors.Join(holder.put("a/later", nil), holder.Sync(background, dir), holder.Close(background), other.Close(background)))
	if got := expectSwept(t, cluster); !maps.Equal(got, startTree.with(tree{"a/mine": "the other's", "a/later": ""})) {
		t.Fatalf("the tree is %q", got.names())
	}
}

func TestChangeOfAnInodeThatOthersKnowIsNotBatched(t *testing.T) {
	cluster := populated(t)
	u, other := connectUntended(t, cluster), connect(t, cluster)
	id, first, second := other.mustFind("a/g").ID, uint32(0o600), uint32(0o640)
	must(t, errors.Join(u.mkdir("a/new"), u.chmod("a/g", first)))
	_, err := other.SetAttr(background, id, Change{Mode: &second})
	must(t, errors.Join(err, u.syncAll()))
	if mode := other.mustFind("a/g").Mode; mode&format.Permissions != second {
		t.Fatalf("the earlier change won: the mode is %o", mode)
	}
}

func TestLeasesKeepFewNames(t *testing.T) {
	u := connectUntended(t, memstore.New("data"))
	const count, room = 4 * maxBatch, 2 * maxBatch
	u.leases.knownNames.Add(maxKnownNames - room)
	for index := range count {
		must(t, u.mkdir(fmt.Sprint(index)))
	}
	for index := range count {
		expect(t, u.mkdir(fmt.Sprint(index)), ErrExists)
	}
	if known := u.leases.knownNames.Load(); known > maxKnownNames+maxBatch || len(u.leases.list()) > maxLeases {
		t.Fatalf("%d leases keep %d names too many", len(u.leases.list()), known-maxKnownNames)
	}
	if u.links(top) != count+2 {
		t.Fatalf("the directory has %d links", u.links(top))
	}
	must(t, u.releaseLeases())
	if known := u.leases.knownNames.Load(); known != maxKnownNames-room {
		t.Fatalf("the count of names is off by %d", known-(maxKnownNames-room))
	}
}

// racer makes random changes to a few shared names, and now and then a file that nobody else touches.
type racer struct {
	random *rand.Rand
	// kept has the private files that were closed without error.
	kept tree
	name string
}

func (r *racer) path() string {
	name := "shared"
	for range 1 + r.random.IntN(3) {
		name += "/" + string("abc"[r.random.IntN(3)])
	}
	return name
}

func (r *racer) step(u *user) error {
	name := r.path()
	switch r.random.IntN(12) {
	case 0, 1, 2:
		return u.mkdir(name)
	case 3:
		return u.rmdir(name)
	case 4:
		return u.unlink(name)
	case 5:
		return u.put(name, noise(1, r.random.IntN(12_000)))
	case 6:
		return u.rename(name, r.path())
	case 7:
		return u.exchange(name, r.path())
	case 8:
		return u.link(name, r.path())
	case 9:
		return u.chmod(name, 0o700)
	case 10:
		u.leases.mu.Lock()
		defer u.leases.mu.Unlock()
		clear(u.leases.shared)
		return nil
	}
	dir := fmt.Sprintf("kept/%s-%d", r.name, r.random.Uint32())
	err := u.mkdir(dir)
	if err == nil {
		err = u.put(dir+"/f", []byte(dir))
	}
	if err == nil {
		r.kept[dir+"/f"] = dir
	}
	return err
}

// Clients race, and are killed and cut off at random, while a check runs. No file that was closed is lost, the
// check raises no alarm, and the sweep at the end leaves a sound tree.
func TestRacesWithKillsLeaveASoundTree(t *testing.T) {
	const clients, lives, steps = 4, 5, 60
	base, cluster := seed(t), stripedCluster(t)
	first := connect(t, cluster)
	must(t, errors.Join(first.mkdir("shared"), first.mkdir("kept"), first.Close(background)))
	racers := make([]*racer, clients)
	var group sync.WaitGroup
	for index := range racers {
		r := &racer{rand.New(rand.NewPCG(base, uint64(index))), tree{}, fmt.Sprint(index)}
		racers[index] = r
		group.Go(func() {
			for range lives {
				r.live(connectTuned(t, cluster, Options{}, func(f *FS) { f.tendEvery = 20 * time.Millisecond }), steps)
			}
		})
	}
	ended := make(chan struct{})
	go func() { group.Wait(); close(ended) }()
	defer group.Wait()
	for checker := connectWith(t, cluster, Options{ReadOnly: true}); !closed(ended); time.Sleep(20 * time.Millisecond) {
		checker.expectSound()
	}
	got, kept := expectSwept(t, cluster), 0
	for _, r := range racers {
		for name, content := range r.kept {
			if kept++; got[name] != content {
				t.Errorf("%s was closed, and now has %q", name, got[name])
			}
		}
	}
	if kept == 0 {
		t.Fatal("no file was ever closed")
	}
}

func (r *racer) live(u *user, steps int) {
	var operations atomic.Int64
	var harmed atomic.Bool
	fenceAt, killAt := r.random.Int64N(int64(12*steps)), r.random.Int64N(int64(20*steps))
	u.client.SetHook(func(object.Name, []object.Step) error {
		switch count := operations.Add(1); {
		case count == fenceAt:
			harmed.Store(true)
			u.client.Fence()
		case count == killAt:
			harmed.Store(true)
			u.client.Kill()
		case rand.N(100) == 0:
			time.Sleep(rand.N(5 * time.Millisecond))
		}
		return nil
	})
	for range steps {
		if err := r.step(u); !settled(err) && !harmed.Load() {
			u.t.Error(err)
		}
	}
	if err := u.Close(background); err != nil && !harmed.Load() {
		u.t.Error(err)
	}
}
