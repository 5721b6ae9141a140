package format

import (
	"encoding/hex"
	"reflect"
	"testing"
)

func TestLayoutsAgreeWithDealingUnitsOut(t *testing.T) {
	for _, l := range []Layout{{4, 1, 4}, {2, 1, 6}, {2, 3, 4}, {3, 2, 3}} {
		lengths := make([]int64, 12)
		var offset int64
		for first := int64(0); first < 6; first += l.StripeCount {
			for dealt := range l.StripeCount * l.ObjectSize {
				for index, length := range lengths {
					if got := l.ObjectLength(int64(index), offset); got != length {
						t.Fatalf("%+v: object %d of %d bytes has %d, not %d", l, index, offset, got, length)
					}
				}
				index := first + dealt/l.StripeUnit%l.StripeCount
				want := Place{index, lengths[index], l.StripeUnit - dealt%l.StripeUnit}
				if got := l.Locate(offset); got != want || l.FileOffset(index, want.Offset) != offset {
					t.Fatalf("%+v: byte %d is at %+v, not %+v", l, offset, got, want)
				}
				lengths[index]++
				offset++
			}
		}
	}
}

func TestGroupsTile(t *testing.T) {
	for first := int64(1); first < 200; first = GroupOf(first).End {
		group := GroupOf(first)
		parsed, err := ParseGroup(group.Key())
		if err != nil || parsed != group || group.First != first || GroupOf(group.End-1) != group {
			t.Fatalf("the group of %d is %v, read back as %v (%v)", first, group, parsed, err)
		}
	}
}

// pinned checks that bytes of any format are read as a record, and that those of this format are what it is stored as.
func pinned[R Record](t *testing.T, record R, stored string) {
	t.Helper()
	raw, _ := hex.DecodeString(stored)
	decoded, err := Decode[R](raw)
	if got := hex.EncodeToString(Encode(record)); raw[0] == Version && got != stored || err != nil || !reflect.DeepEqual(decoded, record) {
		t.Errorf("%T is stored as %s, and read back as %+v (%v)", record, got, decoded, err)
	}
}

// These bytes are in users' pools.
func TestStoredFormsArePinned(t *testing.T) {
	target, hold := Target{2, TypeRegular, 1}, Hold{1, 2, 3, "\xff"}
	move := &Move{1, 2, target, 3, "a", 4, 5, "b", Target{}}
	pinned(t, Inode{
		Mode: 1, UID: 2, GID: 3, Device: 4, Target: "t", Accessed: Time{-1, 5}, Changed: Time{6, 7}, Links: []uint64{1},
		Layout: DefaultLayout, Runs: []Run{{1, 2, 3}}, Parent: 8, Moving: &hold, Cutting: true, Dead: true,
	},
		"018ea16d01a17502a16703a16404a174a174a16182a173ffa16e05a16382a17306a16e07a16c9101a17983a175ce00400000a16301a173ce00400000a1729183a16f01a16c02a16903a17008a17684a16901a16f02a16403a16ea1ffa16bc3a178c3")
	pinned(t, Entry{target, 9, 0, move, move},
		"0184a17483a16902a174cd8000a16c01a17309a16188a16901a16f02a17483a16902a174cd8000a16c01a16603a16ea161a17304a16405a16da162a16488a16901a16f02a17483a16902a174cd8000a16c01a16603a16ea161a17304a16405a16da162")
	pinned(t, Unlink{1, 2, target, true}, "0185a16901a16f02a17483a16902a174cd8000a16c01a172c3a16282a17303a16e04")
	pinned(t, Grant{1, 2, 3}, "0183a16f01a16602a16503")
	pinned(t, Entry{Target: target, Stamp: 9, Creator: 7}, "0283a17483a16902a174cd8000a16c01a17309a16307")
	pinned(t, Move{Back: target}, "0281a16283a16902a174cd8000a16c01")
	pinned(t, Unlink{1, 2, target, true}, "0284a16901a16f02a17483a16902a174cd8000a16c01a172c3")
	pinned(t, Bookmark{First: 1, End: 2}, "0282a16601a16502")
	pinned(t, Bookmark{1, 2, true}, "0383a16601a16502a177c3")
	pinned(t, SnapshotTable{{1, "n", 2, Time{3, 4}, 5}}, "039185a16901a16ea16ea17302a16382a17303a16e04a16805")
	pinned(t, Inode{Whole: 1, Snapshots: []uint64{2}, Restoring: 3}, "0383a17701a1739102a16203")
	pinned(t, Entry{Target: target, Stamp: 9, Creator: 7}, "0383a17483a16902a174cd8000a16c01a17309a16307")
	fixed := append(Extent{1, 2}.Encode(), Times{Time{3, 4}, Time{5, 6}}.Encode()...)
	const want = "00000000000000010000000000000002" + "000000000000000300000004" + "000000000000000500000006"
	if got := hex.EncodeToString(fixed); got != want || Object(0xab, 0x10).Name != "ab.10" || Object(0xab, 0).Name != "ab" {
		t.Errorf("the fixed forms are %s, %v", got, Object(0xab, 0x10))
	}
}
