package live

import "shoal/cluster/wire"

// Phase sums a PG's state up in one letter, so that a grid of PGs can be read without colour.
type Phase byte

// The phases.
const (
	Unavailable  Phase = 'X'
	Damaged      Phase = '!'
	Peering      Phase = 'P'
	Recovering   Phase = 'R'
	Backfilling  Phase = 'B'
	RecoveryWait Phase = 'r'
	BackfillWait Phase = 'b'
	Degraded     Phase = 'D'
	Remapped     Phase = 'M'
	Scrubbing    Phase = 'S'
	Clean        Phase = '.'
)

// phases is in order of urgency. A PG is in the first phase that has one of its conditions.
var phases = []struct {
	phase      Phase
	name       string
	conditions wire.PGState
}{
	{Unavailable, "unavailable", wire.Stale | wire.Down | wire.Incomplete | wire.Peered},
	{Damaged, "damaged", wire.Inconsistent | wire.RecoveryUnfound},
	{Peering, "peering", wire.Creating | wire.Peering | wire.Activating},
	{Recovering, "recovering", wire.Recovering},
	{Backfilling, "backfilling", wire.Backfilling},
	{RecoveryWait, "recovery wait", wire.RecoveryWait},
	{BackfillWait, "backfill wait", wire.BackfillWait | wire.BackfillTooFull},
	{Degraded, "degraded", wire.Degraded | wire.Undersized},
	{Remapped, "remapped", wire.Remapped},
	{Scrubbing, "scrubbing", wire.Scrubbing},
	{Clean, "clean", wire.Active | wire.Clean},
}

func phaseOf(state wire.PGState) Phase {
	for _, row := range phases {
		if state.Has(row.conditions) {
			return row.phase
		}
	}
	return Unavailable
}

// MarshalText gives the letter.
func (p Phase) MarshalText() ([]byte, error) { return []byte{byte(p)}, nil }

// Worst returns the most urgent phase among some letters of Pool.Phases.
func Worst(letters string) Phase {
	for _, row := range phases {
		for index := range len(letters) {
			if Phase(letters[index]) == row.phase {
				return row.phase
			}
		}
	}
	return Clean
}

// PhaseCount is the number of PGs in one phase.
type PhaseCount struct {
	Phase Phase  `json:"phase"`
	Name  string `json:"name"`
	Count int    `json:"count"`
}

func countPhases(pools []Pool) []PhaseCount {
	var tally [256]int
	for _, pool := range pools {
		for index := range len(pool.Phases) {
			tally[pool.Phases[index]]++
		}
	}
	counts := make([]PhaseCount, len(phases))
	for index, row := range phases {
		counts[index] = PhaseCount{row.phase, row.name, tally[row.phase]}
	}
	return counts
}
