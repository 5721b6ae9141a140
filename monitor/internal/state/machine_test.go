package state

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// proposal returns a command that keeps a number of maps, with one receipt.
func proposal(base *osdmap.Map, keep int) *raft.Log {
	draft := base.Draft()
	must(0, draft.Set(osdmap.MinMapEpochs.Name, fmt.Sprint(keep)))
	draft.RaiseFloor(nil, nil)
	return &raft.Log{Data: must(Command(base, draft.Encode(time.Unix(0, 0)), []Receipt{{Call: fmt.Sprint(base.Epoch + 1), Epoch: base.Epoch + 1}}))}
}

func grow(t *testing.T, machine *Machine, epochs, keep int) map[osdmap.Epoch]osdmap.Hash {
	hashes := map[osdmap.Epoch]osdmap.Hash{}
	for range epochs {
		if err := machine.Apply(proposal(machine.History().Map, keep)); err != nil {
			t.Fatal(err)
		}
		hashes[machine.History().Map.Epoch] = machine.History().Map.Hash
	}
	return hashes
}

type sink struct {
	raft.DiscardSnapshotSink
	bytes []byte
}

func (s *sink) Write(data []byte) (int, error) {
	s.bytes = append(s.bytes, data...)
	return len(data), nil
}

func restore(machine *Machine, saved []byte) error {
	return machine.Restore(io.NopCloser(bytes.NewReader(saved)))
}

func TestDeposedLeadersProposalIsIgnored(t *testing.T) {
	machine := New("cluster")
	grow(t, machine, 1, 5)
	base := machine.History().Map
	late := proposal(base, 6)
	ofLate := proposal(must(base.Apply(mustCommand(late).Incremental)), 7)
	grow(t, machine, 1, 8)
	want := machine.History()
	for _, log := range []*raft.Log{late, ofLate} {
		if err, _ := machine.Apply(log).(error); !errors.Is(err, ErrOutdated) || machine.History() != want || machine.Err() != nil {
			t.Errorf("got %v, and the machine's error is %v", err, machine.Err())
		}
	}
	if _, kept := machine.Receipt("3"); kept {
		t.Error("an ignored command left a receipt")
	}
}

func mustCommand(log *raft.Log) (decoded command) {
	must(0, codec.Unmarshal(log.Data, &decoded))
	return decoded
}

func TestNewerFormatStopsTheMachine(t *testing.T) {
	newer := map[string]any{"format": format + 1, "base": 7}
	var saved bytes.Buffer
	must(0, writeRecord(&saved, newer))
	for what, meet := range map[string]func(*Machine){
		"command":  func(machine *Machine) { machine.Apply(&raft.Log{Data: must(codec.Marshal(newer))}) },
		"snapshot": func(machine *Machine) { _ = restore(machine, saved.Bytes()) },
	} {
		machine := New("cluster")
		meet(machine)
		machine.Apply(proposal(machine.History().Map, 5))
		if _, err := machine.Snapshot(); !errors.Is(err, ErrNewerFormat) || machine.History().Map.Epoch != 0 {
			t.Errorf("after a newer %s the machine is at epoch %d, and a snapshot gives %v", what, machine.History().Map.Epoch, err)
		}
	}
}

func TestSnapshotHoldsTheTrimmedHistory(t *testing.T) {
	machine := New("cluster")
	hashes := grow(t, machine, 300, 100)
	taken := must(machine.Snapshot())
	grow(t, machine, 100, 1)
	var saved sink
	must(0, taken.Persist(&saved))

	restored := New("cluster")
	if restore(restored, saved.bytes[:len(saved.bytes)-1]) == nil || restored.History().Map.Epoch != 0 || restore(New("another"), saved.bytes) == nil {
		t.Fatal("a short or a foreign snapshot was taken in")
	}
	must(0, restore(restored, saved.bytes))
	history := restored.History()
	if _, err := history.At(192); history.Oldest() != 193 || !errors.Is(err, ErrNoEpoch) {
		t.Errorf("the oldest epoch is %d, and 192 gives %v", history.Oldest(), err)
	}
	for epoch := history.Oldest(); epoch <= 300; epoch++ {
		if must(history.At(epoch)).Hash != hashes[epoch] {
			t.Fatalf("epoch %d differs", epoch)
		}
	}
	_, early := restored.Receipt("1")
	if _, late := restored.Receipt("301"); !early || late {
		t.Errorf("has the first receipt: %t; has one from after the snapshot: %t", early, late)
	}
	grow(t, restored, 100, 1)
	if restored.History().Map.Hash != machine.History().Map.Hash || restored.History().Oldest() != machine.History().Oldest() {
		t.Error("the restored machine went another way")
	}
}

func TestBatchesBringEverySubscriberUpToDate(t *testing.T) {
	machine := New("cluster")
	var past []*osdmap.Map
	for range 330 {
		past = append(past, machine.History().Map)
		grow(t, machine, 1, 150)
	}
	history := machine.History()
	for _, start := range past {
		for _, all := range []bool{false, true} {
			current, steps := start, osdmap.Epoch(0)
			for want := (wire.GetMaps{Have: start.Epoch, History: all}); want.Have < history.Map.Epoch; {
				var batch *wire.Maps
				batch, want.Have = history.Batch(want)
				for step, err := range batch.After(current) {
					current = must(step, err).Map
					steps++
				}
				if current.Epoch != want.Have || len(batch.Incrementals) > wire.MaxMapsPerMessage {
					t.Fatalf("from %d: at %d, not %d, after %d incrementals", start.Epoch, current.Epoch, want.Have, len(batch.Incrementals))
				}
			}
			if kept := history.Map.Epoch - max(start.Epoch, history.Oldest()-1); current.Hash != history.Map.Hash || (all && steps != kept) {
				t.Fatalf("from %d with history %t: %d maps of %d", start.Epoch, all, steps, kept)
			}
		}
	}
}
