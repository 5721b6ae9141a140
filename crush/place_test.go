package crush

import (
	"crypto/sha256"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
)

func readSample(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func mustParse(t testing.TB, text string) *Map {
	t.Helper()
	m, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func allIn(devices int) []Weight { return slices.Repeat([]Weight{One}, devices) }

// goldenMaps returns the samples, and forms of them that reach the rest of the mapper.
func goldenMaps(t testing.TB) map[string]string {
	racks := readSample(t, "racks.crushmap")
	strawRacks := strings.ReplaceAll(racks, "straw2", "straw")
	var automaticIDs strings.Builder
	for line := range strings.Lines(strawRacks) {
		if !strings.HasPrefix(line, "\tid -") {
			automaticIDs.WriteString(line)
		}
	}
	return map[string]string{
		"nine-osds":     readSample(t, "nine-osds.crushmap"),
		"racks":         racks,
		"straw":         strawRacks,
		"legacy":        strings.ReplaceAll(strawRacks, "tunable", "#"),
		"automatic-ids": automaticIDs.String(),
		"even":          strings.NewReplacer("weight 2.", "weight 1.", "weight 4.", "weight 1.").Replace(racks),
		"set-steps": strings.ReplaceAll(strawRacks, "step take", `step set_choose_tries 3
			step set_chooseleaf_tries 2 step set_choose_local_tries 1 step set_choose_local_fallback_tries 1
			step set_chooseleaf_vary_r 2 step set_chooseleaf_stable 0 step take`),
	}
}

// goldenLine gives the first placement of a rule, and a digest of 2,000 of
// them with all devices in and 2,000 with some partly or wholly out.
func goldenLine(name string, m *Map, rule, count int) string {
	uneven := allIn(26)
	uneven[0], uneven[4], uneven[7], uneven[19] = 0, 0, One/2, One/4
	digest := sha256.New()
	for _, reweights := range [][]Weight{allIn(27), uneven} {
		for x := range uint32(2000) {
			fmt.Fprintln(digest, m.Place(rule, x, count, reweights))
		}
	}
	return fmt.Sprintf("%s %d %d %x %v", name, rule, count, digest.Sum(nil)[:12], m.Place(rule, 0, count, allIn(27)))
}

func TestPlacementNeverChanges(t *testing.T) {
	texts := goldenMaps(t)
	pinned := map[string]bool{}
	for _, want := range strings.Split(strings.TrimSpace(readSample(t, "golden.txt")), "\n") {
		var name string
		var rule, count int
		if _, err := fmt.Sscan(want, &name, &rule, &count); err != nil {
			t.Fatal(err)
		}
		pinned[name] = true
		// Placing through the stored form pins that too.
		stored := mustParse(t, string(mustParse(t, texts[name]).Text()))
		if got := goldenLine(name, stored, rule, count); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	if len(pinned) != len(texts) {
		t.Errorf("%d of %d maps are pinned", len(pinned), len(texts))
	}
}

func TestArithmeticNeverChanges(t *testing.T) {
	digest := sha256.New()
	fmt.Fprintln(digest, *drawCosts())
	weights := make([]Weight, 300)
	for i := range weights {
		weights[i] = Weight(Hash2(uint32(i), 1)%40) * 7919
	}
	fmt.Fprintln(digest, strawLengths(weights, 0), strawLengths(weights, 1))
	for length := range 40 {
		fmt.Fprintln(digest, HashName(strings.Repeat("shoal\xff", 7)[:length]))
	}
	if got := fmt.Sprintf("%x", digest.Sum(nil)[:12]); got != "0c4c18643e92bf390688b40d" {
		t.Errorf("digest is %s", got)
	}
}

func TestHashName(t *testing.T) {
	if got := HashName("foo"); got != 0x7fc1f406 {
		t.Errorf("got %#x", got)
	}
}

func TestDrawCostsAreLogarithms(t *testing.T) {
	costs := drawCosts()
	for draw, cost := range costs {
		want := math.Ldexp(-math.Log2(float64(draw+1)/65536), logFractionBits)
		if math.Abs(float64(cost)-want) > 2 {
			t.Fatalf("draw %d costs %d, want %.1f", draw, cost, want)
		}
		if draw > 0 && costs[draw-1]-cost < uint64(evenWeightLimit) {
			t.Fatalf("draws %d and %d can tie, so pickEven is not exact", draw-1, draw)
		}
	}
}

func TestRootIsCorrectlyRounded(t *testing.T) {
	for i := range 1000 {
		x := 1 + float64(i)/7
		if got := root(x, 2); got != math.Sqrt(x) {
			t.Fatalf("root(%v, 2) = %v, want %v", x, got, math.Sqrt(x))
		}
	}
}

func TestSharesFollowWeights(t *testing.T) {
	m := New()
	for id := range int32(5) {
		m = withDevice(t, m, id, Weight(id)*One, "", "a")
	}
	var wins [5]float64
	for x := range uint32(50000) {
		wins[m.Place(0, x, 1, allIn(5))[0]]++
	}
	for id, got := range wins {
		if want := 5000 * float64(id); math.Abs(got-want) > want*0.05 {
			t.Errorf("device %d has %v inputs, want about %v", id, got, want)
		}
	}
}

func TestPlaceWhenDevicesRunShort(t *testing.T) {
	m := mustParse(t, readSample(t, "racks.crushmap"))
	if got := m.Place(1, 7, 5, allIn(27)); len(got) != 3 {
		t.Errorf("firstn over three racks gave %v", got)
	}
	if got := m.Place(2, 7, MaxCount, allIn(27)); len(got) != MaxCount || !slices.Contains(got, None) {
		t.Errorf("indep over nine hosts gave %v", got)
	}
	if got := m.Place(2, 7, 2, nil); !slices.Equal(got, []int32{None, None}) {
		t.Errorf("with all devices out, got %v", got)
	}
	for _, bad := range [][2]int{{9, 3}, {-1, 3}, {0, 0}, {0, -1}, {0, MaxCount + 1}} {
		if got := m.Place(bad[0], 7, bad[1], allIn(27)); got != nil {
			t.Errorf("rule %d, count %d gave %v", bad[0], bad[1], got)
		}
	}
}

func TestPlaceAllocatesOnlyItsResult(t *testing.T) {
	m, in := mustParse(t, readSample(t, "racks.crushmap")), allIn(27)
	for rule := range 4 {
		if got := testing.AllocsPerRun(100, func() { m.Place(rule, 1, 6, in) }); got > 1 {
			t.Errorf("rule %d allocates %v times", rule, got)
		}
	}
}

func TestPlaceable(t *testing.T) {
	m := mustParse(t, readSample(t, "racks.crushmap"))
	for _, c := range []struct{ rule, count, in, want int }{
		{0, 3, 27, 3}, {0, 12, 27, 9}, {0, 3, 4, 2}, {0, 3, 0, 0},
		{1, 5, 27, 3}, {1, 3, 9, 1}, {3, 8, 27, 6}, {3, 6, 12, 3}, {9, 3, 27, 0},
	} {
		if got := m.Placeable(c.rule, c.count, allIn(c.in)); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

// BenchmarkPlace places three copies on 100 hosts of 10 uneven devices.
func BenchmarkPlace(b *testing.B) {
	m := New()
	for id := range int32(1000) {
		m = withDevice(b, m, id, One+Weight(Hash2(uint32(id), 0))%(8*One), "hdd", fmt.Sprint("host", id/10))
	}
	m, rule, err := m.WithRule("by-host", "default", "host", "", false)
	if err != nil {
		b.Fatal(err)
	}
	in := allIn(1000)
	b.ReportAllocs()
	for x := uint32(0); b.Loop(); x++ {
		m.Place(rule, x, 3, in)
	}
}
