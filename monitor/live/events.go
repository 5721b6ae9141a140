package live

import (
	"fmt"
	"regexp"
	"slices"

	"shoal/cluster/monclient"
)

const (
	maxEvents = 100
	maxFolded = 32
)

// routine matches the causes that peering and backfill bring by the dozen.
var routine = regexp.MustCompile(`^osd\.\d+ up_thru |^up_thru raised |^pg \d+\.|^\d+ PGs changed their temporary `)

// Event is an entry of the cluster log, or a run of routine epochs folded into one, so that they do not
// crowd out the failure that led to them.
type Event struct {
	monclient.LogEntry
	// Epochs is the length of the run, and Folded holds its last 32 entries. Both are empty for a single entry.
	Epochs int                  `json:"epochs,omitempty"`
	Folded []monclient.LogEntry `json:"folded,omitempty"`
}

func isRoutine(entry monclient.LogEntry) bool {
	return len(entry.Causes) > 0 && !slices.ContainsFunc(entry.Causes, func(cause string) bool { return !routine.MatchString(cause) })
}

// withEntries returns the newest events, and leaves those given unchanged.
func withEntries(events []Event, entries []monclient.LogEntry) []Event {
	events = append([]Event{}, events...)
	for _, entry := range entries {
		last := len(events) - 1
		if last < 0 || !isRoutine(entry) || !isRoutine(events[last].LogEntry) {
			events = append(events, Event{LogEntry: entry})
			continue
		}
		run := events[last]
		if run.Epochs == 0 {
			run.Epochs, run.Folded = 1, []monclient.LogEntry{run.LogEntry}
		}
		run.Folded = append(slices.Clone(run.Folded[max(0, len(run.Folded)-maxFolded+1):]), entry)
		run.LogEntry, run.Epochs = entry, run.Epochs+1
		run.Message = fmt.Sprintf("PGs regroup, over %d epochs", run.Epochs)
		events[last] = run
	}
	return events[max(0, len(events)-maxEvents):]
}
