package fs

import (
	"cmp"
	"context"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// maxUnlisted is how many objects a punch tries without first asking which of them may exist.
const maxUnlisted = 16

// PunchHole makes a range read as zeros, and returns its space. The size stays as it is. It waits for earlier writes
// to the range, and holds up only changes of locks and new snapshots of the file.
func (file *File) PunchHole(ctx context.Context, offset, length int64) error {
	if offset < 0 || length < 0 {
		return ErrInvalid
	}
	return file.node.fs.inSession(ctx, func(ctx context.Context) error {
		for reload := false; ; reload = true {
			p, err := file.beginPunch(ctx, offset, min(length, MaxFileSize), reload)
			if p == nil {
				return err
			}
			if err = p.run(ctx, file); !refused(err) {
				return err
			}
		}
	})
}

// punch is the work on the bytes [from, to), under one truncate_seq.
type punch struct {
	body
	from, to  int64
	stored    record
	session   *session
	overwrite *overwrite
	// zeroed is closed once the data objects have been dealt with.
	zeroed chan struct{}
}

// beginPunch returns nil if there is nothing to do.
func (file *File) beginPunch(ctx context.Context, offset, length int64, reload bool) (*punch, error) {
	n, err := file.lockLanded(ctx, offset, length)
	if err != nil {
		return nil, err
	}
	defer n.mu.Unlock()
	if err = file.prepareWriteLocked(ctx); err == nil && (reload || n.extendingLocked() || length > n.stored.extent.Size-offset) {
		// The size decides where the punch ends.
		if err = n.flushLocked(ctx, true); err == nil {
			err = n.reloadLocked(ctx)
		}
		if err == nil {
			err = file.rejoinLocked(ctx)
		}
	}
	if length = min(length, n.stored.extent.Size-offset); err != nil || length <= 0 {
		return nil, err
	}
	p := &punch{
		body: n.bodyLocked(), from: offset, to: offset + length, stored: n.stored,
		session: n.session, overwrite: n.beginOverwriteLocked(), zeroed: make(chan struct{}),
	}
	n.addLooseLocked(p.zeroed)
	return p, nil
}

// run is refused if the file was truncated meanwhile.
func (p *punch) run(ctx context.Context, file *File) (err error) {
	defer func() { p.overwrite.finish(err == nil) }()
	touched, err := p.zeroObjects(p.session.bind(ctx))
	close(p.zeroed)
	p.overwrite.awaitNote(ctx)
	var call store.Call
	lockErr := file.with(ctx, func(n *node) error {
		if n.punchedLocked(&touched); err == nil {
			// The file may have got a snapshot since.
			err = file.prepareWriteLocked(ctx)
		}
		if err == nil {
			op, s := p.stored.currentOp().Reclaiming(), newStamp()
			p.zero(op, 0)
			call = n.bodyLocked().start(p.session.bind(ctx), 0, s.addTo(op))
			n.stampedLocked(s)
		}
		return nil
	})
	if err != nil || lockErr != nil {
		return cmp.Or(err, lockErr)
	}
	_, err = awaitHead(ctx, call)
	return cmp.Or(err, file.with(ctx, func(n *node) error {
		// Reading ahead and counting may have come between.
		if n.punchedLocked(&touched); err != nil {
			n.stored.read = time.Time{}
		}
		return nil
	}))
}

func (n *node) punchedLocked(touched *uncounted) {
	n.generation++
	n.holeMadeLocked()
	for index := range touched.objects {
		n.changedLocked(index)
	}
	n.uncounted.all, n.uncounted.punched, n.written = n.uncounted.all || touched.all, true, time.Now()
}

func (p *punch) zeroObjects(ctx context.Context) (touched uncounted, err error) {
	opFor := func(index int64) *object.Op {
		op := object.NewOp().IfExists().IfKeyAtMost(object.Attrs, format.KeySequence, format.Number(p.stored.extent.Sequence))
		if !p.zero(op, index) {
			return nil
		}
		touched.add(index)
		return op
	}
	first, end := p.SetAt(p.from).First, p.SetAt(p.to-1).End
	if end-first <= maxUnlisted {
		err = p.forObjects(ctx, []format.Group{{First: max(first, 1), End: end}}, opFor)
	} else {
		err = p.forClaimedRange(ctx, first, end, opFor)
	}
	if p.ObjectLength(0, p.from) < p.ObjectLength(0, p.to) {
		touched.add(0)
	}
	return touched, err
}

// zero adds what the punch does to an object, and reports whether that is anything.
func (p *punch) zero(op *object.Op, index int64) bool {
	first, end := p.ObjectLength(index, p.from), p.ObjectLength(index, p.to)
	switch {
	case first == end:
		return false
	case end-first == p.Capacity(index):
		// A pool's usage counts an object up to its size.
		op.Truncate(0).Reclaiming()
	default:
		op.Zero(first, end-first).Reclaiming()
	}
	return true
}
