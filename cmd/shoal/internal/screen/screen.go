// Package screen is the live terminal view of `shoal watch`.
package screen

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/gdamore/tcell/v2"
	"github.com/rivo/uniseg"

	"shoal/cmd/shoal/internal/display"
	"shoal/monitor/live"
)

const refreshInterval = 500 * time.Millisecond

// view is what there is to show.
type view struct {
	// snapshot is the last one taken, and nil before the first.
	snapshot *live.Snapshot
	// lost says why there is no newer one.
	lost error
}

// Run takes the terminal over until the context ends or the user quits.
func Run(ctx context.Context, observe func(context.Context) (*live.Snapshot, error)) error {
	terminal, err := tcell.NewScreen()
	if err == nil {
		err = terminal.Init()
	}
	if err != nil {
		return fmt.Errorf("cannot draw on this terminal (%w): check $TERM, or use --lines", err)
	}
	defer terminal.Fini()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	events, views := make(chan tcell.Event), make(chan view)
	go terminal.ChannelEvents(events, ctx.Done())
	go poll(ctx, observe, views)

	for shown := (view{}); ; {
		draw(terminal, shown)
		select {
		case <-ctx.Done():
			return nil
		case shown = <-views:
		case event := <-events:
			key, isKey := event.(*tcell.EventKey)
			if _, failed := event.(*tcell.EventError); failed || event == nil || isKey && quits(key) {
				return nil
			}
			terminal.Sync()
		}
	}
}

func quits(key *tcell.EventKey) bool {
	return key.Key() == tcell.KeyCtrlC || key.Key() == tcell.KeyEscape || key.Rune() == 'q'
}

func poll(ctx context.Context, observe func(context.Context) (*live.Snapshot, error), views chan<- view) {
	ticker := time.NewTicker(refreshInterval)
	defer ticker.Stop()
	var next view
	for {
		snapshot, err := observe(ctx)
		if next.lost = err; err == nil {
			next.snapshot = snapshot
		}
		select {
		case views <- next:
			<-ticker.C
		case <-ctx.Done():
			return
		}
	}
}

func draw(terminal tcell.Screen, shown view) {
	terminal.Clear()
	width, height := terminal.Size()
	for y, row := range layout(shown, width, height) {
		x := 0
		for _, piece := range row {
			terminal.PutStrStyled(x, y, piece.text, piece.style)
			x += uniseg.StringWidth(piece.text)
		}
		if x > width {
			terminal.PutStr(width-1, y, "…")
		}
	}
	terminal.Show()
}

// span is text in one style, and a line is a row of spans.
type span struct {
	text  string
	style tcell.Style
}

type line []span

var oneLine = strings.NewReplacer("\n", `\n`, "\t", " ")

// say makes a span in which nothing can act on the terminal.
func say(style tcell.Style, format string, args ...any) span {
	return span{oneLine.Replace(display.Message(fmt.Sprintf(format, args...))), style}
}

func (l line) width() (columns int) {
	for _, piece := range l {
		columns += uniseg.StringWidth(piece.text)
	}
	return columns
}

// wrap fills lines with items that are never split. The first line starts with lead, and the others under its end.
func wrap(lead line, items []line, width int) []line {
	const gap = "  "
	lines, indent := []line{lead}, line{{text: strings.Repeat(" ", lead.width())}}
	for index, item := range items {
		last := &lines[len(lines)-1]
		switch {
		case index == 0:
			*last = append(*last, item...)
		case last.width()+len(gap)+item.width() <= width:
			*last = append(append(*last, span{text: gap}), item...)
		default:
			lines = append(lines, append(indent[:1:1], item...))
		}
	}
	return lines
}

// cut keeps the lines that fit, and gives the last of them up to say how many did not.
func cut(lines []line, rows int) []line {
	if len(lines) <= rows {
		return lines
	}
	if rows < 2 {
		return lines[:max(rows, 0)]
	}
	return append(lines[:rows-1:rows-1], line{label(""), say(quiet, "and %d more lines", len(lines)-rows+1)})
}
