package auth

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"shoal/cluster/codec"
)

// JoinProtocol is the application protocol that a joiner names in its TLS handshake.
const JoinProtocol = "shoal-join-1"

var laterToken = regexp.MustCompile(`^\s*shoal([1-9]\d{0,8})\.`)

// A token reads tokenPrefix, a storedToken in MessagePack and base64, a dot, and the record's checksum.
const (
	tokenPrefix   = "shoal1."
	maxTokenBytes = 4 << 10
)

type storedToken struct {
	Pin      []byte   `msgpack:"p"`
	Secret   string   `msgpack:"s"`
	Monitors []string `msgpack:"m"`
}

// Token lets one machine join. Its secret is shown only to a monitor that the pinned authority certified.
type Token struct {
	// Monitors are the addresses to try.
	Monitors []string

	pin []byte
	// secret is behind a function, which no verb of package fmt can print.
	secret func() string
}

// NewToken makes a token for the credential's cluster. It works once the monitors have its Digest.
func (c *Credential) NewToken() *Token {
	secret := rand.Text()
	return &Token{pin: fingerprint(c.keys.authority), secret: func() string { return secret }}
}

func fingerprint(authority *x509.Certificate) []byte {
	sum := sha256.Sum256(authority.Raw)
	return sum[:]
}

// Secret returns what the joiner shows to a monitor.
func (t *Token) Secret() string { return t.secret() }

// Digest returns the public name of a token's secret.
func Digest(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

// Text returns the token as it is handed to the joiner, secret included.
func (t *Token) Text() string {
	body := mustMarshal(storedToken{t.pin, t.secret(), t.Monitors})
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(body) + "." + checksum(body)
}

// ParseToken is the inverse of Text. Its errors quote nothing of the text.
func ParseToken(text string) (*Token, error) {
	rest, ok := strings.CutPrefix(strings.TrimSpace(text), tokenPrefix)
	if version := laterToken.FindStringSubmatch(text); !ok && version != nil {
		return nil, fmt.Errorf("the join token was made by a newer Shoal: it has format %s, and this program reads only 1", version[1])
	}
	if !ok || len(rest) > maxTokenBytes {
		return nil, errors.New("that is not a join token: make one with `shoal token create` on a machine of the cluster")
	}
	encoded, sum, _ := strings.Cut(rest, ".")
	body, err := base64.RawURLEncoding.DecodeString(encoded)
	var stored storedToken
	if err != nil || sum != checksum(body) || codec.Unmarshal(body, &stored) != nil || len(stored.Monitors) == 0 {
		return nil, errors.New("the join token is cut short or mistyped: copy all of it again")
	}
	return &Token{Monitors: stored.Monitors, pin: stored.Pin, secret: func() string { return stored.Secret }}, nil
}

// Covers reports whether a credential is of the token's cluster.
func (t *Token) Covers(c *Credential) bool { return bytes.Equal(t.pin, fingerprint(c.keys.authority)) }

// ClientConfig returns a TLS configuration that accepts only a monitor of the token's cluster.
func (t *Token) ClientConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{JoinProtocol},
		// This turns off the check by host name and clock. VerifyConnection still runs, and checks the chain.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			if len(chain) != 2 || !bytes.Equal(fingerprint(chain[1]), t.pin) {
				return fmt.Errorf("%w: what answers is not a monitor of the cluster that made the token", ErrUntrusted)
			}
			peer, err := verifyUnder(chain[1], chain[0])
			if err == nil && peer.Role != Monitor {
				err = fmt.Errorf("%w: wanted a monitor, reached %s", ErrWrongPeer, peer.Identity)
			}
			return err
		},
	}
}

// JoinConfig returns the TLS configuration with which a monitor meets a joiner, who has no certificate.
func (c *Credential) JoinConfig() *tls.Config {
	own := c.certificate()
	own.Certificate = append(own.Certificate, c.keys.authority.Raw)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{JoinProtocol}, Certificates: []tls.Certificate{own}, SessionTicketsDisabled: true,
	}
}
