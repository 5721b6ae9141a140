package codec

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"slices"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// The library's encoder is used only for types that encode themselves. Its rule for empty fields loses
// data: it drops a pointer to a value whose IsZero is true, and any struct with only private fields, such
// as netip.Addr. It also allocates for each field, and leaves most maps in random order.

func appendDynamic(data []byte, v reflect.Value, depth int) ([]byte, error) {
	switch {
	case !v.IsValid(), v.Kind() == reflect.Pointer && v.IsNil():
		return append(data, msgpcode.Nil), nil
	case v.Kind() == reflect.Pointer:
		return planFor(v.Type().Elem()).append(data, v.UnsafePointer(), depth)
	}
	copied := reflect.New(v.Type())
	copied.Elem().Set(v)
	return appendDynamic(data, copied, depth)
}

// append encodes the p.typ at an address.
func (p *plan) append(data []byte, value unsafe.Pointer, depth int) ([]byte, error) {
	if p.delegated {
		return appendDelegated(data, p.at(value))
	}
	switch p.kind {
	case reflect.Bool:
		if *(*bool)(value) {
			return append(data, msgpcode.True), nil
		}
		return append(data, msgpcode.False), nil
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		unused := 64 - 8*p.size
		return appendInt(data, int64(loadInteger(value, p.size))<<unused>>unused), nil
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return appendUint(data, loadInteger(value, p.size)), nil
	case reflect.Float32:
		return binary.BigEndian.AppendUint32(append(data, msgpcode.Float), math.Float32bits(*(*float32)(value))), nil
	case reflect.Float64:
		return binary.BigEndian.AppendUint64(append(data, msgpcode.Double), math.Float64bits(*(*float64)(value))), nil
	case reflect.String:
		return appendString(data, *(*string)(value)), nil
	case reflect.Interface:
		return appendDynamic(data, p.at(value).Elem(), depth)
	case reflect.Pointer:
		if target := *(*unsafe.Pointer)(value); target != nil {
			return p.element.append(data, target, depth)
		}
		return append(data, msgpcode.Nil), nil
	case reflect.Struct:
		return p.appendStruct(data, value, depth)
	case reflect.Array:
		return p.appendList(data, value, p.typ.Len(), depth)
	case reflect.Slice:
		if first, length := sliceAt(value); first != nil {
			return p.appendList(data, first, length, depth)
		}
		return append(data, msgpcode.Nil), nil
	case reflect.Map:
		return p.appendMap(data, p.at(value), depth)
	}
	return nil, fmt.Errorf("%s has no encoding", p.typ)
}

func loadInteger(value unsafe.Pointer, size uintptr) uint64 {
	switch size {
	case 1:
		return uint64(*(*uint8)(value))
	case 2:
		return uint64(*(*uint16)(value))
	case 4:
		return uint64(*(*uint32)(value))
	}
	return *(*uint64)(value)
}

// sliceAt reads a slice of any type, since all have one layout.
func sliceAt(value unsafe.Pointer) (first unsafe.Pointer, length int) {
	list := *(*[]struct{})(value)
	return unsafe.Pointer(unsafe.SliceData(list)), len(list)
}

func (p *plan) appendStruct(data []byte, value unsafe.Pointer, depth int) (_ []byte, err error) {
	if p.fault != nil {
		return nil, fmt.Errorf("%s: %w", p.typ, p.fault)
	}
	if depth == maxDepth {
		return nil, errTooDeep
	}
	start, count := len(data), 0
	data = append(data, 0)
	for index := range p.fields {
		f := &p.fields[index]
		inner := unsafe.Add(value, f.offset)
		if f.plan.isEmpty(inner) {
			continue
		}
		if data, err = f.plan.append(appendString(data, f.name), inner, depth+1); err != nil {
			return nil, err
		}
		count++
	}
	if count < 16 {
		appendMapLength(data[:start], count)
		return data, nil
	}
	return slices.Replace(data, start, start+1, appendMapLength(nil, count)...), nil
}

func (p *plan) isEmpty(value unsafe.Pointer) bool {
	switch p.kind {
	case reflect.Bool, reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64,
		reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return loadInteger(value, p.size) == 0
	case reflect.String:
		return *(*string)(value) == ""
	case reflect.Pointer:
		return *(*unsafe.Pointer)(value) == nil
	case reflect.Slice:
		_, length := sliceAt(value)
		return length == 0
	case reflect.Map:
		return p.at(value).Len() == 0
	case reflect.Struct:
		for index := range p.fields {
			if f := &p.fields[index]; !f.plan.isEmpty(unsafe.Add(value, f.offset)) {
				return false
			}
		}
		if p.size <= uintptr(len(zeros)) && bytes.Equal(unsafe.Slice((*byte)(value), p.size), zeros[:p.size]) {
			return true
		}
	}
	return p.at(value).IsZero()
}

var zeros [256]byte

func (p *plan) appendList(data []byte, first unsafe.Pointer, length, depth int) (_ []byte, err error) {
	if p.element.kind == reflect.Uint8 {
		return appendBytes(data, unsafe.Slice((*byte)(first), length)), nil
	}
	if err := checkContainer(length, depth); err != nil {
		return nil, err
	}
	data = appendArrayLength(data, length)
	for index := range uintptr(length) {
		if data, err = p.element.append(data, unsafe.Add(first, index*p.element.size), depth+1); err != nil {
			return nil, err
		}
	}
	return data, nil
}

// appendMap sorts entries by their encoding, so that a map can be hashed.
func (p *plan) appendMap(data []byte, v reflect.Value, depth int) (_ []byte, err error) {
	if v.IsNil() {
		return append(data, msgpcode.Nil), nil
	}
	if err := checkContainer(v.Len(), depth); err != nil {
		return nil, err
	}
	keyPlan := planFor(v.Type().Key())
	key, element := reflect.New(keyPlan.typ), reflect.New(p.element.typ)
	entries := make([][]byte, 0, v.Len())
	var unsorted []byte
	for cursor := v.MapRange(); cursor.Next(); {
		start := len(unsorted)
		key.Elem().SetIterKey(cursor)
		element.Elem().SetIterValue(cursor)
		if unsorted, err = keyPlan.append(unsorted, key.UnsafePointer(), depth+1); err != nil {
			return nil, err
		}
		if unsorted, err = p.element.append(unsorted, element.UnsafePointer(), depth+1); err != nil {
			return nil, err
		}
		entries = append(entries, unsorted[start:])
	}
	slices.SortFunc(entries, bytes.Compare)
	data = appendMapLength(data, len(entries))
	for _, entry := range entries {
		data = append(data, entry...)
	}
	return data, nil
}

// checkContainer refuses to write what Unmarshal would refuse to read.
func checkContainer(length, depth int) error {
	if depth == maxDepth {
		return errTooDeep
	}
	if length > maxEntries {
		return errTooMany
	}
	return nil
}

func appendDelegated(data []byte, v reflect.Value) ([]byte, error) {
	encoder := msgpack.GetEncoder()
	defer msgpack.PutEncoder(encoder)
	sink := bytes.NewBuffer(data)
	encoder.Reset(sink)
	encoder.UseCompactInts(true)
	err := encoder.EncodeValue(v)
	return sink.Bytes(), err
}
