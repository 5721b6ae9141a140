package codec

import (
	"errors"
	"fmt"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const (
	// maxDepth limits how deeply arrays and maps nest.
	maxDepth = 64
	// maxEntries limits one array or map, since an entry of one byte may decode into a large struct.
	maxEntries = 1 << 22
	// unusedCode is the one byte that starts no MessagePack value.
	unusedCode = 0xc1
)

var (
	errTruncated = errors.New("data ends inside a value")
	errTooDeep   = fmt.Errorf("values nest more than %d deep", maxDepth)
	errTooMany   = fmt.Errorf("an array or map has more than %d entries", maxEntries)
)

// layout says what follows a type code: lengthBytes that add to length, and then that many bytes or, if
// valuesPerEntry is set, that many entries.
type layout struct{ lengthBytes, length, valuesPerEntry uint8 }

var layouts = func() (all [256]layout) {
	for n := range uint8(32) {
		all[msgpcode.FixedStrLow+n] = layout{length: n}
	}
	for n := range uint8(16) {
		all[msgpcode.FixedArrayLow+n] = layout{length: n, valuesPerEntry: 1}
		all[msgpcode.FixedMapLow+n] = layout{length: n, valuesPerEntry: 2}
	}
	// The codes of one family are consecutive, and each doubles the width of the one before.
	for n := range uint8(5) {
		all[msgpcode.FixExt1+n] = layout{length: 1 + 1<<n}
	}
	for n := range uint8(4) {
		all[msgpcode.Uint8+n] = layout{length: 1 << n}
		all[msgpcode.Int8+n] = layout{length: 1 << n}
	}
	for n := range uint8(3) {
		all[msgpcode.Str8+n] = layout{lengthBytes: 1 << n}
		all[msgpcode.Bin8+n] = layout{lengthBytes: 1 << n}
		all[msgpcode.Ext8+n] = layout{lengthBytes: 1 << n, length: 1}
	}
	for n := range uint8(2) {
		all[msgpcode.Float+n] = layout{length: 4 << n}
		all[msgpcode.Array16+n] = layout{lengthBytes: 2 << n, valuesPerEntry: 1}
		all[msgpcode.Map16+n] = layout{lengthBytes: 2 << n, valuesPerEntry: 2}
	}
	return all
}()

// validate checks that data is one whole value within the limits. The library allocates whatever length
// its input claims and recurses without bound, so it sees only data that passed.
func validate(data []byte) error {
	rest, err := skipValues(data, 1, 0)
	if err == nil && len(rest) > 0 {
		return fmt.Errorf("%d bytes follow the value", len(rest))
	}
	return err
}

func skipValues(data []byte, count uint64, depth int) (rest []byte, err error) {
	for range count {
		if len(data) == 0 {
			return nil, errTruncated
		}
		if data[0] == unusedCode {
			return nil, fmt.Errorf("%#x is not a type code", unusedCode)
		}
		form := layouts[data[0]]
		body := 1 + int(form.lengthBytes)
		if len(data) < body {
			return nil, errTruncated
		}
		var length uint64
		for _, digit := range data[1:body] {
			length = length<<8 | uint64(digit)
		}
		length += uint64(form.length)
		data = data[body:]
		switch {
		case length > uint64(len(data)):
			return nil, errTruncated
		case form.valuesPerEntry == 0:
			data = data[length:]
		case length > maxEntries:
			return nil, errTooMany
		case depth == maxDepth:
			return nil, errTooDeep
		default:
			if data, err = skipValues(data, length*uint64(form.valuesPerEntry), depth+1); err != nil {
				return nil, err
			}
		}
	}
	return data, nil
}
