package crush

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

const smallMap = `tunable choose_total_tries 50
device 0 osd.0 class ssd
device 1 osd.1
type 0 osd
type 1 host
host a {
	id -1
	alg straw2
	hash 0
	item osd.0 weight 1.5
	item osd.1 weight 2
}
rule r {
	id 0
	type replicated
	step take a
	step choose firstn 0 type osd
	step emit
}
`

func wantParseError(t *testing.T, text string, line int, cause string) {
	t.Helper()
	_, err := Parse([]byte(text))
	var refusal *ParseError
	if !errors.As(err, &refusal) || refusal.Line != line || !strings.Contains(refusal.Cause, cause) {
		t.Errorf("got %v, want line %d: ...%s...", err, line, cause)
	}
}

func TestBadMapsGiveLineAndCause(t *testing.T) {
	for _, c := range []struct {
		old, new string
		line     int
		cause    string
	}{
		{smallMap, "", 1, "no devices"},
		{smallMap, "\x00\x00\x01\x00", 1, "crushtool -d"},
		{"choose_total_tries", "msr_descents", 1, "not supported"},
		{"tries 50", "tries 1001", 1, "0 to 1000"},
		{"device 1", "device 0", 3, "already used"},
		{"device 1", "device 65536", 3, "0 to 65535"},
		{"1 osd.1", "1 osd.0", 3, "already used"},
		{"1 osd.1", "1 osd\x1b", 3, `'\x1b'`},
		{"1 osd.1", "1 " + strings.Repeat("x", 256), 3, "limit of 255"},
		{"1 host", "0 host", 5, "already used"},
		{"1 host", "1 osd", 5, "twice"},
		{"host a", "rack a", 6, `found "rack"`},
		{"host a", "osd a", 6, "type 0"},
		{"alg straw2", "", 6, "no alg"},
		{"weight 2", "weight 32767", 6, "limit of 32767"},
		{"id -1", "id 1", 7, "bucket id"},
		{"id -1", "id -1 id -2", 7, "two ids"},
		{"id -1", "id -1 id -1 class ssd", 7, "used twice"},
		{"straw2", "uniform", 8, `"uniform" is not supported`},
		{"straw2", "list", 8, `"list" is not supported`},
		{"straw2", "tree", 8, `"tree" is not supported`},
		{"hash 0", "hash 1", 9, "not supported"},
		{"1.5", "1,5", 10, `"1,5"`},
		{"1.5", "-1", 10, `"-1"`},
		{"1.5", "NaN", 10, `"NaN"`},
		{"1.5", "1.5 pos 2", 10, "outside"},
		{"1.5\n\titem osd.1 weight 2", "1.5 pos 0\nitem osd.1 pos 0", 11, "used twice"},
		{"item osd.1", "item a", 11, "declared above"},
		{"item osd.1", "item osd.0", 11, "twice"},
		{"weight 2\n}", "weight 2\n", 13, `found "rule"`},
		{"step emit", "", 13, "step emit"},
		{"replicated", "msr_indep", 15, "not supported"},
		{"take a", "take a class hdd", 16, `class "hdd"`},
		{"take a", "take osd.0 class ssd", 16, "is a device"},
		{"take a", "take a step take a", 16, "discards"},
		{"step take a", "", 17, "no bucket"},
		{"choose firstn", "choosemsr", 17, "not supported"},
		{"type osd", "type rack", 17, "not declared"},
		{"type osd", "type host", 18, "no devices"},
		{"step emit", strings.Repeat("step set_choose_tries 1 ", maxSteps), 18, "limit of 64"},
		{"emit\n}", "emit", 18, "text ends"},
		{"emit\n}", "emit\n}\nchoose_args 1 {}", 20, "not supported"},
		{"emit\n}", "emit\n}\nrule s { id 0", 20, "already used"},
	} {
		text := strings.Replace(smallMap, c.old, c.new, 1)
		wantParseError(t, text, c.line, c.cause)
		wantParseError(t, strings.ReplaceAll(text, "\n", "\r\n"), c.line, c.cause)
	}
}

func TestLimits(t *testing.T) {
	numbered := func(count int, line func(i int) string) string {
		var text strings.Builder
		text.WriteString("type 1 host host b0 { alg straw2 }\n")
		for i := 1; i <= count; i++ {
			text.WriteString(line(i) + "\n")
		}
		return text.String()
	}
	nested := func(i int) string { return fmt.Sprintf("host b%d { alg straw2 item b%d }", i, i-1) }
	mustParse(t, numbered(maxDepth-1, nested))
	wantParseError(t, numbered(maxDepth, nested), 1, "16 levels")
	wantParseError(t, numbered(maxBuckets, nested), maxBuckets+1, "8192 buckets")
	classes := numbered(maxClasses+1, func(i int) string { return fmt.Sprintf("device %d d%[1]d class c%[1]d", i) })
	wantParseError(t, classes, maxClasses+2, "32 device classes")
	wantParseError(t, strings.Repeat(" ", MaxTextBytes+1), 1, "bytes")
}

func TestWaysOfSavingReadTheSame(t *testing.T) {
	text := readSample(t, "racks.crushmap")
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	want := mustParse(t, text).Text()
	for name, variant := range map[string]string{
		"CRLF":     strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":       strings.ReplaceAll(text, "\n", "# note\r"),
		"BOM":      "\ufeff" + text,
		"UTF-16":   string(wide),
		"tabs":     strings.ReplaceAll(text, " ", "\t"),
		"comments": strings.ReplaceAll(text, "\n", "# caf\xe9 { }\n") + "# last",
		"one line": strings.NewReplacer("\n", " ", " {", "{").Replace(text),
	} {
		if !bytes.Equal(mustParse(t, variant).Text(), want) {
			t.Errorf("%s reads differently", name)
		}
	}
}

func TestPositionsAndDefaultWeights(t *testing.T) {
	m := mustParse(t, strings.Replace(smallMap, "osd.1 weight 2", "osd.1 pos 0", 1)+"host top { alg straw item a }")
	a, _ := m.Bucket(-1)
	top, _ := m.Bucket(-2)
	if !slices.Equal(a.Items, []int32{1, 0}) || !slices.Equal(a.Weights, []Weight{One, One * 3 / 2}) || top.Weight != One*5/2 {
		t.Errorf("got %+v under %+v", a, top)
	}
}

func TestEveryWeightIsWrittenExactly(t *testing.T) {
	for w := Weight(0); w < maxWeight; w += 1 + w/2000 {
		if got, err := ParseWeight(w.spellable().String()); err != nil || got != w.spellable() {
			t.Fatalf("%d reads back as %d, %v", w.spellable(), got, err)
		}
	}
}

// checkStoredForm fails unless m's text reads back as the very same map.
func checkStoredForm(t testing.TB, m *Map) {
	t.Helper()
	back := mustParse(t, string(m.Text()))
	if !bytes.Equal(m.text, back.text) || !reflect.DeepEqual(m.devices, back.devices) ||
		!slices.Equal(m.classes, back.classes) || len(m.nodes) != len(back.nodes) {
		t.Fatalf("this map reads back differently:\n%s", m.text)
	}
	for id, n := range m.nodes {
		other := back.nodes[id]
		if !slices.Equal(n.items, other.items) || !slices.Equal(n.weights, other.weights) || !slices.Equal(n.straws, other.straws) {
			t.Fatalf("bucket %d reads back as %+v, want %+v", id, other, n)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(smallMap))
	for _, text := range goldenMaps(f) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		m, err := Parse(text)
		if err != nil {
			var refusal *ParseError
			if !errors.As(err, &refusal) || refusal.Line < 1 || refusal.Cause == "" {
				t.Fatalf("error %q lacks a line or a cause", err)
			}
			return
		}
		checkStoredForm(t, m)
		for _, r := range m.Rules() {
			m.Placeable(r.ID, 3, allIn(20))
			placed := m.Place(r.ID, uint32(len(text)), 3, allIn(20))
			for _, id := range placed {
				if _, ok := m.Device(id); !ok && id != None || len(placed) > 3 {
					t.Fatalf("rule %d placed on %v", r.ID, placed)
				}
			}
		}
	})
}
