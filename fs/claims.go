package fs

import (
	"context"
	"errors"
	"math"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// claimPage is how many groups are listed, and then worked on, at a time.
const claimPage = 32

// errEnough ends a walk over claims early.
var errEnough = errors.New("the rest is not needed")

// deleteOp spares an absent object a replicated write.
func deleteOp() *object.Op { return object.NewOp().IfExists().Delete().Reclaiming() }

// withClaim adds to an operation on the head that the objects of a group may exist. It keeps their counts.
func withClaim(op *object.Op, group format.Group) *object.Op {
	return expectData(op.RaiseKey(object.Omap, group.Key(), nil))
}

// forClaims visits pages of a file's claims, from that of an object on.
func (f *FS) forClaims(ctx context.Context, id ID, first int64, visit func([]object.Pair) error) error {
	for from := format.GroupOf(max(first, 1)).Key(); ; {
		result, err := f.do(ctx, id, object.NewOp().ListKeys(object.Omap, from, claimPage))
		if err != nil {
			return err
		}
		page := result.Output(0)
		if err := visit(page.Pairs); err != nil || !page.More {
			return err
		}
		from = page.Pairs[len(page.Pairs)-1].Key + "\x00"
	}
}

// forClaimedObjects runs an operation, unless it is nil, on each data object that may exist from an index on.
func (b body) forClaimedObjects(ctx context.Context, first int64, opFor func(index int64) *object.Op) error {
	return b.forClaimedRange(ctx, first, math.MaxInt64, opFor)
}

// forClaimedRange is forClaimedObjects, but stops soon after an index.
func (b body) forClaimedRange(ctx context.Context, first, end int64, opFor func(index int64) *object.Op) error {
	if end <= 1 {
		return nil
	}
	err := b.fs.forClaims(ctx, b.id, first, func(claims []object.Pair) error {
		groups, err := parseGroups(claims)
		if err == nil {
			err = b.forObjects(ctx, groups, opFor)
		}
		if err == nil && len(groups) > 0 && groups[len(groups)-1].End >= end {
			return errEnough
		}
		return err
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func parseGroups(pairs []object.Pair) (groups []format.Group, err error) {
	groups = make([]format.Group, len(pairs))
	for index, pair := range pairs {
		if groups[index], err = format.ParseGroup(pair.Key); err != nil {
			return nil, err
		}
	}
	return groups, nil
}

// indexesIn returns the objects of some groups, less those that a joined file does not have.
func (b body) indexesIn(groups []format.Group) (indexes []int64) {
	for _, group := range groups {
		for index := group.First; index < group.End; index++ {
			if index == 0 || b.Capacity(index) > 0 {
				indexes = append(indexes, index)
			}
		}
	}
	return indexes
}

// startOnObjects starts an operation, unless it is nil, on each object of some groups.
func (b body) startOnObjects(ctx context.Context, groups []format.Group, opFor func(index int64) *object.Op) (indexes []int64, calls []store.Call) {
	for _, index := range b.indexesIn(groups) {
		if op := opFor(index); op != nil {
			indexes, calls = append(indexes, index), append(calls, b.start(ctx, index, op))
		}
	}
	return indexes, calls
}

// forObjects runs operations on the objects of some groups at once. Absent objects and failed guards are no error.
func (b body) forObjects(ctx context.Context, groups []format.Group, opFor func(index int64) *object.Op) (failure error) {
	_, calls := b.startOnObjects(ctx, groups, opFor)
	// Every call is waited for, so that none is still being sent after the context has ended.
	for _, call := range calls {
		if _, err := call.Wait(ctx); failure == nil && !refused(err) && !errors.Is(err, object.ErrNotFound) {
			failure = err
		}
	}
	return failure
}
