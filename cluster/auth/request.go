package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"shoal/cluster/codec"
)

// Request is a private key that waits for its certificate. Only its public half goes to the authority.
type Request struct{ keys *keySet }

// NewRequest makes a key.
func NewRequest() *Request {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // It never fails.
	return requestFor(seed)
}

func requestFor(seed []byte) *Request {
	return &Request{&keySet{secrets: &secrets{private: ed25519.NewKeyFromSeed(seed)}}}
}

// ResumeRequest returns the key in a file, which it first makes if need be.
func ResumeRequest(path string) (*Request, error) {
	request, err := load(path, func(data []byte) (*Request, error) {
		stored, err := unwrap(data, requestLabel)
		if err != nil {
			return nil, err
		}
		return requestFor(stored.Seed), nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		request = NewRequest()
		err = writeSecret(path, storedKeys{Seed: request.keys.private.Seed()}.wrap(requestLabel))
	}
	return request, err
}

// Request returns a request for another certificate for the key that the credential has.
func (c *Credential) Request() *Request { return requestFor(c.now().keys.private.Seed()) }

// Public returns what Authority.Sign needs.
func (r *Request) Public() []byte { return r.keys.private.Public().(ed25519.PublicKey) }

// Complete makes a credential of the key and what Authority.Sign returned for it.
func (r *Request) Complete(signed []byte) (*Credential, error) {
	var stored storedKeys
	// The decoder's own error is dropped because it might quote the gossip key.
	if codec.Unmarshal(signed, &stored) != nil {
		return nil, errors.New("the authority's answer is unreadable")
	}
	stored.Seed = r.keys.private.Seed()
	keys, err := stored.parse()
	if err != nil {
		return nil, err
	}
	return newCredential(keys)
}

// Renew replaces the credential's key and certificate with a newer pair of the same holder. New connections
// use them at once. If the credential came from a file, so does the file; should that fail, the error says
// so, and the renewal lasts only as long as the process.
func (c *Credential) Renew(newer *Credential) error {
	next := *newer.now()
	if _, err := c.verify(next.keys.certificate); err != nil {
		return err
	}
	if next.grant.ID != c.Grant().ID || next.grant.Identity != c.identity {
		return fmt.Errorf("a certificate of %s cannot renew that of %s", next.grant.Identity, c.identity)
	}
	return c.update(func(held *holding) { held.keys, held.grant = next.keys, next.grant })
}

// Monitors returns the addresses that are kept with the credential, if any are.
func (c *Credential) Monitors() []string { return c.now().monitors }

// SetMonitors keeps addresses with the credential, and in the file that it came from, so that the file alone
// is enough to reach the cluster.
func (c *Credential) SetMonitors(addresses []string) error {
	return c.update(func(held *holding) { held.monitors = addresses })
}

func (c *Credential) update(change func(*holding)) error {
	c.live.updating.Lock()
	defer c.live.updating.Unlock()
	held := *c.now()
	change(&held)
	c.live.holding.Store(&held)
	if c.path == "" {
		return nil
	}
	path, err := filepath.EvalSymlinks(c.path)
	if err != nil {
		return err
	}
	// The file may have been given to another credential since it was read, or another process may have renewed it.
	found, err := LoadCredential(path)
	if err != nil {
		return err
	}
	stored, written := found.now(), held
	if stored.grant.ID != held.grant.ID || found.identity != c.identity {
		return fmt.Errorf("%q now holds another credential", path)
	}
	if stored.grant.Day > held.grant.Day {
		written.keys = stored.keys
	}
	if info, err := os.Stat(path); err != nil || !ownedByUs(info) {
		return errors.Join(fmt.Errorf("%q is left to its owner to rewrite", path), err)
	}
	return writeSecret(path, written.encode())
}
