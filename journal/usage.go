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
// every second and at every new segment.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	usage, queued := s.measured, s.queuedBytes
	s.mu.Unlock()
	used, live := s.segments.bytes()
	sum := s.segments.space()
	usage.Used, usage.Live = usage.Used+used, live
	slack := usage.Free
	if s.options.Capacity > 0 {
		slack = min(slack, s.options.Capacity-usage.Used)
	}
	usage.Occupied = usage.Used - sum.garbage - sum.dead + queued
	usage.Available = max(0, slack+sum.garbage+sum.dead-queued)
	return usage
}

func (s *Store) measureDisk() {
	indexBytes := int64(s.db.Metrics().DiskSpaceUsage())
	disk, err := s.fs.GetDiskUsage(s.dir)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.measured.Used = indexBytes
	if err == nil {
		s.measured.Total, s.measured.Free = int64(disk.TotalBytes), int64(disk.AvailBytes)
	}
}
