package osdmap

import (
	"slices"
	"strings"
	"testing"

	"shoal/crush"
)

func withShards(t *testing.T, m *Map, k, parity int) (*Map, *Pool) {
	m = change(t, m, func(d *Draft) {
		must[PoolID](t)(d.CreatePool(Pool{Name: "cold", PGNum: 64, Erasure: Erasure{K: k, M: parity}}))
	})
	return m, m.PoolNamed("cold")
}

func expectError(t *testing.T, err error, mention string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), mention) {
		t.Errorf("got %v, want an error with %q", err, mention)
	}
}

func TestProfiles(t *testing.T) {
	for text, minSize := range map[string]int{"2+1": 2, "2+2": 3, "4+2": 5, "8+3": 9, "5+1": 5} {
		profile := must[Erasure](t)(ParseErasure(text))
		if _, pool := withShards(t, withOSDs(t, 1), profile.K, profile.M); pool.MinSize != minSize || pool.Size != profile.K+profile.M || pool.Erasure != profile {
			t.Errorf("%s gives %+v", text, pool)
		}
	}
	for text, mention := range map[string]string{"": "as in 4+2", "4": "as in", "-2+2": "as in", "2+2+2": "as in", "1+2": "replicated", "4+0": "no parity", "18+3": "at most 20"} {
		_, err := ParseErasure(text)
		expectError(t, err, mention)
	}
	m, _ := withShards(t, withOSDs(t, 4), 2, 2)
	expectError(t, m.Draft().SetPool("cold", "size", "3"), "always has 4 shards")
	expectError(t, m.Draft().SetPool("cold", "min_size", "1"), "between 2 and 4")
	expectError(t, m.Draft().SetPool("cold", "crush_rule", "replicated_rule"), "create-erasure")
}

func TestShardsKeepTheirPositions(t *testing.T) {
	whole, pool := withShards(t, withOSDs(t, 4), 2, 2)
	pg := PGID{pool.ID, 5}
	set := whole.Raw(pg)
	m := kill(t, whole, set[0])
	if place := m.Place(pg); !slices.Equal(place.Acting, []OSDID{NoOSD, set[1], set[2], set[3]}) || place.Primary != set[1] || place.Lead != 1 || place.Has(NoOSD) {
		t.Errorf("with the first shard down: %+v", place)
	}
	led := change(t, m, func(d *Draft) { d.WantTemp(set[1], Temp{pg, m.Place(pg).Up, 3}) })
	if place := must[*Map](t)(Decode(led.Encode())).Place(pg); place.Primary != set[3] || place.UpPrimary != set[1] || SameInterval(m, led, pg) {
		t.Errorf("with a chosen primary: %+v", place)
	}
	if m = kill(t, led, set[3]); m.Place(pg).Primary != set[1] || len(m.Temps()) > 0 {
		t.Errorf("with the chosen primary down: %+v and %v", m.Place(pg), m.Temps())
	}
	if place := kill(t, m, set[1], set[2]).Place(pg); place.Primary != NoOSD || len(place.Acting) != 4 {
		t.Errorf("with all down: %+v", place)
	}
	for _, unfit := range []Temp{{pg, set[:3], 0}, {pg, set, 4}, {pg, []OSDID{set[1], set[1], NoOSD, NoOSD}, 0}, {pg, []OSDID{9, NoOSD, NoOSD, NoOSD}, 0}} {
		draft := whole.Draft()
		if draft.WantTemp(set[0], unfit); draft.Changed() {
			t.Errorf("%v was granted", unfit)
		}
	}
}

func TestEveryShardHasADiskWhileThereIsOne(t *testing.T) {
	m := change(t, withOSDs(t, 4), func(d *Draft) {
		check(t, d.EditCrush(must[*crush.Map](t)(d.Crush().WithWeight("osd.2", crush.One/500)), "a tiny disk"))
	})
	m, pool := withShards(t, m, 2, 2)
	check(t, m.CheckShardRoom(pool))
	m, pool = withShards(t, withOSDs(t, 5), 4, 2)
	expectError(t, m.CheckShardRoom(pool), "needs 6 disks")
}

func TestShardsFollowTheDefaultRuleToHosts(t *testing.T) {
	m, _ := withShards(t, withHosts(t, 3, 3), 4, 2)
	for index, most := range []int{2, 2, 2, 1} {
		host := string(rune('p' + index))
		m = change(t, m, func(d *Draft) {
			for range 3 {
				id := must[OSDID](t)(d.AddOSD(Disk{ID: diskOf(OSDID(len(d.next.OSDs))), Host: host, Weight: crush.One}))
				check(t, d.Reweight(id, crush.One))
			}
			d.SpreadAcrossHosts()
		})
		pool := m.PoolNamed("cold")
		if check(t, m.CheckShardRoom(pool)); m.MostOnOneHost(pool) != most {
			t.Errorf("with %d hosts one holds %d shards, want %d", 3+index, m.MostOnOneHost(pool), most)
		}
		if decoded := must[*Map](t)(Decode(m.Encode())); Moved(m, decoded, func(PGID) uint64 { return 0 }).MovedPGs > 0 {
			t.Error("a decoded map places differently")
		}
	}
	m, pool := withShards(t, withHosts(t, 4, 4, 4), 8, 2)
	expectError(t, m.CheckShardRoom(pool), "one would hold 4 shards")
}
