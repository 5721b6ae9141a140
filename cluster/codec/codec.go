// Package codec encodes message headers and stored records as MessagePack.
//
// A struct is a map keyed by its `msgpack:"name"` tags. Empty fields are left out and unknown ones are
// skipped, so fields can be added later. A pointer is empty only when nil. Equal values give equal bytes,
// Go maps included. Strings may hold any bytes. All functions are safe for concurrent use.
package codec

import (
	"bytes"
	"fmt"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"
)

// maxScratch is the largest working memory that is kept between calls.
const maxScratch = 64 << 10

var scratches = sync.Pool{New: func() any { return new([]byte) }}

// Marshal returns the encoding of v.
func Marshal(v any) ([]byte, error) {
	scratch := scratches.Get().(*[]byte)
	defer scratches.Put(scratch)
	encoded, err := Append((*scratch)[:0], v)
	if err != nil {
		return nil, err
	}
	if cap(encoded) > maxScratch {
		return encoded, nil
	}
	*scratch = encoded
	return bytes.Clone(encoded), nil
}

// Append adds the encoding of v to data. On an error it returns data as it was.
func Append(data []byte, v any) ([]byte, error) {
	encoded, err := appendDynamic(data, reflect.ValueOf(v), 0)
	if err != nil {
		return data, fmt.Errorf("encode %T: %w", v, err)
	}
	return encoded, nil
}

// Unmarshal decodes data, which must be exactly one value, into what v points to. The result shares no
// memory with data. Fields that data lacks are left alone, so the target should be a zero value.
func Unmarshal(data []byte, v any) error {
	err := validate(data)
	if err == nil {
		err = decode(data, v)
	}
	if err != nil {
		return fmt.Errorf("decode %T: %w", v, err)
	}
	return nil
}

func decode(data []byte, v any) error {
	target := reflect.ValueOf(v)
	if target.Kind() != reflect.Pointer || target.IsNil() || target.Elem().Kind() == reflect.Interface {
		return withLibrary(data, func(d *msgpack.Decoder) error { return d.Decode(v) })
	}
	_, err := planFor(target.Type().Elem()).decode(data, target.UnsafePointer())
	return err
}
