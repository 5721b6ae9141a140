package crush

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
)

// Text returns the map in Ceph's text format. It spells out every tunable and
// id, and equal maps give equal bytes.
func (m *Map) Text() []byte { return bytes.Clone(m.text) }

func (m *Map) format() []byte {
	out := new(bytes.Buffer)
	out.WriteString("# begin crush map\n")
	for i, value := range m.tunables {
		fmt.Fprintf(out, "tunable %s %d\n", tunableTable[i].name, value)
	}
	out.WriteString("\n# devices\n")
	for _, device := range m.Devices() {
		fmt.Fprintf(out, "device %d %s%s\n", device.ID, device.Name, classSuffix(device.Class))
	}
	out.WriteString("\n# types\n")
	for _, id := range slices.Sorted(maps.Keys(m.types)) {
		fmt.Fprintf(out, "type %d %s\n", id, m.types[id])
	}
	out.WriteString("\n# buckets\n")
	written := map[int32]bool{}
	for _, id := range m.bucketIDs() {
		m.formatBucket(out, m.buckets[id], written)
	}
	out.WriteString("\n# rules\n")
	for _, id := range slices.Sorted(maps.Keys(m.rules)) {
		m.formatRule(out, id)
	}
	out.WriteString("\n# end crush map\n")
	return out.Bytes()
}

func classSuffix(class string) string {
	if class == "" {
		return ""
	}
	return " class " + class
}

// formatBucket writes a bucket after its children, as names must be declared before use.
func (m *Map) formatBucket(out *bytes.Buffer, b *bucket, written map[int32]bool) {
	if written[b.id] {
		return
	}
	written[b.id] = true
	for _, item := range b.items {
		if item < 0 {
			m.formatBucket(out, m.buckets[item], written)
		}
	}
	fmt.Fprintf(out, "%s %s {\n\tid %d\n", m.types[b.typeID], b.name, b.id)
	for _, class := range m.classes {
		fmt.Fprintf(out, "\tid %d class %s\n", b.shadows[class], class)
	}
	fmt.Fprintf(out, "\t# weight %.3f\n\talg %s\n\thash 0\t# rjenkins1\n", Weight(sum(b.weights)).Float(), b.algorithm)
	for i, item := range b.items {
		if weight := b.weights[i]; weight == weight.spellable() {
			fmt.Fprintf(out, "\titem %s weight %s\n", m.itemName(item), weight)
		} else {
			// Only the sum of a child bucket can be too fine for single precision,
			// and that sum is what an item with no weight gets.
			fmt.Fprintf(out, "\titem %s\t# weight %.3f\n", m.itemName(item), weight.Float())
		}
	}
	out.WriteString("}\n")
}

func (m *Map) formatRule(out *bytes.Buffer, id int) {
	r, kind := m.rules[id], "replicated"
	if r.erasure {
		kind = "erasure"
	}
	// Sizes have no effect, but crushtool before Ceph 17 cannot read a rule without them.
	fmt.Fprintf(out, "rule %s {\n\tid %d\n\ttype %s\n\tmin_size 1\n\tmax_size 255\n", r.name, id, kind)
	for _, s := range r.steps {
		fmt.Fprintf(out, "\tstep %s", operationTable[s.operation].name)
		switch {
		case s.operation == opTake:
			fmt.Fprintf(out, " %s%s", m.itemName(s.item), classSuffix(s.class))
		case s.chooses() && s.indep:
			fmt.Fprintf(out, " indep %d type %s", s.number, m.types[s.typeID])
		case s.chooses():
			fmt.Fprintf(out, " firstn %d type %s", s.number, m.types[s.typeID])
		case s.operation != opEmit:
			fmt.Fprintf(out, " %d", s.number)
		}
		out.WriteByte('\n')
	}
	out.WriteString("}\n")
}
