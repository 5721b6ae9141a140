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

// user drives an FS by paths within the first pool.
type user struct {
	*FS
	t      *testing.T
	client *memstore.Client
}

func connect(t *testing.T, cluster *memstore.Cluster) *user {
	return connectWith(t, cluster, Options{})
}

func connectWith(t *testing.T, cluster *memstore.Cluster, options Options) *user {
	client := cluster.Connect()
	options.Logger = slog.New(slog.DiscardHandler)
	u := &user{Over(client, options), t, client}
	u.patience = 2 * time.Millisecond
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
	r.Layout = smallLayout
	must(t, u.swapInode(background, top, r))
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

func (u *user) rename(from, to string) error {
	return u.at(from, func(_ context.Context, fromDir ID, fromName string) error {
		return u.at(to, func(ctx context.Context, toDir ID, toName string) error {
			return u.Rename(ctx, fromDir, fromName, toDir, toName, RenameOptions{})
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
	part := make([]byte, 20_000)
	for err == nil {
		var count int
		count, err = file.ReadAt(background, part, int64(len(all)))
		all = append(all, part[:count]...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, err
}

// tree maps paths to the content of files, and to "/" for directories.
type tree map[string]string

// walk reads the whole pool, and checks that every inode has one name and every parent pointer is true.
func (u *user) walk() (tree, map[uint64]bool) {
	u.t.Helper()
	all, inodes := tree{}, map[uint64]bool{format.RootNumber: true}
	var visit func(dir ID, prefix string)
	visit = func(dir ID, prefix string) {
		for after, more := "", true; more; {
			entries, again, err := u.List(background, dir, after, 3)
			must(u.t, err)
			more = again
			for _, e := range entries {
				name := prefix + e.Name
				if after = e.Name; inodes[e.Attr.ID.number()] || e.Attr.Links != 1 {
					u.t.Fatalf("%s is a second name, or its inode has %d links", name, e.Attr.Links)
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

// strays returns the objects that belong to no named inode. With excused set, it leaves out those that a
// stored intent would lead a sweeper to.
func strays(t *testing.T, cluster *memstore.Cluster, named map[uint64]bool, excused bool) (names []string) {
	objects := cluster.Objects(1)
	recorded := make(map[uint64]bool)
	for key := range objects[format.Orphans.Name].Keys[object.Omap] {
		number, _ := format.ParseNumber([]byte(key))
		recorded[number] = true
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
		headName, indexText, isData := strings.Cut(name, ".")
		number, err := strconv.ParseUint(headName, 16, 64)
		if err != nil {
			continue
		}
		head := objects[headName]
		if isData {
			index, _ := strconv.ParseInt(indexText, 16, 64)
			if _, claimed := head.Keys[object.Omap][format.GroupOf(index).Key()]; !claimed {
				t.Fatalf("object %s is not claimed by its head", name)
			}
		}
		inode, _ := format.Decode[format.Inode](head.Keys[object.Attrs][format.KeyInode])
		_, isNew := head.Keys[object.Attrs][format.KeyNew]
		findable := recorded[number] || isNew || inode.Dead && inode.Mode == 0
		if !named[number] && (!excused || !findable) {
			names = append(names, name)
		}
	}
	return names
}

// tally records the operations that a client starts.
type tally struct {
	mu                        sync.Mutex
	reads, writes, bytesAsked int
}

func (u *user) count(work func()) *tally {
	counts := new(tally)
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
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
