package journal

import (
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Cold data keeps its segment alive for good, so the keys that name its passing holders cannot wait for that to die.
func TestClonesThatComeAndGoLeaveNoOwnerKeys(t *testing.T) {
	const stretches, piece = 3, extentBytes / 2
	head, kept, passing := named("a"), snapOf("a", 1), snapOf("a", 2)
	for name, round := range map[string]func(*Txn){
		"trimmed": func(txn *Txn) {
			txn.Clone(passing, head)
			txn.Remove(passing)
		},
		"replaced range": func(txn *Txn) {
			txn.CloneRange(passing, head, 100, extentBytes)
			txn.Remove(passing)
		},
		"changed and rolled back": func(txn *Txn) {
			for _, index := range []int64{1, 0, 2, 5, 3} {
				txn.Zero(head, index*piece, piece)
			}
			txn.Clone(head, kept)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, first := create(t, "disk", largeSegments(vfs.NewMem())), writing("a", 0, filled(1, stretches*extentBytes))
			first.Clone(kept, head)
			txns := []*Txn{first}
			for range 5 {
				txns = append(txns, &Txn{})
				round(txns[len(txns)-1])
			}
			must(t, commit(s, txns...))
			if got := countKeys(t, s, prefixOwner); got != 2*stretches {
				t.Fatalf("%d owner keys are left for two holders of %d stretches", got, stretches)
			}
			modelOf(txns...).check(t, s)
			checkAccounts(t, s)
		})
	}
}
