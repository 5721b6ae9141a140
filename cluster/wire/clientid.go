package wire

import (
	"crypto/sha256"
	"encoding/binary"

	"shoal/cluster/auth"
)

// ClientID is the number by which one client is known for as long as it runs.
type ClientID uint64

// ClientIDOf returns the id of the client that connects with a credential and an instance number. An id
// gives access to the kept results of requests, so nobody but an admin gets to choose one: the others' are
// hashes of their credentials' names and their instances. Those are even, and an admin picks an odd one.
func ClientIDOf(holder auth.Identity, instance uint64) ClientID {
	if holder.Role == auth.Admin {
		return ClientID(instance)
	}
	sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(holder.Name), instance))
	return ClientID(binary.BigEndian.Uint64(sum[:]) &^ 1)
}
