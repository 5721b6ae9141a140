package journal

import (
	"errors"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func openReadOnly(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	s, err := OpenReadOnly("disk", unflushedOptions(watch(fs, func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose {
			t.Errorf("a reader made the change %+v", op)
		}
		return nil
	})))
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func problems(t *testing.T, s *Store) string {
	t.Helper()
	var found []string
	must(t, s.CheckIndex(func(err error) { found = append(found, err.Error()) }))
	return strings.Join(found, "\n")
}

func TestReadOnlyReplaysInMemoryAndShowsWhatDamageLeaves(t *testing.T) {
	disk, txns := threeSegments(t)
	s := openReadOnly(t, disk)
	modelOf(txns...).check(t, s)
	if must(t, s.Damage()); problems(t, s) != "" {
		t.Fatal(problems(t, s))
	}
	wantError(t, commit(s, &Txn{}), ErrClosed)
	must(t, s.Close())

	torn := cutPower(disk)
	flipBit(t, torn, segmentPath(3), 6*blockBytes)
	if s = openReadOnly(t, torn); !s.TailCut() || s.Damage() != nil {
		t.Fatalf("with a torn tail TailCut is %v and Damage %v", s.TailCut(), s.Damage())
	}

	rotten := cutPower(disk)
	flipBit(t, rotten, segmentPath(2), 4*blockBytes)
	s = openReadOnly(t, rotten)
	wantError(t, s.Damage(), ErrCorrupt)
	modelOf(txns[:4]...).check(t, s)

	must(t, errors.Join(open(t, "disk", unflushedOptions(disk)).Close(), disk.Remove(segmentPath(1))))
	s = openReadOnly(t, disk)
	wantError(t, s.Damage(), ErrCorrupt)
	_, err := tryRead(s, named("0"), Range{0, 1})
	wantError(t, err, ErrCorrupt)
	if read(t, s, named("8"), Range{0, 1})[0] != 9 {
		t.Fatal("data in a sound segment is wrong")
	}
}

func TestCheckIndexFindsContradictions(t *testing.T) {
	for want, key := range map[string][]byte{
		"belongs to no object": rowKey(named("0")),
		"has no owner key":     ownerKey(1, 1, 0),
		"is recorded to hold":  extentKey(1, blockBytes),
	} {
		disk, _ := threeSegments(t)
		s := open(t, "disk", unflushedOptions(disk))
		must(t, errors.Join(s.db.Delete(key, pebble.NoSync), s.flushIndex(), s.Close()))
		if got := problems(t, openReadOnly(t, disk)); !strings.Contains(got, want) {
			t.Errorf("found %q, want %q", got, want)
		}
	}
}
