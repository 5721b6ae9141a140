package osdmap

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"shoal/cluster/codec"
	"shoal/crush"
)

func TestAWholeMapEqualsItsIncrementals(t *testing.T) {
	m := change(t, kill(t, withPool(t, 5), 4), func(d *Draft) {
		check(t, errors.Join(d.Reweight(0, 0), d.RemoveOSD(4), d.Set(DownOutInterval.Name, "1m")))
		d.SetFlag(NoOut, true)
	})
	decoded := must[*Map](t)(Decode(m.Encode()))
	if !bytes.Equal(decoded.Encode(), m.Encode()) || len(decoded.Temps()) == 0 || decoded.Duration(DownOutInterval) != time.Minute {
		t.Error("the map did not survive its encoding")
	}
	next := m.Draft()
	next.SetFlag(NoOut, false)
	if _, err := decoded.Apply(next.Encode(time.Now())); err != nil {
		t.Error(err)
	}
}

func TestForksAndNewerFormatsAreRefused(t *testing.T) {
	base := withOSDs(t, 2)
	ours, theirs := kill(t, base, 0), kill(t, base, 1)
	if _, err := ours.Apply(theirs.Draft().Encode(time.Now())); !errors.Is(err, ErrFork) {
		t.Errorf("a fork gave %v", err)
	}
	newer := must[[]byte](t)(codec.Marshal(Incremental{Format: format + 1}))
	if _, err := Decode(newer); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestALateBootIsDropped(t *testing.T) {
	up := withOSDs(t, 1)
	down := kill(t, up, 0)
	draft := down.Draft()
	check(t, draft.Boot(0, up.Epoch, Boot{Disk: diskOf(0), Instance: 1}))
	if draft.Changed() {
		t.Error("an OSD that had not seen itself marked down was marked up")
	}
	if err := draft.Boot(0, down.Epoch, Boot{Disk: "another"}); err == nil {
		t.Error("another disk booted under the id")
	}
	ended := change(t, down, func(d *Draft) { d.MarkEnded(0, up.OSD(0).Instance, "exited") })
	draft = ended.Draft()
	check(t, draft.Boot(0, ended.Epoch, Boot{Disk: diskOf(0), Instance: up.OSD(0).Instance}))
	if draft.Changed() {
		t.Error("a process that has ended was marked up")
	}
}

func TestAutomaticOut(t *testing.T) {
	overdue := func(d *Draft) { d.MarkOutOverdue(func(OSDID) time.Duration { return 300 * time.Second }) }
	down := kill(t, withOSDs(t, 4), 0, 1)
	early := change(t, down, func(d *Draft) { d.MarkOutOverdue(func(OSDID) time.Duration { return 299 * time.Second }) })
	held := change(t, change(t, down, func(d *Draft) { d.SetFlag(NoOut, true) }), overdue)
	if !early.OSD(0).In() || !held.OSD(0).In() {
		t.Error("an OSD went out early, or under noout")
	}
	out := change(t, down, overdue)
	if out.OSD(0).In() || !out.OSD(1).In() {
		t.Errorf("of two failed OSDs in four, only the first should be out: %+v", out.OSDs[:2])
	}
	if boot(t, out, 0).OSD(0).Weight != crush.One {
		t.Error("booting did not bring the OSD back in")
	}
	if drained := change(t, out, func(d *Draft) { check(t, d.Reweight(0, 0)) }); boot(t, drained, 0).OSD(0).In() {
		t.Error("booting undid the operator's out")
	}
}

func TestTheFloorWaitsForEveryPGAndOSD(t *testing.T) {
	m := withPool(t, 3)
	for range 10 {
		m = change(t, m, func(*Draft) {})
	}
	floor := func(slowPG, slowOSD Epoch) Epoch {
		return change(t, m, func(d *Draft) {
			d.RaiseFloor(
				func(pg PGID) Epoch { return map[bool]Epoch{true: slowPG, false: m.Epoch}[pg.Seed == 9] },
				func(id OSDID) Epoch { return map[bool]Epoch{true: slowOSD, false: m.Epoch}[id == 1] })
		}).Floor
	}
	if got := [...]Epoch{floor(7, 9), floor(9, 6), floor(0, 9), floor(9, 0)}; got != [...]Epoch{7, 6, m.Pools[0].Created, 0} {
		t.Errorf("the floors are %v", got)
	}
}

func TestBadInputNamesItsCauseAndChangesNothing(t *testing.T) {
	create := func(pool Pool) func(*Draft) error {
		return func(d *Draft) error {
			_, err := d.CreatePool(pool)
			return err
		}
	}
	m := withPool(t, 3)
	for cause, edit := range map[string]func(*Draft) error{
		"already exists":   create(Pool{Name: "data"}),
		"no slash":         create(Pool{Name: "a/b"}),
		"control":          create(Pool{Name: "a\x1b[2J"}),
		"name a directory": create(Pool{Name: ".."}),
		"at most 255":      create(Pool{Name: strings.Repeat("x", 256)}),
		"1 to 10 copies":   create(Pool{Name: "p", Size: 11}),
		"pg_num cannot":    create(Pool{Name: "p", PGNum: MaxPGsPerPool + 1}),
		"no rule 7":        create(Pool{Name: "p", Rule: 7}),
		"min_size cannot":  func(d *Draft) error { return d.SetPool("data", "min_size", "4") },
		"whole number":     func(d *Draft) error { return d.SetPool("data", "size", "three") },
		"cannot be set":    func(d *Draft) error { return d.SetPool("data", "colour", "1") },
		"no pool":          func(d *Draft) error { return d.SetPool("date", "size", "1") },
		"no setting":       func(d *Draft) error { return d.Set("speed", "1") },
		"a duration":       func(d *Draft) error { return d.Set(DownOutInterval.Name, "NaN") },
		"from 1 to 64":     func(d *Draft) error { return d.Set(MaxBackfills.Name, "1.5") },
		"stop it first":    func(d *Draft) error { return d.MarkLost(0) },
		"does not exist":   func(d *Draft) error { return d.Reweight(3, 0) },
	} {
		draft := m.Draft()
		if err := edit(draft); err == nil || !strings.Contains(err.Error(), cause) || draft.Changed() {
			t.Errorf("want %q, got %v (changed: %t)", cause, err, draft.Changed())
		}
	}
}
