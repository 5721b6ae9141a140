package auth

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
)

func sign(a *Authority, grant Grant) *Credential {
	request := NewRequest()
	return must(request.Complete(must(a.Sign(grant, request.Public()))))
}

func TestDamagedTokensAreRefusedWithoutBeingQuoted(t *testing.T) {
	token := issue(must(NewAuthority("one")), Admin, "admin").NewToken()
	token.Monitors = []string{"127.0.0.1:7420"}
	text := token.Text()
	if parsed := must(ParseToken(" " + text + "\n")); parsed.Text() != text {
		t.Error("a token does not survive its text")
	}
	for length := range text {
		if _, err := ParseToken(text[:length]); err == nil || length > 20 && strings.Contains(err.Error(), text[10:20]) {
			t.Fatalf("cut to %d bytes: %v", length, err)
		}
	}
	if shown := fmt.Sprintf("%v %+v %#v", token, *token, *token); strings.Contains(shown, token.Secret()) {
		t.Error("the secret was printed")
	}
}

func TestTokenTrustsOnlyMonitorsOfItsAuthority(t *testing.T) {
	ours := must(NewAuthority("one"))
	token := issue(ours, Admin, "admin").NewToken()
	stranger := issue(must(NewAuthority("one")), Monitor, "mon.a")
	// Our authority's certificate is public, so anyone can send it along.
	impostor := stranger.JoinConfig()
	impostor.Certificates[0].Certificate[1] = ours.keys.certificate.Raw
	for server, want := range map[*tls.Config]error{
		issue(ours, Monitor, "mon.a").JoinConfig(): nil,
		issue(ours, Client, "mon.a").JoinConfig():  ErrWrongPeer,
		stranger.JoinConfig():                      ErrUntrusted,
		impostor:                                   ErrUntrusted,
	} {
		if _, err, _ := shake(token.ClientConfig(), server); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestUnknownTermsAreRefused(t *testing.T) {
	authority, grant := must(NewAuthority("one")), Grant{Identity: Identity{"one", Client, "key"}, ID: 7}
	uri := *grant.uris()[0]
	uri.Scheme = "shoal-terms-2"
	template := &x509.Certificate{Subject: grant.subject(), URIs: []*url.URL{&uri}}
	signed := must(certify(template, NewRequest().keys.private.Public(), authority.keys.certificate, authority.keys.private))
	if _, err := verifyUnder(authority.keys.certificate, must(x509.ParseCertificate(signed))); !errors.Is(err, ErrUntrusted) {
		t.Errorf("got %v", err)
	}
}

func TestRenewalRewritesOnlyItsOwnFile(t *testing.T) {
	authority, path := must(NewAuthority("one")), filepath.Join(t.TempDir(), "key")
	grant := Grant{Identity: Identity{"one", Client, "key"}, ID: 7}
	if err := sign(authority, grant).Save(path); err != nil {
		t.Fatal(err)
	}
	loaded, slow := must(LoadCredential(path)), must(LoadCredential(path))
	if err := errors.Join(loaded.Renew(sign(authority, grant.Dated(40, 0))), slow.SetMonitors([]string{"127.0.0.1:1"})); err != nil {
		t.Fatal(err)
	}
	if stored := must(LoadCredential(path)); stored.Grant().Day != 40 || len(stored.Monitors()) != 1 || bytes.Equal(stored.Request().Public(), slow.Request().Public()) {
		t.Errorf("the file has %+v", stored.Grant())
	}
	other := sign(authority, Grant{Identity: grant.Identity, ID: 8})
	if loaded.Renew(other) == nil || loaded.Renew(sign(must(NewAuthority("one")), grant)) == nil {
		t.Error("another credential passed for a renewal")
	}
	if err := other.Save(path); err != nil {
		t.Fatal(err)
	}
	if loaded.Renew(sign(authority, grant.Dated(80, 0))) == nil || must(LoadCredential(path)).Grant().ID != 8 {
		t.Error("another credential's file was overwritten")
	}
}
