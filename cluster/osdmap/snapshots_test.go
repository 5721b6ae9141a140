package osdmap

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestSnapshotsShareOneRisingSequence(t *testing.T) {
	now := time.Unix(5, 0)
	m := change(t, withPool(t, 3), func(d *Draft) {
		must[SnapID](t)(d.MakeSnapshot("data", "one", now))
		must[SnapID](t)(d.MakeSelfManagedSnapshot(1, "a file", now))
		must[SnapID](t)(d.MakeSnapshot("data", "brief", now))
		check(t, d.RemoveSnapshot("data", "brief"))
	})
	earlier := m
	m = change(t, m, func(d *Draft) {
		check(t, d.RemoveSnapshot("data", "one"))
		must[SnapID](t)(d.MakeSnapshot("data", "one", now))
	})
	want := []Snapshot{{1, 2, "", "a file", m.Epoch - 1, now.UnixNano()}, {1, 4, "one", "", m.Epoch, now.UnixNano()}}
	for _, m := range []*Map{m, must[*Map](t)(Decode(m.Encode()))} {
		if !slices.Equal(m.Snapshots(1), want) || !slices.Equal(m.PoolSnapIDs(1), []SnapID{4}) || m.Pool(1).SnapsRemoved != 2 {
			t.Errorf("got %v in %+v", m.Snapshots(1), m.Pool(1))
		}
	}
	if !slices.Equal(earlier.PoolSnapIDs(1), []SnapID{1}) || !SameInterval(earlier, m, PGID{1, 0}) {
		t.Error("a snapshot changed an earlier map, or made a PG peer")
	}

	d := m.Draft()
	if _, err := d.MakeSnapshot("data", "one", now); !errors.Is(err, ErrSnapshotExists) || !errors.Is(d.RemoveSnapshot("data", ""), ErrNoSnapshot) {
		t.Errorf("a name that is taken gives %v, or an empty one finds a snapshot", err)
	}
	for _, name := range []string{"", "..", "a/b", "a\n", strings.Repeat("x", 256)} {
		_, err := d.MakeSnapshot("data", name, now)
		expectError(t, err, "snapshot")
	}
	expectError(t, d.RemoveSelfManagedSnapshot(1, 4), "rmsnap")
	expectError(t, d.RemoveSelfManagedSnapshot(1, 5), "no such snapshot")
	if check(t, d.RemoveSelfManagedSnapshot(1, 3)); d.Changed() {
		t.Error("refusals changed the draft")
	}
	if gone := change(t, m, func(d *Draft) { check(t, d.RemovePool("data")) }); len(gone.snapshots) > 0 {
		t.Error("snapshots outlived their pool")
	}
}

func TestAnotherSnapshotCostsTheSameUpToTheLimit(t *testing.T) {
	m := change(t, withPool(t, 3), func(d *Draft) {
		for index := range maxPoolSnapshots - 1 {
			must[SnapID](t)(d.MakeSnapshot("data", fmt.Sprint(index), time.Now()))
		}
	})
	d := m.Draft()
	must[SnapID](t)(d.MakeSnapshot("data", "last", time.Now()))
	_, err := d.MakeSnapshot("data", "too many", time.Now())
	if expectError(t, err, "at most 1024"); len(d.Encode(time.Now())) > 600 {
		t.Errorf("the incremental has %d bytes", len(d.Encode(time.Now())))
	}
}
