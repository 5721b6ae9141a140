package crush

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func withDevice(t testing.TB, m *Map, id int32, weight Weight, class, host string) *Map {
	t.Helper()
	next, err := m.WithDevice(id, weight, class, host)
	if err != nil {
		t.Fatal(err)
	}
	return next
}

func TestEditsKeepWeightsIDsAndStoredForm(t *testing.T) {
	starts := []*Map{New(), mustParse(t, readSample(t, "racks.crushmap")), mustParse(t, readSample(t, "nine-osds.crushmap"))}
	for seed, m := range starts {
		t.Logf("seed %d", seed)
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		for range 150 {
			id, weight := random.Int32N(30), Weight(random.Uint32N(uint32(400*One)))
			class := []string{"", "ssd", "hdd", "archive"}[random.IntN(4)]
			host := []string{"", "a", "b", "host-1-1", "node7-2"}[random.IntN(5)]
			_, remove := m.Device(id)
			remove = remove && random.IntN(4) == 0
			edit := func(m *Map) *Map {
				if !remove {
					return withDevice(t, m, id, weight, class, host)
				}
				next, err := m.WithoutDevice(id)
				if err != nil {
					t.Fatal(err)
				}
				return next
			}
			next := edit(m)
			if !bytes.Equal(m.format(), m.Text()) {
				t.Fatal("the edit changed the original")
			}
			if !bytes.Equal(next.Text(), edit(mustParse(t, string(m.Text()))).Text()) {
				t.Fatal("the same edit of the stored form gives another map")
			}
			if d, ok := next.Device(id); ok == remove || ok && (d.Weight != weight.spellable() || d.Class != class) {
				t.Fatalf("device %d is %+v", id, d)
			}
			if got, _ := next.Ancestor(id, "host"); !remove && host != "" && got != host {
				t.Fatalf("device %d is in %q, want %q", id, got, host)
			}
			checkStoredForm(t, next)
			checkEdit(t, m, next)
			m = next
		}
	}
}

// checkEdit fails if an id changed, or a changed bucket's weight did not reach its parents.
func checkEdit(t *testing.T, before, after *Map) {
	t.Helper()
	for id, b := range after.buckets {
		if old := before.buckets[id]; old != nil {
			for class, shadow := range old.shadows {
				if b.name != old.name || b.shadows[class] != shadow {
					t.Fatalf("bucket %+v became %+v", old, b)
				}
			}
			if sum(old.weights) == sum(b.weights) {
				continue
			}
		}
		for _, parent := range after.parents[id] {
			p := after.buckets[parent]
			if got := p.weights[slices.Index(p.items, id)]; uint64(got) != sum(b.weights) {
				t.Fatalf("%s weighs %d in %s, want %d", b.name, got, p.name, sum(b.weights))
			}
		}
	}
}

func TestWithRule(t *testing.T) {
	m := New()
	for id := range int32(12) {
		m = withDevice(t, m, id, One, []string{"ssd", "hdd"}[id%2], fmt.Sprint("host", id/4))
	}
	for _, erasure := range []bool{false, true} {
		next, id, err := m.WithRule("fast", "default", "host", "ssd", erasure)
		if err != nil {
			t.Fatal(err)
		}
		checkStoredForm(t, next)
		if got, _ := next.RuleByName("fast"); got != (Rule{1, "fast", erasure, "default", "ssd", "host"}) {
			t.Errorf("got %+v", got)
		}
		for x := range uint32(200) {
			placed := next.Place(id, x, 3, allIn(12))
			slices.Sort(placed)
			for host := range int32(3) {
				if placed[host]/4 != host || placed[host]%2 != 0 {
					t.Fatalf("input %d is on %v, want an ssd in each host", x, placed)
				}
			}
		}
	}
}

func TestBadEditsNameTheCause(t *testing.T) {
	m := withDevice(t, New(), 0, 20000*One, "ssd", "a")
	failure := func(_ *Map, err error) error { return err }
	ruleFailure := func(_ *Map, _ int, err error) error { return err }
	taking := mustParse(t, smallMap+"rule s { id 1 type replicated step take osd.1 step emit }")
	for cause, err := range map[string]error{
		"device id -1":     failure(m.WithDevice(-1, One, "", "a")),
		"over the limit":   failure(m.WithDevice(1, maxWeight+1, "", "a")),
		"weighs more":      failure(m.WithDevice(1, 20000*One, "", "b")),
		"device class":     failure(m.WithDevice(1, One, "a b", "a")),
		"host: name":       failure(m.WithDevice(1, One, "", "a\n}")),
		"is not a host":    failure(m.WithDevice(1, One, "", "default")),
		`no bucket "defau`: failure(taking.WithDevice(2, One, "", "b")),
		"not in the CRUSH": failure(m.WithoutDevice(1)),
		"takes the device": failure(taking.WithoutDevice(1)),
		"already exists":   ruleFailure(m.WithRule("replicated_rule", "default", "osd", "", false)),
		"rule name":        ruleFailure(m.WithRule("", "default", "osd", "", false)),
		"no bucket named":  ruleFailure(m.WithRule("r", "osd.0", "osd", "", false)),
		"is not a type":    ruleFailure(m.WithRule("r", "default", "shelf", "", false)),
		`the class "hdd"`:  ruleFailure(m.WithRule("r", "default", "osd", "hdd", false)),
	} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestQueries(t *testing.T) {
	m := mustParse(t, readSample(t, "nine-osds.crushmap"))
	if got := m.Roots(); !slices.Equal(got, []int32{-1, -10}) {
		t.Errorf("roots are %v", got)
	}
	for typeName, want := range map[string]string{
		"osd": "osd.4", "host": "node7-2", "rack": "rack-02", "host-domain": "host-group-0-rack-02", "row": "",
	} {
		if got, ok := m.Ancestor(4, typeName); got != want || ok != (want != "") {
			t.Errorf("the %s of osd.4 is %q", typeName, got)
		}
	}
	want := []Rule{{2, "replicated_ruleset", false, "default", "", "osd"}, {5, "replicated_rule-5", false, "sata-00", "", "host-domain"}}
	if got := m.Rules(); !slices.Equal(got, want) {
		t.Errorf("rules are %+v", got)
	}
}
