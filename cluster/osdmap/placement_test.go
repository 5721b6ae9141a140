package osdmap

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/crush"
)

func must[T any](t *testing.T) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// change makes the next epoch as a monitor does: through the encoded incremental.
func change(t *testing.T, m *Map, edit func(*Draft)) *Map {
	t.Helper()
	draft := m.Draft()
	edit(draft)
	return must[*Map](t)(m.Apply(draft.Encode(time.Unix(1, 0))))
}

func diskOf(id OSDID) string { return fmt.Sprint("disk", int(id)) }

func boot(t *testing.T, m *Map, ids ...OSDID) *Map {
	return change(t, m, func(d *Draft) {
		for _, id := range ids {
			check(t, d.Boot(id, m.Epoch, Boot{Disk: diskOf(id), Instance: uint64(m.Epoch)}))
		}
	})
}

func kill(t *testing.T, m *Map, ids ...OSDID) *Map {
	return change(t, m, func(d *Draft) {
		for _, id := range ids {
			d.MarkDown(id, m.OSD(id).UpFrom, "killed")
		}
	})
}

func withOSDs(t *testing.T, count int) *Map {
	var ids []OSDID
	m := change(t, Empty("test"), func(d *Draft) {
		for id := range OSDID(count) {
			ids = append(ids, must[OSDID](t)(d.AddOSD(Disk{ID: diskOf(id), Host: "host", Weight: crush.One})))
		}
	})
	return boot(t, m, ids...)
}

func withPool(t *testing.T, osds int) *Map {
	return change(t, withOSDs(t, osds), func(d *Draft) { must[PoolID](t)(d.CreatePool(Pool{Name: "data", PGNum: 256})) })
}

func nineOSDs(t *testing.T) *Map {
	text := must[[]byte](t)(os.ReadFile("../../crush/testdata/nine-osds.crushmap"))
	return change(t, withOSDs(t, 9), func(d *Draft) {
		check(t, d.SetCrush(must[*crush.Map](t)(crush.Parse(text))))
		for id := 1; id <= 25; id++ {
			pgs := max(8, map[int]uint32{13: 16, 14: 16, 22: 256, 23: 256}[id])
			must[PoolID](t)(d.CreatePool(Pool{Name: fmt.Sprint(id), Size: 2, Rule: 5, PGNum: pgs}))
			if id <= 10 {
				check(t, d.RemovePool(fmt.Sprint(id)))
			}
		}
	})
}

func TestPlacementOfARealCluster(t *testing.T) {
	in := nineOSDs(t)
	down := kill(t, in, 0)
	out := change(t, down, func(d *Draft) { check(t, d.Reweight(0, 0)) })

	table := strings.TrimSpace(string(must[[]byte](t)(os.ReadFile("../../crush/testdata/nine-osds.tsv"))))
	listed := map[PGID]bool{}
	for _, row := range strings.Split(table, "\n")[1:] {
		fields := strings.Split(row, "\t")
		pg := must[PGID](t)(ParsePGID(fields[0]))
		listed[pg] = true
		got := []string{pg.String(), fmt.Sprint(in.Pool(pg.Pool).PGNum)}
		for _, m := range []*Map{in, down, out} {
			got = append(got, strings.ReplaceAll(fmt.Sprintf("%d", m.Place(pg).Up), " ", ","))
		}
		if !slices.Equal(got, fields) {
			t.Errorf("got %v, want %v", got, fields)
		}
	}
	var pgs, led int
	for pg := range in.PGs() {
		if pgs++; in.Place(pg).Has(0) != listed[pg] {
			t.Errorf("pg %s maps to %v", pg, in.Place(pg).Up)
		}
		if in.Place(pg).Primary == 0 {
			led++
		}
	}
	if len(listed) != 139 || pgs != 632 || led != 68 {
		t.Errorf("%d rows, %d PGs, %d led by osd.0", len(listed), pgs, led)
	}
}

func TestObjectsFindTheirPG(t *testing.T) {
	if hash := HashObject("", "foo"); hash != 0x7fc1f406 || hash == HashObject("space", "foo") {
		t.Errorf("foo hashes to %#x", hash)
	}
	pool := Pool{ID: 1, PGNum: 12}
	for _, hash := range []uint32{0x05, 0x0d, 0x15, 0x1d} {
		if pg := pool.PGOf(hash); pg.Seed != 5 {
			t.Errorf("%#x lands in %s", hash, pg)
		}
	}
	if pg := (&Pool{PGNum: 1}).PGOf(0xffffffff); pg.Seed != 0 {
		t.Errorf("the only PG is %s", pg)
	}
}

func TestPrimaryAffinityIsAShareOfPGs(t *testing.T) {
	full := withPool(t, 3)
	led := func(affinity crush.Weight) (count int) {
		m := change(t, full, func(d *Draft) { check(t, d.SetPrimaryAffinity(0, affinity)) })
		for pg := range m.PGs() {
			if place := m.Place(pg); len(place.Up) != 3 || !place.Has(0) {
				t.Fatalf("pg %s lost a member: %v", pg, place.Up)
			} else if place.Primary == 0 {
				count++
			}
		}
		return count
	}
	if all, half, none := led(crush.One), led(crush.One/2), led(0); none != 0 || half < all*3/10 || half > all*7/10 {
		t.Errorf("osd.0 leads %d, %d and %d PGs", all, half, none)
	}
}

func TestMovedPGsStayWithTheirDataUntilAsked(t *testing.T) {
	before := withPool(t, 4)
	after := change(t, before, func(d *Draft) { check(t, d.Reweight(0, 0)) })
	for pg := range after.PGs() {
		was, is := before.Place(pg), after.Place(pg)
		if slices.Contains(is.Up, 0) || !slices.Equal(is.Acting, was.Acting) || SameInterval(before, after, pg) == was.Has(0) {
			t.Fatalf("pg %s went from %+v to %+v", pg, was, is)
		}
	}
	temp := after.Temps()[0]
	unasked := change(t, after, func(d *Draft) { d.WantTemp(temp.OSDs[1], Temp{PG: temp.PG}) })
	asked := change(t, after, func(d *Draft) { d.WantTemp(temp.OSDs[0], Temp{PG: temp.PG}) })
	if len(unasked.Temps()) != len(after.Temps()) || len(asked.Temps()) != len(after.Temps())-1 {
		t.Errorf("%d entries became %d when a replica asked, and %d when the primary did", len(after.Temps()), len(unasked.Temps()), len(asked.Temps()))
	}
	if back := change(t, after, func(d *Draft) { check(t, d.Reweight(0, crush.One)) }); len(back.Temps()) != 0 {
		t.Errorf("%d entries remain that equal their up sets", len(back.Temps()))
	}
}
