package osdmap

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"shoal/crush"
)

// withHosts has a pool of three copies, and hosts h0, h1... with so many disks each.
func withHosts(t *testing.T, disks ...int) *Map {
	var ids []OSDID
	m := change(t, Empty("cluster"), func(d *Draft) {
		for host, count := range disks {
			for range count {
				ids = append(ids, must[OSDID](t)(d.AddOSD(Disk{ID: diskOf(OSDID(len(ids))), Host: fmt.Sprint("h", host), Weight: crush.One})))
			}
		}
		must[PoolID](t)(d.CreatePool(Pool{Name: "data", PGNum: 128}))
	})
	return change(t, boot(t, m, ids...), (*Draft).SpreadAcrossHosts)
}

func expectSpread(t *testing.T, m *Map, domain string, leastHosts int) {
	t.Helper()
	if rule, _ := m.Crush.Rule(DefaultRule); rule.FailureDomain != domain {
		t.Fatalf("the failure domain is %s, want %s", rule.FailureDomain, domain)
	}
	decoded := must[*Map](t)(Decode(m.Encode()))
	for pg := range m.PGs() {
		hosts := map[string]bool{}
		for _, id := range m.Raw(pg) {
			hosts[m.Host(id)] = true
		}
		if len(m.Raw(pg)) != 3 || len(hosts) < leastHosts || !slices.Equal(m.Raw(pg), decoded.Raw(pg)) {
			t.Fatalf("pg %s is on %v (%v once decoded), in %d hosts", pg, m.Raw(pg), decoded.Raw(pg), len(hosts))
		}
	}
}

func allOverdue(d *Draft) { d.MarkOutOverdue(func(OSDID) time.Duration { return time.Hour }) }

func TestTheFailureDomainFollowsTheHosts(t *testing.T) {
	expectSpread(t, withHosts(t, 2, 2), "osd", 1)
	expectSpread(t, withHosts(t, 60, 60, 1), "host", 2)
	three := withHosts(t, 3, 2, 2)
	expectSpread(t, three, "host", 3)

	down := kill(t, three, 5, 6)
	if due := down.DueOut(); !slices.Equal(due, []OSDID{5, 6}) {
		t.Errorf("%v are due to be marked out", due)
	}
	healed := change(t, down, allOverdue)
	expectSpread(t, healed, "host", 2)
	if moved := Moved(three, healed, func(PGID) uint64 { return 10 }); moved.MovedCopies > 128+128/4 || moved.MovedBytes != 10*uint64(moved.MovedCopies) {
		t.Errorf("replacing 128 copies moves %+v", moved)
	}
	if due := kill(t, healed, 3, 4).DueOut(); len(due) > 0 {
		t.Errorf("a second machine would be marked out too: %v", due)
	}
	if healed.RoomWithout([]OSDID{3, 4}) != nil || healed.RoomWithout([]OSDID{0, 3, 4}) == nil {
		t.Error("there is room for three copies on three disks, and not on two")
	}

	one := change(t, kill(t, healed, 3, 4), func(d *Draft) {
		for id := range OSDID(4) {
			check(t, d.PurgeOSD(3+id))
		}
	})
	expectSpread(t, one, "osd", 1)
	if text := string(one.Crush.Text()); strings.Contains(text, "host h1") {
		t.Errorf("an empty host is left:\n%s", text)
	}
	if draft := one.Draft(); draft.PurgeOSD(0) == nil || draft.Changed() {
		t.Error("an OSD that holds PGs was purged")
	}
}

func TestAnOperatorsRuleIsLeftAlone(t *testing.T) {
	set := func(m *Map, domain string) *Map {
		edited := must[*crush.Map](t)(m.Crush.WithFailureDomain(DefaultRule, domain))
		return change(t, change(t, m, func(d *Draft) { check(t, d.SetCrush(edited)) }), (*Draft).SpreadAcrossHosts)
	}
	expectSpread(t, set(withHosts(t, 2, 2, 2), "osd"), "osd", 1)
	two := withHosts(t, 2, 2)
	written := must[*crush.Map](t)(two.Crush.WithMove("osd.0", map[string]string{"host": "h2", "root": "default"}))
	expectSpread(t, change(t, two, func(d *Draft) { check(t, d.SetCrush(written)); d.SpreadAcrossHosts() }), "osd", 1)
	if strict := set(withHosts(t, 2, 2), "host"); strict.Room(&strict.Pools[0]) != 2 || len(strict.Raw(PGID{1, 0})) != 2 {
		t.Error("the operator's rule was topped up")
	}
}

func TestDiff(t *testing.T) {
	before := withHosts(t, 2, 2)
	after := change(t, kill(t, before, 1), func(d *Draft) {
		check(t, d.RenamePool("data", "photos"))
		check(t, d.Set("log_level", "debug"))
		must[SessionID](t)(d.OpenSession(Session{Owner: "admin"}))
	})
	var got []string
	for _, change := range Diff(before, after) {
		got = append(got, change.String())
	}
	want := []string{
		"cluster: log_level info -> debug", fmt.Sprint("osd.1: down_at 0 -> ", after.Epoch-1), "osd.1: state up+in -> down+in",
		"pool photos: name data -> photos", "session 1 added: owner admin",
	}
	if !slices.Equal(got, want) || len(Diff(after, after)) > 0 {
		t.Errorf("got %q", got)
	}
}
