package pglog

import (
	"cmp"
	"slices"

	"shoal/cluster/explain"
	"shoal/cluster/osdmap"
)

// Stamp counts a PG's scrubs of one kind, and describes the last. The count orders stamps, so that a wrong
// clock cannot make one that outlives its successors.
type Stamp struct {
	Count uint64 `msgpack:"c"`
	// Wanted is the count that the operator's commands call for.
	Wanted uint64 `msgpack:"w"`
	// Time is in Unix nanoseconds. Before the first scrub it is when the PG first became active.
	Time     int64 `msgpack:"t"`
	Objects  int64 `msgpack:"o"`
	Repaired int64 `msgpack:"r"`
}

func (s Stamp) merge(other Stamp) Stamp {
	wanted := max(s.Wanted, other.Wanted)
	if cmp.Or(cmp.Compare(other.Count, s.Count), cmp.Compare(other.Time, s.Time)) > 0 {
		s = other
	}
	s.Wanted = wanted
	return s
}

// Damage lists a PG's objects that have wrong copies. The slices are shared, and never changed in place.
type Damage struct {
	// Revision is the primary's epoch and a count of changes. The list with the greater one holds.
	Revision Version   `msgpack:"v"`
	Findings []Finding `msgpack:"f"`
	// Unlisted counts the objects that did not fit, as far as is known.
	Unlisted int `msgpack:"u"`
}

// Finding is what is wrong with one object.
type Finding struct {
	Object ID `msgpack:"o"`
	// Unreadable says that some of its bytes are bad in every copy.
	Unreadable bool `msgpack:"u"`
	// Tied says that the copies at fault are as likely to be right as the others.
	Tied   bool    `msgpack:"t"`
	Faults []Fault `msgpack:"f"`
}

// Fault is what is wrong with one copy; see explain.Fault.
type Fault struct {
	OSD    osdmap.OSDID `msgpack:"o"`
	Kind   string       `msgpack:"k"`
	Detail string       `msgpack:"d"`
}

// Differs reports whether the copy is unlike the others, and not just unreadable in places.
func (f Fault) Differs() bool { return f.Kind != explain.ReadError }

// Blames reports whether an OSD's copy differs from the right one.
func (f *Finding) Blames(osd osdmap.OSDID) bool {
	return slices.ContainsFunc(f.Faults, func(fault Fault) bool { return fault.OSD == osd && fault.Differs() })
}

// Index returns the place of an object's finding, or -1.
func (d *Damage) Index(id ID) int {
	return slices.IndexFunc(d.Findings, func(f Finding) bool { return f.Object == id })
}

// Objects counts the objects that have wrong copies.
func (d *Damage) Objects() int { return len(d.Findings) + d.Unlisted }

// Add records a fault, unless the copy has one of that kind already.
func (f *Finding) Add(fault Fault) {
	if !slices.ContainsFunc(f.Faults, func(known Fault) bool { return known.OSD == fault.OSD && known.Kind == fault.Kind }) {
		f.Faults = append(f.Faults, fault)
	}
}
