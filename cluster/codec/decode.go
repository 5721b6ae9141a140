package codec

import (
	"bytes"
	"fmt"
	"reflect"
	"sync"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// What the encoder writes for numbers, strings, structs, slices and pointers is read here, several times as fast as
// the library does it. Any other value goes to the library, which so decides what else is accepted. The data has
// passed validate, so no length reaches past its end.

// Bounded is a slice whose length is checked before room is made for it.
type Bounded interface {
	// CheckLength is called on a nil slice.
	CheckLength(length int) error
}

// decode reads one value into the memory of a p.typ, and returns what follows it.
func (p *plan) decode(data []byte, into unsafe.Pointer) (rest []byte, err error) {
	if p.decodesItself {
		return p.decodeByLibrary(data, into)
	}
	switch code := data[0]; p.kind {
	case reflect.Bool:
		if code == msgpcode.True || code == msgpcode.False {
			*(*bool)(into) = code == msgpcode.True
			return data[1:], nil
		}
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64,
		reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		if n, rest, is := cutInteger(data); is {
			storeInteger(into, p.size, n)
			return rest, nil
		}
	case reflect.String:
		if msgpcode.IsString(code) {
			length, rest := cutLength(data)
			*(*string)(into) = string(rest[:length])
			return rest[length:], nil
		}
	case reflect.Pointer:
		if code != msgpcode.Nil {
			target := (*unsafe.Pointer)(into)
			if *target == nil {
				*target = reflect.New(p.element.typ).UnsafePointer()
			}
			return p.element.decode(data, *target)
		}
	case reflect.Struct:
		if layouts[code].valuesPerEntry == 2 && p.fault == nil {
			return p.decodeStruct(data, into)
		}
	case reflect.Slice:
		switch isBytes := p.element.kind == reflect.Uint8; {
		case isBytes && msgpcode.IsBin(code):
			length, rest := cutLength(data)
			*(*[]byte)(into) = append([]byte{}, rest[:length]...)
			return rest[length:], nil
		case !isBytes && layouts[code].valuesPerEntry == 1:
			return p.decodeSlice(data, into)
		}
	}
	return p.decodeByLibrary(data, into)
}

func (p *plan) decodeStruct(data []byte, into unsafe.Pointer) (rest []byte, err error) {
	count, rest := cutLength(data)
	next := 0
	for range count {
		if !msgpcode.IsString(rest[0]) {
			return p.decodeByLibrary(data, into)
		}
		length, name := cutLength(rest)
		if at := p.fieldNamed(name[:length], next); at >= 0 {
			f := &p.fields[at]
			rest, err = f.plan.decode(name[length:], unsafe.Add(into, f.offset))
			next = at + 1
		} else {
			rest, err = skipValues(name[length:], 1, 0)
		}
		if err != nil {
			return nil, err
		}
	}
	return rest, nil
}

// fieldNamed starts its search at a field, since they mostly come in order. It returns -1 if there is none.
func (p *plan) fieldNamed(name []byte, at int) int {
	for range p.fields {
		if at == len(p.fields) {
			at = 0
		}
		if p.fields[at].name == string(name) {
			return at
		}
		at++
	}
	return -1
}

func (p *plan) decodeSlice(data []byte, into unsafe.Pointer) (rest []byte, err error) {
	count, rest := cutLength(data)
	if p.bound != nil {
		if err := p.bound.CheckLength(count); err != nil {
			return nil, err
		}
	}
	list := p.at(into)
	list.SetZero()
	list.Grow(max(count, 1))
	list.SetLen(count)
	first := list.UnsafePointer()
	for index := range uintptr(count) {
		if rest, err = p.element.decode(rest, unsafe.Add(first, index*p.element.size)); err != nil {
			return nil, err
		}
	}
	return rest, nil
}

// cutLength takes the start off a string, an array or a map.
func cutLength(data []byte) (length int, rest []byte) {
	form := layouts[data[0]]
	for _, digit := range data[1 : 1+form.lengthBytes] {
		length = length<<8 | int(digit)
	}
	return length + int(form.length), data[1+form.lengthBytes:]
}

func cutInteger(data []byte) (n uint64, rest []byte, is bool) {
	code := data[0]
	if msgpcode.IsFixedNum(code) {
		return uint64(int8(code)), data[1:], true
	}
	if code < msgpcode.Uint8 || code > msgpcode.Int64 {
		return 0, nil, false
	}
	if code >= msgpcode.Int8 && int8(data[1]) < 0 {
		n = ^n
	}
	end := 1 + layouts[code].length
	for _, digit := range data[1:end] {
		n = n<<8 | uint64(digit)
	}
	return n, data[end:], true
}

func storeInteger(into unsafe.Pointer, size uintptr, n uint64) {
	switch size {
	case 1:
		*(*uint8)(into) = uint8(n)
	case 2:
		*(*uint16)(into) = uint16(n)
	case 4:
		*(*uint32)(into) = uint32(n)
	default:
		*(*uint64)(into) = n
	}
}

func (p *plan) decodeByLibrary(data []byte, into unsafe.Pointer) (rest []byte, err error) {
	if rest, err = skipValues(data, 1, 0); err != nil {
		return nil, err
	}
	return rest, withLibrary(data[:len(data)-len(rest)], func(d *msgpack.Decoder) error { return d.DecodeValue(p.at(into)) })
}

type decoder struct {
	source bytes.Reader
	values *msgpack.Decoder
}

var decoders = sync.Pool{New: func() any { return &decoder{values: msgpack.NewDecoder(nil)} }}

func withLibrary(data []byte, decode func(*msgpack.Decoder) error) (err error) {
	defer func() {
		// The library panics on some well-formed input, such as an array used as a map key.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("value does not fit its type: %v", cause)
		}
	}()
	d := decoders.Get().(*decoder)
	d.source.Reset(data)
	d.values.Reset(&d.source)
	err = decode(d.values)
	if len(data) <= maxScratch {
		d.source.Reset(nil)
		decoders.Put(d)
	}
	return err
}
