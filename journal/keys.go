package journal

import (
	"bytes"
	"math"
	"math/bits"
	"slices"
)

// The index, with fixed-width numbers big-endian:
//
//	'a'                                                  journal position, next object id
//	'c' id space                                         link: a layer's base and dependent
//	'e' id end                                           extent, by the offset at which it ends
//	'f' family id                                        this object has shared data
//	'g' id space                                         this layer is an orphan
//	'h' segment id stretch                               owner: this stretch of an object was written there
//	'k' id space key                                     attribute or omap value; in spaces 2 and 3, a deletion
//	'm' key                                              metadata value
//	'o' pool shard hash namespace name snap generation   row: id, size, spaces in use, family, layers, info
//	'r' segment end                                      share, by the offset at which it ends
//	's' segment                                          live bytes, extents and shared bytes, if there are any
//
// Extents and keys hang off the ids in the row, so Promote moves only the row.
const (
	prefixApplied = 'a'
	prefixLink    = 'c'
	prefixExtent  = 'e'
	prefixFamily  = 'f'
	prefixOrphan  = 'g'
	prefixOwner   = 'h'
	prefixKey     = 'k'
	prefixMeta    = 'm'
	prefixRow     = 'o'
	prefixShare   = 'r'
	prefixLive    = 's'

	siblingBytes     = 8 + 8 // The snap and generation that end a row's key.
	shardPrefixBytes = 1 + 8 + 1
	minRowKeyBytes   = shardPrefixBytes + 4 + 2 + 2 + siblingBytes
	maxRowKeyBytes   = minRowKeyBytes + 4*MaxNameBytes
)

var appliedKey = []byte{prefixApplied}

// appendRowKey encodes o so that keys sort as Object.Compare does.
func appendRowKey(b []byte, o Object) []byte {
	b = bigEndian.AppendUint64(append(b, prefixRow), uint64(o.Pool)^1<<63)
	b = bigEndian.AppendUint32(append(b, byte(o.Shard)^0x80), bits.Reverse32(o.Hash))
	b = appendEscaped(appendEscaped(b, o.Namespace), o.Name)
	return bigEndian.AppendUint64(bigEndian.AppendUint64(b, o.Snap), o.Generation)
}

func rowKey(o Object) []byte {
	return appendRowKey(make([]byte, 0, minRowKeyBytes+len(o.Namespace)+len(o.Name)), o)
}

// currentRowKey is the key of generation 0 of the same object.
func currentRowKey(key []byte) []byte {
	current := bytes.Clone(key)
	clear(current[len(current)-8:])
	return current
}

// siblingRowKey is the key of another snap and generation of the same object.
func siblingRowKey(key, sibling []byte) []byte {
	return slices.Concat(key[:len(key)-siblingBytes], sibling)
}

// appendEscaped writes a zero as 00 FF and ends with 00 01, which keeps the
// order of strings of which one is a prefix of the other.
func appendEscaped(b []byte, text string) []byte {
	for i := range len(text) {
		if b = append(b, text[i]); text[i] == 0 {
			b = append(b, 0xff)
		}
	}
	return append(b, 0, 1)
}

func cutEscaped(b []byte) (text string, rest []byte) {
	escaped, rest, _ := bytes.Cut(b, []byte{0, 1})
	return string(bytes.ReplaceAll(escaped, []byte{0, 0xff}, []byte{0})), rest
}

func decodeRowKey(key []byte) (Object, error) {
	if len(key) >= minRowKeyBytes {
		o := Object{
			Pool:  int64(bigEndian.Uint64(key[1:]) ^ 1<<63),
			Shard: int8(key[9] ^ 0x80),
			Hash:  bits.Reverse32(bigEndian.Uint32(key[shardPrefixBytes:])),
		}
		rest := key[shardPrefixBytes+4:]
		o.Namespace, rest = cutEscaped(rest)
		if o.Name, rest = cutEscaped(rest); len(rest) == 16 {
			o.Snap, o.Generation = bigEndian.Uint64(rest), bigEndian.Uint64(rest[8:])
			return o, nil
		}
	}
	return Object{}, corrupt("malformed object key %q", key)
}

func numberKey(prefix byte, number int64, room int) []byte {
	return bigEndian.AppendUint64(append(make([]byte, 0, 9+room), prefix), uint64(number))
}

func pairKey(prefix byte, first, second int64) []byte {
	return bigEndian.AppendUint64(numberKey(prefix, first, 8), uint64(second))
}

func extentKey(id, end int64) []byte { return pairKey(prefixExtent, id, end) }

func shareKey(segment, end int64) []byte { return pairKey(prefixShare, segment, end) }

func familyKey(family, id int64) []byte { return pairKey(prefixFamily, family, id) }

func layerKey(prefix byte, l layer) []byte { return append(numberKey(prefix, l.id, 1), byte(l.space)) }

func decodeLayerKey(key []byte) (layer, error) {
	if len(key) != 1+8+1 || Space(key[9]) > Omap {
		return layer{}, corrupt("malformed layer key %x", key)
	}
	return layer{int64(bigEndian.Uint64(key[1:])), Space(key[9])}, nil
}

// ownerKey is the same for all offsets in one stretch of extentBytes.
func ownerKey(segment, id, offset int64) []byte {
	return bigEndian.AppendUint16(bigEndian.AppendUint64(numberKey(prefixOwner, segment, 8+2), uint64(id)), uint16(offset/extentBytes))
}

func decodeOwnerKey(key []byte) (owner, error) {
	if len(key) != 1+8+8+2 {
		return owner{}, corrupt("malformed owner key %x", key)
	}
	return owner{id: int64(bigEndian.Uint64(key[9:])), offset: int64(bigEndian.Uint16(key[17:])) * extentBytes}, nil
}

const spacePrefixBytes = 1 + 8 + 1

func spaceKey(id int64, space Space, key []byte) []byte {
	return append(append(numberKey(prefixKey, id, 1+len(key)), byte(space)), key...)
}

func metaKey(key []byte) []byte {
	return append(append(make([]byte, 0, 1+len(key)), prefixMeta), key...)
}

// prefixEnd is the first key after all that start with prefix.
func prefixEnd(prefix []byte) []byte {
	end := bytes.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

type row struct {
	id     int64 // Never 0, and never used twice.
	size   int64
	spaces int64 // A bit for each key space that may hold keys.
	info   []byte

	family int64    // Set once it has shared data.
	layers [2]int64 // For each space, set once it has shared those keys. Until then they hang off id.

	details // These are not stored.
}

// rowShares is the bit among a stored row's spaces which says that its family and layers follow.
const rowShares = 1 << 2

func (r *row) uses(space Space) bool { return r.spaces&(1<<space) != 0 }

func (r *row) encode(b []byte) []byte {
	if r.family == 0 && r.layers == [2]int64{} {
		return append(appendNumbers(b, r.id, r.size, r.spaces), r.info...)
	}
	return append(appendNumbers(b, r.id, r.size, r.spaces|rowShares, r.family, r.layers[Attrs], r.layers[Omap]), r.info...)
}

func decodeRow(value []byte) (row, error) {
	r := fieldReader{rest: value}
	decoded := row{id: r.number(math.MaxInt64), size: r.number(MaxObjectBytes), spaces: r.number(math.MaxInt64)}
	if decoded.spaces&rowShares != 0 {
		decoded.spaces &^= rowShares
		decoded.family, decoded.layers = r.number(math.MaxInt64), [2]int64{r.number(math.MaxInt64), r.number(math.MaxInt64)}
	}
	if r.bad || decoded.id == 0 {
		return row{}, corrupt("malformed object row")
	}
	decoded.info = append(decoded.info, r.rest...)
	return decoded, nil
}

// applied is how far the index has got.
type applied struct {
	position // Of the first group that is not in the index.
	nextID   int64
}

func (a applied) encode(b []byte) []byte {
	return appendNumbers(b, a.segment, a.offset, a.sequence, a.nextID)
}

func decodeApplied(value []byte) (applied, error) {
	r := fieldReader{rest: value}
	const limit = math.MaxInt64
	a := applied{position{r.number(limit), r.number(limit), r.number(limit)}, r.number(limit)}
	if r.bad || a.offset%blockBytes != 0 {
		return applied{}, corrupt("the index holds no journal position")
	}
	return a, nil
}
