package osdmap

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"
)

func TestReleasedMapsKeepTheirHashes(t *testing.T) {
	lines := strings.Split(strings.TrimSpace(string(must[[]byte](t)(os.ReadFile("testdata/format1.txt")))), "\n")[1:]
	m := Empty("cluster")
	for index, line := range lines {
		text, hash, _ := strings.Cut(line, " ")
		encoded := must[[]byte](t)(hex.DecodeString(text))
		if index < len(lines)-1 {
			m = must[*Map](t)(m.Apply(encoded))
		} else if !bytes.Equal(m.Encode(), encoded) || must[*Map](t)(Decode(encoded)).Hash != m.Hash {
			t.Error("the whole map is no longer written or read as it was")
		}
		if hex.EncodeToString(m.Hash[:]) != hash {
			t.Errorf("epoch %d has hash %x, want %s", m.Epoch, m.Hash, hash)
		}
	}
}

func TestWhatAnOldProgramMustNotSkipRaisesTheFormat(t *testing.T) {
	base := withPool(t, 3)
	for name, edit := range map[string]func(*Draft){
		"a session": func(d *Draft) { must[SessionID](t)(d.OpenSession(Session{})) },
		"a bar":     func(d *Draft) { check(t, d.Block(netip.MustParseAddr("192.0.2.1"))) },
		"a quota":   func(d *Draft) { check(t, d.SetQuota(base.Pools[0].Name, "max_bytes", 1)) },
		"fullness":  func(d *Draft) { d.SetFullness(0, Full, 1) },
	} {
		if whole := must[*Incremental](t)(DecodeIncremental(change(t, base, edit).Encode())); whole.Format != 2 {
			t.Errorf("a map with %s has format %d", name, whole.Format)
		}
	}
}

func TestNewKindsOfPlacementAndSnapshotsNeedFormat3(t *testing.T) {
	base := withPool(t, 4)
	for name, edit := range map[string]func(*Draft){
		"shards":     func(d *Draft) { must[PoolID](t)(d.CreatePool(Pool{Name: "cold", Erasure: Erasure{K: 2, M: 1}})) },
		"a snapshot": func(d *Draft) { must[SnapID](t)(d.MakeSnapshot("data", "one", time.Now())) },
		"a split":    func(d *Draft) { check(t, d.SetPool("data", "pg_num", "300")) },
		"an exception": func(d *Draft) {
			set := base.Raw(PGID{1, 0})
			d.Except("test", Exception{PGID{1, 0}, []OSDID{set[0], set[1], 6 - set[0] - set[1] - set[2]}})
		},
	} {
		draft := base.Draft()
		edit(draft)
		for _, encoded := range [][]byte{draft.Encode(time.Now()), change(t, base, edit).Encode()} {
			if got := must[*Incremental](t)(DecodeIncremental(encoded)).Format; got != 3 {
				t.Errorf("a map with %s has format %d", name, got)
			}
		}
	}
}
