// Package auth issues and checks the credentials that every connection needs.
//
// A cluster has one Authority, which signs a certificate for each Identity. Peers are verified by that
// signature and by identity, never by address or by the time of day. Keys appear in no error and no
// formatted value. A credential changes only by renewal. Everything here is safe for concurrent use.
package auth

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Role is the kind of party that holds a credential. The zero Role is invalid.
type Role uint8

// The roles. Monitors and OSDs are daemons.
const (
	Monitor Role = iota + 1
	OSD
	Admin
	Client
)

var roleNames = []string{Monitor: "monitor", OSD: "osd", Admin: "admin", Client: "client"}

func (r Role) valid() bool { return r >= Monitor && r <= Client }

func (r Role) daemon() bool { return r == Monitor || r == OSD }

func (r Role) String() string {
	if !r.valid() {
		return fmt.Sprintf("role(%d)", uint8(r))
	}
	return roleNames[r]
}

// maxNameBytes limits the name of a cluster or of a credential.
const maxNameBytes = 128

// Identity is who a certificate was issued to.
type Identity struct {
	Cluster string
	Role    Role
	Name    string
}

func (id Identity) String() string {
	if id.Name == "" {
		return "any " + id.Role.String()
	}
	return fmt.Sprintf("%s %q", id.Role, id.Name)
}

// matches reports whether id has want's role, and its cluster and name where those are given.
func (id Identity) matches(want Identity) bool {
	return id.Role == want.Role && (want.Name == "" || id.Name == want.Name) &&
		(want.Cluster == "" || id.Cluster == want.Cluster)
}

func (id Identity) check() error {
	if !id.Role.valid() {
		return errors.New("the role is not one that this version knows")
	}
	return errors.Join(checkName("cluster id", id.Cluster), checkName("name", id.Name))
}

func checkName(what, name string) error {
	if name == "" || len(name) > maxNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%s %.140q must be 1 to %d bytes of printable text", what, name, maxNameBytes)
	}
	return nil
}

func (id Identity) subject() pkix.Name {
	return pkix.Name{Organization: []string{id.Cluster}, OrganizationalUnit: []string{id.Role.String()}, CommonName: id.Name}
}

func clusterOf(certificate *x509.Certificate) string {
	return strings.Join(certificate.Subject.Organization, ",")
}

func identityOf(certificate *x509.Certificate) (Identity, error) {
	role := slices.Index(roleNames, strings.Join(certificate.Subject.OrganizationalUnit, ","))
	id := Identity{Cluster: clusterOf(certificate), Role: Role(max(role, 0)), Name: certificate.Subject.CommonName}
	return id, id.check()
}
