package fs

import (
	"errors"
	"maps"
	"reflect"
	"strings"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

func TestNamesAreBytes(t *testing.T) {
	u := connect(t, memstore.New("data"))
	want := tree{}
	for _, name := range []string{"\x01", "\xff", "\xfe", "a\nb", "%41", "A", "\u00e9", "e\u0301", strings.Repeat("n", MaxNameLength)} {
		want[name] = name
		must(t, u.put(name, []byte(name)))
	}
	if got, _ := u.walk(); !maps.Equal(got, want) {
		t.Fatalf("listed %q", got.names())
	}
	expect(t, u.put(strings.Repeat("n", MaxNameLength+1), nil), ErrNameTooLong)
	for _, name := range []string{"", ".", "..", "a/b", "a\x00"} {
		_, _, err := u.Create(background, top, name, Spec{})
		expect(t, err, ErrInvalid)
	}
}

func TestRefusals(t *testing.T) {
	cluster := memstore.New("data", "other")
	u := connect(t, cluster)
	must(t, errors.Join(u.put("f", nil), u.put("g", nil)))
	expect(t, u.Rename(background, top, "f", top, "g", RenameOptions{NoReplace: true}), ErrExists)
	expect(t, u.Rename(background, top, "f", poolRoot(2), "f", RenameOptions{}), ErrCrossPool)
	expect(t, u.Rename(background, Root, "other", Root, "another", RenameOptions{}), ErrPoolList)
	expect(t, u.truncate("f", MaxFileSize+1), ErrTooLarge)
	_, err := u.Make(background, top, "l", Spec{Mode: format.TypeSymlink, Target: strings.Repeat("t", MaxTargetLength+1)})
	expect(t, err, ErrNameTooLong)

	reader := connectWith(t, cluster, Options{ReadOnly: true})
	expect(t, reader.unlink("f"), ErrReadOnly)
	expect(t, reader.truncate("f", 0), ErrReadOnly)
	entries, _, err := reader.List(background, poolRoot(2), "", 10)
	if err != nil || len(entries) > 0 || len(cluster.Objects(2)) > 0 {
		t.Fatalf("an unused pool lists %v (%v), and has %d objects", entries, err, len(cluster.Objects(2)))
	}
}

func TestNewerAndDamagedInodesAreLeftAlone(t *testing.T) {
	for want, raw := range map[error][]byte{ErrNewer: {format.Version + 1, 0x80}, ErrCorrupt: {format.Version, 0xc1}} {
		cluster := memstore.New("data")
		writer, u := connect(t, cluster), connect(t, cluster)
		must(t, writer.put("f", []byte("x")))
		attr, err := writer.find("f")
		must(t, err)
		_, err = u.do(background, attr.ID, object.NewOp().SetKey(object.Attrs, format.KeyInode, raw))
		must(t, err)
		u.join(background, top)
		before := cluster.Objects(1)
		_, err = u.get("f")
		expect(t, err, want)
		expect(t, u.unlink("f"), want)
		entries, _, err := u.List(background, top, "", 10)
		if err != nil || len(entries) != 1 || entries[0].Described || !reflect.DeepEqual(before, cluster.Objects(1)) {
			t.Fatalf("listed %v (%v), or changed something", entries, err)
		}
	}
}

func TestNumbersAreNeverSharedOrReused(t *testing.T) {
	cluster := memstore.New("data")
	ids := make(chan ID)
	const clients, each = 4, 4 * smallestGrant
	for range clients {
		u := connect(t, cluster)
		go func() {
			for range each {
				s, _ := u.session(background)
				id, _, _ := u.allocate(s.bind(background), top)
				ids <- id
			}
		}()
	}
	seen := map[ID]bool{0: true, top: true}
	for range clients * each {
		id := <-ids
		if seen[id] {
			t.Errorf("%x was given twice", id)
		}
		seen[id] = true
	}
}

func TestLostGrantsHarmNoFile(t *testing.T) {
	cluster := populated(t)
	u := connect(t, cluster)
	_, err := u.client.Start(background, 1, format.Numbers, object.NewOp().Delete()).Wait(background)
	must(t, errors.Join(err, u.put("new", []byte("x"))))
	if got, _ := u.walk(); !maps.Equal(got, startTree.with(tree{"new": "x"})) {
		t.Fatalf("the tree is %q", got.names())
	}
}
