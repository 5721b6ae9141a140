package state

import (
	"errors"
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// WholeEvery is the number of epochs between two whole maps. History is trimmed in the same steps.
const WholeEvery = 64

// ErrNoEpoch means that a map has been trimmed, or has not been made yet.
var ErrNoEpoch = errors.New("no such epoch")

// epoch is what is kept of one map. Whole is set in the oldest, and in every WholeEvery-th after it.
// The oldest lacks its Incremental if a recovery got it whole from an OSD.
type epoch struct {
	Incremental []byte `msgpack:"incremental"`
	Whole       []byte `msgpack:"whole"`
}

// History is the run of maps that is still kept. It is immutable.
type History struct {
	// Map is the newest map.
	Map *osdmap.Map
	// Superseded is closed once the Machine has a newer History.
	Superseded chan struct{}

	epochs []epoch
}

// Oldest returns the first epoch that is kept.
func (h *History) Oldest() osdmap.Epoch { return h.Map.Epoch + 1 - osdmap.Epoch(len(h.epochs)) }

// with returns the next History. It appends in place, which is safe because a Machine only ever extends
// its newest History, and the older ones never look past their own length.
func (h *History) with(next *osdmap.Map, incremental []byte) *History {
	added := epoch{Incremental: incremental}
	if len(h.epochs)%WholeEvery == 0 {
		added.Whole = next.Encode()
	}
	epochs := append(h.epochs, added)
	if needed := next.OldestNeeded(); needed >= h.Oldest()+WholeEvery {
		epochs = slices.Clone(epochs[(needed-h.Oldest())/WholeEvery*WholeEvery:])
	}
	return &History{Map: next, Superseded: make(chan struct{}), epochs: epochs}
}

// At returns the map of an epoch.
func (h *History) At(wanted osdmap.Epoch) (*osdmap.Map, error) {
	switch {
	case wanted == h.Map.Epoch:
		return h.Map, nil
	case wanted < h.Oldest() || wanted > h.Map.Epoch:
		return nil, fmt.Errorf("%w: the monitors keep epochs %d to %d, not %d", ErrNoEpoch, h.Oldest(), h.Map.Epoch, wanted)
	}
	return rebuild(h.epochs[:wanted-h.Oldest()+1])
}

// rebuild returns the last map of a run that starts with a whole one.
func rebuild(epochs []epoch) (*osdmap.Map, error) {
	epochs = epochs[(len(epochs)-1)/WholeEvery*WholeEvery:]
	current, err := osdmap.Decode(epochs[0].Whole)
	for _, next := range epochs[1:] {
		if err != nil {
			break
		}
		current, err = current.Apply(next.Incremental)
	}
	return current, err
}

// Batch returns the next message for a subscriber, and the epoch that it has after that.
func (h *History) Batch(want wire.GetMaps) (*wire.Maps, osdmap.Epoch) {
	have, newest := want.Have, h.Map.Epoch
	batch := &wire.Maps{Newest: newest}
	gap := have+1 < h.Oldest() || have+1 == h.Oldest() && have < newest && h.epochs[0].Incremental == nil
	switch {
	case have >= newest:
	case !want.History && (have == 0 || gap || newest-have > wire.MaxMapsPerMessage):
		batch.Whole, have = h.Map.Encode(), newest
	case gap:
		batch.Whole, have = h.epochs[0].Whole, h.Oldest()
	}
	batch.First = have + 1
	for size := len(batch.Whole); have < newest && size < wire.MapBytesPerMessage && len(batch.Incrementals) < wire.MaxMapsPerMessage; {
		have++
		incremental := h.epochs[have-h.Oldest()].Incremental
		batch.Incrementals = append(batch.Incrementals, incremental)
		size += len(incremental)
	}
	return batch, have
}
