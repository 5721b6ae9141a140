package crush

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Parse reads a map in Ceph's text format. Tunables that the text omits have
// their legacy values, as in crushtool. Any error is a *ParseError.
func Parse(text []byte) (*Map, error) {
	if len(text) > MaxTextBytes {
		line := 1 + bytes.Count(text[:MaxTextBytes], []byte("\n"))
		return nil, &ParseError{line, fmt.Sprintf("the map is over the limit of %d bytes", MaxTextBytes)}
	}
	p := parser{
		scanner: newScanner(decode(text)),
		m:       newEmpty(),
		typeIDs: map[string]int32{},
		items:   map[string]int32{},
		usedIDs: map[int32]bool{},
	}
	if strings.Contains(p.next, "\x00") {
		p.fail("this is not UTF-8 text; decompile a binary map with `crushtool -d`, or save the file as UTF-8")
	}
	for p.next != "" {
		p.declaration()
	}
	if len(p.declared) == 0 && len(p.m.devices) == 0 {
		p.fail("the map has no devices and no buckets")
	}
	if p.err != nil {
		return nil, p.err
	}
	p.numberBuckets()
	if err := p.m.build(); err != nil {
		err.Line = cmp.Or(err.Line, p.line)
		return nil, err
	}
	return p.m, nil
}

func newEmpty() *Map {
	m := &Map{types: map[int32]string{}, devices: map[int32]Device{}, buckets: map[int32]*bucket{}, rules: map[int]rule{}}
	for i, t := range tunableTable {
		m.tunables[i] = t.legacy
	}
	return m
}

// parser reads declarations into m. A bucket with no id gets one that no bucket
// claims, even a later one. So until numberBuckets, references to the bucket
// declared[i] are written as ^i.
type parser struct {
	scanner
	m         *Map
	typeIDs   map[string]int32
	items     map[string]int32
	usedIDs   map[int32]bool
	declared  []*bucket
	itemCount int
}

func (p *parser) declaration() {
	word := p.word("a declaration")
	typeID, isType := p.typeIDs[word]
	switch {
	case word == "tunable":
		p.tunable()
	case word == "device":
		p.device()
	case word == "type":
		p.bucketType()
	case word == "rule":
		p.rule()
	case word == "choose_args":
		p.fail("choose_args (weight sets) are not supported")
	case isType:
		p.bucket(typeID)
	default:
		p.fail("expected tunable, device, type, rule or a declared bucket type, found %q", word)
	}
}

func (p *parser) tunable() {
	name := p.word("the name of a tunable")
	for i, t := range tunableTable {
		if t.name == name {
			p.m.tunables[i] = p.integer(name, 0, t.limit)
			return
		}
	}
	p.fail("tunable %q is not supported", name)
}

func (p *parser) device() {
	device := Device{ID: int32(p.integer("a device id", 0, maxDeviceID))}
	if other, taken := p.m.devices[device.ID]; taken {
		p.fail("device id %d is already used by %q", device.ID, other.Name)
	}
	device.Name = p.newItemName("a device name")
	if p.accept("class") {
		device.Class = p.class()
	}
	p.m.devices[device.ID], p.items[device.Name] = device, device.ID
}

func (p *parser) newItemName(what string) string {
	name := p.name(what)
	if _, taken := p.items[name]; taken {
		p.fail("the name %q is already used by a device or bucket", name)
	}
	return name
}

func (p *parser) knownItem() (string, int32) {
	name := p.name("a device or bucket name")
	item, ok := p.items[name]
	if !ok {
		p.fail("no device or bucket named %q is declared above this line", name)
	}
	return name, item
}

// class reads the name of a class, which declares it.
func (p *parser) class() string {
	class := p.name("a class name")
	if p.m.addClass(class); len(p.m.classes) > maxClasses {
		p.fail("class %q is over the limit of %d device classes", class, maxClasses)
	}
	return class
}

func (m *Map) addClass(class string) {
	if class != "" && !slices.Contains(m.classes, class) {
		m.classes = append(m.classes, class)
	}
}

func (p *parser) bucketType() {
	id := int32(p.integer("a type id", 0, maxTypeID))
	if other, taken := p.m.types[id]; taken {
		p.fail("type id %d is already used by %q", id, other)
	}
	name := p.name("a type name")
	if _, taken := p.typeIDs[name]; taken {
		p.fail("type %q is declared twice", name)
	}
	p.m.types[id], p.typeIDs[name] = name, id
}

// numberBuckets gives ids to the buckets that have none, and resolves references.
func (p *parser) numberBuckets() {
	free := idSource{used: p.usedIDs}
	resolve := func(item *int32) {
		if *item < 0 {
			*item = p.declared[^*item].id
		}
	}
	for _, b := range p.declared {
		if b.id == 0 {
			b.id = free.next()
		}
		for i := range b.items {
			resolve(&b.items[i])
		}
		p.m.buckets[b.id] = b
	}
	for _, r := range p.m.rules {
		for i := range r.steps {
			resolve(&r.steps[i].item)
		}
	}
}
