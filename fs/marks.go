package fs

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Bytes are stored before the size that covers them, so a writer that dies leaves some past the size. They look
// the same as those of a writer that is still at work. So a writer first puts a mark in the head, and raises its
// count while it lives. Whoever is about to grow the file over a gap waits until every mark has shown life or
// its session has ended, and if any has ended, cuts the file at its size.

const (
	// maxMarks bounds the marks that are read at once.
	maxMarks = 256
	// proofLifetime is how long a rise in a mark's count stands as a sign of life.
	proofLifetime = time.Second
	sweepPatience = 10 * time.Second
	maxPollPause  = 100 * time.Millisecond
)

// writerMark is this FS's mark on a file.
type writerMark struct {
	format.Mark
	session *session
	// stored says that the mark is known to be in the head. The node's lock guards it.
	stored bool

	count   atomic.Uint64
	beating atomic.Bool
	// wanted says that there is a dead mark too, whose cut has to wait until this one is gone.
	wanted atomic.Bool
	// gone is closed once the mark is out of the head, or abandoned.
	gone chan struct{}
}

// markLocked returns the mark of a node that has a session, making one that is not yet stored if need be.
func (n *node) markLocked() *writerMark {
	m := n.mark.Load()
	if m == nil {
		m = &writerMark{Mark: format.Mark{Session: uint64(n.session.ID()), ID: rand.Uint64()}, session: n.session, gone: make(chan struct{})}
		n.mark.Store(m)
		n.fs.spawn(func() { n.fs.bookmarkWhile(n.id, m) })
	}
	return m
}

// lacksMarkLocked reports whether a write has to wait for the mark. One to the head takes it along.
func (n *node) lacksMarkLocked(w *write) bool {
	return w.place.Index > 0 && w.end() > n.stored.extent.Size && !n.markLocked().stored
}

// storeMarkLocked is refused if the file has been truncated.
func (n *node) storeMarkLocked(ctx context.Context) error {
	m := n.markLocked()
	_, err := n.fs.do(n.bind(ctx), n.id, m.addTo(n.stored.currentOp()))
	m.stored = err == nil
	return err
}

// bookmarkWhile leads the sweeper to a file if its mark outlives the session. No write waits for that, since
// only space depends on it.
func (f *FS) bookmarkWhile(id ID, m *writerMark) {
	_ = f.bookmarked(m.session.bind(f.life), id, func() error {
		select {
		case <-m.gone:
			return nil
		case <-m.session.life.Done():
			return errSessionLost
		}
	})
}

// sweepWriters returns the space of what dead writers left past the size of a regular file.
func (f *FS) sweepWriters(ctx context.Context, id ID) error {
	n, err := f.lock(ctx, id)
	if err != nil {
		return err
	}
	defer f.unlock(n)
	err = n.awaitWritersLocked(ctx, false)
	n.countLocked(ctx)
	return err
}

func (m *writerMark) addTo(op *object.Op) *object.Op {
	return op.RaiseKey(object.Attrs, m.Key(), format.Number(0))
}

// beat shows that the writer lives. It takes no lock, since a stream of writes seldom lets go of the node's.
func (n *node) beat() {
	m := n.mark.Load()
	if m == nil || m.beating.Swap(true) {
		return
	}
	f := n.fs
	f.spawn(func() {
		defer m.beating.Store(false)
		op := object.NewOp().ListKeys(object.Attrs, format.PrefixMark, maxMarks).IfKeyExists(object.Attrs, m.Key()).
			RaiseKey(object.Attrs, m.Key(), format.Number(m.count.Add(1))).Reclaiming()
		result, _ := f.do(m.session.bind(f.life), n.id, op)
		for _, pair := range result.Output(0).Pairs {
			if f.isDead(pair) {
				m.wanted.Store(true)
			}
		}
	})
}

func (f *FS) isDead(pair object.Pair) bool {
	mark, err := format.ParseMark(pair.Key)
	count, _ := format.ParseNumber(pair.Value)
	return err == nil && (count == format.Abandoned || f.sessionEnded(mark.Session))
}

// unmarkLocked takes the mark off a flushed file, in the background. The channel is closed after the first try.
func (n *node) unmarkLocked() <-chan struct{} {
	m, f := n.mark.Swap(nil), n.fs
	if m == nil {
		return nil
	}
	tried := make(chan struct{})
	f.spawn(func() {
		f.retire(n.id, m, tried, func(op *object.Op) { op.DeleteKey(object.Attrs, m.Key()) })
	})
	return tried
}

// abandonMarkLocked declares, once the writes in flight have ended, that the bytes past the size are of no use.
func (n *node) abandonMarkLocked() {
	m, f, flying := n.mark.Swap(nil), n.fs, n.flying
	if m == nil {
		return
	}
	f.spawn(func() {
		for _, w := range flying {
			<-w.done
		}
		f.retire(n.id, m, make(chan struct{}), func(op *object.Op) {
			op.RaiseKey(object.Attrs, m.Key(), format.Number(format.Abandoned))
		})
		// If another writer is in the way for long, it is the one to cut.
		ctx, cancel := context.WithTimeout(m.session.bind(f.life), sweepPatience)
		defer cancel()
		_ = f.sweepWriters(ctx, n.id)
	})
}

// retire changes a mark for the last time. It tries for as long as the session lasts, because others wait for a
// silent mark until then.
func (f *FS) retire(id ID, m *writerMark, tried chan struct{}, change func(*object.Op)) {
	try := func() (over bool) {
		op := object.NewOp().IfExists().IfKeyExists(object.Attrs, m.Key()).Reclaiming()
		change(op)
		_, err := f.do(m.session.bind(f.life), id, op)
		if over = unlessOvertaken(err) == nil; over {
			close(m.gone)
		}
		return over || m.session.ended()
	}
	over := try()
	close(tried)
	for p := (poller{limit: proofLifetime}); !over && p.pause(f.life) == nil; {
		over = try()
	}
}

// sighting is what is known of another writer's mark.
type sighting struct {
	count       string
	seen, alive time.Time
}

// awaitWritersLocked returns once all bytes past the size are those of living writers. With turn set, it also
// waits until none of them has reserved the end of the file, and leaves the inode freshly read.
func (n *node) awaitWritersLocked(ctx context.Context, turn bool) error {
	for p := (poller{limit: maxPollPause}); ; {
		began := time.Now()
		result, err := n.fs.do(ctx, n.id, loadOp().ListKeys(object.Attrs, format.PrefixMark, maxMarks))
		if err != nil {
			return err
		}
		r, err := parseLiving(n.id, result, began)
		if err != nil {
			return err
		}
		marks := result.Output(loadSteps).Pairs
		dead, silent := n.sightLocked(marks)
		reserved := format.IsReservation(r.pending)
		switch {
		case dead == len(marks) && result.Output(loadSteps).More:
			// A living writer's mark may lie behind these. One dead mark is enough to bring about the cut.
			if _, err := n.fs.do(ctx, n.id, withoutMarks(object.NewOp().IfVersion(r.version).Reclaiming(), marks[1:])); err != nil && !refused(err) {
				return err
			}
		case dead > 0 || reserved && len(marks) == 0:
			// A flush leaves r older than what the node knows.
			current := !n.dirtyLocked()
			if err := n.flushLocked(ctx, true); err != nil {
				return err
			}
			if n.unmarkLocked(); current && dead == len(marks) {
				if err := n.cutDeadLocked(ctx, r, marks); !refused(err) && err != nil {
					return err
				}
			}
		case turn && !reserved:
			return n.adoptLocked(ctx, r)
		case !turn && silent == 0 && r.extent.Sequence == n.stored.extent.Sequence:
			return nil
		case !turn && silent == 0:
			if err := n.settleLocked(ctx); err != nil {
				return err
			}
			return n.reloadLocked(ctx)
		}
		if err := p.pause(ctx); err != nil {
			return err
		}
	}
}

// sightLocked counts the marks that are dead, and those that have yet to show that they are not.
func (n *node) sightLocked(marks []object.Pair) (dead, silent int) {
	now, own, before := time.Now(), n.mark.Load(), n.sightings
	n.sightings = nil
	for _, pair := range marks {
		if n.fs.isDead(pair) {
			dead++
			continue
		}
		if own != nil && pair.Key == own.Key() {
			continue
		}
		s := before[pair.Key]
		if s.count != string(pair.Value) && now.Sub(s.seen) < proofLifetime {
			s.alive = now
		}
		if s.count, s.seen = string(pair.Value), now; now.Sub(s.alive) >= proofLifetime {
			silent++
		}
		putBounded(&n.sightings, maxMarks, pair.Key, s)
	}
	return dead, silent
}

// cutDeadLocked removes the marks of dead writers, with their bytes. It is refused if the head has changed since r.
func (n *node) cutDeadLocked(ctx context.Context, r record, marks []object.Pair) error {
	if err := n.adoptLocked(ctx, r); err != nil {
		return err
	}
	return n.cutLocked(ctx, object.NewOp().IfVersion(r.version), r.extent.Size, r.stamp, 0, func(op *object.Op) {
		op.DeleteKey(object.Attrs, format.KeyPending).SetKey(object.Attrs, format.KeySwept, format.Number(r.extent.Sequence+1))
		withoutMarks(op, marks)
	})
}

func withoutMarks(op *object.Op, marks []object.Pair) *object.Op {
	for _, pair := range marks {
		op.DeleteKey(object.Attrs, pair.Key)
	}
	return op
}
