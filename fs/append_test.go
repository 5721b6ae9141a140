package fs

import (
	"bytes"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

// interruptAppend appends to "log" with stop run before the appender's changes from a given one on. It reports
// whether there were so many.
func interruptAppend(t *testing.T, cluster *memstore.Cluster, data []byte, step int64, stop func(first bool) error) bool {
	victim := connect(t, cluster)
	file := victim.mustOpen("log", OpenOptions{Write: true})
	var changes atomic.Int64
	victim.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) {
			if count := changes.Add(1); count >= step {
				return stop(count == step)
			}
		}
		return nil
	})
	_, _ = file.Append(background, data)
	// A read of the head waits for the changes started before it.
	_, err := victim.load(background, file.node.id)
	must(t, err)
	return changes.Load() >= step
}

func TestKilledAppendIsWholeOrAbsent(t *testing.T) {
	old, added := noise(1, 3000), noise(2, 30_000)
	for step, killed := int64(1), true; killed; step++ {
		cluster := stripedCluster(t)
		u := connect(t, cluster)
		must(t, u.put("log", old))
		killed = interruptAppend(t, cluster, added, step, func(bool) error { return errKilled })
		for _, reader := range []*user{connectWith(t, cluster, Options{ReadOnly: true}), u} {
			got, err := reader.get("log")
			if must(t, err); !bytes.Equal(got, slices.Concat(old, added)) && (!killed || !bytes.Equal(got, old)) {
				t.Fatalf("killed at change %d: %d bytes, of which %d are zeros", step, len(got), bytes.Count(got, []byte{0}))
			}
		}
	}
}

func TestSlowAppendChangesNothingLater(t *testing.T) {
	old, added := noise(1, 3000), noise(2, 30_000)
	for _, cut := range []bool{false, true} {
		// The first change is the one that takes the place, so until then the append has not happened.
		for step, held := int64(2), true; held; step++ {
			cluster := stripedCluster(t)
			u := connect(t, cluster)
			must(t, u.put("log", old))
			want := noise(3, len(old)+len(added))
			if cut {
				clear(want)
			}
			overtake := func() error {
				if cut {
					return errors.Join(u.truncate("log", 0), u.truncate("log", int64(len(want))))
				}
				file, err := u.openFile("log", OpenOptions{Write: true})
				if err != nil {
					return err
				}
				return errors.Join(file.WriteAt(background, want, 0), file.Close(background))
			}
			held = interruptAppend(t, cluster, added, step, func(first bool) error {
				if first {
					if err := overtake(); err != nil {
						t.Error(err)
					}
				}
				return nil
			})
			if held {
				u.expectFile("log", want)
			}
		}
	}
}
