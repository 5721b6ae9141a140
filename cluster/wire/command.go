package wire

import "shoal/cluster/object"

// CommandKind says what a Command asks of a PG.
type CommandKind uint8

// The numbers are part of the wire format.
const (
	// ListObjects returns a Listing of the objects of one namespace.
	ListObjects CommandKind = iota + 1
	// Query reports the PG's state, info, peers, past intervals and unfound objects.
	Query
	// RevertUnfound and DeleteUnfound give up on unfound objects, and report {"objects": N}.
	RevertUnfound
	DeleteUnfound
	ForceRecovery
	CancelForceRecovery
	ForceBackfill
	CancelForceBackfill
	// Scrub, DeepScrub and RepairPG queue a scrub, and report the explain.Scrub that counts its kind. It has
	// been done once Count reaches that Wanted.
	Scrub
	DeepScrub
	RepairPG
	// ScrubStatus reports an explain.Scrubs.
	ScrubStatus
)

// Command is a request about a PG as a whole.
type Command struct {
	Kind CommandKind `msgpack:"t"`
	// Namespace and After are for ListObjects. After is the Next of the page before.
	Namespace string       `msgpack:"s"`
	After     *object.Name `msgpack:"a"`
	// From, if set, is the hash at which to begin, or that of After. The command goes to whichever PG holds it.
	From *uint32 `msgpack:"f"`
	// AllNamespaces lists every namespace in place of one.
	AllNamespaces bool `msgpack:"l"`
}

// Listing is one page of a PG's objects, in the order of their hashes.
type Listing struct {
	Names []string `msgpack:"n"`
	// Namespaces holds that of each name, if the command asked for all.
	Namespaces []string `msgpack:"s"`
	// Next is nil on the last page.
	Next *object.Name `msgpack:"x"`
	// Onward is set on the last page, except by OSDs that know nothing of splitting.
	Onward *Onward `msgpack:"o"`
}

// Onward says whether another PG follows, and at which hash.
type Onward struct {
	More bool   `msgpack:"m"`
	From uint32 `msgpack:"f"`
}
