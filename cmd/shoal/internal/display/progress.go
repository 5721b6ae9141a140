package display

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/sys/unix"
)

const (
	// barAfter keeps work that ends at once from flashing a bar.
	barAfter  = 300 * time.Millisecond
	drawEvery = 100 * time.Millisecond
	lineEvery = time.Second
	barWidth  = 15
)

// Unit is what a Progress counts.
type Unit int

// The units.
const (
	Items Unit = iota
	Bytes
)

// figureColumns is the room that the figures beside a bar usually need. If they need more, the bar shrinks.
var figureColumns = [...]int{Items: 35, Bytes: 47}

// Progress shows long work on standard error. A terminal gets a bar, which End removes. Anything else gets
// only the details given to Set, as a line at most once a second. It is safe for concurrent use.
type Progress struct {
	out   io.Writer
	title string
	unit  Unit
	// columns is the terminal's width, or zero if out is not one.
	columns int
	now     func() time.Time

	mu            sync.Mutex
	done, total   int64
	detail, shown string
	next          time.Time
	bar           *progressbar.ProgressBar
	barTotal      int64
	ended         bool
}

// NewProgress starts work of a total size, which is zero if unknown. The caller must call End.
func NewProgress(title string, unit Unit, total int64) *Progress {
	p := &Progress{out: os.Stderr, title: title, unit: unit, total: total, now: time.Now, next: time.Now().Add(lineEvery)}
	if size, err := unix.IoctlGetWinsize(int(os.Stderr.Fd()), unix.TIOCGWINSZ); err == nil && os.Getenv("TERM") != "dumb" {
		p.columns, p.next = int(size.Col), time.Now().Add(barAfter)
		if p.columns == 0 {
			p.columns = 80
		}
	}
	return p
}

// Set says how far the work has come. Both figures may fall as well as rise, and detail may be empty.
func (p *Progress) Set(done, total int64, detail string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done, p.total, p.detail = done, total, detail
	p.showLocked()
}

// Add counts more work as done.
func (p *Progress) Add(count int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done += count
	p.showLocked()
}

// Write counts bytes as done, for io.TeeReader and io.MultiWriter.
func (p *Progress) Write(data []byte) (int, error) {
	p.Add(int64(len(data)))
	return len(data), nil
}

// End removes the bar. It may be called more than once.
func (p *Progress) End() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil && !p.ended {
		fmt.Fprint(p.out, "\r\x1b[2K")
	}
	p.ended = true
}

func (p *Progress) showLocked() {
	switch now := p.now(); {
	case p.ended || now.Before(p.next):
	case p.columns > 0:
		p.next = now.Add(drawEvery)
		p.drawLocked()
	case p.detail != p.shown && p.detail != "":
		p.next, p.shown = now.Add(lineEvery), p.detail
		fmt.Fprintln(p.out, Message(p.detail))
	}
}

// drawLocked drops the library's errors, which only say that standard error cannot be written.
func (p *Progress) drawLocked() {
	total, done := p.total, max(p.done, 0)
	if total <= 0 {
		total = -1
	} else {
		// The library draws a bar no more once it has been complete.
		done = min(done, total-1)
	}
	if p.bar == nil || (total < 0) != (p.barTotal < 0) {
		p.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(p.out), progressbar.OptionSetWidth(barWidth),
			progressbar.OptionShowBytes(p.unit == Bytes), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionShowDescriptionAtLineEnd(),
			progressbar.OptionSetPredictTime(p.unit == Bytes), progressbar.OptionSetElapsedTime(true))
	} else if total != p.barTotal {
		_ = p.bar.Set64(min(done, p.barTotal-1))
		p.bar.ChangeMax64(total)
	}
	p.barTotal = total
	_ = p.bar.Set64(done)
	p.bar.Describe(p.wordsLocked())
}

// wordsLocked is cut to fit, since a bar that wraps leaves a line behind each time that it is drawn.
func (p *Progress) wordsLocked() string {
	words := p.title
	if p.detail != "" {
		words += ": " + p.detail
	}
	runes := []rune(strings.Join(strings.Fields(Message(words)), " "))
	return string(runes[:min(len(runes), max(p.columns-barWidth-figureColumns[p.unit], 0))])
}
