package screen

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode"

	"shoal/cluster/monclient"
	"shoal/monitor/live"
)

// large has 4,096 PGs of which one is unavailable, and 200 OSDs of which the last is down.
func large() *live.Snapshot {
	s := &live.Snapshot{
		Status:   &monclient.Status{Health: monclient.Health{Status: monclient.HealthWarn}},
		Pools:    []live.Pool{{PoolUsage: monclient.PoolUsage{Name: "海\x1b[2J\n長い名前のプール"}, Phases: strings.Repeat(".", 4095) + "X"}},
		Progress: &live.Progress{Done: 1, Total: 4, SecondsLeft: 90},
	}
	for id := range 200 {
		osd := &monclient.OSDUsage{Name: fmt.Sprint("osd.", id), Host: fmt.Sprint("host", id/10), Up: true, In: true, Fullness: "none", OutInSeconds: -1}
		if id == 199 {
			osd.Up, osd.OutInSeconds = false, 22.5
		}
		s.Tree = append(s.Tree, live.Node{OSD: osd})
		s.Events = append(s.Events, live.Event{LogEntry: monclient.LogEntry{Message: fmt.Sprint("event\x1b]0;title\a\n", id)}})
	}
	return s
}

func render(shown view, width, height int) (rows []string) {
	for _, row := range layout(shown, width, height) {
		var text strings.Builder
		for _, piece := range row {
			text.WriteString(piece.text)
		}
		rows = append(rows, text.String())
	}
	return rows
}

func TestWhatMattersFits(t *testing.T) {
	for _, size := range [][2]int{{80, 24}, {132, 43}, {250, 70}} {
		width, height := size[0], size[1]
		rows := render(view{snapshot: large()}, width, height)
		text := strings.Join(rows, "\n")
		for _, want := range []string{"HEALTH_WARN", "osd.199 DOWN, out in 23s", "·X\n", "25% of 4 copies", "1m30s left", `\n199`} {
			if !strings.Contains(text, want) {
				t.Errorf("%q is missing at %dx%d:\n%s", want, width, height, text)
			}
		}
		if strings.ContainsFunc(strings.Join(rows, ""), unicode.IsControl) {
			t.Errorf("a control character got through: %q", text)
		}
		for _, row := range layout(view{snapshot: large()}, width, height) {
			if row.width() > width {
				t.Errorf("a line of %d columns at %dx%d:\n%s", row.width(), width, height, text)
			}
		}
	}
}

func TestAnySizeIsKept(t *testing.T) {
	lost := errors.New("the monitors have no quorum")
	for _, shown := range []view{{}, {lost: lost}, {snapshot: large()}, {large(), lost}} {
		for _, width := range []int{0, 1, margin, 40} {
			for height := range 30 {
				if rows := render(shown, width, height); len(rows) > height {
					t.Fatalf("%d lines at %dx%d", len(rows), width, height)
				}
			}
		}
	}
}
