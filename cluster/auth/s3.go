package auth

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
)

// NewS3AccessKey returns the public half of a new S3 key. It has the 20 characters that clients expect.
func NewS3AccessKey() string { return "SH" + rand.Text()[:18] }

// S3Secret returns the secret that goes with an access key. Every monitor can derive it, so it is stored nowhere.
func (a *Authority) S3Secret(accessKey string) string {
	secret, err := hkdf.Key(sha256.New, a.keys.private.Seed(), nil, "shoal s3 secret "+accessKey, 25)
	if err != nil {
		panic(err) // Only a length that the hash cannot give is refused.
	}
	return base32.StdEncoding.EncodeToString(secret)
}
