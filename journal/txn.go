package journal

import "fmt"

// OpKind says what an Op does. The methods of Txn describe each kind.
type OpKind uint8

// The values are stored on disk.
const (
	OpSetInfo     OpKind = 1  // Object, Data
	OpWrite       OpKind = 2  // Object, Offset, Data; Length is len(Data)
	OpZero        OpKind = 3  // Object, Offset, Length
	OpTruncate    OpKind = 4  // Object; Offset is the new size
	OpRemove      OpKind = 5  // Object
	OpSetKey      OpKind = 6  // Object, Space, Key, Data
	OpDeleteKey   OpKind = 7  // Object, Space, Key
	OpClearKeys   OpKind = 8  // Object, Space
	OpPromote     OpKind = 9  // Object, whose Generation is not 0
	OpPut         OpKind = 10 // Key, Data
	OpDelete      OpKind = 11 // Key
	OpDeleteRange OpKind = 12 // Key, End
	OpClone       OpKind = 13 // Object, Snap, Generation
	OpCloneRange  OpKind = 14 // Object, Snap, Generation, Offset, Length
	OpCloneKey    OpKind = 15 // Object, Snap, Generation, Space, Key
	OpCloneInfo   OpKind = 16 // Object, Snap, Generation
	OpCloneKeys   OpKind = 17 // Object, Snap, Generation, Space
)

// Op is one step of a transaction. Fields that its kind does not use are ignored.
type Op struct {
	Kind           OpKind
	Object         Object
	Offset, Length int64
	Data           []byte
	Space          Space
	Key, End       []byte
	// Generation and Snap name the source of a clone, which is otherwise Object.
	Generation uint64
	Snap       uint64
}

// Source returns the object that a clone is made from.
func (op *Op) Source() Object {
	from := op.Object
	from.Snap, from.Generation = op.Snap, op.Generation
	return from
}

// Txn is a list of steps that take effect in order and atomically, each seeing
// the ones before. Every step on an object, except Remove, creates the object
// if it is absent. The builder methods keep their arguments without copying.
type Txn struct{ Ops []Op }

// SetInfo replaces the small opaque blob that Stat returns.
func (t *Txn) SetInfo(o Object, info []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpSetInfo, Object: o, Data: info})
}

// Write stores data at offset and grows the object to cover it. Empty data
// leaves the size as it is.
func (t *Txn) Write(o Object, offset int64, data []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpWrite, Object: o, Offset: offset, Length: int64(len(data)), Data: data})
}

// Zero punches a hole. It never changes the size.
func (t *Txn) Zero(o Object, offset, length int64) {
	t.Ops = append(t.Ops, Op{Kind: OpZero, Object: o, Offset: offset, Length: length})
}

// Truncate shrinks the object, or grows it with a hole.
func (t *Txn) Truncate(o Object, size int64) {
	t.Ops = append(t.Ops, Op{Kind: OpTruncate, Object: o, Offset: size})
}

// Remove deletes the object with its data and keys, if it exists.
func (t *Txn) Remove(o Object) {
	t.Ops = append(t.Ops, Op{Kind: OpRemove, Object: o})
}

// SetKey stores a value in one of the object's key spaces.
func (t *Txn) SetKey(o Object, space Space, key, value []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpSetKey, Object: o, Space: space, Key: key, Data: value})
}

// DeleteKey deletes one of the object's keys, if it exists.
func (t *Txn) DeleteKey(o Object, space Space, key []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpDeleteKey, Object: o, Space: space, Key: key})
}

// ClearKeys empties one of the object's key spaces.
func (t *Txn) ClearKeys(o Object, space Space) {
	t.Ops = append(t.Ops, Op{Kind: OpClearKeys, Object: o, Space: space})
}

// Promote makes o, whose Generation must not be 0, generation 0 of the same
// object, and drops what was there. An absent o is promoted as an empty object.
// The cost does not depend on how many keys either has.
func (t *Txn) Promote(o Object) {
	t.Ops = append(t.Ops, Op{Kind: OpPromote, Object: o})
}

// Clone replaces to with a copy of from: data, size, info and keys. An absent from
// is copied as an empty object. The two must differ in Snap or Generation and in
// nothing else. They share their data, and the cost does not depend on how many
// keys either has.
func (t *Txn) Clone(to, from Object) { t.clone(Op{Kind: OpClone, Object: to}, from) }

// CloneRange makes a range of to share what from holds at the same offsets. Holes,
// and what lies past the end of from, become holes. It grows to, if need be, to the
// end of the range or of from, whichever comes first. The names are as for Clone.
func (t *Txn) CloneRange(to, from Object, offset, length int64) {
	t.clone(Op{Kind: OpCloneRange, Object: to, Offset: offset, Length: length}, from)
}

// CloneKey gives a key of to the value that it has in from, or deletes it if from lacks it.
func (t *Txn) CloneKey(to, from Object, space Space, key []byte) {
	t.clone(Op{Kind: OpCloneKey, Object: to, Space: space, Key: key}, from)
}

// CloneKeys replaces one key space of to with that of from, at a cost that does not depend on its size.
func (t *Txn) CloneKeys(to, from Object, space Space) {
	t.clone(Op{Kind: OpCloneKeys, Object: to, Space: space}, from)
}

// CloneInfo gives to the info of from, and its size as Truncate would.
func (t *Txn) CloneInfo(to, from Object) { t.clone(Op{Kind: OpCloneInfo, Object: to}, from) }

func (t *Txn) clone(op Op, from Object) {
	if op.Snap, op.Generation = from.Snap, from.Generation; op.Source() != from {
		panic(fmt.Sprintf("%s cannot be a clone of %s, which is another object", op.Object, from))
	}
	t.Ops = append(t.Ops, op)
}

// Put stores a metadata key. These keys are apart from all objects.
func (t *Txn) Put(key, value []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpPut, Key: key, Data: value})
}

// Delete deletes a metadata key, if it exists.
func (t *Txn) Delete(key []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpDelete, Key: key})
}

// DeleteRange deletes the metadata keys from start up to but not including end.
// It does nothing unless start sorts before end.
func (t *Txn) DeleteRange(start, end []byte) {
	t.Ops = append(t.Ops, Op{Kind: OpDeleteRange, Key: start, End: end})
}
