package journal

const (
	// The index is compacted when Pebble expects that to free a quarter of it, and this.
	minIndexGarbageBytes = 2 << 20
	compactRestTicks     = 30
)

// compactLoop gives back the space of deleted keys. Pebble compacts only as more
// is written, which does not happen on an idle disk or on a full one.
func (s *Store) compactLoop() {
	rest := 0
	s.every(s.options.tick, func() error {
		s.mu.Lock()
		m, b := s.measured, s.budgetLocked()
		wanted := s.idle >= idleIntervals || s.pressureLocked().tight
		s.mu.Unlock()
		fits := m.index-m.indexGarbage <= b.copyRoom()+b.compaction-b.tail
		if rest--; rest > 0 || !wanted || !fits || m.indexGarbage < max(minIndexGarbageBytes, m.index/4) {
			return nil
		}
		rest = compactRestTicks
		return indexError(s.db.Compact(s.life, []byte{0}, []byte{0xff}, true))
	})
}
