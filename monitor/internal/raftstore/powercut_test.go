package raftstore

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/raft"
)

// contents is all that a store holds, by "term", "vote" or an entry's index.
type contents map[string]string

func describe(log *raft.Log) string { return fmt.Sprintf("%d %s", log.Term, log.Data) }

func readContents(store *Store) (contents, error) {
	held := contents{}
	for _, name := range []string{"term", "vote"} {
		if value, err := store.Get([]byte(name)); err == nil {
			held[name] = string(value)
		} else if !errors.Is(err, errNotFound) {
			return nil, err
		}
	}
	first, firstErr := store.FirstIndex()
	last, lastErr := store.LastIndex()
	for index := max(first, 1); index <= last; index++ {
		var log raft.Log
		if err := store.GetLog(index, &log); err != nil {
			return nil, err
		}
		held[fmt.Sprint(index)] = describe(&log)
	}
	return held, errors.Join(firstErr, lastErr)
}

// cut is what a disk might hold after losing power, and the two states that are right for it.
type cut struct {
	before                 string
	disk                   *vfs.MemFS
	acknowledged, underWay contents
}

// recorder takes cuts before each change to its disk.
type recorder struct {
	disk *vfs.MemFS

	mu                     sync.Mutex
	random                 *rand.Rand
	acknowledged, underWay contents
	cuts                   []cut
	manifests              int
}

func (r *recorder) observe(op errorfs.Op) error {
	if op.Kind.ReadOrWrite() == errorfs.OpIsRead {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if op.Kind == errorfs.OpCreate && strings.HasPrefix(r.disk.PathBase(op.Path), "MANIFEST") {
		r.manifests++
	}
	for _, surviving := range []int{0, 50} {
		disk := r.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: surviving, RNG: r.random})
		r.cuts = append(r.cuts, cut{fmt.Sprintf("operation %d on %s", op.Kind, op.Path), disk, r.acknowledged, r.underWay})
	}
	return nil
}

// change makes one call to the store, whose effect on the contents is edit.
func (r *recorder) change(edit func(contents), call func() error) error {
	r.mu.Lock()
	r.underWay = maps.Clone(r.acknowledged)
	edit(r.underWay)
	r.mu.Unlock()
	err := call()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.acknowledged = r.underWay
	return err
}

func (r *recorder) set(store *Store, name, value string) error {
	return r.change(func(held contents) { held[name] = value }, func() error { return store.Set([]byte(name), []byte(value)) })
}

func (r *recorder) add(store *Store, term, first, last uint64) error {
	var logs []*raft.Log
	for index := first; index <= last; index++ {
		logs = append(logs, &raft.Log{Index: index, Term: term, Data: []byte(strings.Repeat(fmt.Sprint(index), 1500))})
	}
	return r.change(func(held contents) {
		for _, log := range logs {
			held[fmt.Sprint(log.Index)] = describe(log)
		}
	}, func() error { return store.StoreLogs(logs) })
}

func (r *recorder) remove(store *Store, first, last uint64) error {
	return r.change(func(held contents) {
		for index := first; index <= last; index++ {
			delete(held, fmt.Sprint(index))
		}
	}, func() error { return store.DeleteRange(first, last) })
}

// serveTerm votes, appends, replaces a deposed leader's entries and drops those that a snapshot covers.
func (r *recorder) serveTerm(store *Store, term uint64) error {
	next := 6*term - 5
	return errors.Join(
		r.set(store, "term", fmt.Sprint(term)), r.set(store, "vote", fmt.Sprint("candidate ", term)),
		r.add(store, term-1, next, next+3), store.db.Flush(),
		r.remove(store, next+2, next+3), r.add(store, term, next+2, next+5), r.remove(store, 1, next),
	)
}

func openOn(disk vfs.FS, create bool) (*Store, error) {
	tuning := options(disk, slog.New(slog.DiscardHandler), create)
	tuning.MaxManifestFileSize, tuning.MemTableSize = 1, 64<<10
	db, err := pebble.Open("", tuning)
	return &Store{db}, err
}

func (c cut) check() error {
	store, err := openOn(c.disk, false)
	if err != nil {
		return err
	}
	held, err := readContents(store)
	if err == nil && !maps.Equal(held, c.acknowledged) && !maps.Equal(held, c.underWay) {
		err = fmt.Errorf("it holds %.12v, and should hold %.12v or %.12v", held, c.acknowledged, c.underWay)
	}
	return errors.Join(err, store.Close())
}

func TestPowerCutLosesNothingAcknowledged(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	r := &recorder{disk: vfs.NewCrashableMem(), random: rand.New(rand.NewPCG(seed, 0)), acknowledged: contents{}, underWay: contents{}}
	store, err := openOn(r.disk, true)
	if err != nil {
		t.Fatal(err)
	}
	if err := store.Close(); err != nil {
		t.Fatal(err)
	}
	const openings, termsEach = 3, 2
	for opening := range uint64(openings) {
		if store, err = openOn(errorfs.Wrap(r.disk, errorfs.InjectorFunc(r.observe)), false); err != nil {
			t.Fatal(err)
		}
		for term := range uint64(termsEach) {
			err = errors.Join(err, r.serveTerm(store, 1+opening*termsEach+term))
		}
		if err := errors.Join(err, store.Close()); err != nil {
			t.Fatal(err)
		}
	}
	if r.manifests <= openings {
		t.Errorf("%d manifests were made in %d openings, so none was replaced in service", r.manifests, openings)
	}
	t.Logf("%d cuts, %d manifests", len(r.cuts), r.manifests)
	for _, taken := range r.cuts {
		if err := taken.check(); err != nil {
			t.Errorf("after a cut before %s: %v", taken.before, err)
		}
	}
}
