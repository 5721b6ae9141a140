package crush

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

func TestReshaping(t *testing.T) {
	keep := func(m *Map, err error) *Map {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		if parsed, err := Parse(m.Text()); err != nil || !bytes.Equal(parsed.Text(), m.Text()) {
			t.Fatalf("the map does not survive its text: %v", err)
		}
		return m
	}
	m := withDevice(t, withDevice(t, New(), 0, One, "ssd", "left"), 1, 2*One, "", "right")
	m = keep(m.WithMove("left", map[string]string{"rack": "r1", "room": "cellar", "root": "default"}))
	m = keep(m.WithMove("osd.1", map[string]string{"host": "left"}))
	m = keep(keep(m.WithWeight("osd.0", 3*One)).WithoutBucket("right"))
	root, _ := m.Bucket(m.Roots()[0])
	if room, _ := m.Ancestor(1, "room"); room != "cellar" || root.Weight != 5*One || len(root.Items) != 1 || !slices.Equal(m.DevicesOf(0), []int32{0, 1}) {
		t.Errorf("got\n%s", m.Text())
	}
	if same := keep(m.WithMove("left", map[string]string{"rack": "r1"})); same != m {
		t.Error("a move to where it is changed the map")
	}
	if byHost := keep(m.WithFailureDomain(0, "host")); len(byHost.Place(0, 1, 2, []Weight{One, One})) != 1 || len(m.Place(0, 1, 2, []Weight{One, One})) != 2 {
		t.Error("the failure domain did not change, or changed in the original")
	}

	upsideDown := keep(Parse([]byte("type 0 osd\ntype 1 host\ntype 3 rack\nrack r {\nalg straw2\n}\nhost h {\nalg straw2\nitem r\n}\n")))
	failure := func(_ *Map, err error) error { return err }
	for mention, err := range map[string]error{
		"which it holds":     failure(upsideDown.WithMove("h", map[string]string{"rack": "r"})),
		"cannot go into":     failure(m.WithMove("r1", map[string]string{"host": "left"})),
		"is not a rack":      failure(m.WithMove("left", map[string]string{"rack": "osd.0"})),
		"say where":          failure(m.WithMove("left", nil)),
		"no device or":       failure(m.WithMove("nowhere", map[string]string{"rack": "r1"})),
		"already used":       failure(m.WithBucket("left", "rack")),
		"not a type":         failure(m.WithBucket("new", "osd")),
		"has the character":  failure(m.WithBucket("a }", "rack")),
		"not empty":          failure(m.WithoutBucket("left")),
		"takes the bucket":   failure(New().WithoutBucket("default")),
		"reweight its":       failure(m.WithWeight("left", One)),
		"has no rule":        failure(m.WithoutRule("fast")),
		"is a device, not a": failure(m.WithoutBucket("osd.0")),
	} {
		if err == nil || !strings.Contains(err.Error(), mention) {
			t.Errorf("got %v, want %q", err, mention)
		}
	}
}
