package clusterlog

import (
	"slices"
	"testing"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func withEpochs(term uint64, last osdmap.Epoch) *Log {
	log := New(term)
	for epoch := range last {
		log.Add(monclient.LogEntry{Kind: monclient.LogEpoch, Epoch: epoch + 1})
	}
	return log
}

func TestACursorSeesEachEpochOnce(t *testing.T) {
	var seen []osdmap.Epoch
	var cursor monclient.LogCursor
	read := func(log *Log, limit int) {
		page := log.Read(monclient.LogQuery{After: cursor, Limit: limit})
		for _, entry := range page.Entries {
			seen = append(seen, entry.Epoch)
		}
		cursor = page.Next
	}
	first := withEpochs(1, 5)
	read(first, 2)
	read(first, 2)
	second := withEpochs(2, 8)
	second.Add(monclient.LogEntry{Kind: monclient.LogLeader})
	read(second, 1)
	third := withEpochs(3, 9)
	read(third, 100)
	read(third, 100)
	if want := []osdmap.Epoch{4, 5, 6, 7, 8, 9}; !slices.Equal(seen, want) {
		t.Errorf("saw %v, want %v", seen, want)
	}

	long := withEpochs(3, monclient.MaxLogEntries+100)
	if page := long.Read(monclient.LogQuery{After: cursor, Limit: 1 << 30}); len(page.Entries) != monclient.MaxLogEntries || page.Entries[0].Epoch != 101 {
		t.Errorf("a long log has %d entries, from epoch %d", len(page.Entries), page.Entries[0].Epoch)
	}
	if page := long.Read(monclient.LogQuery{After: monclient.LogCursor{Term: 3, Seq: 1 << 63}, Limit: -1}); len(page.Entries) > 0 {
		t.Errorf("a cursor past the end got %v", page.Entries)
	}
}

func TestHealthChanges(t *testing.T) {
	log := New(1)
	for index, step := range []struct{ failing, want []string }{
		{nil, nil},
		{[]string{"PG_AVAILABILITY"}, nil},
		{[]string{"OSD_DOWN"}, []string{"Health check failed: bad (OSD_DOWN)"}},
		{[]string{"OSD_DOWN", "PG_AVAILABILITY"}, nil},
		{[]string{"PG_AVAILABILITY"}, []string{"Health check failed: bad (PG_AVAILABILITY)", "Health check cleared: OSD_DOWN"}},
		{nil, []string{"Health check cleared: PG_AVAILABILITY", "Cluster is now healthy"}},
		{nil, nil},
	} {
		health := monclient.Health{Checks: map[string]monclient.Check{}}
		for _, code := range step.failing {
			health.Checks[code] = monclient.Check{Severity: monclient.HealthWarn, Summary: monclient.Summary{Message: "bad"}}
		}
		var got []string
		for _, entry := range log.HealthChanges(health, time.Time{}) {
			got = append(got, entry.Message)
		}
		if !slices.Equal(got, step.want) {
			t.Errorf("step %d logged %q, want %q", index, got, step.want)
		}
	}
}
