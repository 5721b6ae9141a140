package fs

import (
	"cmp"
	"context"
	"slices"

	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

const (
	// MaxExtents bounds what one call of Extents returns.
	MaxExtents = 1 << 16
	// surveyUnits is how many stripe units are asked about at once.
	surveyUnits = 256
)

// Extent is a run of bytes in a file.
type Extent struct{ Offset, Length int64 }

// Extents returns, in order, the parts of a range that are not holes. If there are more than MaxExtents, the last
// reaches to the end of the range or of the file. The cost follows the data in the range.
func (file *File) Extents(ctx context.Context, offset, length int64) ([]Extent, error) {
	if offset < 0 || length < 0 {
		return nil, ErrInvalid
	}
	for length = min(length, MaxFileSize); ; {
		v, err := file.prepareRead(ctx, offset, length)
		if err != nil {
			return nil, err
		}
		s := survey{search: search{view: v}, end: min(min(offset, v.size)+length, v.size)}
		err = s.run(ctx, offset)
		valid := true
		if full := offset >= s.end || slices.Equal(s.extents, []Extent{{offset, s.end - offset}}); err == nil && !full {
			valid, err = file.confirm(ctx, v)
		}
		if err = cmp.Or(err, file.confirmLocks(ctx, v)); err != nil {
			return nil, err
		}
		if valid {
			return s.extents, nil
		}
	}
}

// survey collects the extents before an offset.
type survey struct {
	search
	end     int64
	extents []Extent
}

func (s *survey) run(ctx context.Context, offset int64) error {
	for offset < s.end {
		to := min(offset+surveyUnits*s.Layout.StripeUnit, s.end)
		switch set := s.SetAt(offset); {
		case (s.end-offset)/s.Layout.StripeUnit <= maxUnlisted:
			// Looking for claims costs a round, which a short range does not repay.
		case set.First == 0:
			to = min(to, set.Stop)
		default:
			first, end, err := s.nextClaimed(ctx, set.First)
			if err != nil {
				return err
			}
			if first >= set.End {
				offset = s.SetOf(first).Start
				continue
			}
			to = min(to, s.SetOf(end-1).Stop)
		}
		found, err := s.ask(ctx, offset, to)
		if err != nil {
			return err
		}
		for _, extent := range found {
			if !s.add(extent) {
				return nil
			}
		}
		offset = to
	}
	return nil
}

// ask returns the data in [from, to), in order, with no extent that leaves its stripe unit.
func (s *survey) ask(ctx context.Context, from, to int64) (found []Extent, err error) {
	var groups []format.Group
	for offset := from; offset < to; {
		set := s.SetAt(offset)
		groups, offset = append(groups, format.Group{First: set.First, End: set.End}), set.Stop
	}
	calls := make(map[int64]store.Call)
	for _, index := range s.indexesIn(groups) {
		if first, end := s.ObjectLength(index, from), s.ObjectLength(index, to); first < end {
			calls[index] = s.startExtents(ctx, index, first, end)
		}
	}
	for index, call := range calls {
		ranges, failure := extentsIn(ctx, call)
		err = cmp.Or(err, failure)
		for _, r := range ranges {
			for r.Length > 0 {
				length := min(r.Length, s.Layout.StripeUnit-r.Offset%s.Layout.StripeUnit)
				found = append(found, Extent{s.FileOffset(index, r.Offset), length})
				r.Offset, r.Length = r.Offset+length, r.Length-length
			}
		}
	}
	slices.SortFunc(found, func(a, b Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	return found, err
}

// add reports whether there is room for more.
func (s *survey) add(extent Extent) bool {
	switch last := len(s.extents) - 1; {
	case last >= 0 && s.extents[last].Offset+s.extents[last].Length == extent.Offset:
		s.extents[last].Length += extent.Length
	case len(s.extents) == MaxExtents:
		s.extents[last].Length = s.end - s.extents[last].Offset
		return false
	default:
		s.extents = append(s.extents, extent)
	}
	return true
}
