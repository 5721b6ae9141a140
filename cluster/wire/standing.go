package wire

import "shoal/cluster/osdmap"

// Standing returns what splits and merges need to know of a summary. The caller checks that it is still current.
func (s *PGStat) Standing() osdmap.PGStanding {
	active := s.State.Has(Active) && !s.State.Has(Stale)
	return osdmap.PGStanding{Since: s.Since, Active: active, Clean: active && s.State.Has(Clean), Inconsistent: s.State.Has(Inconsistent), Objects: s.Objects}
}
