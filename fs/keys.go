package fs

import (
	"context"
	"iter"
	"strings"

	"shoal/cluster/object"
)

const (
	// keyPage is how many keys are listed at a time.
	keyPage = 1024
	// maxErased bounds the keys that one operation erases.
	maxErased = 1024
)

// listKeys yields those keys of an object that have a prefix, and ends at the first error.
func (f *FS) listKeys(ctx context.Context, in ID, name object.Name, space object.Space, prefix string) iter.Seq2[object.Pair, error] {
	return func(yield func(object.Pair, error) bool) {
		for from := prefix; ; {
			result, err := awaitHead(ctx, f.send(ctx, in, name, object.NewOp().ListKeys(space, from, keyPage)))
			if err != nil {
				yield(object.Pair{}, err)
				return
			}
			page := result.Output(0)
			for _, pair := range page.Pairs {
				if !strings.HasPrefix(pair.Key, prefix) || !yield(pair, nil) {
					return
				}
				from = pair.Key + "\x00"
			}
			if !page.More || len(page.Pairs) == 0 {
				return
			}
		}
	}
}

func (f *FS) eraseKeys(ctx context.Context, in ID, name object.Name, space object.Space, keys []string) error {
	for ; len(keys) > 0; keys = keys[min(len(keys), maxErased):] {
		op := object.NewOp().Reclaiming().IfExists()
		for _, key := range keys[:min(len(keys), maxErased)] {
			op.DeleteKey(space, key)
		}
		if _, err := awaitHead(ctx, f.send(ctx, in, name, op)); err != nil {
			return unlessStale(err)
		}
	}
	return nil
}
