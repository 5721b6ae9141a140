package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"time"
)

const gossipKeyBytes = 32

// By their dates certificates are valid at all times: the end is the date that RFC 5280 reserves for "no expiry".
var (
	validFrom  = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)
	validUntil = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
)

// Authority is a cluster's certificate authority. It also holds the gossip key.
type Authority struct{ keys *keySet }

// NewAuthority makes the authority of a new cluster with the given id.
func NewAuthority(cluster string) (*Authority, error) {
	if err := checkName("cluster id", cluster); err != nil {
		return nil, err
	}
	keys := NewRequest().keys
	template := &x509.Certificate{
		Subject:        pkix.Name{Organization: []string{cluster}, CommonName: "Shoal cluster authority"},
		KeyUsage:       x509.KeyUsageCertSign,
		IsCA:           true,
		MaxPathLenZero: true,
	}
	signed, err := certify(template, keys.private.Public(), template, keys.private)
	if err != nil {
		return nil, err
	}
	if keys.certificate, err = x509.ParseCertificate(signed); err != nil {
		return nil, fmt.Errorf("read a new certificate: %w", err)
	}
	keys.authority = keys.certificate
	keys.gossip = make([]byte, gossipKeyBytes)
	_, _ = rand.Read(keys.gossip) // It never fails.
	return &Authority{keys}, nil
}

// Cluster returns the cluster's id.
func (a *Authority) Cluster() string { return clusterOf(a.keys.certificate) }

// Issue makes a credential of the FirstMachine with a fresh key. id.Cluster may be left empty.
func (a *Authority) Issue(id Identity) (*Credential, error) {
	request := NewRequest()
	signed, err := a.Sign(Grant{Identity: id, ID: FirstMachine, Founding: true}, request.Public())
	if err != nil {
		return nil, err
	}
	return request.Complete(signed)
}

// Sign certifies a Request's public key, and returns what completes it. For a daemon that includes the
// gossip key. grant.Cluster may be left empty.
func (a *Authority) Sign(grant Grant, public []byte) ([]byte, error) {
	if grant.Cluster == "" {
		grant.Cluster = a.Cluster()
	}
	if grant.Cluster != a.Cluster() {
		return nil, fmt.Errorf("cluster %q cannot issue a credential for cluster %q", a.Cluster(), grant.Cluster)
	}
	if err := errors.Join(grant.check(), CheckPublic(public)); err != nil {
		return nil, fmt.Errorf("issue a credential: %w", err)
	}
	signed, err := certify(&x509.Certificate{
		Subject:     grant.subject(),
		URIs:        grant.uris(),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}, ed25519.PublicKey(public), a.keys.certificate, a.keys.private)
	if err != nil {
		return nil, err
	}
	answer := storedKeys{Authority: a.keys.certificate.Raw, Certificate: signed}
	if grant.Role.daemon() {
		answer.Gossip = a.keys.gossip
	}
	return mustMarshal(answer), nil
}

// CheckPublic says why Sign would refuse a public key.
func CheckPublic(public []byte) error {
	if len(public) != ed25519.PublicKeySize {
		return fmt.Errorf("a public key has %d bytes, not %d", ed25519.PublicKeySize, len(public))
	}
	return nil
}

// Signed reports whether a credential comes from this authority.
func (a *Authority) Signed(c *Credential) bool { return a.keys.certificate.Equal(c.keys.authority) }

// certify signs a certificate, with a random serial number.
func certify(template *x509.Certificate, public any, issuer *x509.Certificate, key ed25519.PrivateKey) ([]byte, error) {
	template.NotBefore, template.NotAfter, template.BasicConstraintsValid = validFrom, validUntil, true
	signed, err := x509.CreateCertificate(rand.Reader, template, issuer, public, key)
	if err != nil {
		return nil, fmt.Errorf("sign a certificate: %w", err)
	}
	return signed, nil
}

// Encode returns the contents of the authority's file, secret keys included.
func (a *Authority) Encode() []byte { return a.keys.stored().wrap(authorityLabel) }

// Save writes the authority to a file that only its owner can read, atomically and durably.
func (a *Authority) Save(path string) error { return writeSecret(path, a.Encode()) }

// ParseAuthority is the inverse of Encode.
func ParseAuthority(data []byte) (*Authority, error) {
	keys, _, err := parseKeySet(data, authorityLabel)
	if err != nil {
		return nil, err
	}
	if !keys.certificate.Equal(keys.authority) || keys.gossip == nil {
		return nil, errors.New("the authority is incomplete")
	}
	return &Authority{keys}, nil
}

// LoadAuthority reads a file that Save wrote.
func LoadAuthority(path string) (*Authority, error) { return load(path, ParseAuthority) }

func (a *Authority) String() string { return fmt.Sprintf("authority of cluster %q", a.Cluster()) }
