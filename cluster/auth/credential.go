package auth

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
)

var (
	// ErrUntrusted means that a certificate is missing or was not issued by this cluster.
	ErrUntrusted = errors.New("not a credential of this cluster")
	// ErrWrongPeer means that a member of the cluster answered, but not the one that was wanted.
	ErrWrongPeer = errors.New("wrong peer")
)

// Credential proves one Identity, and recognises the others of its cluster.
type Credential struct {
	keys     *keySet
	identity Identity
	roots    *x509.CertPool
}

func newCredential(keys *keySet) (*Credential, error) {
	c := &Credential{keys: keys, roots: x509.NewCertPool()}
	c.roots.AddCert(keys.authority)
	var err error
	if c.identity, err = c.verify(keys.certificate); err != nil {
		return nil, err
	}
	if c.identity.Role.daemon() && keys.gossip == nil {
		return nil, fmt.Errorf("the credential of %s lacks the gossip key", c.identity)
	}
	return c, nil
}

// Identity returns who the credential was issued to.
func (c *Credential) Identity() Identity { return c.identity }

// GossipKey returns the key that encrypts gossip, or nil unless the holder is a monitor or an OSD.
func (c *Credential) GossipKey() []byte { return bytes.Clone(c.keys.gossip) }

func (c *Credential) String() string { return "credential of " + c.identity.String() }

// Encode returns the contents of the credential's file, secret keys included.
func (c *Credential) Encode() []byte { return c.keys.encode(credentialLabel) }

// Save writes the credential to a file that only its owner can read, atomically and durably.
func (c *Credential) Save(path string) error { return writeSecret(path, c.Encode()) }

// ParseCredential is the inverse of Encode.
func ParseCredential(data []byte) (*Credential, error) {
	keys, err := parseKeySet(data, credentialLabel)
	if err != nil {
		return nil, err
	}
	return newCredential(keys)
}

// LoadCredential reads a file that Save wrote.
func LoadCredential(path string) (*Credential, error) { return load(path, ParseCredential) }

// ServerConfig returns a TLS configuration that admits any credential of the cluster.
func (c *Credential) ServerConfig() *tls.Config {
	config := c.config(func(Identity) error { return nil })
	config.ClientAuth = tls.RequireAnyClientCert
	return config
}

// ClientConfig returns a TLS configuration that accepts only a server of the cluster with want's role and,
// unless it is empty, want's name.
func (c *Credential) ClientConfig(want Identity) *tls.Config {
	config := c.config(func(peer Identity) error {
		if !peer.matches(want) {
			return fmt.Errorf("%w: wanted %s, reached %s", ErrWrongPeer, want, peer)
		}
		return nil
	})
	// This turns off the check by host name and clock. VerifyConnection still runs, and checks the chain.
	config.InsecureSkipVerify = true
	return config
}

func (c *Credential) config(admit func(Identity) error) *tls.Config {
	own := c.keys.certificate
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{own.Raw}, PrivateKey: c.keys.private, Leaf: own}},
		SessionTicketsDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return fmt.Errorf("%w: the peer sent no certificate", ErrUntrusted)
			}
			peer, err := c.verify(state.PeerCertificates[0])
			if err != nil {
				return err
			}
			return admit(peer)
		},
	}
}

func (c *Credential) verify(certificate *x509.Certificate) (Identity, error) {
	cluster := clusterOf(c.keys.authority)
	if claimed := clusterOf(certificate); claimed != cluster {
		return Identity{}, fmt.Errorf("%w: it is for cluster %.140q, and this is %q", ErrUntrusted, claimed, cluster)
	}
	// Judging a certificate at its own start keeps the local clock out of it.
	if _, err := certificate.Verify(x509.VerifyOptions{Roots: c.roots, CurrentTime: certificate.NotBefore}); err != nil {
		return Identity{}, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	id, err := identityOf(certificate)
	if err != nil {
		return Identity{}, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return id, nil
}

// PeerIdentity returns who is at the other end of a connection that has completed its handshake under
// ServerConfig or ClientConfig.
func PeerIdentity(state tls.ConnectionState) (Identity, error) {
	if !state.HandshakeComplete || len(state.PeerCertificates) == 0 {
		return Identity{}, fmt.Errorf("%w: the peer has proved no identity", ErrUntrusted)
	}
	return identityOf(state.PeerCertificates[0])
}
