package wire

import (
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// MaxListedOperations bounds Operations.Oldest.
const MaxListedOperations = 1024

// Operations describes the requests that an OSD has received and not answered.
type Operations struct {
	Count int `msgpack:"count"`
	// Slow counts those that have waited for osdmap.ComplaintTime. They are the first of Oldest.
	Slow int `msgpack:"slow"`
	// Oldest starts with the one that has waited longest.
	Oldest []Operation `msgpack:"oldest"`
}

// Operation is one unanswered request.
type Operation struct {
	// Client is its sender's ID, and Name that of the sender's credential.
	Client uint64        `msgpack:"client"`
	Name   string        `msgpack:"name"`
	ID     uint64        `msgpack:"id"`
	PG     osdmap.PGID   `msgpack:"pg"`
	Object object.Name   `msgpack:"object"`
	Age    time.Duration `msgpack:"age"`
	// Description and WaitsFor are for people.
	Description string `msgpack:"description"`
	WaitsFor    string `msgpack:"waits_for"`
}
