package codec

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// The library's encoder is used only for types that encode themselves. Its rule for empty fields loses
// data: it drops a pointer to a value whose IsZero is true, and any struct with only private fields, such
// as netip.Addr. It also allocates for each field, and leaves most maps in random order.

func appendDynamic(data []byte, v reflect.Value, depth int) ([]byte, error) {
	if !v.IsValid() {
		return append(data, msgpcode.Nil), nil
	}
	return planFor(v.Type()).append(data, v, depth)
}

func (p *plan) append(data []byte, v reflect.Value, depth int) ([]byte, error) {
	if p.delegated {
		return appendDelegated(data, v)
	}
	switch v.Kind() {
	case reflect.Bool:
		if v.Bool() {
			return append(data, msgpcode.True), nil
		}
		return append(data, msgpcode.False), nil
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return appendInt(data, v.Int()), nil
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return appendUint(data, v.Uint()), nil
	case reflect.Float32:
		return binary.BigEndian.AppendUint32(append(data, msgpcode.Float), math.Float32bits(float32(v.Float()))), nil
	case reflect.Float64:
		return binary.BigEndian.AppendUint64(append(data, msgpcode.Double), math.Float64bits(v.Float())), nil
	case reflect.String:
		return appendString(data, v.String()), nil
	case reflect.Interface:
		return appendDynamic(data, v.Elem(), depth)
	case reflect.Pointer:
		if v.IsNil() {
			return append(data, msgpcode.Nil), nil
		}
		return p.element.append(data, v.Elem(), depth)
	case reflect.Struct:
		return p.appendStruct(data, v, depth)
	case reflect.Slice, reflect.Array:
		return p.appendList(data, v, depth)
	case reflect.Map:
		return p.appendMap(data, v, depth)
	}
	return nil, fmt.Errorf("%s has no encoding", v.Type())
}

func (p *plan) appendStruct(data []byte, v reflect.Value, depth int) (_ []byte, err error) {
	if p.fault != nil {
		return nil, fmt.Errorf("%s: %w", v.Type(), p.fault)
	}
	if depth == maxDepth {
		return nil, errTooDeep
	}
	start, count := len(data), 0
	data = append(data, 0)
	for index := range p.fields {
		f := &p.fields[index]
		value := v.FieldByIndex(f.index)
		if isEmpty(value) {
			continue
		}
		if data, err = f.plan.append(appendString(data, f.name), value, depth+1); err != nil {
			return nil, err
		}
		count++
	}
	var length [5]byte
	return slices.Replace(data, start, start+1, appendMapLength(length[:0], count)...), nil
}

func isEmpty(v reflect.Value) bool {
	if kind := v.Kind(); kind == reflect.Slice || kind == reflect.Map {
		return v.Len() == 0
	}
	return v.IsZero()
}

func (p *plan) appendList(data []byte, v reflect.Value, depth int) (_ []byte, err error) {
	if v.Kind() == reflect.Slice && v.IsNil() {
		return append(data, msgpcode.Nil), nil
	}
	if v.Type().Elem().Kind() == reflect.Uint8 {
		if v.Kind() == reflect.Array {
			v = addressable(v)
		}
		return appendBytes(data, v.Bytes()), nil
	}
	if err := checkContainer(v, depth); err != nil {
		return nil, err
	}
	data = appendArrayLength(data, v.Len())
	for index := range v.Len() {
		if data, err = p.element.append(data, v.Index(index), depth+1); err != nil {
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
	if err := checkContainer(v, depth); err != nil {
		return nil, err
	}
	key := planFor(v.Type().Key())
	entries := make([][]byte, 0, v.Len())
	var unsorted []byte
	for cursor := v.MapRange(); cursor.Next(); {
		start := len(unsorted)
		if unsorted, err = key.append(unsorted, cursor.Key(), depth+1); err != nil {
			return nil, err
		}
		if unsorted, err = p.element.append(unsorted, cursor.Value(), depth+1); err != nil {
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
func checkContainer(v reflect.Value, depth int) error {
	if depth == maxDepth {
		return errTooDeep
	}
	if v.Len() > maxEntries {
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
	err := encoder.EncodeValue(addressable(v))
	return sink.Bytes(), err
}

func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	copied := reflect.New(v.Type()).Elem()
	copied.Set(v)
	return copied
}
