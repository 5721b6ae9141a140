package display

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func testProgress(columns int) (*Progress, *strings.Builder, *time.Time) {
	var out strings.Builder
	now := time.Unix(1000, 0)
	return &Progress{out: &out, title: "copying\x1b[2J", columns: columns, now: func() time.Time { return now }, next: now.Add(time.Second)}, &out, &now
}

func TestProgressInAPipeIsPlainLines(t *testing.T) {
	p, out, now := testProgress(0)
	for _, detail := range []string{"too soon", "one\x1b", "one\x1b", "", "two"} {
		p.Set(1, 2, detail)
		p.Add(1)
		*now = now.Add(time.Second)
	}
	p.End()
	if want := "one\\x1b\ntwo\n"; out.String() != want {
		t.Errorf("got %q, want %q", out, want)
	}
}

func TestTheBarFitsAndFollowsItsFigures(t *testing.T) {
	for _, unit := range []Unit{Items, Bytes} {
		p, out, now := testProgress(80)
		p.unit = unit
		for _, step := range []struct {
			done, total int64
			want        string
		}{{5, 0, "copying"}, {50, 100, "50%"}, {100, 100, "99%"}, {10, 40, "25%"}, {900 << 10, 1000 << 10, "90%"}} {
			out.Reset()
			*now = now.Add(time.Second)
			p.Set(step.done, step.total, strings.Repeat("long ", 40))
			frames := strings.Split(out.String(), "\r")
			if last := frames[len(frames)-1]; !strings.Contains(last, step.want) || utf8.RuneCountInString(last) >= 80 || strings.Contains(last, "\x1b") {
				t.Errorf("%d of %d is drawn as %q", step.done, step.total, last)
			}
		}
	}
}
