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

// Certificates are valid at all times; the end is the date that RFC 5280 reserves for "no expiry".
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
	keys, err := certify(&x509.Certificate{
		Subject:        pkix.Name{Organization: []string{cluster}, CommonName: "Shoal cluster authority"},
		KeyUsage:       x509.KeyUsageCertSign,
		IsCA:           true,
		MaxPathLenZero: true,
	}, nil)
	if err != nil {
		return nil, err
	}
	keys.gossip = make([]byte, gossipKeyBytes)
	_, _ = rand.Read(keys.gossip) // It never fails.
	return &Authority{keys}, nil
}

// Cluster returns the cluster's id.
func (a *Authority) Cluster() string { return clusterOf(a.keys.certificate) }

// Issue makes a credential with a fresh key and a random serial number. id.Cluster may be left empty.
func (a *Authority) Issue(id Identity) (*Credential, error) {
	if id.Cluster == "" {
		id.Cluster = a.Cluster()
	}
	if id.Cluster != a.Cluster() {
		return nil, fmt.Errorf("cluster %q cannot issue a credential for cluster %q", a.Cluster(), id.Cluster)
	}
	if err := id.check(); err != nil {
		return nil, fmt.Errorf("issue a credential: %w", err)
	}
	keys, err := certify(&x509.Certificate{
		Subject:     id.subject(),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
	}, a.keys)
	if err != nil {
		return nil, err
	}
	if id.Role.daemon() {
		keys.gossip = a.keys.gossip
	}
	return newCredential(keys)
}

// certify makes a key and its certificate, which is self-signed if there is no signer.
func certify(template *x509.Certificate, signer *keySet) (*keySet, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, fmt.Errorf("make a key: %w", err)
	}
	template.NotBefore, template.NotAfter, template.BasicConstraintsValid = validFrom, validUntil, true
	keys := &keySet{certificate: template, secrets: &secrets{private: private}}
	if signer == nil {
		signer = keys
	}
	signed, err := x509.CreateCertificate(rand.Reader, template, signer.certificate, public, signer.private)
	if err != nil {
		return nil, fmt.Errorf("sign a certificate: %w", err)
	}
	if keys.certificate, err = x509.ParseCertificate(signed); err != nil {
		return nil, fmt.Errorf("read a new certificate: %w", err)
	}
	keys.authority = signer.certificate
	return keys, nil
}

// Encode returns the contents of the authority's file, secret keys included.
func (a *Authority) Encode() []byte { return a.keys.encode(authorityLabel) }

// Save writes the authority to a file that only its owner can read, atomically and durably.
func (a *Authority) Save(path string) error { return writeSecret(path, a.Encode()) }

// ParseAuthority is the inverse of Encode.
func ParseAuthority(data []byte) (*Authority, error) {
	keys, err := parseKeySet(data, authorityLabel)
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
