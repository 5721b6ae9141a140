package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

// putParts stores the files p0, p1 and so on, and returns them with their joined content.
func (u *user) putParts(sizes ...int) (ids []ID, all []byte) {
	u.t.Helper()
	for index, size := range sizes {
		name, data := fmt.Sprint("p", index), noise(uint64(index), size)
		must(u.t, u.put(name, data))
		ids, all = append(ids, u.mustFind(name).ID), append(all, data...)
	}
	return ids, all
}

// joinAs joins files and names the result.
func (u *user) joinAs(name string, parts []ID) error {
	file, attr, err := u.Join(background, top, Spec{Mode: 0o644}, parts)
	if err != nil {
		return err
	}
	return errors.Join(u.linkInode(attr.ID, name), file.Close(background))
}

// complete is joinAs, and then removes the names that putParts gave.
func (u *user) complete(name string, parts []ID) error {
	err := u.joinAs(name, parts)
	for index := 0; index < len(parts) && err == nil; index++ {
		err = u.unlink(fmt.Sprint("p", index))
	}
	return err
}

// killFrom makes a client die at one of its changes, and returns what reports whether it did.
func (u *user) killFrom(step int64) (killed func() bool) {
	var changes atomic.Int64
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) && changes.Add(1) >= step {
			u.client.Kill()
		}
		return nil
	})
	return func() bool {
		_ = u.Close(background)
		u.client.Kill()
		return changes.Load() >= step
	}
}

// sweepAll sweeps a pool whose other clients have ended, and fails unless that leaves a sound tree.
func sweepAll(t *testing.T, cluster *memstore.Cluster) *user {
	t.Helper()
	u := connect(t, cluster)
	must(t, errors.Join(u.sweep(background, top), u.Close(background)))
	u = connect(t, cluster)
	if report := u.expectSound(); report.Unswept > 0 {
		t.Fatalf("a sweep left %d unfinished changes", report.Unswept)
	}
	return u
}

// expectNothingLeft removes all names, and fails if any object or snapshot of a file stays.
func (u *user) expectNothingLeft() {
	u.t.Helper()
	entries, _, err := u.List(background, top, "", maxListing)
	must(u.t, err)
	for _, e := range entries {
		must(u.t, u.unlink(e.Name))
	}
	must(u.t, errors.Join(u.Close(background), u.client.Refresh(background)))
	for name := range u.client.Cluster().Objects(1) {
		if number, _, valid := format.ParseObject(name); valid && number != format.RootNumber {
			u.t.Fatalf("object %s is left", name)
		}
	}
	if left := u.client.Snapshots(1); len(left) > 0 {
		u.t.Fatalf("snapshots are left: %+v", left)
	}
}

// extentsOf returns the runs of bytes that are not zero, within a range.
func extentsOf(content []byte, from, to int64) (extents []Extent) {
	for at := from; at < min(to, int64(len(content))); at++ {
		switch last := len(extents) - 1; {
		case content[at] == 0:
		case last >= 0 && extents[last].Offset+extents[last].Length == at:
			extents[last].Length++
		default:
			extents = append(extents, Extent{at, 1})
		}
	}
	return extents
}

// Each kind of change, and snapshots, on a plain file and on one joined from parts of odd sizes, some of them sparse.
func TestContentAgainstAModel(t *testing.T) {
	for _, parts := range []int{0, 7} {
		t.Run(fmt.Sprint(parts, " parts"), func(t *testing.T) {
			cluster, random := stripedCluster(t), rand.New(rand.NewPCG(seed(t), 0))
			users := []*user{connect(t, cluster), connectLeasing(t, cluster)}
			m := contentModel{t: t, random: random, snapshots: map[string][]byte{}}
			m.begin(users[0], parts)
			for range 60 {
				u := users[random.IntN(2)]
				file, before := u.mustOpen("f", OpenOptions{Write: true}), slices.Clone(m.want)
				revision := u.mustFind("f").Revision
				for range 1 + random.IntN(4) {
					m.change(users[random.IntN(2)], file)
					offset, length := random.Int64N(int64(len(m.want))+1), random.Int64N(200_000)
					compareSeeks(t, file, m.want, offset)
					if got, err := file.Extents(background, offset, length); err != nil || !slices.Equal(got, extentsOf(m.want, offset, offset+length)) {
						t.Fatalf("the extents in %d bytes from %d are %v (%v)", length, offset, got, err)
					}
				}
				must(t, file.Close(background))
				reader := users[random.IntN(2)]
				if reader.expectFile("f", m.want); !bytes.Equal(before, m.want) && reader.mustFind("f").Revision == revision {
					t.Fatal("the bytes have changed and the revision has not")
				}
				for name, want := range m.snapshots {
					reader.expectSnapshot(name, want)
				}
			}
			must(t, users[1].Close(background))
			users[0].expectSound()
			users[0].expectNothingLeft()
		})
	}
}

type contentModel struct {
	t         *testing.T
	random    *rand.Rand
	want      []byte
	snapshots map[string][]byte
}

func (m *contentModel) begin(u *user, parts int) {
	sizes := make([]int, parts)
	for index := range sizes {
		sizes[index] = m.random.IntN(1 << (5 + 2*index))
	}
	m.random.Shuffle(parts, func(a, b int) { sizes[a], sizes[b] = sizes[b], sizes[a] })
	ids, _ := u.putParts(sizes...)
	for index, size := range sizes {
		name, data := fmt.Sprint("p", index), noise(uint64(index), size)
		if m.random.IntN(2) == 0 {
			must(m.t, errors.Join(u.truncate(name, int64(size/3)), u.truncate(name, int64(size+30_000))))
			data = append(data[:size/3], make([]byte, size+30_000-size/3)...)
		}
		m.want = append(m.want, data...)
	}
	must(m.t, u.complete("f", ids))
	u.expectFile("f", m.want)
}

func (m *contentModel) change(other *user, file *File) {
	t, id := m.t, file.node.id
	offset, length := m.random.Int64N(300_000), 1+m.random.Int64N(1<<m.random.IntN(18))
	data, name := noise(m.random.Uint64(), int(length)), fmt.Sprint("s", m.random.IntN(3))
	past, exists := m.snapshots[name]
	switch kind := m.random.IntN(12); {
	case kind == 0:
		_, err := file.Truncate(background, offset)
		must(t, err)
		m.want = overlaid(m.want, nil, offset)[:offset]
	case kind <= 2:
		must(t, file.PunchHole(background, offset, length))
		clear(m.want[min(offset, int64(len(m.want))):min(offset+length, int64(len(m.want)))])
	case kind == 3:
		_, err := file.Append(background, data)
		must(t, err)
		m.want = append(m.want, data...)
	case kind <= 6 && !exists:
		must(t, file.SyncData(background))
		_, err := other.CreateFileSnapshot(background, id, name)
		must(t, err)
		m.snapshots[name] = slices.Clone(m.want)
	case kind == 4:
		must(t, other.RemoveFileSnapshot(background, id, name))
		delete(m.snapshots, name)
	case kind == 5:
		must(t, file.Rollback(background, name))
		m.want = slices.Clone(past)
	default:
		must(t, file.WriteAt(background, data, offset))
		m.want = overlaid(m.want, data, offset)
	}
}

func TestJoinKilledAtEveryStepLosesAndLeaksNothing(t *testing.T) {
	for step, killed := int64(1), true; killed; step++ {
		cluster := stripedCluster(t)
		u := connect(t, cluster)
		ids, all := u.putParts(30_001, 0, 5, 9000)
		parts, _ := u.walk()
		must(t, u.Close(background))
		victim := connect(t, cluster)
		end := victim.killFrom(step)
		if victim.complete("f", ids) == nil {
			_ = victim.unlink("f")
		}
		killed = end()

		u = sweepAll(t, cluster)
		switch left, _ := u.walk(); {
		case maps.Equal(left, parts):
			must(t, u.joinAs("f", ids))
			u.expectFile("f", all)
		case len(left) > 0 && left["f"] != string(all):
			t.Fatalf("killed at change %d, the names are %q", step, left.names())
		case len(left) > len(parts):
			expect(t, u.joinAs("g", ids), ErrJoined)
		}
		u.expectNothingLeft()
	}
}

func TestJoinCopiesNothing(t *testing.T) {
	cluster := memstore.New("data")
	u := connectLeasing(t, cluster)
	sizes := make([]int, MaxParts)
	for index := range sizes {
		sizes[index] = 1 + index%7
	}
	ids, all := u.putParts(sizes...)
	var operations atomic.Int64
	u.client.SetHook(func(name object.Name, steps []object.Step) error {
		if operations.Add(1); slices.ContainsFunc(steps, func(s object.Step) bool { return s.Kind == object.StepRead || s.Kind == object.StepWrite }) {
			t.Errorf("the bytes of %s were touched", name.Name)
		}
		return nil
	})
	must(t, u.joinAs("f", ids))
	if u.client.SetHook(nil); operations.Load() > 2*MaxParts+100 {
		t.Errorf("it took %d operations", operations.Load())
	}
	connect(t, cluster).expectFile("f", all)
	_, _, err := u.Join(background, top, Spec{}, append(ids, top))
	expect(t, err, ErrTooLarge)
}

func TestJoinOfSparseTebibytesCostsWhatTheirDataDoes(t *testing.T) {
	const size = 1<<40 + 3
	u := connect(t, memstore.New("data"))
	ids, _ := u.putParts(1, 1)
	for _, name := range []string{"p0", "p1"} {
		file := u.mustOpen(name, OpenOptions{Write: true})
		must(t, errors.Join(file.WriteAt(background, []byte("end"), size-3), file.Close(background)))
	}
	counts := u.count(func() {
		must(t, u.complete("f", ids))
		file := u.mustOpen("f", OpenOptions{})
		want := []Extent{{0, 1}, {size - 3, 4}, {2*size - 3, 3}}
		if got, err := file.Extents(background, 0, MaxFileSize); err != nil || !slices.Equal(got, want) {
			t.Fatalf("the extents are %v (%v)", got, err)
		}
		must(t, file.Close(background))
	})
	if attr := u.mustFind("f"); attr.Size != 2*size || attr.Allocated != 4*format.BlockSize || counts.reads+counts.writes > 1500 {
		t.Fatalf("%d reads and %d writes gave %+v", counts.reads, counts.writes, attr)
	}
	var offsets []int64
	var names []object.Name
	must(t, u.Locate(background, u.mustFind("f").ID, func(_ Location, o StoredObject) error {
		offsets, names = append(offsets, o.Offset), append(names, o.Name)
		return nil
	}))
	if !slices.Equal(offsets, []int64{0, 0, size - 3, size, 2*size - 3}) || names[3] != format.Object(ids[1].number(), 0) {
		t.Fatalf("its objects are %v, at %v", names, offsets)
	}
	if paths := u.PathsOf(background, 1, names); len(paths) != len(names) || paths[names[4]] != "/f" {
		t.Fatalf("their paths are %v", paths)
	}
	u.expectNothingLeft()
}

func TestPartsThatKeepTheirNames(t *testing.T) {
	for _, changed := range []bool{false, true} {
		cluster := stripedCluster(t)
		u := connect(t, cluster)
		ids, all := u.putParts(30_000, 100)
		stale := connect(t, cluster).mustOpen("p1", OpenOptions{Write: true})
		must(t, u.joinAs("f", ids))
		u.expectFile("p0", all[:30_000])
		_, err := u.openFile("p0", OpenOptions{Write: true})
		expect(t, err, ErrJoined)
		expect(t, u.truncate("p0", 5), ErrJoined)
		expect(t, errors.Join(stale.WriteAt(background, []byte("bad"), 0), stale.Close(background)), ErrJoined)
		u.expectFile("f", all)

		want := all[:30_000]
		if changed {
			file := u.mustOpen("f", OpenOptions{Write: true})
			must(t, errors.Join(file.WriteAt(background, noise(9, 40_000), 0), file.Close(background)))
			want = nil
		}
		must(t, u.unlink("f"))
		eventually(t, "the part is free", func() bool { return u.truncate("p0", 40_000) == nil })
		u.expectFile("p0", overlaid(want, nil, 40_000))
		u.expectNothingLeft()
	}
}

func TestJoinsOfTheSamePartsTakeTurns(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	ids, all := u.putParts(10_000, 20_000, 5)
	first, _, err := u.Join(background, top, Spec{}, ids)
	must(t, err)
	brief, cancel := context.WithTimeout(background, 20*time.Millisecond)
	defer cancel()
	_, _, err = u.Join(brief, top, Spec{}, ids)
	expect(t, err, context.DeadlineExceeded)

	outcomes := make(chan error)
	for _, name := range []string{"f", "g"} {
		other := connect(t, cluster)
		go func() { outcomes <- other.joinAs(name, ids) }()
	}
	must(t, first.Close(background))
	one, other := <-outcomes, <-outcomes
	expect(t, errors.Join(one, other), ErrJoined)
	if left, _ := u.walk(); one != nil && other != nil || left["f"]+left["g"] != string(all) {
		t.Fatalf("the names are %q (%v, %v)", left.names(), one, other)
	}
}

func TestJoinRefusesWhatItCannotKeep(t *testing.T) {
	u := connect(t, stripedCluster(t))
	ids, all := u.putParts(10, 20, 30, 40)
	_, err := u.CreateFileSnapshot(background, ids[1], "s")
	must(t, errors.Join(err, u.joinAs("joined", ids[2:3]), u.RemoveXattr(background, top, "shoal.dir.layout"), u.put("wide", []byte("x"))))
	u.mustOpen("p3", OpenOptions{Write: true})
	for _, bad := range []ID{ids[0], ids[1], u.mustFind("joined").ID, ids[3], u.mustFind("wide").ID, top} {
		expect(t, u.joinAs("f", []ID{ids[0], bad}), ErrInvalid)
	}
	expect(t, u.joinAs("f", []ID{ids[0], top + 999}), ErrStale)
	expect(t, u.joinAs("f", []ID{ids[0], poolRoot(2)}), ErrCrossPool)
	must(t, u.joinAs("f", ids[:1]))
	u.expectFile("f", all[:10])
}

func TestCheckFindsAMissingPartAndAPartOfNothing(t *testing.T) {
	u := connect(t, stripedCluster(t))
	ids, _ := u.putParts(30_000, 100)
	must(t, u.complete("f", ids))
	u.finishReclaiming()
	for _, c := range []struct {
		lost ID
		kind ProblemKind
	}{{ids[1], Unreadable}, {u.mustFind("f").ID, Stray}} {
		_, err := u.do(background, c.lost, deleteOp())
		must(t, err)
		report, err := u.Check(background, 1, CheckOptions{Repair: true})
		if err != nil || !slices.ContainsFunc(report.Problems, func(p Problem) bool { return p.Kind == c.kind && p.Repaired == (c.kind == Stray) }) {
			t.Fatalf("a check found %+v (%v)", report.Problems, err)
		}
	}
	u.expectNothingLeft()
}
