package journal

// Usage is a store's use of space, in bytes. How full it is is Occupied/(Occupied+Available).
type Usage struct {
	Used  int64 // By segments, spare segments and the index.
	Live  int64 // Object data that can still be read.
	Total int64 // Of the file system, or 0 if it cannot tell.
	Free  int64 // On the file system.

	// Occupied is Used, less what the store can win back by itself, plus what is submitted and unfinished.
	Occupied int64
	// Available is what may still be added, within both Options.Capacity and the file system.
	Available int64
	// FileSystem is the same for stores that share their free space, and empty if that is unknown.
	FileSystem string
}

// Usage does no I/O. The figures for the index and the file system are taken
// every second, and whenever a thirty-second of the free space has been written.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, b := s.measured, s.budgetLocked()
	reclaimable := b.dead + b.spare
	if !s.starved {
		reclaimable += b.garbage + b.newest.garbage
	}
	return Usage{
		Used: b.used + m.index, Live: b.live, Total: m.total, Free: m.free, FileSystem: s.fileSystem,
		Occupied:  b.used + m.index - b.tail - reclaimable + s.clientBytes,
		Available: max(0, b.slack+reclaimable-s.clientBytes),
	}
}
