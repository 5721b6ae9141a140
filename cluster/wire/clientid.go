package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"shoal/cluster/auth"
)

// ClientID is the number by which one client is known for as long as it runs.
type ClientID uint64

// ClientIDOf returns the id of the client that connects with a credential and an instance number. An id gives
// access to the kept results of requests, so it is a hash of both, and nobody can choose another's.
//
// The founding admin's clients are known by their odd instance numbers. Every other id is even.
func ClientIDOf(holder auth.Grant, instance uint64) ClientID {
	if holder.Role == auth.Admin && holder.ID == auth.FirstMachine && instance%2 == 1 {
		return ClientID(instance)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %s", holder.ID, instance, holder.Name))
	return ClientID(binary.BigEndian.Uint64(sum[:]) &^ 1)
}
