package auth

import (
	"crypto/x509"
	"encoding/pem"
)

// PEM returns the credential as other programs' TLS libraries read it. The key is secret.
func (c *Credential) PEM() (authority, certificate, key []byte, err error) {
	own := c.now().keys
	private, err := x509.MarshalPKCS8PrivateKey(own.private)
	if err != nil {
		return nil, nil, nil, err
	}
	block := func(kind string, body []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: body}) }
	return block("CERTIFICATE", own.authority.Raw), block("CERTIFICATE", own.certificate.Raw), block("PRIVATE KEY", private), nil
}
