package osdmap

import "shoal/cluster/auth"

// Access is the public record of who belongs to the cluster. It holds no secret, is immutable, and travels
// only in the incrementals that change it.
type Access struct {
	// Day counts the days for which the cluster has run. Certificates age by it.
	Day     uint32       `msgpack:"day"`
	Keys    []Key        `msgpack:"keys"`
	Revoked []auth.KeyID `msgpack:"revoked"`
	Tokens  []Token      `msgpack:"tokens"`
	S3Keys  []S3Key      `msgpack:"s3_keys" json:",omitempty"`

	// Seats lacks the monitors that founded the cluster, unless they are leaving.
	Seats []Seat `msgpack:"seats"`
	// Retired are the names of removed monitors, which are never used again.
	Retired    []string   `msgpack:"retired"`
	Recoveries []Recovery `msgpack:"recoveries"`
}

// Key is the record of one credential.
type Key struct {
	ID     auth.KeyID  `msgpack:"id"`
	Name   string      `msgpack:"name"`
	Role   auth.Role   `msgpack:"role"`
	Rights auth.Rights `msgpack:"rights"`
	// Machine says that it founded or joined the cluster. One with the admin role may run daemons.
	Machine bool `msgpack:"machine"`
	// Creator names the credential that made this one, or its token.
	Creator string `msgpack:"creator"`
}

// Token is the record of a join token.
type Token struct {
	// Digest is the hash of its secret.
	Digest string `msgpack:"digest"`
	// Key is what the joiner gets. Its name is empty until then.
	Key       Key        `msgpack:"key"`
	CreatorID auth.KeyID `msgpack:"creator_id"`
	// Created is the leader's wall clock, and Life a duration, both in nanoseconds.
	Created int64 `msgpack:"created"`
	Life    int64 `msgpack:"life"`
	Expired bool  `msgpack:"expired"`
	// Joiner is the public key that used it.
	Joiner string `msgpack:"joiner"`
}

// SeatState says how far a monitor has come in joining or leaving.
type SeatState uint8

// The states of a seat, in the order in which it passes them.
const (
	Joining SeatState = iota + 1
	Voting
	Leaving
)

// Seat is a monitor's place in the quorum.
type Seat struct {
	Name    string     `msgpack:"name"`
	Machine auth.KeyID `msgpack:"machine"`
	State   SeatState  `msgpack:"state"`
}

// Recovery records that one monitor carried on without the others, from an epoch on.
type Recovery struct {
	Epoch    Epoch  `msgpack:"epoch"`
	Survivor string `msgpack:"survivor"`
}
