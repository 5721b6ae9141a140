// Package clusterlog is the leader's record of what has happened: epochs, changes of health, and repairs.
//
// The entries of epochs are read from the maps, so each new leader has them again. The others last for one
// leader's term. Nothing here reads a clock or does I/O. A Log is for one goroutine at a time.
package clusterlog

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// Log holds the newest monclient.MaxLogEntries entries.
type Log struct {
	term    uint64
	entries []monclient.LogEntry
	// dropped counts those that came before entries. The Seq of an entry is its position, from 1.
	dropped uint64
	epoch   osdmap.Epoch
	// failing holds the severity of each health check as it was last logged.
	failing map[string]string
	// inactive says that the last health had a PG that was not active.
	inactive bool
	// ailing says that a failure has been logged since health was last logged as good.
	ailing bool
}

// New returns the empty log of a term.
func New(term uint64) *Log { return &Log{term: term, failing: map[string]string{}} }

// Epoch returns the newest epoch that has been added.
func (l *Log) Epoch() osdmap.Epoch { return l.epoch }

// Add appends an entry. One that names no epoch gets the newest.
func (l *Log) Add(entry monclient.LogEntry) {
	l.epoch = max(l.epoch, entry.Epoch)
	entry.Epoch = cmp.Or(entry.Epoch, l.epoch)
	if l.entries = append(l.entries, entry); len(l.entries) > monclient.MaxLogEntries {
		l.entries, l.dropped = l.entries[1:], l.dropped+1
	}
}

// Describe returns the entry of an epoch.
func Describe(change *osdmap.Incremental) monclient.LogEntry {
	entry := monclient.LogEntry{
		Time: time.Unix(0, change.Header.Modified), Level: monclient.LogInfo, Kind: monclient.LogEpoch, Epoch: change.Header.Epoch,
		Message: cmp.Or(strings.Join(change.Causes, "; "), "old maps were trimmed"), Causes: change.Causes,
	}
	if slices.ContainsFunc(change.OSDs, func(osd osdmap.OSD) bool { return max(osd.DownAt, osd.LostAt) == entry.Epoch }) {
		entry.Level = monclient.LogWarn
	}
	return entry
}

// HealthChanges returns an entry for each check that has begun to fail, changed its severity or cleared since
// the last call. Every change of the map makes PGs inactive for a moment, so that counts only when seen twice.
func (l *Log) HealthChanges(health monclient.Health, now time.Time) (changes []monclient.LogEntry) {
	add := func(level, format string, args ...any) {
		changes = append(changes, monclient.LogEntry{Time: now, Level: level, Kind: monclient.LogHealth, Message: fmt.Sprintf(format, args...)})
	}
	const availability = "PG_AVAILABILITY"
	lasting := l.inactive
	_, l.inactive = health.Checks[availability]
	for _, code := range slices.Sorted(maps.Keys(health.Checks)) {
		if check := health.Checks[code]; l.failing[code] != check.Severity && (code != availability || lasting) {
			l.failing[code], l.ailing = check.Severity, true
			level := monclient.LogWarn
			if check.Severity == monclient.HealthErr {
				level = monclient.LogError
			}
			add(level, "Health check failed: %s (%s)", check.Summary.Message, code)
		}
	}
	for _, code := range slices.Sorted(maps.Keys(l.failing)) {
		if _, still := health.Checks[code]; !still {
			delete(l.failing, code)
			add(monclient.LogInfo, "Health check cleared: %s", code)
		}
	}
	if l.ailing && len(health.Checks) == 0 {
		l.ailing = false
		add(monclient.LogInfo, "Cluster is now healthy")
	}
	return changes
}

// Read answers a query. After a change of leader it resumes with the first epoch that the reader has not seen.
func (l *Log) Read(query monclient.LogQuery) monclient.LogPage {
	limit, after := min(max(query.Limit, 0), len(l.entries)), query.After
	var start int
	switch {
	case after == monclient.LogCursor{}:
		start = len(l.entries) - limit
	case after.Term == l.term:
		start = int(min(max(after.Seq, l.dropped)-l.dropped, uint64(len(l.entries))))
	default:
		for start < len(l.entries) && l.entries[start].Kind == monclient.LogEpoch && l.entries[start].Epoch <= after.Epoch {
			start++
		}
	}
	end := min(start+limit, len(l.entries))
	page := monclient.LogPage{
		Entries: append([]monclient.LogEntry{}, l.entries[start:end]...),
		Next:    monclient.LogCursor{Term: l.term, Seq: l.dropped + uint64(end), Epoch: after.Epoch},
	}
	if end > 0 {
		page.Next.Epoch = l.entries[end-1].Epoch
	}
	return page
}
