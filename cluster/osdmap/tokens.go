package osdmap

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// Limits on tokens. Spent ones are kept, oldest out first, only so that their refusal can say why.
const (
	maxTokens    = 256
	MaxTokenLife = 30 * 24 * time.Hour
)

const newToken = "make another with `shoal token create`"

// Open reports whether the token has been neither used nor found expired.
func (t Token) Open() bool { return !t.Expired && t.Joiner == "" }

// Tokens returns the records of tokens, oldest first.
func (m *Map) Tokens() []Token { return m.access().Tokens }

// Token returns the record of the token with a digest.
func (m *Map) Token(digest string) (Token, bool) {
	return find(m.Tokens(), func(token Token) bool { return token.Digest == digest })
}

// AddToken records a token.
func (d *Draft) AddToken(token Token) error {
	if life := time.Duration(token.Life); life <= 0 || life > MaxTokenLife {
		return fmt.Errorf("a token lasts more than 0s and at most %s, not %s", MaxTokenLife, life)
	}
	if _, known := d.next.Token(token.Digest); known {
		return errors.New("the token exists already")
	}
	if err := d.checkRights(token.Key); err != nil {
		return err
	}
	if tokens := d.next.Tokens(); len(tokens) >= maxTokens {
		spent := slices.IndexFunc(tokens, func(token Token) bool { return !token.Open() })
		if spent < 0 {
			return fmt.Errorf("%d tokens wait to be used, which is the limit: let some expire", maxTokens)
		}
		access := d.editAccess()
		access.Tokens = slices.Delete(access.Tokens, spent, spent+1)
	}
	access := d.editAccess()
	access.Tokens = append(access.Tokens, token)
	d.note("join token made by %q", token.Key.Creator)
	return nil
}

// ExpireTokens ends for good the open tokens that are overdue.
func (d *Draft) ExpireTokens(overdue func(Token) bool) {
	for index, token := range d.next.Tokens() {
		if token.Open() && overdue(token) {
			d.editAccess().Tokens[index].Expired = true
			d.note("a join token expired")
		}
	}
}

// CheckToken says why a joiner, given by its public key, cannot use a token.
func (m *Map) CheckToken(digest, joiner string) error {
	token, known := m.Token(digest)
	_, member := m.Key(token.Key.ID)
	switch {
	case !known:
		return errors.New("the join token is unknown, or was withdrawn: " + newToken)
	case token.Expired:
		return errors.New("the join token has expired: " + newToken)
	case token.Joiner != "" && (token.Joiner != joiner || !member):
		return errors.New("the join token has been used already: " + newToken)
	}
	return nil
}

// UseToken records a machine under the name that it wishes, or that name with a number. The same joiner may
// do so again, which changes nothing.
func (d *Draft) UseToken(digest, joiner, wished string) error {
	if err := d.next.CheckToken(digest, joiner); err != nil {
		return err
	}
	index := slices.IndexFunc(d.next.Tokens(), func(token Token) bool { return token.Digest == digest })
	token := d.next.Tokens()[index]
	if token.Joiner != "" {
		return nil
	}
	token.Joiner, token.Key.Name = joiner, wished
	for number := 2; d.machineNameTaken(token.Key.Name); number++ {
		token.Key.Name = fmt.Sprintf("%.*s-%d", maxKeyName-6, wished, number)
	}
	if err := d.AddKey(token.Key); err != nil {
		return err
	}
	d.editAccess().Tokens[index] = token
	return nil
}

// machineNameTaken looks in the CRUSH map too, where a machine's name is its host's.
func (d *Draft) machineNameTaken(name string) bool {
	_, taken := d.next.KeyNamed(name)
	return taken || name == unnamedFounder.Name || slices.ContainsFunc(d.next.OSDs, func(osd OSD) bool { return d.next.Host(osd.ID) == name })
}
