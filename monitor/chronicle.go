package monitor

import (
	"log/slog"
	"slices"
	"strings"
	"time"
	"unicode"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
	"shoal/cluster/wire"
	"shoal/monitor/internal/clusterlog"
	"shoal/monitor/internal/state"
)

const (
	// healthEvery is how often health is judged for the cluster log.
	healthEvery = 900 * time.Millisecond
	// maxEventText bounds an OSD's words in the log.
	maxEventText = 1024
)

func init() {
	verbs[monclient.VerbLog] = reading(func(o *office, r request, _ time.Time) (any, error) {
		query, err := arguments[monclient.LogQuery](r)
		page := o.log.Read(query)
		if len(r.grant.Pools) > 0 {
			// These name objects, of any pool.
			page.Entries = slices.DeleteFunc(page.Entries, func(entry monclient.LogEntry) bool { return entry.Kind == monclient.LogRepair })
		}
		return page, err
	})
	verbs[monclient.VerbDiff] = verb{anyone, serveDiff}
}

// describeEpochs returns the entries of the epochs after one, up to another, but at most the last limit.
func describeEpochs(history *state.History, after, until osdmap.Epoch, limit int) []monclient.LogEntry {
	entries := []monclient.LogEntry{}
	for have := max(after, until-min(until, osdmap.Epoch(limit))); have < until; {
		var batch *wire.Maps
		batch, have = history.Batch(wire.GetMaps{Have: have, History: true})
		for _, encoded := range batch.Incrementals {
			if change, err := osdmap.DecodeIncremental(encoded); err == nil && change.Header.Epoch <= until {
				entries = append(entries, clusterlog.Describe(change))
			}
		}
	}
	return entries
}

func (o *office) logEpochsLocked() {
	for _, entry := range describeEpochs(o.history, o.log.Epoch(), o.history.Map.Epoch, monclient.MaxLogEntries) {
		o.log.Add(entry)
	}
}

// logLocked adds an entry that the next leader will not have, and so keeps it in the monitor's own log too.
func (o *office) logLocked(entry monclient.LogEntry) {
	o.log.Add(entry)
	level := map[string]slog.Level{monclient.LogWarn: slog.LevelWarn, monclient.LogError: slog.LevelError}[entry.Level]
	o.daemon.logger.Log(o.life, level, "cluster log", "kind", entry.Kind, "text", entry.Message)
}

func (o *office) logEventsLocked(from osdmap.OSDID, events []wire.Event) {
	for _, event := range events {
		level := monclient.LogInfo
		if event.Level >= slog.LevelError {
			level = monclient.LogError
		} else if event.Level >= slog.LevelWarn {
			level = monclient.LogWarn
		}
		text := from.String() + ": " + plainText(event.Text, maxEventText)
		o.logLocked(monclient.LogEntry{Time: wallclock.Now(), Level: level, Kind: monclient.LogRepair, Message: text})
	}
}

// logHealth leaves out a new leader's first moments, in which every PG would pass for inactive.
func (o *office) logHealth() {
	now := o.lock()
	defer o.mu.Unlock()
	if now.Sub(o.healthChecked) < healthEvery || now.Sub(o.began) < gatherFor {
		return
	}
	o.healthChecked = now
	for _, entry := range o.log.HealthChanges(o.statusLocked(now).Health, wallclock.Now()) {
		o.logLocked(entry)
	}
}

func serveDiff(o *office, r request, _ *monclient.Answer) (any, error) {
	epochs, err := arguments[[2]osdmap.Epoch](r)
	if err == nil {
		err = o.confirm()
	}
	if err != nil {
		return nil, err
	}
	history := o.daemon.machine.History()
	from, to := osdmap.Empty(history.Map.Cluster), history.Map
	for index, wanted := range []**osdmap.Map{&from, &to} {
		if epochs[index] == 0 {
			continue
		}
		if *wanted, err = history.At(epochs[index]); err != nil {
			return nil, refuse(monclient.RefusalNotFound, "%v", err)
		}
	}
	o.lock()
	sizes := o.table.Sizes()
	o.mu.Unlock()
	return monclient.Diff{
		From: from.Epoch, To: to.Epoch, Changes: osdmap.Diff(from, to),
		Movement: osdmap.Moved(from, to, func(pg osdmap.PGID) uint64 { return sizes[pg] }),
		Epochs:   describeEpochs(history, min(from.Epoch, to.Epoch), max(from.Epoch, to.Epoch), monclient.MaxDiffEpochs),
	}, nil
}

// plainText makes another program's words fit to be kept and shown on a terminal.
func plainText(text string, limit int) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text[:min(len(text), limit)])
}
