package auth

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"

	"shoal/cluster/codec"
)

var (
	// ErrRevoked means that a credential was withdrawn, or that its machine, OSD or monitor was removed.
	ErrRevoked = errors.New("the credential has been revoked")
	// ErrExpired means that a certificate went unrenewed for LifeDays.
	ErrExpired = errors.New("the certificate has expired")
)

// A certificate's age is counted in days for which the cluster has run, so no wall clock can end it.
const (
	RenewAfterDays = 30
	LifeDays       = 365
)

// MaxPools limits the pools that one credential names.
const MaxPools = 64

// KeyID names a credential through all its renewals. A machine's daemons share the machine's.
type KeyID uint64

// FirstMachine is the KeyID of all that Authority.Issue makes, which is how a cluster is founded.
const FirstMachine KeyID = 1

// KeyIDOf derives an id from something random, such as a public key.
func KeyIDOf(random []byte) KeyID {
	sum := sha256.Sum256(random)
	return KeyID(binary.BigEndian.Uint64(sum[:]) | 1<<63)
}

func (id KeyID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Rights narrow what a Client may do with objects. The zero value allows all.
type Rights struct {
	ReadOnly bool `msgpack:"read_only"`
	// Pools, unless empty, are the ids of the only pools that may be used.
	Pools []int64 `msgpack:"pools"`
}

// Limited reports whether anything is forbidden.
func (r Rights) Limited() bool { return r.ReadOnly || len(r.Pools) > 0 }

// Grant is all that a certificate says of its holder.
type Grant struct {
	Identity
	Rights
	ID KeyID
	// Day is the cluster's age when the certificate was signed, and Era the number of times that its
	// monitors had been recovered.
	Day, Era uint32
	// Founding marks a certificate from Authority.Issue. It has no Day, and does not expire.
	Founding bool
}

// Expired reports whether the certificate is too old on a day of the cluster's life. A monitor's never is,
// since its holder could sign another.
func (g Grant) Expired(today uint32) bool {
	return !g.Founding && g.Role != Monitor && today >= g.Day+LifeDays
}

// Due reports whether the certificate should be renewed on a day of the cluster's life.
func (g Grant) Due(today uint32) bool { return today >= g.Day+RenewAfterDays }

// Dated returns the grant of a certificate that is signed now.
func (g Grant) Dated(day, era uint32) Grant {
	g.Day, g.Era, g.Founding = day, era, false
	return g
}

func (g Grant) check() error {
	switch {
	case g.ID == 0:
		return errors.New("the credential has no id")
	case g.Founding && (g.ID != FirstMachine || g.Limited()):
		return errors.New("a founding certificate has no terms")
	case g.Limited() && g.Role != Client:
		return fmt.Errorf("only a client's rights can be narrowed, not those of %s", g.Identity)
	case len(g.Pools) > MaxPools:
		return fmt.Errorf("a credential names at most %d pools, not %d", MaxPools, len(g.Pools))
	}
	return g.Identity.check()
}

// What goes beyond the Identity is the certificate's only URI: termsScheme, a colon, and terms in
// MessagePack and base64. A release that adds a restriction changes the scheme, so that this one refuses it.
const termsScheme = "shoal-terms-1"

type terms struct {
	ID     KeyID  `msgpack:"id"`
	Rights Rights `msgpack:"rights"`
	Day    uint32 `msgpack:"day"`
	Era    uint32 `msgpack:"era"`
}

func (g Grant) uris() []*url.URL {
	if g.Founding {
		return nil
	}
	return []*url.URL{{Scheme: termsScheme, Opaque: base64.RawURLEncoding.EncodeToString(mustMarshal(terms{g.ID, g.Rights, g.Day, g.Era}))}}
}

// mustMarshal is for records of numbers, text and bytes, which always encode.
func mustMarshal(record any) []byte {
	encoded, err := codec.Marshal(record)
	if err != nil {
		panic(err)
	}
	return encoded
}

func grantOf(certificate *x509.Certificate) (Grant, error) {
	id, err := identityOf(certificate)
	if err != nil || len(certificate.URIs) == 0 {
		return Grant{Identity: id, ID: FirstMachine, Founding: true}, err
	}
	var read terms
	encoded, err := base64.RawURLEncoding.DecodeString(certificate.URIs[0].Opaque)
	if len(certificate.URIs) > 1 || certificate.URIs[0].Scheme != termsScheme || err != nil || codec.Unmarshal(encoded, &read) != nil {
		return Grant{}, errors.New("its terms are not ones that this version knows: upgrade it")
	}
	grant := Grant{Identity: id, Rights: read.Rights, ID: read.ID, Day: read.Day, Era: read.Era}
	return grant, grant.check()
}
