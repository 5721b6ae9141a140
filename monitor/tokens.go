package monitor

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
)

func init() {
	verbs[monclient.VerbCreateToken] = keyVerb(nil, createToken)
}

func createToken(o *office, r request, args monclient.KeyArgs, answer *monclient.Answer) (any, error) {
	if digest, err := hex.DecodeString(args.Digest); err != nil || len(digest) != sha256.Size {
		return nil, errors.New("the token's digest is malformed")
	}
	if err := o.daemon.checkAuthority(); err != nil {
		return nil, err
	}
	token := osdmap.Token{
		Digest: args.Digest, CreatorID: r.grant.ID, Created: wallclock.Now().UnixNano(), Life: int64(args.Life),
		Key: osdmap.Key{ID: auth.KeyIDOf([]byte(args.Digest)), Role: args.Role, Rights: args.Rights, Machine: true, Creator: o.nameOf(r)},
	}
	return nil, o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.AddToken(token) })
}

// answerJoiner serves someone with no credential, who learns nothing but the monitors' addresses without a token.
func (d *daemon) answerJoiner(encoded []byte) any {
	answer := monclient.JoinAnswer{Monitors: d.book.members()}
	var asked monclient.JoinRequest
	if held := d.office.Load(); codec.Unmarshal(encoded, &asked) != nil {
		answer.Refusal = "the request to join is unreadable"
	} else if held != nil {
		certified, err := held.admitJoiner(asked)
		if answer.Signed = certified.Signed; err != nil && !errors.Is(err, errRetry) {
			answer.Refusal = err.Error()
		}
	}
	return answer
}

func (o *office) admitJoiner(asked monclient.JoinRequest) (none monclient.Certified, _ error) {
	digest, joiner := auth.Digest(asked.Secret), hex.EncodeToString(asked.Public)
	if err := o.confirm(); err != nil {
		return none, err
	}
	// A stranger is turned away here, and so takes no place among the proposals.
	current := o.daemon.machine.History().Map
	if err := errors.Join(current.CheckToken(digest, joiner), osdmap.CheckKeyName(asked.Name), o.daemon.checkCanSign(asked.Public)); err != nil {
		return none, err
	}
	err := o.propose(request{call: monclient.Call{ID: rand.Text()}}, new(monclient.Answer), func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		return draft.UseToken(digest, joiner, asked.Name)
	})
	if err != nil {
		return none, err
	}
	token, _ := current.Token(digest)
	return o.daemon.signKey(token.Key.ID, asked.Public)
}
