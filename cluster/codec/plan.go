package codec

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
)

// plan is what encoding and decoding need to know of a type, worked out once. Values are reached by their
// addresses, since reflection on each field would cost more than all the rest.
type plan struct {
	typ  reflect.Type
	kind reflect.Kind
	size uintptr
	// delegated types encode themselves, through the library.
	delegated, decodesItself bool
	bound                    Bounded
	element                  *plan
	fields                   []field
	// fault is set for a struct that would lose data.
	fault error
}

type field struct {
	name   string
	offset uintptr
	plan   *plan
}

func (p *plan) at(address unsafe.Pointer) reflect.Value { return reflect.NewAt(p.typ, address).Elem() }

var plans sync.Map

var selfEncoders = []reflect.Type{
	reflect.TypeFor[msgpack.CustomEncoder](),
	reflect.TypeFor[msgpack.Marshaler](),
	reflect.TypeFor[encoding.BinaryMarshaler](),
	reflect.TypeFor[encoding.TextMarshaler](),
}

var selfDecoders = []reflect.Type{
	reflect.TypeFor[msgpack.CustomDecoder](),
	reflect.TypeFor[msgpack.Unmarshaler](),
	reflect.TypeFor[encoding.BinaryUnmarshaler](),
	reflect.TypeFor[encoding.TextUnmarshaler](),
}

func planFor(t reflect.Type) *plan {
	known, ok := plans.Load(t)
	if !ok {
		known, _ = plans.LoadOrStore(t, buildPlan(t, map[reflect.Type]*plan{}))
	}
	return known.(*plan)
}

func buildPlan(t reflect.Type, started map[reflect.Type]*plan) *plan {
	if p := started[t]; p != nil {
		return p
	}
	p := &plan{typ: t, kind: t.Kind(), size: t.Size()}
	p.delegated = t == reflect.TypeFor[error]() || slices.ContainsFunc(selfEncoders, reflect.PointerTo(t).Implements)
	if p.kind == reflect.Slice {
		p.bound, _ = reflect.Zero(t).Interface().(Bounded)
	}
	p.decodesItself = p.delegated || p.bound == nil && slices.ContainsFunc(selfDecoders, reflect.PointerTo(t).Implements)
	started[t] = p
	if p.delegated {
		return p
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		p.element = buildPlan(t.Elem(), started)
	case reflect.Struct:
		for index := range t.NumField() {
			p.addField(t.Field(index), started)
		}
	}
	return p
}

// addField names fields as the library's decoder expects them.
func (p *plan) addField(f reflect.StructField, started map[reflect.Type]*plan) {
	name, options, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
	if f.Name == "_msgpack" && (strings.Contains(options, "as_array") || strings.Contains(options, "asArray")) {
		p.delegated, p.decodesItself = true, true
	}
	if name == "-" || !f.IsExported() && !f.Anonymous {
		return
	}
	inner := buildPlan(f.Type, started)
	embedded := f.Anonymous && f.Type.Kind() == reflect.Struct && !inner.delegated
	if embedded && !strings.Contains(options, "noinline") && !slices.ContainsFunc(inner.fields, p.hasName) {
		// The type is walked again because its own plan is unfinished if the two refer to each other.
		for index := range f.Type.NumField() {
			promoted := f.Type.Field(index)
			promoted.Offset += f.Offset
			p.addField(promoted, started)
		}
		return
	}
	if name == "" {
		name = f.Name
	}
	added := field{name: name, offset: f.Offset, plan: inner}
	if p.hasName(added) {
		p.fault = fmt.Errorf("two fields are named %q", name)
	}
	p.fields = append(p.fields, added)
}

func (p *plan) hasName(other field) bool {
	return slices.ContainsFunc(p.fields, func(f field) bool { return f.name == other.name })
}
