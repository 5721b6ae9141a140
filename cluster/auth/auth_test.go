package auth

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func issue(a *Authority, role Role, name string) *Credential {
	return must(a.Issue(Identity{Role: role, Name: name}))
}

// shake runs a handshake, and returns who the server saw and each side's error.
func shake(client, server *tls.Config) (seen Identity, clientErr, serverErr error) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	near, far := must(net.Dial("tcp", listener.Addr().String())), must(listener.Accept())
	defer near.Close()
	done := make(chan error)
	go func() {
		secure := tls.Client(near, client)
		err := secure.Handshake()
		if err == nil {
			_, err = io.ReadAll(secure)
		}
		done <- err
	}()
	secure := tls.Server(far, server)
	if serverErr = secure.Handshake(); serverErr == nil {
		var grant Grant
		grant, serverErr = PeerGrant(secure.ConnectionState())
		seen = grant.Identity
	}
	_ = secure.Close()
	return seen, <-done, serverErr
}

func TestPeersAreVerifiedByIdentity(t *testing.T) {
	authority := must(NewAuthority("one"))
	client, server := issue(authority, Client, "laptop"), issue(authority, OSD, "osd.1")
	for want, refusal := range map[Identity]error{
		{Role: OSD}:                nil,
		{Role: OSD, Name: "osd.1"}: nil,
		{Role: OSD, Name: "osd.2"}: ErrWrongPeer,
		{Role: Monitor}:            ErrWrongPeer,
		{}:                         ErrWrongPeer,
	} {
		seen, err, _ := shake(client.ClientConfig(want), server.ServerConfig())
		if !errors.Is(err, refusal) || err == nil && seen != (Identity{"one", Client, "laptop"}) {
			t.Errorf("wanting %v: error %v, server saw %v", want, err, seen)
		}
	}
}

func TestStrangersAreRefusedByBothSides(t *testing.T) {
	member := issue(must(NewAuthority("one")), OSD, "osd.1")
	for _, cluster := range []string{"one", "two"} {
		stranger := issue(must(NewAuthority(cluster)), OSD, "osd.1")
		if _, err, _ := shake(member.ClientConfig(Identity{Role: OSD}), stranger.ServerConfig()); !errors.Is(err, ErrUntrusted) {
			t.Errorf("server of cluster %s: %v", cluster, err)
		}
		trusting := stranger.ClientConfig(Identity{})
		trusting.VerifyConnection = nil
		if _, _, err := shake(trusting, member.ServerConfig()); !errors.Is(err, ErrUntrusted) {
			t.Errorf("client of cluster %s: %v", cluster, err)
		}
	}
	if _, _, err := shake(&tls.Config{InsecureSkipVerify: true}, member.ServerConfig()); err == nil {
		t.Error("a client with no certificate got in")
	}
}

func TestClocksDoNotMatter(t *testing.T) {
	authority := must(NewAuthority("one"))
	today := issue(authority, OSD, "osd.1")
	var longAgo *Credential
	// A bubble's clock reads the year 2000.
	synctest.Test(t, func(t *testing.T) {
		longAgo = issue(authority, Client, "slow")
		if _, err := longAgo.verify(today.keys.certificate); err != nil {
			t.Error(err)
		}
	})
	client := longAgo.ClientConfig(Identity{Role: OSD})
	client.Time = func() time.Time { return time.Unix(0, 0) }
	if _, clientErr, serverErr := shake(client, today.ServerConfig()); clientErr != nil || serverErr != nil {
		t.Error(clientErr, serverErr)
	}
}

func TestFilesRoundTripAndStayPrivate(t *testing.T) {
	directory := t.TempDir()
	authorityPath, path := filepath.Join(directory, "authority"), filepath.Join(directory, "key")
	authority := must(NewAuthority("one"))
	if err := authority.Save(authorityPath); err != nil {
		t.Fatal(err)
	}
	if err := issue(must(LoadAuthority(authorityPath)), Monitor, "mon.a").Save(path); err != nil {
		t.Fatal(err)
	}
	loaded, osd := must(LoadCredential(path)), issue(authority, OSD, "osd.0")
	if seen, _, err := shake(loaded.ClientConfig(Identity{Role: OSD}), osd.ServerConfig()); err != nil || seen != loaded.Identity() {
		t.Errorf("saw %v, %v", seen, err)
	}
	if len(osd.GossipKey()) != gossipKeyBytes || !bytes.Equal(osd.GossipKey(), loaded.GossipKey()) || issue(authority, Admin, "admin").GossipKey() != nil {
		t.Error("daemons, and only they, must share the gossip key")
	}
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 || len(must(os.ReadDir(directory))) != 2 {
		t.Errorf("mode %o, or a file was left behind", mode)
	}
	if _, err := LoadCredential(authorityPath); err == nil {
		t.Error("an authority was loaded as a credential")
	}
	if _, err := LoadCredential(path + "-absent"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("absent file: %v", err)
	}
	if err := os.Chmod(path, 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadCredential(path); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("open file: %v", err)
	}
}

func TestDamagedAndNewerFilesAreRefused(t *testing.T) {
	good := issue(must(NewAuthority("one")), OSD, "osd.0").Encode()
	for index := range good {
		damaged := bytes.Clone(good)
		damaged[index] ^= 4
		if parsed, err := ParseCredential(damaged); err == nil && !bytes.Equal(parsed.Encode(), good) {
			t.Fatalf("damage at byte %d went unnoticed", index)
		}
	}
	_, err := ParseCredential(bytes.Replace(good, []byte("Version: 1"), []byte("Version: 2"), 1))
	if err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("newer format: %v", err)
	}
}

func TestBadIdentitiesAreNotIssued(t *testing.T) {
	authority := must(NewAuthority("one"))
	for _, id := range []Identity{
		{Name: "x"}, {Role: 9, Name: "x"}, {Role: OSD}, {Role: OSD, Name: "a\nb"}, {Role: OSD, Name: "\xff"},
		{Role: OSD, Name: strings.Repeat("x", maxNameBytes+1)}, {Cluster: "two", Role: OSD, Name: "x"},
	} {
		if _, err := authority.Issue(id); err == nil {
			t.Errorf("issued %v", id)
		}
	}
}

func TestFormattingShowsNoKey(t *testing.T) {
	authority := must(NewAuthority("one"))
	credential := issue(authority, OSD, "osd.0")
	var output bytes.Buffer
	for _, value := range []any{authority, *authority, credential, *credential, struct{ c *Credential }{credential}} {
		for _, format := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x"} {
			fmt.Fprintf(&output, format, value)
		}
		slog.New(slog.NewJSONHandler(&output, nil)).Info("", "value", value)
	}
	for _, key := range [][]byte{credential.GossipKey(), credential.keys.private.Seed(), authority.keys.private.Seed()} {
		for _, form := range []string{string(key), fmt.Sprintf("%x", key), strings.Trim(fmt.Sprintf("%d", key), "[]")} {
			if strings.Contains(output.String(), form) {
				t.Fatal("a key was printed")
			}
		}
	}
}
