package journal

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestSalvageLosesOnlyTheBadBlocksOfAnUnalignedWrite(t *testing.T) {
	const start, skipped = 100, 1000
	fs := vfs.NewMem()
	s := create(t, "disk", Options{FS: fs})
	defer s.Close()
	data := make([]byte, 9*blockBytes+500)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	must(t, commit(s, writing("object", start, data)))
	reading, err := s.Pin(named("object"), []Range{{0, 10}, {start + skipped, int64(len(data)) - skipped}})
	must(t, err)
	defer reading.Close()
	path := segmentPath(reading.pieces[0].segment)
	stored := int64(bytes.Index(readFile(t, fs, path), data[:64]))
	for _, block := range []int64{0, 4, 5, 9} {
		flipBit(t, fs, path, stored+block*blockBytes+7)
	}

	got := filled(0xff, int(reading.length))
	bad, err := reading.Salvage(got)
	must(t, err)
	const shift = 10 - skipped
	wantBad := []Range{{10, blockBytes - skipped}, {shift + 4*blockBytes, 2 * blockBytes}, {shift + 9*blockBytes, 500}}
	want := slices.Concat(make([]byte, 10), data[skipped:])
	for _, r := range wantBad {
		clear(want[r.Offset:][:r.Length])
	}
	if !slices.Equal(bad, wantBad) || !bytes.Equal(got, want) {
		t.Errorf("the bad ranges are %v, want %v; the rest is right: %t", bad, wantBad, bytes.Equal(got, want))
	}
}
