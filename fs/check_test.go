package fs

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// tamper changes an object behind the back of the tree's rules.
func (u *user) tamper(id ID, index int64, op *object.Op) {
	u.t.Helper()
	_, err := u.client.Start(background, 1, format.Object(id.number(), index), op).Wait(background)
	must(u.t, err)
}

func (u *user) tamperInode(name string, change func(*format.Inode)) {
	id := u.mustFind(name).ID
	r, err := u.load(background, id)
	must(u.t, err)
	change(&r.Inode)
	u.tamper(id, 0, object.NewOp().SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode)))
}

func contents(all tree) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Values(all)), func(content string) bool { return content == "/" })
}

func TestCheckFindsAndRepairsEachFault(t *testing.T) {
	for _, c := range []struct {
		name string
		harm func(u *user)
		want []ProblemKind
		// lost is the path whose content the harm destroys.
		lost string
	}{
		{"a lost head", func(u *user) { u.tamper(u.mustFind("a/f").ID, 0, object.NewOp().Delete()) }, []ProblemKind{Dangling, Stray}, "a/f"},
		{"a lost name", func(u *user) { u.tamper(u.mustFind("a").ID, 0, object.NewOp().DeleteKey(object.Omap, "f")) }, []ProblemKind{Nameless}, ""},
		{"a lost directory", func(u *user) { u.tamper(u.mustFind("a").ID, 0, object.NewOp().Delete()) }, []ProblemKind{Dangling, Nameless}, ""},
		{"a lost link", func(u *user) { u.tamperInode("a/g", func(i *format.Inode) { i.Links = nil }) }, []ProblemKind{Uncounted}, ""},
		{"a wrong parent", func(u *user) { u.tamperInode("a/d", func(i *format.Inode) { i.Parent = 1 }) }, []ProblemKind{WrongParent}, ""},
		{"a lost claim", func(u *user) { u.tamper(u.mustFind("a/f").ID, 0, object.NewOp().ClearKeys(object.Omap)) }, []ProblemKind{Unclaimed}, ""},
		{"a wrong count", func(u *user) { u.tamper(top, 0, withCount(object.NewOp(), format.Number(9))) }, []ProblemKind{WrongCount}, ""},
		{"an unlink with no bookmark", func(u *user) {
			e, _ := u.readEntry(background, slot{u.mustFind("a").ID, "f"})
			u.tamper(e.dir, 0, withUnlink(object.NewOp().DeleteKey(object.Omap, "f"), format.Unlink{ID: 1, Target: e.Target}))
		}, []ProblemKind{Unfinished}, "a/f"},
		{"a directory with two names", func(u *user) {
			e, _ := u.readEntry(background, slot{u.mustFind("a").ID, "d"})
			u.tamper(top, 0, withCount(object.NewOp().SetKey(object.Omap, "d", e.raw), format.Number(3)))
		}, []ProblemKind{SharedLink}, ""},
		{"a cycle", func(u *user) {
			e, _ := u.readEntry(background, slot{top, "a"})
			inner := u.mustFind("a/d").ID
			u.tamperInode("a", func(i *format.Inode) { i.Parent = inner.number() })
			u.tamper(inner, 0, withCount(object.NewOp().SetKey(object.Omap, "a", e.raw), format.Number(1)))
			u.tamper(top, 0, withCount(object.NewOp().DeleteKey(object.Omap, "a"), format.Number(1)))
		}, []ProblemKind{Cycle}, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			cluster := populated(t)
			c.harm(connectWith(t, cluster, Options{ReadOnly: true}))
			report, err := connectWith(t, cluster, Options{ReadOnly: true}).Check(background, 1, CheckOptions{})
			var kinds []ProblemKind
			for _, problem := range report.Problems {
				kinds = append(kinds, problem.Kind)
			}
			if slices.Sort(kinds); err != nil || !slices.Equal(slices.Compact(kinds), c.want) {
				t.Fatalf("found %+v (%v)", report.Problems, err)
			}
			u := connectLeasing(t, cluster)
			report, err = u.Check(background, 1, CheckOptions{Repair: true})
			if err != nil || len(report.Problems) == 0 || slices.ContainsFunc(report.Problems, func(p Problem) bool { return !p.Repaired }) {
				t.Fatalf("the repair gave %+v (%v)", report.Problems, err)
			}
			must(t, u.Close(background))
			if got := expectSwept(t, cluster); !slices.Equal(contents(got), contents(startTree.with(tree{c.lost: "-"}))) {
				t.Fatalf("the repaired tree is %q", got.names())
			}
		})
	}
}

func TestNamesThatShareALinkGetOneEach(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	e, err := u.readEntry(background, slot{u.mustFind("a").ID, "f"})
	must(t, err)
	u.tamper(top, 0, object.NewOp().SetKey(object.Omap, "one", e.raw).SetKey(object.Omap, "two", e.raw))
	report, err := u.Check(background, 1, CheckOptions{Repair: true})
	if err != nil || len(report.Problems) != 2 || slices.ContainsFunc(report.Problems, func(p Problem) bool { return p.Kind != SharedLink || !p.Repaired }) {
		t.Fatalf("the repair gave %+v (%v)", report.Problems, err)
	}
	must(t, errors.Join(u.unlink("one"), u.unlink("a/f"), u.Close(background)))
	if got := expectSwept(t, cluster); !maps.Equal(got, startTree.with(tree{"a/f": "-", "two": bigA})) {
		t.Fatalf("the tree is %q", got.names())
	}
}

func TestRepairLeavesUnreadableRecordsAlone(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	u.tamper(u.mustFind("a/f").ID, 0, object.NewOp().SetKey(object.Attrs, format.KeyInode, []byte{format.Version, 0xc1}))
	before := len(cluster.Objects(1))
	report, err := u.Check(background, 1, CheckOptions{Repair: true})
	if err != nil || len(report.Problems) != 1 || len(cluster.Objects(1)) != before {
		t.Fatalf("found %+v (%v)", report.Problems, err)
	}
	if problem := report.Problems[0]; problem.Kind != Unreadable || problem.Repaired || problem.Path != "/a/f" {
		t.Fatalf("found %+v", problem)
	}
}

// What a newer program has stored may account for anything that looks wrong.
func TestRepairLeavesANewerTreeAlone(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	joined, dir := u.mustFind("b/h").ID, u.mustFind("a").ID
	u.tamper(joined, 0, object.NewOp().Delete())
	u.tamper(u.mustFind("b").ID, 0, object.NewOp().DeleteKey(object.Omap, "h"))
	u.tamper(dir, 0, object.NewOp().SetKey(object.Attrs, format.KeyInode, []byte{format.Version + 1, 0x80}))
	before := cluster.Objects(1)
	report, err := u.Check(background, 1, CheckOptions{Repair: true})
	after := cluster.Objects(1)
	delete(before, format.Register.Name)
	if delete(after, format.Register.Name); err != nil || len(report.Problems) == 0 || !reflect.DeepEqual(before, after) {
		t.Fatalf("the repair changed the pool, or gave no problem: %+v (%v)", report.Problems, err)
	}
}

// A name that is moved out of the way of every scan is not lost.
func TestCheckIsNotMisledByRenames(t *testing.T) {
	cluster := populated(t)
	checker, mover := connectWith(t, cluster, Options{ReadOnly: true}), connect(t, cluster)
	dirs, turn := []ID{mover.mustFind("a").ID, mover.mustFind("b").ID}, newMutex()
	checker.client.SetHook(func(name object.Name, steps []object.Step) error {
		turn.Lock()
		defer turn.Unlock()
		if name != format.Object(dirs[0].number(), 0) || steps[0].Kind != object.StepListKeys || steps[0].Space != object.Omap {
			return nil
		}
		dirs[0], dirs[1] = dirs[1], dirs[0]
		return errors.Join(mover.Rename(background, dirs[1], "g", dirs[0], "g", RenameOptions{}), mover.Rename(background, dirs[1], "d", dirs[0], "d", RenameOptions{}))
	})
	checker.expectSound()
}

// Format 1 has no counts of subdirectories and no register, and keeps its orphans in a list.
func TestTreeInTheFirstFormatWorks(t *testing.T) {
	cluster := populated(t)
	old := connectWith(t, cluster, Options{ReadOnly: true})
	orphan, dir := old.mustFind("b/h").ID, old.mustFind("b").ID
	old.tamperInode("b/h", func(i *format.Inode) { i.Links = nil })
	old.tamper(dir, 0, object.NewOp().DeleteKey(object.Omap, "h"))
	for name, o := range cluster.Objects(1) {
		op := object.NewOp().DeleteKey(object.Attrs, format.KeySubdirectories)
		for space, keys := range o.Keys {
			for key, raw := range keys {
				if len(raw) > 1 && raw[0] == format.Version && (space == int(object.Omap) || strings.Contains("in", key)) {
					op.SetKey(object.Space(space), key, append([]byte{1}, raw[1:]...))
				}
			}
		}
		if number, index, valid := format.ParseObject(name); valid {
			old.tamper(top.sibling(number), index, op)
		}
	}
	_, errRegister := old.client.Start(background, 1, format.Register, object.NewOp().Delete()).Wait(background)
	_, err := old.client.Start(background, 1, format.Orphans, object.NewOp().SetKey(object.Omap, string(format.Number(orphan.number())), []byte{1, 0x80})).Wait(background)
	must(t, errors.Join(err, errRegister, old.Close(background)))

	u := connectLeasing(t, cluster)
	must(t, errors.Join(u.mkdir("b/new"), u.rename("a/d", "b/d"), u.link("a/g", "b/g")))
	if links := u.links(dir); links != 1 {
		t.Fatalf("an uncounted directory has %d links", links)
	}
	must(t, u.Close(background))
	want := startTree.with(tree{"b/h": "-", "b/new": "/", "a/d": "-", "a/d/x": "-", "b/d": "/", "b/d/x": "x", "b/g": "g"})
	if got := expectSwept(t, cluster); !maps.Equal(got, want) {
		t.Fatalf("the tree is %q", got.names())
	}
	u = connect(t, cluster)
	if report, err := u.Check(background, 1, CheckOptions{Repair: true}); err != nil || len(report.Problems) > 0 || u.links(dir) != 5 {
		t.Fatalf("a repair gave %+v (%v), and %d links", report.Problems, err, u.links(dir))
	}
}

func TestPathsOfObjects(t *testing.T) {
	u := connect(t, populated(t))
	name := func(path string, index int64) object.Name { return format.Object(u.mustFind(path).ID.number(), index) }
	want := map[object.Name]string{name(".", 0): "/", name("a/f", 3): "/a/f", name("a/d/x", 0): "/a/d/x", name("b", 0): "/b"}
	asked := append(slices.Collect(maps.Keys(want)), name("b/h", 0), object.Named("1"), format.Numbers, format.Object(999, 0))
	unreachable := name("b", 0)
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name == unreachable {
			return object.ErrIO
		}
		return nil
	})
	if got := u.PathsOf(background, 1, asked); !maps.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
}
