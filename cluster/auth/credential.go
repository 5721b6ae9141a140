package auth

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
)

var (
	// ErrUntrusted means that a certificate is missing or was not issued by this cluster.
	ErrUntrusted = errors.New("not a credential of this cluster")
	// ErrWrongPeer means that a member of the cluster answered, but not the one that was wanted.
	ErrWrongPeer = errors.New("wrong peer")
)

// Credential proves one Identity, and recognises the others of its cluster.
type Credential struct {
	// keys are those that it began with. The authority and the gossip key in them never change.
	keys     *keySet
	identity Identity
	// path is the file that it was loaded from, if any.
	path string
	live *live
}

// live is the part of a Credential that changes.
type live struct {
	updating sync.Mutex
	holding  atomic.Pointer[holding]
}

type holding struct {
	keys     *keySet
	grant    Grant
	monitors []string
}

func (h *holding) encode() []byte {
	stored := h.keys.stored()
	stored.Monitors = h.monitors
	return stored.wrap(credentialLabel)
}

func newCredential(keys *keySet, monitors ...string) (*Credential, error) {
	grant, err := verifyUnder(keys.authority, keys.certificate)
	if err != nil {
		return nil, err
	}
	if grant.Role.daemon() && keys.gossip == nil {
		return nil, fmt.Errorf("the credential of %s lacks the gossip key", grant.Identity)
	}
	c := &Credential{keys: keys, identity: grant.Identity, live: new(live)}
	c.live.holding.Store(&holding{keys, grant, monitors})
	return c, nil
}

func (c *Credential) now() *holding { return c.live.holding.Load() }

// Grant returns what the newest certificate says.
func (c *Credential) Grant() Grant { return c.now().grant }

// Identity returns who the credential was issued to.
func (c *Credential) Identity() Identity { return c.identity }

// GossipKey returns the key that encrypts gossip, or nil unless the holder is a monitor or an OSD.
func (c *Credential) GossipKey() []byte { return bytes.Clone(c.keys.gossip) }

func (c *Credential) String() string { return "credential of " + c.identity.String() }

// Encode returns the contents of the credential's file, secret keys included.
func (c *Credential) Encode() []byte { return c.now().encode() }

// Save writes the credential to a file that only its owner can read, atomically and durably.
func (c *Credential) Save(path string) error { return writeSecret(path, c.Encode()) }

// ParseCredential is the inverse of Encode.
func ParseCredential(data []byte) (*Credential, error) {
	keys, monitors, err := parseKeySet(data, credentialLabel)
	if err != nil {
		return nil, err
	}
	return newCredential(keys, monitors...)
}

// LoadCredential reads a file that Save wrote. Renewals are written back to it.
func LoadCredential(path string) (*Credential, error) {
	c, err := load(path, ParseCredential)
	if err != nil {
		return nil, err
	}
	c.path, err = filepath.Abs(path)
	return c, err
}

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

func (c *Credential) certificate() tls.Certificate {
	own := c.now().keys
	return tls.Certificate{Certificate: [][]byte{own.certificate.Raw}, PrivateKey: own.private, Leaf: own.certificate}
}

func (c *Credential) config(admit func(Identity) error) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{c.certificate()},
		SessionTicketsDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return fmt.Errorf("%w: the peer sent no certificate", ErrUntrusted)
			}
			peer, err := c.verify(state.PeerCertificates[0])
			if err != nil {
				return err
			}
			return admit(peer.Identity)
		},
	}
}

func (c *Credential) verify(certificate *x509.Certificate) (Grant, error) {
	return verifyUnder(c.keys.authority, certificate)
}

func verifyUnder(authority, certificate *x509.Certificate) (Grant, error) {
	cluster := clusterOf(authority)
	if claimed := clusterOf(certificate); claimed != cluster {
		return Grant{}, fmt.Errorf("%w: it is for cluster %.140q, and this is %q", ErrUntrusted, claimed, cluster)
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	// Judging a certificate at its own start keeps the local clock out of it.
	if _, err := certificate.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: certificate.NotBefore}); err != nil {
		return Grant{}, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	grant, err := grantOf(certificate)
	if err != nil {
		return Grant{}, fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return grant, nil
}

// PeerGrant returns what the other end's certificate says, once a connection has completed its handshake under
// ServerConfig or ClientConfig.
func PeerGrant(state tls.ConnectionState) (Grant, error) {
	if !state.HandshakeComplete || len(state.PeerCertificates) == 0 {
		return Grant{}, fmt.Errorf("%w: the peer has proved no identity", ErrUntrusted)
	}
	return grantOf(state.PeerCertificates[0])
}
