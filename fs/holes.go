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
			return 0, cmp.Or(file.confirmLocks(ctx, v), ErrPastEnd)
		}
		s := search{view: v, objects: 1}
		found, outcome := next(&s, ctx, offset)
		if err := file.confirmLocks(ctx, v); err != nil {
			return 0, err
		}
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
		if set := s.SetAt(offset); set.First > 0 {
			// Sets with no claimed object are skipped, so the cost follows the data.
			var claimed int64
			if claimed, _, err = s.nextClaimed(ctx, set.First); err != nil {
				break
			}
			if claimed >= set.End {
				offset = s.SetOf(claimed).Start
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
	found bool
	// holes says that the answer takes some of the file for a hole.
	holes bool
	// objects is how many the next scan asks at least. It doubles, since what is sought is mostly near.
	objects int64
}

// nextClaimed returns the first objects [first, end) from an index on that may exist, or none, past the end of the file.
func (s *search) nextClaimed(ctx context.Context, index int64) (first, end int64, err error) {
	result, err := s.fs.do(ctx, s.id, object.NewOp().ListKeys(object.Omap, format.GroupOf(index).Key(), claimPage))
	if err != nil {
		return 0, 0, err
	}
	groups, err := parseGroups(result.Output(0).Pairs)
	past := s.SetAt(s.size).End
	if len(groups) == 0 {
		return past, past, err
	}
	end = groups[0].First
	for _, group := range groups {
		if group.First == end {
			end = group.End
		}
	}
	return min(max(groups[0].First, index), past), min(end, past), nil
}

// scan asks some whole sets of objects. It returns the first data or hole in them from an offset on, or else
// the offset at which they end.
func (s *search) scan(ctx context.Context, offset int64, data bool) (int64, error) {
	const maxObjects = 64
	var groups []format.Group
	best := offset
	for asked := int64(0); asked < s.objects && best < s.size; {
		set := s.SetAt(best)
		groups, asked, best = append(groups, format.Group{First: set.First, End: set.End}), asked+set.End-set.First, set.Stop
	}
	s.objects = min(2*s.objects, maxObjects)
	indexes := s.indexesIn(groups)
	calls := make([]store.Call, len(indexes))
	for at, index := range indexes {
		if from := s.ObjectLength(index, offset); from < s.Capacity(index) {
			calls[at] = s.startExtents(ctx, index, from, endOfObject)
		}
	}
	for at, index := range indexes {
		if calls[at] == nil {
			continue
		}
		ranges, err := extentsIn(ctx, calls[at])
		if err != nil {
			return 0, err
		}
		place := s.Capacity(index)
		if !data {
			place = firstGap(ranges, s.ObjectLength(index, offset))
		} else if len(ranges) > 0 {
			place = ranges[0].Offset
		}
		if place < s.Capacity(index) {
			best, s.found = min(best, s.FileOffset(index, place)), true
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
