package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// figure is a row of the results.
type figure struct {
	name string
	// lower says that less is better.
	lower bool
	// The target is to be so many times as good as the better peer, or else to stay within a limit.
	times, limit float64
}

var (
	streamWrite    = figure{name: "`dd` write, MiB/s", times: 2.5}
	streamRead     = figure{name: "`dd` read, MiB/s", times: 2}
	syncedWrites1  = figure{name: "Synced 4 KiB writes/s, 1 job", times: 1.5}
	syncedWrites16 = figure{name: "Synced 4 KiB writes/s, 16 jobs", times: 4}
	reads1         = figure{name: "4 KiB reads/s, 1 job", times: 1}
	reads16        = figure{name: "4 KiB reads/s, 16 jobs", times: 2}
	treeCopy       = figure{name: "`cp -r`, files/s", times: 2}
	treeList       = figure{name: "`ls -lR`, files/s", times: 1.5}
	treeCompare    = figure{name: "`diff -r`, files/s", times: 2}
	treeRemove     = figure{name: "`rm -r`, files/s", times: 1}

	largeObjectWrite = figure{name: "Objects of 4 MiB: write, MiB/s", times: 2}
	codedObjectWrite = figure{name: "Objects of 4 MiB: write to 2+2, MiB/s", times: 1.5}
	largeObjectRead  = figure{name: "Objects of 4 MiB: read, MiB/s", times: 1}
	smallObjectWrite = figure{name: "Objects of 4 KiB: writes/s", times: 4}
	smallObjectRead  = figure{name: "Objects of 4 KiB: reads/s", times: 1.5}

	volumeWrite       = figure{name: "NBD, 1 MiB: write, MiB/s", times: 2}
	volumeRead        = figure{name: "NBD, 1 MiB: read, MiB/s", times: 2}
	volumeRandomWrite = figure{name: "NBD, 4 KiB: writes/s", times: 3}
	volumeRandomRead  = figure{name: "NBD, 4 KiB: reads/s", times: 3}

	startTime    = figure{name: "From nothing to mounted, s", lower: true, times: 10}
	killedStall  = figure{name: "Longest stall, OSD killed, s", lower: true, times: 3}
	frozenStall  = figure{name: "Longest stall, OSD frozen, s", lower: true, times: 4}
	restartTime  = figure{name: "Killed OSD until clean, s", lower: true, times: 10}
	backfillRate = figure{name: "Backfill when idle, MiB/s", times: 5}

	storeMemory = figure{name: "Peak memory of an OSD, MiB", lower: true, limit: 192}
	allMemory   = figure{name: "Peak memory of all processes, MiB", lower: true, limit: 1.2 * 1024}
	idleShare   = figure{name: "Idle, % of a core", lower: true, limit: 2}
)

// table keeps every run's figures, with rows and columns in the order in which they first came.
type table struct {
	rows    []figure
	columns []string
	runs    map[cell][]float64
}

type cell struct {
	row    figure
	column string
}

// column returns what records a system's figures.
func (t *table) column(name string) func(figure, float64) {
	if !slices.Contains(t.columns, name) {
		t.columns = append(t.columns, name)
	}
	if t.runs == nil {
		t.runs = make(map[cell][]float64)
	}
	return func(row figure, value float64) {
		fmt.Fprintf(os.Stderr, "%s: %s: %s\n", name, row.name, number(value))
		if !slices.Contains(t.rows, row) {
			t.rows = append(t.rows, row)
		}
		t.runs[cell{row, name}] = append(t.runs[cell{row, name}], value)
	}
}

func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// print writes Markdown. A cell has the median, and half the range of the runs as a share of that.
func (t *table) print(out io.Writer) {
	line := func(cells ...string) { fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | ")) }
	line(slices.Concat([]string{""}, t.columns, []string{"Times the better peer", "Target"})...)
	line(slices.Repeat([]string{"---"}, len(t.columns)+3)...)
	for _, row := range t.rows {
		cells := []string{row.name}
		for _, column := range t.columns {
			var text string
			if runs := t.runs[cell{row, column}]; len(runs) == 1 {
				text = number(runs[0])
			} else if len(runs) > 1 {
				text = fmt.Sprintf("%s ±%.0f%%", number(median(runs)), 50*(slices.Max(runs)-slices.Min(runs))/median(runs))
			}
			cells = append(cells, text)
		}
		line(append(cells, t.judge(row)...)...)
	}
}

// judge returns the cells for the ratio and the target.
func (t *table) judge(row figure) []string {
	own := t.runs[cell{row, "shoal"}]
	if len(own) == 0 {
		return []string{"", ""}
	}
	var ratios []float64
	for _, peer := range []string{"ceph", "moosefs"} {
		if runs := t.runs[cell{row, peer}]; len(runs) > 0 && row.lower {
			ratios = append(ratios, median(runs)/median(own))
		} else if len(runs) > 0 {
			ratios = append(ratios, median(own)/median(runs))
		}
	}
	ratio, target, missed := "", fmt.Sprint(row.times), false
	if len(ratios) > 0 {
		ratio, missed = fmt.Sprintf("%.2f", slices.Min(ratios)), slices.Min(ratios) < row.times
	}
	if row.limit > 0 {
		target, missed = "at most "+number(row.limit), median(own) > row.limit
	}
	if missed {
		target += ", **missed**"
	}
	return []string{ratio, target}
}
