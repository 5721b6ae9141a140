package fs

import (
	"context"
	"errors"
)

// MaxParts bounds the files that one Join takes.
const MaxParts = 10_000

// ErrJoined means that a file's bytes belong to a file that was joined from it.
var ErrJoined = errors.New("the file is part of a joined file")

// Join is CreateUnnamed for a file that has the bytes of some regular files, one after another. It copies none.
func (f *FS) Join(ctx context.Context, dir ID, spec Spec, parts []ID) (*File, Attr, error) {
	return nil, Attr{}, errors.ErrUnsupported
}
