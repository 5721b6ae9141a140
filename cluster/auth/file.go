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
	"syscall"

	"shoal/cluster/codec"
)

// A key file is one PEM block around a storedKeys in MessagePack:
//
//	-----BEGIN SHOAL CREDENTIAL-----    (or SHOAL AUTHORITY, or SHOAL REQUEST)
//	Checksum: CRC-32 of the body, in hexadecimal
//	Version: 1
const (
	credentialLabel = "SHOAL CREDENTIAL"
	authorityLabel  = "SHOAL AUTHORITY"
	requestLabel    = "SHOAL REQUEST"
	fileVersion     = 1
	maxFileBytes    = 64 << 10
)

var errKeyLength = errors.New("a key has the wrong length")

type storedKeys struct {
	Authority   []byte   `msgpack:"authority"`
	Certificate []byte   `msgpack:"certificate"`
	Seed        []byte   `msgpack:"seed"`
	Gossip      []byte   `msgpack:"gossip"`
	Monitors    []string `msgpack:"monitors"`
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

func (k *keySet) stored() storedKeys {
	return storedKeys{Authority: k.authority.Raw, Certificate: k.certificate.Raw, Seed: k.private.Seed(), Gossip: k.gossip}
}

func (stored storedKeys) wrap(label string) []byte {
	body := mustMarshal(stored)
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
	if len(stored.Seed) != ed25519.SeedSize {
		return stored, errKeyLength
	}
	return stored, nil
}

func parseKeySet(data []byte, label string) (_ *keySet, monitors []string, _ error) {
	stored, err := unwrap(data, label)
	if err != nil {
		return nil, nil, err
	}
	keys, err := stored.parse()
	return keys, stored.Monitors, err
}

func (stored storedKeys) parse() (_ *keySet, err error) {
	if stored.Gossip != nil && len(stored.Gossip) != gossipKeyBytes {
		return nil, errKeyLength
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

func ownedByUs(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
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
