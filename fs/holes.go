package fs

import (
	"cmp"
	"context"
	"errors"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// ErrPastEnd means that a search for data or a hole began, or arrived, at the end of the file.
var ErrPastEnd = errors.New("there is nothing more in the file")

// Grow makes the file at least so long. What it adds is a hole: no space is set aside.
func (file *File) Grow(ctx context.Context, size int64) error {
	if err := checkRange(size, 0); err != nil {
		return err
	}
	return file.change(ctx, func(ctx context.Context, n *node) error {
		if err := n.reloadLocked(ctx); err != nil {
			return err
		}
		return n.resizeToLocked(ctx, size, false)
	})
}

// PunchHole makes a range read as zeros, and returns its space. The size stays as it is.
func (file *File) PunchHole(ctx context.Context, offset, length int64) error {
	if offset < 0 || length < 0 {
		return ErrInvalid
	}
	return file.change(ctx, func(ctx context.Context, n *node) error {
		for {
			if err := n.reloadLocked(ctx); err != nil {
				return err
			}
			length := min(length, n.stored.extent.Size-offset)
			if length <= 0 {
				return nil
			}
			if err := n.punchLocked(ctx, offset, offset+length); !refused(err) {
				n.countLocked(ctx)
				return err
			}
		}
	})
}

// change runs work on the flushed node of a file that is open for writing. It must be safe to run again.
func (file *File) change(ctx context.Context, work func(context.Context, *node) error) error {
	return file.node.fs.inSession(ctx, func(ctx context.Context) error {
		n, err := file.lockToWrite(ctx)
		if err != nil {
			return err
		}
		defer n.mu.Unlock()
		if err := n.flushLocked(ctx, true); err != nil {
			return err
		}
		return work(n.bind(ctx), n)
	})
}

// punchLocked is refused if the file was truncated meanwhile, and may then be repeated.
func (n *node) punchLocked(ctx context.Context, from, to int64) error {
	r := n.stored
	n.generation++
	n.holeMadeLocked()
	zero := func(op *object.Op, index int64) *object.Op {
		first, end := r.Layout.ObjectLength(index, from), r.Layout.ObjectLength(index, to)
		if first == end {
			return nil
		}
		n.changedLocked(index)
		if end-first == r.Layout.ObjectSize {
			// A pool's usage counts an object up to its size.
			return op.Truncate(0).Reclaiming()
		}
		return op.Zero(first, end-first).Reclaiming()
	}
	_, end := setOf(r.Layout, to-1)
	first, _ := setOf(r.Layout, from)
	err := n.fs.forClaimedRange(ctx, n.id, first, end, func(index int64) *object.Op {
		return zero(object.NewOp().IfExists().IfKeyAtMost(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence)), index)
	})
	if err != nil {
		return err
	}
	op, times := r.currentOp().Reclaiming(), touchedNow()
	zero(op, 0)
	if _, err = n.fs.do(ctx, n.id, op.SetKey(object.Attrs, format.KeyTimes, times.Encode())); err == nil {
		n.stored.times = times
	}
	return err
}

// setOf returns the objects [first, end) that share the striping round an offset.
func setOf(layout format.Layout, offset int64) (first, end int64) {
	first = layout.Locate(offset).Index / layout.StripeCount * layout.StripeCount
	return first, first + layout.StripeCount
}

// NextData returns the first offset, from a given one on, that is not in a hole, or ErrPastEnd.
func (file *File) NextData(ctx context.Context, offset int64) (int64, error) {
	return file.seek(ctx, offset, (*search).nextData)
}

// NextHole returns the first offset, from a given one on, that is in a hole. The end of the file counts as one.
func (file *File) NextHole(ctx context.Context, offset int64) (int64, error) {
	return file.seek(ctx, offset, (*search).nextHole)
}

// seek runs a search. As in a read, what is missing is a hole only if the file was neither truncated nor deleted.
func (file *File) seek(ctx context.Context, offset int64, next func(*search, context.Context, int64) (int64, error)) (int64, error) {
	for {
		v, err := file.prepareRead(ctx, 0, MaxFileSize)
		if err != nil {
			return 0, err
		}
		if offset < 0 || offset >= v.size {
			return 0, ErrPastEnd
		}
		s := search{view: v, node: file.node, objects: 1}
		found, outcome := next(&s, ctx, offset)
		if !s.holes || outcome != nil && !errors.Is(outcome, ErrPastEnd) {
			return found, outcome
		}
		if valid, err := file.confirm(ctx, v); valid || err != nil {
			return found, cmp.Or(err, outcome)
		}
	}
}

func (s *search) nextData(ctx context.Context, from int64) (offset int64, err error) {
	s.holes = true
	for offset = from; err == nil && offset < s.size; {
		first, end := setOf(s.layout, offset)
		if first > 0 {
			// Sets with no claimed object are skipped, so the cost follows the data.
			var claimed int64
			if claimed, err = s.nextClaimed(ctx, first); err != nil {
				break
			}
			if claimed >= end {
				offset = s.layout.FileOffset(claimed/s.layout.StripeCount*s.layout.StripeCount, 0)
				continue
			}
		}
		if offset, err = s.scan(ctx, offset, true); err == nil && offset < s.size && s.found {
			s.holes = offset > from
			return offset, nil
		}
	}
	if err == nil {
		err = ErrPastEnd
	}
	return 0, err
}

func (s *search) nextHole(ctx context.Context, from int64) (offset int64, err error) {
	for offset = from; err == nil && offset < s.size && !s.found; {
		offset, err = s.scan(ctx, offset, false)
	}
	s.holes = offset < s.size
	return min(offset, s.size), err
}

// search looks through a file for data or for holes.
type search struct {
	view
	node  *node
	found bool
	// holes says that the answer takes some of the file for a hole.
	holes bool
	// objects is how many the next scan asks at least. It doubles, since what is sought is mostly near.
	objects int64
}

// nextClaimed returns the first object from an index on that may exist, or one past the end of the file.
func (s *search) nextClaimed(ctx context.Context, index int64) (int64, error) {
	result, err := s.node.fs.do(ctx, s.node.id, object.NewOp().ListKeys(object.Omap, format.GroupOf(index).Key(), 1))
	if err != nil {
		return 0, err
	}
	groups, err := parseGroups(result.Output(0).Pairs)
	_, past := setOf(s.layout, s.size)
	if len(groups) == 0 {
		return past, err
	}
	return min(max(groups[0].First, index), past), nil
}

// scan asks some whole sets of objects. It returns the first data or hole in them from an offset on, or else
// the offset at which they end.
func (s *search) scan(ctx context.Context, offset int64, data bool) (int64, error) {
	const maxObjects = 64
	first, end := setOf(s.layout, offset)
	_, past := setOf(s.layout, s.size-1)
	end = min(end+(s.objects-1)/s.layout.StripeCount*s.layout.StripeCount, past)
	s.objects = min(2*s.objects, maxObjects)
	calls := make([]store.Call, end-first)
	for index := first; index < end; index++ {
		if from := s.layout.ObjectLength(index, offset); from < s.layout.ObjectSize {
			calls[index-first] = s.node.startExtents(ctx, s.layout, index, from)
		}
	}
	best := s.layout.FileOffset(end, 0)
	for at, call := range calls {
		if call == nil {
			continue
		}
		ranges, err := extentsIn(ctx, call)
		if err != nil {
			return 0, err
		}
		index := first + int64(at)
		place := s.layout.ObjectSize
		if !data {
			place = firstGap(ranges, s.layout.ObjectLength(index, offset))
		} else if len(ranges) > 0 {
			place = ranges[0].Offset
		}
		if place < s.layout.ObjectSize {
			best, s.found = min(best, s.layout.FileOffset(index, place)), true
		}
	}
	return best, nil
}

func firstGap(ranges []object.Range, from int64) int64 {
	for _, r := range ranges {
		if r.Offset > from {
			break
		}
		from = r.Offset + r.Length
	}
	return from
}
