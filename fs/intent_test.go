package fs

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

var errKilled = errors.New("the client was killed")

var (
	bigA, bigB = string(noise(1, 60_000)), string(noise(2, 50_000))
	startTree  = tree{"a": "/", "b": "/", "a/f": bigA, "a/g": "g", "b/h": bigB, "a/d": "/", "a/d/x": "x", "b/e": "/"}
)

func (all tree) names() []string { return slices.Sorted(maps.Keys(all)) }

// with returns a copy in which some paths are set, or removed if their content is "-".
func (all tree) with(changes tree) tree {
	changed := maps.Clone(all)
	maps.Copy(changed, changes)
	maps.DeleteFunc(changed, func(_, content string) bool { return content == "-" })
	return changed
}

var template struct {
	sync.Once
	cluster *memstore.Cluster
}

// populated returns a cluster of its own that has startTree.
func populated(t *testing.T) *memstore.Cluster {
	template.Do(func() { template.cluster = populate(t) })
	return template.cluster.Clone()
}

func populate(t *testing.T) *memstore.Cluster {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	for _, name := range startTree.names() {
		if startTree[name] == "/" {
			must(t, u.mkdir(name))
		} else {
			must(t, u.put(name, []byte(startTree[name])))
		}
	}
	must(t, u.Close(background))
	return cluster
}

// modes are the ways in which a client can make its changes.
var modes = map[string]func(*testing.T, *memstore.Cluster) *user{"unleased": connect, "leased": connectLeasing}

// inTurn makes one change after another, until one fails.
func inTurn(changes ...func(*user) error) func(*user) error {
	return func(u *user) error {
		for _, change := range changes {
			if err := change(u); err != nil {
				return err
			}
		}
		return nil
	}
}

func on(name string, change func(*user, string) error) func(*user) error {
	return func(u *user) error { return change(u, name) }
}

func putting(name, content string) func(*user) error {
	return func(u *user) error { return u.put(name, []byte(content)) }
}

func exchanging(from, to string, outcome tree) scenario {
	return scenario{"exchange " + from + " " + to, func(u *user) error { return u.exchange(from, to) }, []tree{outcome}}
}

// putUnnamed writes a file that has no name, and then gives it one.
func (u *user) putUnnamed(name string, data []byte) error {
	file, attr, err := u.CreateUnnamed(background, top, Spec{Mode: 0o644})
	if err != nil {
		return err
	}
	if err = errors.Join(file.WriteAt(background, data, 0), file.Sync(background)); err == nil {
		err = u.linkInode(attr.ID, name)
	}
	return errors.Join(err, file.Close(background))
}

// scenario is a change of startTree, with the states that it may pass through. The last is its outcome.
type scenario struct {
	name   string
	change func(*user) error
	states []tree
}

func renaming(from, to string, outcome tree) scenario {
	return scenario{"rename " + from + " " + to, func(u *user) error { return u.rename(from, to) }, []tree{outcome}}
}

var scenarios = []scenario{
	{"create", func(u *user) error { return u.put("b/e/n", []byte(bigA)) }, []tree{{"b/e/n": ""}, {"b/e/n": bigA}}},
	{"mkdir", func(u *user) error { return u.mkdir("b/n") }, []tree{{"b/n": "/"}}},
	{"unlink", func(u *user) error { return u.unlink("a/f") }, []tree{{"a/f": "-"}}},
	{"rmdir", func(u *user) error { return u.rmdir("b/e") }, []tree{{"b/e": "-"}}},
	{"truncate", func(u *user) error { return u.truncate("a/f", 9000) }, []tree{{"a/f": bigA[:9000]}}},
	renaming("a/g", "a/f", tree{"a/g": "-", "a/f": "g"}),
	renaming("a/f", "b/e/n", tree{"a/f": "-", "b/e/n": bigA}),
	renaming("a/f", "b/h", tree{"a/f": "-", "b/h": bigA}),
	renaming("a/d", "b/n", tree{"a/d": "-", "a/d/x": "-", "b/n": "/", "b/n/x": "x"}),
	renaming("a/d", "b/e", tree{"a/d": "-", "a/d/x": "-", "b/e/x": "x"}),
	exchanging("a/f", "a/g", tree{"a/f": "g", "a/g": bigA}),
	exchanging("a/d", "b/h", tree{"a/d": bigB, "a/d/x": "-", "b/h": "/", "b/h/x": "x"}),
	exchanging("a/d", "b/e", tree{"a/d/x": "-", "b/e/x": "x"}),
	{"link", func(u *user) error { return u.link("a/g", "b/l") }, []tree{{"b/l": "g"}}},
	{"unnamed", func(u *user) error { return u.putUnnamed("b/l", []byte(bigB[:9000])) }, []tree{{"b/l": bigB[:9000]}}},
	{
		"a new path", inTurn(on("b/p", (*user).mkdir), on("b/p/q", (*user).mkdir), putting("b/p/q/s", "s")),
		[]tree{{"b/p": "/"}, {"b/p": "/", "b/p/q": "/"}, {"b/p": "/", "b/p/q": "/", "b/p/q/s": ""}, {"b/p": "/", "b/p/q": "/", "b/p/q/s": "s"}},
	},
	{
		"in order", inTurn(on("a/p", (*user).mkdir), on("a/g", (*user).unlink), on("a/q", (*user).mkdir), putting("a/g", "new")),
		[]tree{{"a/p": "/"}, {"a/p": "/", "a/g": "-"}, {"a/p": "/", "a/g": "-", "a/q": "/"}, {"a/p": "/", "a/g": "", "a/q": "/"}, {"a/p": "/", "a/g": "new", "a/q": "/"}},
	},
	{"a tree", inTurn(on("a/d/x", (*user).unlink), on("a/d", (*user).rmdir)), []tree{{"a/d/x": "-"}, {"a/d/x": "-", "a/d": "-"}}},
}

func (s scenario) check(t *testing.T, got tree, finished bool) {
	t.Helper()
	allowed := append([]tree{{}}, s.states...)
	if finished {
		allowed = allowed[len(allowed)-1:]
	}
	if !slices.ContainsFunc(allowed, func(state tree) bool { return maps.Equal(got, startTree.with(state)) }) {
		t.Fatalf("the tree is in none of the allowed states: %q", got.names())
	}
}

// exercise uses every name, and so meets every intent, and then removes everything.
func exercise(t *testing.T, u *user, all tree) {
	t.Helper()
	for _, name := range slices.Backward(all.names()) {
		if all[name] != "/" {
			must(t, u.link(name, "twin"))
			must(t, u.unlink("twin"))
			must(t, u.truncate(name, 70_000))
			grown := make([]byte, 70_000)
			copy(grown, all[name])
			u.expectFile(name, grown)
			must(t, u.unlink(name))
			continue
		}
		must(t, u.put(name+"/n", nil))
		must(t, u.unlink(name+"/n"))
		must(t, u.rename(name, "moved"))
		must(t, u.rmdir("moved"))
	}
	if left, _ := u.walk(); len(left) > 0 {
		t.Fatalf("left over: %q", left.names())
	}
}

func TestKilledAtEveryStep(t *testing.T) {
	for _, s := range scenarios {
		// With overtaking, the write after the lost one lands, as one sent at the same time could.
		for _, overtaking := range []bool{false, true} {
			for mode, connect := range modes {
				t.Run(fmt.Sprintf("%s/%s/overtaking=%v", s.name, mode, overtaking), func(t *testing.T) {
					t.Parallel()
					for step, killed := int64(1), true; killed; step++ {
						t.Run(fmt.Sprint(step), func(t *testing.T) {
							killed = false
							killed = killAt(t, s, connect(t, populated(t)), step, overtaking)
						})
					}
				})
			}
		}
	}
}

func killAt(t *testing.T, s scenario, victim *user, step int64, overtaking bool) bool {
	cluster := victim.client.Cluster()
	var writes atomic.Int64
	victim.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if !object.Changes(steps) {
			return nil
		}
		if count := writes.Add(1); count < step || overtaking && count == step+1 {
			return nil
		}
		return errKilled
	})
	err := errors.Join(s.change(victim), victim.syncAll())
	_ = victim.Close(background)
	killed := writes.Load() >= step
	if !killed {
		must(t, err)
	}

	observer := connectWith(t, cluster, Options{ReadOnly: true})
	var seen tree
	if counts := observer.count(func() { seen, _ = observer.walk(); observer.expectSound() }); counts.writes > 0 {
		t.Fatalf("a read-only FS made %d writes", counts.writes)
	}
	must(t, observer.Close(background))
	if overtaking {
		// Here the sweeper meets the intents first, and otherwise a user does.
		got := expectSwept(t, cluster)
		if s.check(t, got, err == nil); !maps.Equal(got, seen) {
			t.Fatalf("a sweep changed the tree from %q to %q", seen.names(), got.names())
		}
		return killed
	}
	u := connect(t, cluster)
	got, named := u.walk()
	s.check(t, got, err == nil)
	if !maps.Equal(got, seen) {
		t.Fatalf("a read-only FS saw %q, and then a writable one %q", seen.names(), got.names())
	}
	if lost := strays(t, cluster, named, true); len(lost) > 0 {
		t.Fatalf("no name or intent leads to %q", lost)
	}
	exercise(t, u, got)
	must(t, u.Close(background))
	if lost := strays(t, cluster, map[uint64]bool{format.RootNumber: true}, false); len(lost) > 0 && !killed {
		t.Fatalf("space was not returned: %q", lost)
	}
	expectSwept(t, cluster)
	return killed
}

// pauseAt holds a client's operation with a number, and all later ones, until resume is called.
func pauseAt(u *user, step int64) (paused <-chan struct{}, resume func()) {
	return pauseWhen(u, step, func([]object.Step) bool { return true })
}

// pauseWhen is pauseAt for some operations only.
func pauseWhen(u *user, step int64, counts func([]object.Step) bool) (paused <-chan struct{}, resume func()) {
	reached, resumed := make(chan struct{}), make(chan struct{})
	var count atomic.Int64
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if !counts(steps) {
			return nil
		}
		number := count.Add(1)
		if number == step {
			close(reached)
		}
		if number >= step {
			<-resumed
		}
		return nil
	})
	return reached, sync.OnceFunc(func() { close(resumed) })
}

// A frozen client's change is called off or finished by another, and still happens once when it wakes.
func TestFrozenAtEveryStep(t *testing.T) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			for step, froze := int64(1), true; froze; step++ {
				t.Run(fmt.Sprint(step), func(t *testing.T) {
					froze = false
					cluster := populated(t)
					slow, other := connect(t, cluster), connect(t, cluster)
					paused, resume := pauseAt(slow, step)
					defer resume()
					outcome := make(chan error, 1)
					go func() { outcome <- s.change(slow) }()
					select {
					case <-paused:
						froze = true
						meetEveryIntent(t, other)
						during, _ := other.walk()
						s.check(t, during, false)
						other.expectSound()
						resume()
						must(t, <-outcome)
					case err := <-outcome:
						resume()
						must(t, err)
					}
					must(t, errors.Join(slow.Close(background), other.Close(background)))
					s.check(t, expectSwept(t, cluster), true)
				})
			}
		})
	}
}

// A client that sleeps past the end of its session changes nothing with what it held. What it was doing then
// either fails or happens once, under a new session.
func TestFencedAtEveryStep(t *testing.T) {
	for _, s := range scenarios {
		for mode, connect := range modes {
			t.Run(s.name+"/"+mode, func(t *testing.T) {
				t.Parallel()
				for step, froze := int64(1), true; froze; step++ {
					t.Run(fmt.Sprint(step), func(t *testing.T) {
						froze = false
						froze = fenceAt(t, s, connect(t, populated(t)), step)
					})
				}
			})
		}
	}
}

func fenceAt(t *testing.T, s scenario, slow *user, step int64) bool {
	cluster := slow.client.Cluster()
	slow.join(background, top)
	paused, resume := pauseWhen(slow, step, object.Changes)
	defer resume()
	outcome := make(chan error, 1)
	go func() { outcome <- errors.Join(s.change(slow), slow.syncAll()) }()
	select {
	case err := <-outcome:
		must(t, err)
		return false
	case <-paused:
	}
	slow.client.Fence()
	s.check(t, expectSwept(t, cluster), false)
	resume()
	err := <-outcome
	if unlessStale(err) != nil && !errors.Is(err, errLost) && !strings.Contains(err.Error(), "session") && !fenced(err) {
		t.Fatal(err)
	}
	must(t, errors.Join(slow.put("after", nil), slow.unlink("after"), slow.Close(background)))
	s.check(t, expectSwept(t, cluster), err == nil)
	return true
}

func meetEveryIntent(t *testing.T, u *user) {
	s, err := u.session(background)
	must(t, err)
	background := s.bind(background)
	for name, o := range u.client.Cluster().Objects(1) {
		inode, _ := format.Decode[format.Inode](o.Keys[object.Attrs][format.KeyInode])
		if inode.Type() != format.TypeDirectory {
			continue
		}
		var number uint64
		_, _ = fmt.Sscanf(name, "%x", &number)
		dir := top.sibling(number)
		for key := range o.Keys[object.Omap] {
			_, err := u.liveEntry(background, slot{dir, key})
			must(t, unlessStale(err))
		}
		must(t, unlessStale(u.breakSeal(background, dir)))
		_, err = u.loadAtRest(background, dir)
		must(t, unlessStale(err))
	}
}

// A helper that wakes after the world has moved on must change nothing.
func TestSlowHelperChangesNothing(t *testing.T) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			// The first write joins the pool, and only the later ones leave anything to help with.
			for step, killed := int64(3), true; killed && step < 11; step++ {
				for pause, froze := int64(1), true; froze; pause++ {
					cluster := populated(t)
					victim, helper, u := connect(t, cluster), connect(t, cluster), connect(t, cluster)
					var writes atomic.Int64
					victim.client.SetHook(func(_ object.Name, steps []object.Step) error {
						if object.Changes(steps) && writes.Add(1) >= step {
							return errKilled
						}
						return nil
					})
					killed = s.change(victim) != nil
					_ = victim.Close(background)
					froze = outliveHelper(t, helper, u, pause)
					must(t, errors.Join(helper.Close(background), u.Close(background)))
				}
			}
		})
	}
}

// outliveHelper holds one of a helper's writes while u rewrites every file, and reports whether it had so many.
func outliveHelper(t *testing.T, helper, u *user, pause int64) bool {
	var writes atomic.Int64
	paused, resumed, finished := make(chan struct{}), make(chan struct{}), make(chan struct{})
	helper.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) && writes.Add(1) == pause {
			close(paused)
			<-resumed
		}
		return nil
	})
	go func() {
		defer close(finished)
		meetEveryIntent(t, helper)
		_, _ = helper.get("a/f")
	}()
	select {
	case <-finished:
		return false
	case <-paused:
	}
	meetEveryIntent(t, u)
	before, _ := u.walk()
	for name, content := range before {
		if content != "/" {
			must(t, u.rename(name, "aside"))
			must(t, u.rename("aside", name))
			file := u.mustOpen(name, OpenOptions{Write: true})
			must(t, errors.Join(file.WriteAt(background, []byte(bigB), 10_000), file.Close(background)))
		}
	}
	before, _ = u.walk()
	close(resumed)
	<-finished
	if after, _ := u.walk(); !maps.Equal(before, after) {
		t.Fatalf("a slow helper changed the tree from %q to %q", before.names(), after.names())
	}
	return true
}

// Clients that move directories into each other, and files among them, make no cycle and lose nothing.
func TestRacingRenames(t *testing.T) {
	const clients, directories, rounds = 4, 4, 150
	base, cluster := seed(t), memstore.New("data")
	first := connect(t, cluster)
	places := []ID{top}
	for index := range directories {
		name := fmt.Sprint("d", index)
		must(t, errors.Join(first.mkdir(name), first.put(fmt.Sprint("f", index), []byte(name))))
		attr, err := first.find(name)
		must(t, err)
		places = append(places, attr.ID)
	}
	var group sync.WaitGroup
	var moved atomic.Int64
	for client := range uint64(clients) {
		u, random := connect(t, cluster), rand.New(rand.NewPCG(base, client))
		u.client.SetHook(func(object.Name, []object.Step) error {
			if rand.N(40) == 0 {
				time.Sleep(rand.N(5 * time.Millisecond))
			}
			return nil
		})
		group.Go(func() {
			for range rounds {
				name, to := fmt.Sprintf("%c%d", "ddf"[random.IntN(3)], random.IntN(directories)), places[random.IntN(len(places))]
				for _, from := range places {
					err := u.Rename(background, from, name, to, name, RenameOptions{})
					if err == nil {
						moved.Add(1)
					} else if !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrInvalid) {
						t.Error(err)
					}
				}
			}
		})
	}
	group.Wait()
	if all, _ := connect(t, cluster).walk(); len(all) != 2*directories || moved.Load() == 0 {
		t.Fatalf("after %d renames the tree is %q", moved.Load(), all.names())
	}
}

func TestRacesHaveOneWinner(t *testing.T) {
	cluster := memstore.New("data")
	a, b := connect(t, cluster), connect(t, cluster)
	race := func(left, right func() error) {
		t.Helper()
		outcome := make(chan error)
		go func() { outcome <- left() }()
		if one, other := right(), <-outcome; (one == nil) == (other == nil) {
			t.Fatalf("the outcomes were %v and %v", one, other)
		}
	}
	create := func(on *FS, name string) error {
		file, _, err := on.Create(background, top, name, Spec{Mode: 0o644})
		if err != nil {
			return err
		}
		return file.Close(background)
	}
	for round := range 200 {
		name := fmt.Sprint(round)
		race(func() error { return a.mkdir(name) }, func() error { return b.mkdir(name) })
		race(func() error { return a.rmdir(name) }, func() error { return b.put(name+"/kept", []byte("x")) })
		race(func() error { return create(a.FS, "file"+name) }, func() error { return create(b.FS, "file"+name) })
	}
	must(t, errors.Join(a.Close(background), b.Close(background)))
	all, named := connect(t, cluster).walk()
	for name := range all {
		if !strings.Contains(name, "/") && !strings.HasPrefix(name, "file") && all[name+"/kept"] != "x" {
			t.Fatalf("%s was neither removed nor filled", name)
		}
	}
	if lost := strays(t, cluster, named, true); len(lost) > 0 {
		t.Fatalf("no name or intent leads to %q", lost)
	}
}

func TestOpposedMovesMakeNoCycle(t *testing.T) {
	for step, froze := int64(1), true; froze; step++ {
		cluster := populated(t)
		slow, other := connect(t, cluster), connect(t, cluster)
		a, errA := other.find("a")
		b, errB := other.find("b")
		must(t, errors.Join(errA, errB))
		paused, resume := pauseAt(slow, step)
		outcome := make(chan error, 1)
		go func() { outcome <- slow.Rename(background, top, "a", b.ID, "a", RenameOptions{}) }()
		select {
		case <-paused:
		case err := <-outcome:
			froze = false
			outcome <- err
		}
		second := other.Rename(background, top, "b", a.ID, "b", RenameOptions{})
		resume()
		first := <-outcome
		all, _ := connect(t, cluster).walk()
		if (first == nil) == (second == nil) || len(all) != len(startTree) {
			t.Fatalf("frozen at step %d, the moves gave %v and %v, and left %q", step, first, second, all.names())
		}
		expect(t, errors.Join(first, second), ErrInvalid)
	}
}
