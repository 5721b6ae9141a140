package fs

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

var (
	background = context.Background()
	top        = poolRoot(1)
	// smallLayout spreads even short files over many striped objects.
	smallLayout = format.Layout{StripeUnit: 4 << 10, StripeCount: 3, ObjectSize: 8 << 10}
)

// The tests keep little and allocate much, so by default the collector would hardly rest.
func TestMain(m *testing.M) {
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(384 << 20)
	m.Run()
}

// user drives an FS by paths within the first pool.
type user struct {
	*FS
	t      *testing.T
	client *memstore.Client
}

func connect(t *testing.T, cluster *memstore.Cluster) *user {
	return connectWith(t, cluster, Options{})
}

// connectWith returns a client that takes no leases and sweeps only when told to, so that each of its calls is
// stored when it returns and a test sees what others have left.
func connectWith(t *testing.T, cluster *memstore.Cluster, options Options) *user {
	return connectTuned(t, cluster, options, func(f *FS) { f.unleased, f.unswept = true, true })
}

// connectLeasing is connect for a client that takes leases.
func connectLeasing(t *testing.T, cluster *memstore.Cluster) *user {
	return connectTuned(t, cluster, Options{}, func(f *FS) { f.unswept = true })
}

func connectTuned(t *testing.T, cluster *memstore.Cluster, options Options, tune func(*FS)) *user {
	client := cluster.Connect()
	options.Logger = slog.New(slog.DiscardHandler)
	u := &user{newFS(client, options), t, client}
	u.patience = 2 * time.Millisecond
	tune(u.FS)
	u.begin()
	t.Cleanup(func() {
		_ = u.Close(background)
		if !u.memory.TryAcquire(memoryBudget) {
			t.Error("some of the memory budget was never given back")
		}
	})
	return u
}

// stripedCluster returns a cluster whose first pool has smallLayout.
func stripedCluster(t *testing.T) *memstore.Cluster {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	r, err := u.load(background, top)
	must(t, err)
	_, err = u.update(background, top, r, func(r *record, _ *object.Op) bool {
		r.Layout = smallLayout
		return true
	})
	must(t, errors.Join(err, u.Close(background)))
	return cluster
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// seed returns SHOAL_SEED, or a new seed.
func seed(t *testing.T) uint64 {
	value, err := strconv.ParseUint(os.Getenv("SHOAL_SEED"), 10, 64)
	if err != nil {
		value = rand.Uint64()
	}
	t.Logf("SHOAL_SEED=%d", value)
	return value
}

// noise returns bytes that depend on key and are never zero.
func noise(key uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte(append(format.Number(key), make([]byte, 24)...))).Read(data)
	for index := range data {
		data[index] |= 1
	}
	return data
}

func (u *user) find(name string) (attr Attr, err error) {
	attr = Attr{ID: top, Mode: format.TypeDirectory}
	for part := range strings.SplitSeq(name, "/") {
		if attr.Mode&format.TypeMask != format.TypeDirectory {
			return attr, ErrNotDirectory
		}
		if part != "." {
			if attr, err = u.Lookup(background, attr.ID, part); err != nil {
				return attr, err
			}
		}
	}
	return attr, nil
}

// at runs an action on the directory and last element of a path.
func (u *user) at(name string, action func(ctx context.Context, dir ID, base string) error) error {
	dir, err := u.find(path.Dir(name) + "/.")
	if err != nil {
		return err
	}
	return action(background, dir.ID, path.Base(name))
}

func (u *user) unlink(name string) error { return u.at(name, u.Unlink) }
func (u *user) rmdir(name string) error  { return u.at(name, u.Rmdir) }

func (u *user) mkdir(name string) error {
	return u.at(name, func(ctx context.Context, dir ID, base string) error {
		_, err := u.Make(ctx, dir, base, Spec{Mode: format.TypeDirectory | 0o755})
		return err
	})
}

func (u *user) rename(from, to string) error { return u.renameWith(from, to, RenameOptions{}) }
func (u *user) exchange(from, to string) error {
	return u.renameWith(from, to, RenameOptions{Exchange: true})
}

func (u *user) link(from, to string) error {
	attr, err := u.find(from)
	if err != nil {
		return err
	}
	return u.linkInode(attr.ID, to)
}

func (u *user) linkInode(id ID, to string) error {
	return u.at(to, func(ctx context.Context, dir ID, base string) error {
		_, err := u.Link(ctx, id, dir, base)
		return err
	})
}

func (u *user) chmod(name string, mode uint32) error {
	attr, err := u.find(name)
	if err == nil {
		_, err = u.SetAttr(background, attr.ID, Change{Mode: &mode})
	}
	return err
}

func (u *user) mustFind(name string) Attr {
	u.t.Helper()
	attr, err := u.find(name)
	must(u.t, err)
	return attr
}

// syncAll stores every batch, and reports any change that has been lost.
func (u *user) syncAll() error {
	err := u.commitPool(background, top)
	u.leases.mu.Lock()
	defer u.leases.mu.Unlock()
	for _, loss := range u.leases.unreported {
		err = loss
	}
	return err
}

func (u *user) renameWith(from, to string, options RenameOptions) error {
	return u.at(from, func(_ context.Context, fromDir ID, fromName string) error {
		return u.at(to, func(ctx context.Context, toDir ID, toName string) error {
			return u.Rename(ctx, fromDir, fromName, toDir, toName, options)
		})
	})
}

func (u *user) truncate(name string, size int64) error {
	attr, err := u.find(name)
	if err == nil {
		_, err = u.SetAttr(background, attr.ID, Change{Size: &size})
	}
	return err
}

func (u *user) createFile(name string) (file *File, err error) {
	err = u.at(name, func(ctx context.Context, dir ID, base string) error {
		file, _, err = u.Create(ctx, dir, base, Spec{Mode: 0o644})
		return err
	})
	return file, err
}

func (u *user) openFile(name string, options OpenOptions) (*File, error) {
	attr, err := u.find(name)
	if err != nil {
		return nil, err
	}
	file, _, err := u.Open(background, attr.ID, options)
	return file, err
}

func (u *user) mustOpen(name string, options OpenOptions) *File {
	u.t.Helper()
	file, err := u.openFile(name, options)
	must(u.t, err)
	return file
}

func (u *user) put(name string, data []byte) error {
	file, err := u.createFile(name)
	if err != nil {
		return err
	}
	return errors.Join(file.WriteAt(background, data, 0), file.Close(background))
}

func (u *user) get(name string) ([]byte, error) {
	file, err := u.openFile(name, OpenOptions{})
	if err != nil {
		return nil, err
	}
	defer file.Close(background)
	return readAll(file)
}

func (u *user) expectFile(name string, want []byte) {
	u.t.Helper()
	got, err := u.get(name)
	must(u.t, err)
	if !bytes.Equal(got, want) {
		u.t.Fatalf("%s: its %d bytes are not the %d expected", name, len(got), len(want))
	}
}

func readAll(file *File) (all []byte, err error) {
	const part = 20_000
	file.node.mu.Lock()
	all = make([]byte, 0, min(file.node.sizeLocked(), 64<<20)+part)
	file.node.mu.Unlock()
	for err == nil {
		var count int
		all = slices.Grow(all, part)
		count, err = file.ReadAt(background, all[len(all):len(all)+part], int64(len(all)))
		all = all[:len(all)+count]
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, err
}

// tree maps paths to the content of files, and to "/" for directories.
type tree map[string]string

// walk reads the whole pool, and checks that no inode has more names than links and every parent pointer is true.
func (u *user) walk() (tree, map[uint64]bool) {
	u.t.Helper()
	all, inodes, names := tree{}, map[uint64]bool{format.RootNumber: true}, map[ID]uint32{}
	var visit func(dir ID, prefix string)
	visit = func(dir ID, prefix string) {
		for after, more := "", true; more; {
			entries, again, err := u.List(background, dir, after, 3)
			must(u.t, err)
			more = again
			for _, e := range entries {
				name := prefix + e.Name
				after = e.Name
				if names[e.Attr.ID]++; names[e.Attr.ID] > e.Attr.Links || names[e.Attr.ID] > 1 && e.Attr.Mode&format.TypeMask == format.TypeDirectory {
					u.t.Fatalf("%s is a name too many for %d links", name, e.Attr.Links)
				}
				inodes[e.Attr.ID.number()] = true
				if e.Attr.Mode&format.TypeMask != format.TypeDirectory {
					data, err := u.get(name)
					must(u.t, err)
					all[name] = string(data)
					continue
				}
				if r, err := u.load(background, e.Attr.ID); err != nil || r.Parent != dir.number() && r.Moving == nil {
					u.t.Fatalf("%s has parent %x, not %x (%v)", name, r.Parent, dir.number(), err)
				}
				all[name] = "/"
				visit(e.Attr.ID, name+"/")
			}
		}
	}
	visit(top, "")
	return all, inodes
}

// strays returns the objects that belong to no named inode. With excused set, it leaves out those of inodes that
// a bookmark or an Unlink would lead a sweeper to.
func strays(t *testing.T, cluster *memstore.Cluster, named map[uint64]bool, excused bool) (names []string) {
	objects := cluster.Objects(1)
	recorded := make(map[uint64]bool)
	for _, raw := range objects[format.Register.Name].Keys[object.Omap] {
		inodes, err := parseBookmark(top, raw)
		must(t, err)
		for id := inodes.first; id < inodes.end; id++ {
			recorded[id.number()] = true
		}
	}
	for _, o := range objects {
		for key, raw := range o.Keys[object.Attrs] {
			if strings.HasPrefix(key, format.PrefixUnlink) {
				unlink, err := format.Decode[format.Unlink](raw)
				must(t, err)
				recorded[unlink.Target.Inode] = true
			}
		}
	}
	for name := range objects {
		number, index, valid := format.ParseObject(name)
		if index > 0 {
			if _, claimed := objects[format.Object(number, 0).Name].Keys[object.Omap][format.GroupOf(index).Key()]; !claimed {
				t.Fatalf("object %s is not claimed by its head", name)
			}
		}
		if valid && !named[number] && (!excused || !recorded[number]) {
			names = append(names, name)
		}
	}
	return names
}

// expectSound fails unless a check finds no problem.
func (u *user) expectSound() Report {
	u.t.Helper()
	report, err := u.Check(background, 1, CheckOptions{})
	if err != nil || len(report.Problems) > 0 {
		u.t.Fatalf("a check found %+v (%v)", report.Problems, err)
	}
	return report
}

// expectSwept sweeps a pool whose other clients have ended, and fails unless that leaves exactly a sound tree.
func expectSwept(t *testing.T, cluster *memstore.Cluster) tree {
	t.Helper()
	sweeper := connect(t, cluster)
	must(t, errors.Join(sweeper.sweep(background, top), sweeper.Close(background)))
	u := connectWith(t, cluster, Options{ReadOnly: true})
	defer u.Close(background)
	all, named := u.walk()
	if lost, report := strays(t, cluster, named, false), u.expectSound(); len(lost) > 0 || report.Unswept > 0 {
		t.Fatalf("a sweep left %q and %d unfinished changes", lost, report.Unswept)
	}
	if left := cluster.Objects(1)[format.Register.Name].Keys[object.Omap]; len(left) > 0 {
		t.Fatalf("a sweep left %d bookmarks", len(left))
	}
	return all
}

// tally records the operations that a client starts.
type tally struct {
	mu                        sync.Mutex
	reads, writes, bytesAsked int
}

func (u *user) count(work func()) *tally {
	counts := new(tally)
	u.client.SetHook(func(name object.Name, steps []object.Step) error {
		if name == format.Register {
			// Its operations are shared between many calls.
			return nil
		}
		counts.mu.Lock()
		defer counts.mu.Unlock()
		if object.Changes(steps) {
			counts.writes++
		} else {
			counts.reads++
		}
		for _, step := range steps {
			if step.Kind == object.StepRead {
				counts.bytesAsked += int(step.Length)
			}
		}
		return nil
	})
	work()
	u.client.SetHook(nil)
	return counts
}
