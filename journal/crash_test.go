package journal

import (
	"errors"
	"hash/maphash"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// image is a disk after a power cut.
type image struct {
	fs           *vfs.MemFS
	acknowledged int64
}

// seenImages spares the test from opening the same bytes twice: many writes change nothing durable.
type seenImages map[uint64]bool

var imageSeed = maphash.MakeSeed()

func (seen seenImages) isNew(t *testing.T, i image) bool {
	sum := maphash.Comparable(imageSeed, i.acknowledged)
	for _, dir := range []string{"disk", "disk/" + indexDir, "disk/" + segmentDir} {
		names, err := i.fs.List(dir)
		must(t, err)
		for _, name := range names {
			content, err := i.fs.UnsafeGetFileDataBuffer(dir + "/" + name)
			must(t, err)
			sum += maphash.Comparable(imageSeed, [2]uint64{maphash.String(imageSeed, dir+"/"+name), maphash.Bytes(imageSeed, content)})
		}
	}
	isNew := !seen[sum]
	seen[sum] = true
	return isNew
}

// cutter takes images ahead of every operation that changes a disk.
type cutter struct {
	disk         *vfs.MemFS
	percents     func() []int // How much unsynced data each image keeps.
	acknowledged atomic.Int64

	mu       sync.Mutex
	random   *rand.Rand
	images   []image
	recycled int
}

func (c *cutter) before(op errorfs.Op) error {
	switch op.Kind {
	case errorfs.OpFileWrite, errorfs.OpFileWriteAt, errorfs.OpFileSync, errorfs.OpFileSyncData, errorfs.OpRename, errorfs.OpRemove:
	default:
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if op.Kind == errorfs.OpRename && strings.HasSuffix(op.Path, segmentSuffix) {
		c.recycled++
	}
	acknowledged := c.acknowledged.Load()
	for _, percent := range c.percents() {
		c.images = append(c.images, image{c.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: c.random}), acknowledged})
	}
	return nil
}

var counterKey = []byte("\xff\xffcount")

// crashWorkload numbers its transactions, and keeps emptying the store so that segments die.
func crashWorkload(g generator) []*Txn {
	txns := make([]*Txn, 24)
	for i := range txns {
		txns[i] = g.txn()
		if i%4 == 0 {
			for _, name := range awkwardNames[:g.names] {
				for sibling := range uint64(4) {
					o := named(name)
					o.Snap, o.Generation = sibling/2, sibling%2
					txns[i].Remove(o)
				}
			}
		}
		if i%3 == 2 {
			txns[i].Clone(snapOf("lasting", uint64(1+i%2)), named("lasting"))
		}
		txns[i].Write(named(""), 100, g.data(2*blockBytes))
		// This outlives its neighbours, so only the cleaner can free its segment.
		txns[i].Write(named("lasting"), int64(i)*700, g.data(1000))
		txns[i].Put(counterKey, []byte{byte(i + 1)})
	}
	return txns
}

// verify opens an image, which must hold exactly some prefix of the workload
// that includes all that was acknowledged.
func verify(t *testing.T, fs vfs.FS, acknowledged int64, models []*model, opened func(s *Store, held int64)) (cut bool) {
	t.Helper()
	s, err := Open("disk", smallOptions(fs))
	must(t, err)
	defer func() { must(t, s.Close()) }()
	value, found, err := s.Get(counterKey)
	must(t, err)
	var held int64
	if found {
		held = int64(value[0])
	}
	if held < acknowledged {
		t.Fatalf("%d transactions survived of %d acknowledged", held, acknowledged)
	}
	models[held].check(t, s)
	opened(s, held)
	must(t, commit(s, &Txn{}))
	return s.TailCut()
}

func TestPowerCutAtEveryWriteAndAgainInReplay(t *testing.T) {
	t.Parallel()
	g := newGenerator(t, 2, 12<<10)
	txns := crashWorkload(g)
	var models []*model
	for i := range len(txns) + 1 {
		models = append(models, modelOf(txns[:i]...))
	}
	percents := []int{0, 50, 100}
	first := &cutter{disk: vfs.NewCrashableMem(), random: g.Rand, percents: func() []int { return percents }}
	must(t, Format("disk", nil, smallOptions(first.disk)))
	s := open(t, "disk", smallOptions(watch(first.disk, first.before)))
	for i := 0; i < len(txns); i += 3 {
		for _, txn := range txns[i : i+3] {
			s.Submit(txn, func(err error) {
				if err == nil {
					first.acknowledged.Add(1)
				}
			})
		}
		// Its moves are looked up while those transactions are under way.
		must(t, cleanOldest(s))
		eventually(t, "the transactions finish", func() bool { return first.acknowledged.Load() == int64(i+3) })
	}
	must(t, s.Close())

	cuts, again, seenOuter, seenInner := 0, 0, seenImages{}, seenImages{}
	for _, outer := range first.images {
		if !seenOuter.isNew(t, outer) {
			continue
		}
		second := &cutter{disk: outer.fs, random: g.Rand, percents: func() []int { return percents[g.IntN(3):][:1] }}
		second.acknowledged.Store(outer.acknowledged)
		// What Open has shown is as good as acknowledged.
		if verify(t, watch(outer.fs, second.before), outer.acknowledged, models, func(s *Store, held int64) {
			checkAccounts(t, s)
			second.acknowledged.Store(held)
		}) {
			cuts++
		}
		for _, inner := range second.images {
			if seenInner.isNew(t, inner) {
				verify(t, inner.fs, inner.acknowledged, models, func(*Store, int64) {})
			}
		}
		again += len(second.images)
	}
	t.Logf("%d images (%d distinct, %d torn), %d more from replay (%d distinct); %d segments recycled, %d cleaned",
		len(first.images), len(seenOuter), cuts, again, len(seenInner), first.recycled, s.cleaned.Load())
	if cuts == 0 || first.recycled == 0 || s.cleaned.Load() == 0 {
		t.Fatal("the workload missed torn tails, recycling or cleaning")
	}
}

func TestPowerCutDuringFormat(t *testing.T) {
	c := &cutter{disk: vfs.NewCrashableMem(), random: newGenerator(t, 0, 0).Rand, percents: func() []int { return []int{0, 100} }}
	must(t, Format("some/disk", []byte("old"), smallOptions(watch(c.disk, c.before))))
	for _, image := range c.images {
		opts := smallOptions(image.fs)
		if _, err := Identity("some/disk", opts); errors.Is(err, ErrUnformatted) {
			must(t, Format("some/disk", nil, opts))
		}
		s := open(t, "some/disk", opts)
		must(t, errors.Join(commit(s, writing("a", 0, filled(1, 10))), s.Close()))
	}
	open(t, "some/disk", smallOptions(cutPower(c.disk)))
}

// A killed process leaves unsynced groups in the page cache, where replay finds them.
func TestReplaySyncsWhatItShows(t *testing.T) {
	disk := vfs.NewCrashableMem()
	var refuse atomic.Bool
	s := create(t, "disk", smallOptions(watch(disk, func(op errorfs.Op) error {
		if refuse.Load() && op.Kind == errorfs.OpFileSyncData {
			return errorfs.ErrInjected
		}
		return nil
	})))
	refuse.Store(true)
	txn := writing("a", 0, filled(1, blockBytes))
	wantError(t, commit(s, txn), errorfs.ErrInjected)
	wantError(t, s.Close(), errorfs.ErrInjected)
	modelOf(txn).check(t, open(t, "disk", smallOptions(disk)))
	modelOf(txn).check(t, open(t, "disk", smallOptions(cutPower(disk))))
}
