package disk

import (
	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/spans"
)

// Pinned is what some ranges of an object held at one instant.
type Pinned struct {
	reading Reading
	ranges  []object.Range
	lost    spans.Set
}

// salvager is a Reading that can tell its bad blocks from the rest; see journal.Reading.Salvage.
type salvager interface {
	Salvage(destination []byte) (bad []journal.Range, err error)
}

// Pin freezes what some ranges hold. Lost holds the bytes that are no good, whatever the disk says of them.
func Pin(store Store, name journal.Object, ranges []object.Range, lost spans.Set) Pinned {
	wanted := make([]journal.Range, len(ranges))
	for index, r := range ranges {
		wanted[index] = journal.Range(r)
	}
	return Pinned{Must(store.Pin(name, wanted)), ranges, lost}
}

// Length returns the sum of the ranges' lengths.
func (p Pinned) Length() int { return int(spans.Total(p.ranges)) }

// Read may be called once, on any goroutine. It returns which bytes of the object are bad, in at most limit
// ranges, and leaves zeros for them. An error means that the whole store has failed.
func (p Pinned) Read(destination []byte, limit int) (bad spans.Set, err error) {
	defer p.reading.Close()
	var unread []journal.Range
	if reading, can := p.reading.(salvager); can {
		unread, err = reading.Salvage(destination)
	} else if p.reading.Into(destination) != nil {
		unread = []journal.Range{{Length: int64(len(destination))}}
	}
	if err != nil || (len(unread) == 0 && len(p.lost) == 0) {
		return nil, err
	}
	var at int64
	for _, r := range p.ranges {
		for _, gap := range unread {
			if from, to := max(gap.Offset, at), min(gap.Offset+gap.Length, at+r.Length); from < to {
				bad = append(bad, object.Range{Offset: r.Offset + from - at, Length: to - from})
			}
		}
		at += r.Length
	}
	bad = spans.Intersect(spans.Widen(spans.Union(bad, p.lost), limit), spans.Union(p.ranges))
	spans.Data{Ranges: p.ranges, Bytes: destination}.Clear(bad)
	return bad, nil
}
