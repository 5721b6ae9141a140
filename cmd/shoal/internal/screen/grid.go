package screen

import (
	"slices"

	"github.com/gdamore/tcell/v2"

	"shoal/cmd/shoal/internal/display"
	"shoal/monitor/live"
)

func onColour(ink, paper tcell.Color) tcell.Style { return plain.Foreground(ink).Background(paper) }

var phaseStyles = map[live.Phase]tcell.Style{
	live.Clean:        good,
	live.Scrubbing:    onColour(tcell.ColorBlack, tcell.ColorGreen),
	live.Remapped:     onColour(tcell.ColorBlack, tcell.ColorSilver),
	live.Degraded:     onColour(tcell.ColorBlack, tcell.ColorOlive),
	live.BackfillWait: plain.Foreground(tcell.ColorTeal).Bold(true),
	live.Backfilling:  onColour(tcell.ColorBlack, tcell.ColorTeal),
	live.RecoveryWait: plain.Foreground(tcell.ColorPurple).Bold(true),
	live.Recovering:   onColour(tcell.ColorWhite, tcell.ColorPurple),
	live.Peering:      onColour(tcell.ColorWhite, tcell.ColorNavy),
	live.Damaged:      bad.Reverse(true),
	live.Unavailable:  onColour(tcell.ColorWhite, tcell.ColorMaroon),
}

func cell(phase live.Phase) span {
	if phase == live.Clean {
		return span{"·", phaseStyles[phase]}
	}
	return span{string(rune(phase)), phaseStyles[phase]}
}

// legend counts the PGs in each phase that has any.
func legend(s *live.Snapshot, width int) []line {
	var items []line
	for _, phase := range slices.Backward(s.Phases) {
		if phase.Count > 0 {
			items = append(items, line{cell(phase.Phase), say(plain, " %d %s", phase.Count, phase.Name)})
		}
	}
	return wrap(line{heading("PGs")}, items, width)
}

// grid draws each pool's PGs in order. If the rows are too few, a cell stands for several PGs and shows the
// most urgent of them; each is how many.
func grid(pools []live.Pool, width, rows int) (lines []line, each int) {
	columns := max(width-margin, 1)
	needed := func() (total int) {
		for _, pool := range pools {
			total += (len(pool.Phases) + each*columns - 1) / (each * columns)
		}
		return total
	}
	for each = 1; needed() > max(rows, len(pools)); {
		each *= 2
	}
	for _, pool := range pools {
		name := display.Name(pool.Name)
		for row := range slices.Chunk([]byte(pool.Phases), each*columns) {
			cells := line{label(name)}
			for letters := range slices.Chunk(row, each) {
				cells = append(cells, cell(live.Worst(string(letters))))
			}
			lines, name = append(lines, cells), ""
		}
	}
	return cut(lines, rows), each
}
