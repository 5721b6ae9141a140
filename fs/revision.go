package fs

import (
	"context"
	"errors"
	"hash/fnv"
	"math/rand/v2"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Whatever changes a file's bytes stores a new random revision in the head, along with the times. An overwrite
// reaches its object before that, so its writer keeps a bookmark by which a sweeper does it if the writer dies.

// bookmarkPatience is how long a sync waits for that bookmark. The register's PG may be down.
const bookmarkPatience = 250 * time.Millisecond

// stamp is what a change of a file's bytes leaves in the head.
type stamp struct {
	times    format.Times
	revision uint64
}

// newRevision is never zero, which stands for a file whose bytes no program that keeps revisions has changed.
func newRevision() uint64 { return rand.Uint64() | 1 }

func newStamp() stamp { return stamp{format.Touched(time.Now()), newRevision()} }

func (s stamp) addTo(op *object.Op) *object.Op {
	return withRevision(op.SetKey(object.Attrs, format.KeyTimes, s.times.Encode()), s.revision)
}

func withRevision(op *object.Op, revision uint64) *object.Op {
	if revision == 0 {
		return op
	}
	return op.SetKey(object.Attrs, format.KeyRevision, format.Number(revision))
}

// stampLocked is for the commit of what has been written.
func (n *node) stampLocked() stamp { return stamp{format.Touched(n.last), n.revised} }

// stampedLocked notes a stamp that was stored apart from a commit, which must then not undo it.
func (n *node) stampedLocked(s stamp) {
	if n.stored.stamp = s; n.dirtyLocked() {
		n.last, n.revised = s.times.Changed.Time(), s.revision
	}
	if n.unstoredLocked() {
		// Others may see that revision before these bytes.
		n.revised = newRevision()
	}
	n.generation++
}

// publicRevision tells apart the files that have no stored revision too.
func (r *record) publicRevision(id ID) uint64 {
	if r.Type() != format.TypeRegular {
		return 0
	}
	hash := fnv.New64a()
	for _, number := range []uint64{id.number(), uint64(r.extent.Size), r.revision} {
		hash.Write(format.Number(number))
	}
	return hash.Sum64()
}

// revise stores a new revision, for bytes that may have changed without one.
func (f *FS) revise(ctx context.Context, id ID) error {
	_, err := f.do(ctx, id, withRevision(object.NewOp().IfExists().Reclaiming(), newRevision()))
	return unlessStale(err)
}

// overwrite stands for bytes that are being changed ahead of the revision.
type overwrite struct {
	began time.Time
	// noted is closed once the bookmark is stored, or cannot be.
	noted chan struct{}
	end   context.CancelCauseFunc
}

// beginOverwriteLocked is for a node that has a session. It does not wait.
func (n *node) beginOverwriteLocked() *overwrite {
	f, s := n.fs, n.session
	ctx, end := context.WithCancelCause(s.life)
	o := &overwrite{began: time.Now(), noted: make(chan struct{}), end: end}
	f.spawn(func() {
		done, err := f.bookmarkSpan(s.bind(ctx), span{first: n.id, end: n.id + 1, overwritten: true})
		if close(o.noted); err != nil {
			done = func(error) {}
		}
		<-ctx.Done()
		var outcome error
		if s.ended() || errors.Is(context.Cause(ctx), errLost) && f.revise(s.bind(f.life), n.id) != nil {
			outcome = errLost
		}
		done(outcome)
	})
	return o
}

// finish says whether the revision was stored. It accepts nil.
func (o *overwrite) finish(revised bool) {
	switch {
	case o == nil:
	case revised:
		o.end(nil)
	default:
		o.end(errLost)
	}
}

// awaitNote accepts nil.
func (o *overwrite) awaitNote(ctx context.Context) {
	if o != nil && !closed(o.noted) {
		ctx, cancel := context.WithDeadline(ctx, o.began.Add(bookmarkPatience))
		defer cancel()
		_ = await(ctx, o.noted)
	}
}
