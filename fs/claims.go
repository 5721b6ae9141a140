package fs

import (
	"context"
	"errors"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// claimPage is how many groups are listed, and then deleted or cut, at a time.
const claimPage = 32

// deleteOp spares an absent object a replicated write.
func deleteOp() *object.Op { return object.NewOp().IfExists().Delete().Reclaiming() }

// forClaimedObjects runs an operation, unless it is nil, on each data object that may exist from an index on.
func (f *FS) forClaimedObjects(ctx context.Context, id ID, first int64, opFor func(index int64) *object.Op) error {
	for from := format.GroupOf(max(first, 1)).Key(); ; {
		result, err := f.do(ctx, id, object.NewOp().ListKeys(object.Omap, from, claimPage))
		if err != nil {
			return err
		}
		page := result.Output(0)
		groups, err := parseGroups(page.Pairs)
		if err == nil {
			err = f.forObjects(ctx, id, groups, opFor)
		}
		if err != nil || !page.More {
			return err
		}
		from = page.Pairs[len(page.Pairs)-1].Key + "\x00"
	}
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

// forObjects runs operations on the objects of some groups at once. Absent objects and failed guards are no error.
func (f *FS) forObjects(ctx context.Context, id ID, groups []format.Group, opFor func(index int64) *object.Op) error {
	var calls []store.Call
	for _, group := range groups {
		for index := group.First; index < group.End; index++ {
			if op := opFor(index); op != nil {
				calls = append(calls, f.start(ctx, id, index, op))
			}
		}
	}
	for _, call := range calls {
		if _, err := call.Wait(ctx); err != nil && !refused(err) && !errors.Is(err, object.ErrNotFound) {
			return err
		}
	}
	return nil
}
