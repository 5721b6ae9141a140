package fs

import "shoal/fs/internal/format"

// allocated returns how many bytes are not holes.
func (r *record) allocated() int64 {
	if bytes, known := format.DecodeAllocation(r.allocation, r.extent.Sequence); known {
		return bytes
	}
	return r.extent.Size
}
