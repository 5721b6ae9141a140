package fs

import (
	"context"
	"errors"
)

// Extent is a run of bytes in a file.
type Extent struct{ Offset, Length int64 }

// Extents returns, in order, the parts of a range that are not holes.
func (file *File) Extents(ctx context.Context, offset, length int64) ([]Extent, error) {
	return nil, errors.ErrUnsupported
}
