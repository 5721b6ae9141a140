package pglog

import (
	"slices"

	"shoal/cluster/object"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/spans"
)

// MaxLostRanges bounds the ranges that describe the bad bytes of one copy. Past it they widen.
const MaxLostRanges = 4096

// lost is the stored form of an element of Log.Lost.
type lost struct {
	Object ID        `msgpack:"o"`
	Ranges spans.Set `msgpack:"r"`
}

func (l *Log) loadLost() {
	start, end := l.Shard.keyRange(disk.KeyLost)
	disk.Check(l.store.Scan(start, end, func(_, value []byte) bool {
		var item lost
		disk.Decode(value, &item)
		l.Lost[item.Object] = item.Ranges
		return true
	}))
}

// SetLost records which bytes of an object are lost. The transaction should be the one that changes them.
func (l *Log) SetLost(txn *journal.Txn, id ID, ranges spans.Set) {
	switch ranges = spans.Widen(ranges, MaxLostRanges); {
	case slices.Equal(ranges, l.Lost[id]):
	case len(ranges) == 0:
		delete(l.Lost, id)
		txn.Delete(l.objectKey(disk.KeyLost, id))
	default:
		l.Lost[id] = ranges
		txn.Put(l.objectKey(disk.KeyLost, id), disk.Encode(&lost{id, ranges}))
	}
}

// LostAfter returns the bytes of an object that are still lost after some resolved steps.
func (l *Log) LostAfter(id ID, steps []object.Step) spans.Set {
	if len(steps) > 0 && steps[0].Kind.IsRollback() {
		return l.Lost[id.At(steps[0].Snap)]
	}
	if l.Lost[id] == nil {
		return nil
	}
	var replaced []object.Range
	for _, step := range steps {
		switch step.Kind {
		case object.StepWrite, object.StepZero:
			replaced = append(replaced, object.Range{Offset: step.Offset, Length: step.Length})
		case object.StepTruncate:
			replaced = append(replaced, spans.From(step.Offset)...)
		case object.StepDelete:
			return nil
		}
	}
	return spans.Subtract(l.Lost[id], spans.Union(replaced))
}

// Remove deletes this copy of an object.
func (l *Log) Remove(txn *journal.Txn, id ID) {
	txn.Remove(l.Shard.Stored(id))
	l.SetLost(txn, id, nil)
}
