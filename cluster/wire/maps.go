package wire

import (
	"iter"

	"shoal/cluster/osdmap"
)

// Bounds on one Maps message. It is closed at the first incremental that reaches either.
const (
	MaxMapsPerMessage  = 64
	MapBytesPerMessage = 1 << 20
)

// GetMaps asks for the maps after Have.
type GetMaps struct {
	Have osdmap.Epoch `msgpack:"have"`
	// History asks for every map still kept, as an OSD needs. Without it, one that is far behind or has
	// nothing gets the newest map whole.
	History bool `msgpack:"history"`
}

// Maps carries consecutive maps.
type Maps struct {
	// Whole, if set, is the whole map of epoch First-1, for a receiver that cannot be brought there by
	// incrementals. With History it is the oldest that the sender keeps.
	Whole []byte `msgpack:"whole"`
	// Incrementals start with the one for epoch First.
	First        osdmap.Epoch `msgpack:"first"`
	Incrementals [][]byte     `msgpack:"incrementals"`
	// Newest is the newest epoch that the sender has.
	Newest osdmap.Epoch `msgpack:"newest"`
	// Known, if set, returns a map that the sender has decoded already. It is for a sender in the same process.
	Known func(osdmap.Epoch) *osdmap.Map `msgpack:"-"`
}

// MapStep is one map that a Maps message leads to.
type MapStep struct {
	Map *osdmap.Map
	// Incremental made Map from the map before. It is nil when Map came whole.
	Incremental []byte
}

// After yields, in order, the maps that the message adds to current. It yields nothing if the message is
// old or leaves a gap, and ends at the first error.
func (m *Maps) After(current *osdmap.Map) iter.Seq2[MapStep, error] {
	return func(yield func(MapStep, error) bool) {
		if len(m.Whole) > 0 && m.First > current.Epoch+1 {
			whole, err := osdmap.Decode(m.Whole)
			if err == nil && (whole.Cluster != current.Cluster || whole.Era() < current.Era()) {
				err = osdmap.ErrFork
			}
			if !yield(MapStep{Map: whole}, err) || err != nil {
				return
			}
			current = whole
		}
		for index, encoded := range m.Incrementals {
			if m.First+osdmap.Epoch(index) != current.Epoch+1 {
				continue
			}
			next, err := m.apply(current, encoded)
			if !yield(MapStep{next, encoded}, err) || err != nil {
				return
			}
			current = next
		}
	}
}

func (m *Maps) apply(current *osdmap.Map, encoded []byte) (*osdmap.Map, error) {
	if m.Known != nil {
		return m.Known(current.Epoch + 1), nil
	}
	return current.Apply(encoded)
}
