package sim

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// script plays chosen faults on a cluster with one PG and fixed delays, and keeps a transcript.
type script struct {
	*world
	t      *testing.T
	pg     osdmap.PGID
	client *client
	text   strings.Builder
}

func newScript(t *testing.T, s shape) *script {
	s.pgs = 1
	return newSpread(t, s)
}

// newSpread is for what takes several PGs. The transcript follows the placement of the first.
func newSpread(t *testing.T, s shape) *script {
	s.encode, s.keptMaps = true, 500
	w := newWorld(1)
	w.build(s)
	w.run(time.Second)
	w.createPool()
	sc := &script{world: w, t: t, pg: osdmap.PGID{Pool: poolID}, client: w.addClient()}
	sc.clean()
	w.monitor.onEpoch = func(m *osdmap.Map, causes string) {
		place := m.Place(sc.pg)
		fmt.Fprintf(&sc.text, "epoch %d: %s (up %d, acting %d)\n", m.Epoch, causes, place.Up, place.Acting)
	}
	w.watch = func(o *osd, event pg.Event) {
		if event.Mark == pg.MarkState {
			fmt.Fprintf(&sc.text, "    %s  %s\n", o.id, event.Detail)
		} else {
			fmt.Fprintf(&sc.text, "    %s    %s: %s\n", o.id, event.Mark, event.Detail)
		}
	}
	return sc
}

func (s *script) note(format string, args ...any) {
	fmt.Fprintf(&s.text, "\n# %s\n", fmt.Sprintf(format, args...))
}

func (s *script) check() {
	s.t.Helper()
	if s.failure != nil {
		s.t.Fatalf("%v\n%s", s.failure, &s.text)
	}
}

func (s *script) until(what string, done func() bool) {
	s.t.Helper()
	if !s.runUntil(10*time.Minute, done) {
		s.fail("%s never happened: %s", what, s.describe())
	}
	s.check()
}

func (s *script) clean() {
	s.t.Helper()
	s.until("clean", s.settled)
	s.checkCopies()
	s.check()
}

func (s *script) state(want wire.PGState) {
	s.t.Helper()
	s.until(want.String(), func() bool { return s.monitor.all(want) })
}

func (s *script) acting() (members []*osd) {
	for _, id := range s.monitor.current().Place(s.pg).Acting {
		members = append(members, s.osds[id])
	}
	return members
}

// kill crashes OSDs, and has their supervisors say so.
func (s *script) kill(victims ...*osd) {
	s.monitor.change(func(d *osdmap.Draft) error {
		for _, o := range victims {
			d.MarkEnded(o.id, o.process.instance, "its process exited")
			o.crash()
		}
		return nil
	})
}

func (s *script) flag(flag osdmap.Flags, on bool) {
	s.monitor.change(func(d *osdmap.Draft) error {
		d.SetFlag(flag, on)
		return nil
	})
}

func (s *script) do(name string, op *object.Op) (result *object.Result) {
	s.t.Helper()
	s.client.do(name, op, func(answer *object.Result) { result = answer })
	s.until("an answer about "+name, func() bool { return result != nil })
	return result
}

// fill runs one operation on each of many objects, pipelined.
func (s *script) fill(prefix string, count int, op func() *object.Op) {
	s.t.Helper()
	for index := range count {
		s.client.do(fmt.Sprint(prefix, index), op(), func(result *object.Result) {
			if result.Code != 0 {
				s.fail("%s%d: %w", prefix, index, result.Err())
			}
		})
	}
	s.until("the writes", func() bool { return s.client.outstanding == 0 })
}

func writing(text string) func() *object.Op {
	return func() *object.Op { return object.NewOp().Write(0, []byte(text)) }
}

func (s *script) expect(name, want string) {
	s.t.Helper()
	result := s.do(name, object.NewOp().Read(0, 1<<20))
	got := string(result.Payload.Bytes())
	if result.Code != 0 {
		got = result.Code.Error()
	}
	if got != want {
		s.t.Fatalf("%s reads %q, not %q\n%s", name, got, want, &s.text)
	}
}

func (s *script) command(kind wire.CommandKind) (reply *wire.Reply) {
	s.t.Helper()
	s.client.command(s.pg, wire.Command{Kind: kind}, func(answer *wire.Reply) { reply = answer })
	s.until("the command", func() bool { return reply != nil })
	return reply
}

func (s *script) reached(mark pg.Mark, times int) {
	s.t.Helper()
	if s.marks[mark] != times {
		s.t.Errorf("%q was reached %d times, not %d", mark, s.marks[mark], times)
	}
}

func (s *script) compare(name string) {
	s.t.Helper()
	s.check()
	path, got := filepath.Join("testdata", name+".txt"), strings.TrimLeft(s.text.String(), "\n")
	if *update {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			s.t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil || got != string(want) {
		s.t.Errorf("the transcript differs from %s (%v); if it should, run with -update:\n%s", path, err, got)
	}
}
