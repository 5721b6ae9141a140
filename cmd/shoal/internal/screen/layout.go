package screen

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/gdamore/tcell/v2"
	"github.com/rivo/uniseg"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/display"
	"shoal/monitor/live"
)

// margin is the width of the column of labels.
const margin = 11

var (
	plain = tcell.StyleDefault
	bold  = plain.Bold(true)
	quiet = plain.Dim(true)
	good  = plain.Foreground(tcell.ColorGreen)
	warn  = plain.Foreground(tcell.ColorOlive)
	bad   = plain.Foreground(tcell.ColorMaroon)

	tones = map[string]tcell.Style{
		monclient.HealthOK: good, monclient.HealthWarn: warn, monclient.HealthErr: bad,
		monclient.LogWarn: warn, monclient.LogError: bad,
	}
)

// layout returns at most height lines. Each part has a share of them, and the events take what is left.
func layout(shown view, width, height int) []line {
	var lost []line
	if shown.lost != nil {
		lost = paragraph(bad.Bold(true), "Lost the cluster: "+shown.lost.Error(), width)
	}
	s := shown.snapshot
	if s == nil {
		return cut(append(lost, line{say(quiet, "Waiting for the monitors. q quits.")}), height)
	}
	if lost != nil {
		lost = append(lost, line{say(bad, "This is how it was at %s.", s.Time.Format(time.TimeOnly))})
	}
	share, blank := max(height/6, 1), []line{nil}
	top := slices.Concat([]line{title(s, width)}, lost, cut(health(s.Status), share+1), blank, cut(hosts(s.Tree, width), share), blank, legend(s, width))
	bottom := slices.Concat(blank, activity(s, width), blank)
	cells, each := grid(s.Pools, width, max(height-len(top)-len(bottom)-share, 1))
	if each > 1 {
		cells = append(cells, line{label(""), say(quiet, "a cell shows the most urgent of %d PGs", each)})
	}
	lines := slices.Concat(top, cells, bottom)
	for _, event := range s.Events[max(0, len(s.Events)-max(0, height-len(lines))):] {
		lines = append(lines, line{say(quiet, "%-*s", margin, event.Time.Local().Format(time.TimeOnly)), say(tones[event.Level], "%s", describe(event))})
	}
	return lines[:min(len(lines), height)]
}

// describe words an entry of the cluster log.
func describe(event live.Event) string {
	if event.Kind == monclient.LogEpoch {
		return fmt.Sprintf("epoch %d: %s", event.Epoch, event.Message)
	}
	return event.Message
}

// label fits a name into the margin.
func label(name string) span {
	letters := []rune(name)
	for uniseg.StringWidth(name) >= margin {
		letters = letters[:min(len(letters)-1, margin)]
		name = string(letters) + "…"
	}
	return say(plain, "%s%s", name, strings.Repeat(" ", margin-uniseg.StringWidth(name)))
}

func heading(name string) span { return span{label(name).text, bold} }

func paragraph(style tcell.Style, text string, width int) []line {
	lines := []line{nil}
	for word := range strings.FieldsSeq(text) {
		piece := say(style, "%s ", word)
		if last := lines[len(lines)-1]; last != nil && append(last, piece).width() > width {
			lines = append(lines, nil)
		}
		lines[len(lines)-1] = append(lines[len(lines)-1], piece)
	}
	return lines
}

func title(s *live.Snapshot, width int) line {
	status := s.Status
	left := line{
		heading("Shoal"), say(tones[status.Health.Status].Reverse(true), " %s ", status.Health.Status),
		say(plain, "  epoch %d  monitors %d/%d, leader %s", status.OSDMap.Epoch, len(status.QuorumNames), len(status.Monitors), status.Leader),
	}
	for _, right := range []span{say(quiet, "%s  q quits", s.Time.Format(time.TimeOnly)), say(quiet, "q quits")} {
		if gap := width - left.width() - len(right.text); gap > 0 {
			return append(left, span{text: strings.Repeat(" ", gap)}, right)
		}
	}
	return left
}

func health(status *monclient.Status) []line {
	lines := []line{{label(""), say(plain, "%s", status.Survival.Data)}}
	for _, severity := range []string{monclient.HealthErr, monclient.HealthWarn} {
		for _, code := range slices.Sorted(maps.Keys(status.Health.Checks)) {
			if check := status.Health.Checks[code]; check.Severity == severity {
				lines = append(lines, line{label(""), say(tones[severity], "%s", check.Summary.Message)})
			}
		}
	}
	return lines
}

// hosts lists the OSDs by host. Those in trouble come first, so that they show when not all fit.
func hosts(tree []live.Node, width int) []line {
	var osds []*monclient.OSDUsage
	for _, node := range tree {
		if node.OSD != nil && !slices.Contains(osds, node.OSD) {
			osds = append(osds, node.OSD)
		}
	}
	var names []string
	items := map[string][]line{}
	for _, troubled := range []bool{true, false} {
		for _, osd := range osds {
			if item, fine := describeOSD(osd); fine != troubled {
				if items[osd.Host] == nil {
					names = append(names, osd.Host)
				}
				items[osd.Host] = append(items[osd.Host], item)
			}
		}
	}
	var lines []line
	for _, name := range names {
		lines = append(lines, wrap(line{heading(display.Name(name))}, items[name], width)...)
	}
	return lines
}

func describeOSD(osd *monclient.OSDUsage) (item line, fine bool) {
	style, words := good, "up"
	if !osd.Up {
		style, words = bad.Bold(true), "DOWN"
	}
	switch {
	case osd.OutInSeconds >= 0:
		words += ", out in " + seconds(osd.OutInSeconds)
	case !osd.In && osd.Up:
		style, words = warn, "up, out"
	case !osd.In:
		words += ", out"
	case osd.Up && osd.Fullness != "none":
		style, words = warn, osd.Fullness
	}
	item = line{say(plain, "%s ", osd.Name), say(style, "%s", words)}
	if osd.Up {
		item = append(item, say(quiet, " %.0f%%", osd.Utilization))
	}
	return item, style == good
}

func seconds(count float64) string { return (time.Duration(math.Ceil(count)) * time.Second).String() }

func activity(s *live.Snapshot, width int) []line {
	pgs := s.Status.PGMap
	lines := []line{
		{heading("Data"), say(plain, "%s in %s objects; disks use %s of %s", humanize.IBytes(pgs.DataBytes), humanize.Comma(pgs.NumObjects),
			humanize.IBytes(pgs.BytesUsed), humanize.IBytes(pgs.BytesTotal))},
		{heading("Clients"), say(plain, "write %s/s, %d op/s   read %s/s, %d op/s", humanize.IBytes(pgs.WriteBytes), pgs.WriteOps,
			humanize.IBytes(pgs.ReadBytes), pgs.ReadOps)},
	}
	if s.Progress == nil {
		return append(lines, line{heading("Repair"), say(quiet, "nothing to do")})
	}
	done, pace := float64(s.Progress.Done)/float64(s.Progress.Total), "waiting"
	if s.Progress.SecondsLeft >= 0 {
		pace = fmt.Sprintf("%s/s, %s left", humanize.IBytes(pgs.RecoveringBytes), seconds(s.Progress.SecondsLeft))
	}
	length := min(width/5, 40)
	filled := int(done * float64(length))
	return append(lines, line{
		heading("Repair"), say(plain.Foreground(tcell.ColorTeal), "%s", strings.Repeat("█", filled)), say(quiet, "%s", strings.Repeat("░", length-filled)),
		say(plain, " %d%% of %s copies, %s", int(100*done), humanize.Comma(s.Progress.Total), pace),
	})
}
