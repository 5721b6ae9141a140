package auth

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"shoal/cluster/codec"
)

// A key file is one PEM block around a storedKeys in MessagePack:
//
//	-----BEGIN SHOAL CREDENTIAL-----    (or SHOAL AUTHORITY)
//	Checksum: CRC-32 of the body, in hexadecimal
//	Version: 1
const (
	credentialLabel = "SHOAL CREDENTIAL"
	authorityLabel  = "SHOAL AUTHORITY"
	fileVersion     = 1
	maxFileBytes    = 64 << 10
)

type storedKeys struct {
	Authority   []byte `msgpack:"authority"`
	Certificate []byte `msgpack:"certificate"`
	Seed        []byte `msgpack:"seed"`
	Gossip      []byte `msgpack:"gossip"`
}

type keySet struct {
	authority, certificate *x509.Certificate
	*secrets
}

// secrets lie two pointers away from a Credential or an Authority. Package fmt follows one at most, so no
// verb can print them.
type secrets struct {
	private ed25519.PrivateKey
	gossip  []byte
}

func checksum(body []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(body)) }

func (k *keySet) encode(label string) []byte {
	body, err := codec.Marshal(storedKeys{k.authority.Raw, k.certificate.Raw, k.private.Seed(), k.gossip})
	if err != nil {
		panic(err) // Byte strings always encode.
	}
	headers := map[string]string{"Version": strconv.Itoa(fileVersion), "Checksum": checksum(body)}
	return pem.EncodeToMemory(&pem.Block{Type: label, Headers: headers, Bytes: body})
}

func unwrap(data []byte, label string) (stored storedKeys, err error) {
	if len(data) > maxFileBytes {
		return stored, fmt.Errorf("a key file is at most %d bytes", maxFileBytes)
	}
	block, _ := pem.Decode(data)
	if block == nil || block.Type != label {
		return stored, fmt.Errorf("no %s block was found", label)
	}
	version, err := strconv.Atoi(block.Headers["Version"])
	if err == nil && version > fileVersion {
		return stored, fmt.Errorf("the key file has format %d and this program reads format %d: upgrade it", version, fileVersion)
	}
	// The decoder's own error is dropped because it might quote key bytes.
	if version != fileVersion || block.Headers["Checksum"] != checksum(block.Bytes) || codec.Unmarshal(block.Bytes, &stored) != nil {
		return stored, errors.New("the key file is damaged")
	}
	return stored, nil
}

func parseKeySet(data []byte, label string) (*keySet, error) {
	stored, err := unwrap(data, label)
	if err != nil {
		return nil, err
	}
	if len(stored.Seed) != ed25519.SeedSize || stored.Gossip != nil && len(stored.Gossip) != gossipKeyBytes {
		return nil, errors.New("a key has the wrong length")
	}
	keys := &keySet{secrets: &secrets{private: ed25519.NewKeyFromSeed(stored.Seed), gossip: stored.Gossip}}
	if keys.authority, err = x509.ParseCertificate(stored.Authority); err != nil {
		return nil, fmt.Errorf("the cluster's certificate: %w", err)
	}
	if keys.certificate, err = x509.ParseCertificate(stored.Certificate); err != nil {
		return nil, fmt.Errorf("the holder's certificate: %w", err)
	}
	if !keys.private.Public().(ed25519.PublicKey).Equal(keys.certificate.PublicKey) {
		return nil, errors.New("the key does not belong to the certificate")
	}
	return keys, nil
}

func load[T any](path string, parse func([]byte) (*T, error)) (*T, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	parsed, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("read %q: %w", path, err)
	}
	if mode := info.Mode().Perm(); mode&0o077 != 0 {
		return nil, fmt.Errorf("key file %q is open to other users (mode %04o): restrict it with chmod 600", path, mode)
	}
	return parsed, nil
}

func writeSecret(path string, data []byte) error {
	if err := replaceFile(path, data); err != nil {
		return fmt.Errorf("save %q: %w", path, err)
	}
	return nil
}

func replaceFile(path string, data []byte) error {
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer directory.Close()
	// CreateTemp gives mode 0600 from the start.
	file, err := os.CreateTemp(directory.Name(), ".key-*")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return directory.Sync()
}
