package monclient

import (
	"context"
	"errors"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
)

// Verbs of credentials. Each takes KeyArgs, and those that issue a certificate answer with what
// auth.Authority.Sign returned.
const (
	VerbCreateKey   Verb = "auth create"
	VerbRevokeKey   Verb = "auth rm"
	VerbRenewKey    Verb = "auth renew"
	VerbIssueOSD    Verb = "auth osd"
	VerbCreateToken Verb = "token create"
	VerbNameMachine Verb = "node name"
)

// RefusalNameTaken stands for ErrNameTaken.
const RefusalNameTaken Refusal = "name taken"

// ErrNameTaken means that a credential has the name already, or that a monitor has or had it.
var ErrNameTaken = osdmap.ErrNameTaken

// KeyArgs are the arguments of the verbs of credentials. Each uses the fields that it needs.
type KeyArgs struct {
	Name   string        `json:"name"`
	Role   auth.Role     `json:"role"`
	Rights auth.Rights   `json:"rights"`
	Public []byte        `json:"public"`
	Digest string        `json:"digest"`
	Life   time.Duration `json:"life"`
}

// certify makes a key here, and has the monitors sign its public half.
func (c *Client) certify(ctx context.Context, call Call, args KeyArgs) (*auth.Credential, error) {
	request := auth.NewRequest()
	args.Public = request.Public()
	answer, _, err := invoke[Certified](ctx, c, call, args)
	if err != nil {
		return nil, err
	}
	return request.Complete(answer.Signed)
}

// Certified is the answer to a call that issues a certificate.
type Certified struct {
	Signed []byte `json:"signed"`
	// The rest is for a new monitor: the authority as it is encoded, and the monitors of the call's epoch.
	Authority []byte           `json:"authority,omitempty"`
	Monitors  []osdmap.Monitor `json:"monitors,omitempty"`
}

// CreateKey makes a credential with the admin role, or the client role and some rights. The monitors'
// addresses are kept with it.
func (c *Client) CreateKey(ctx context.Context, name string, role auth.Role, rights auth.Rights) (*auth.Credential, error) {
	current, err := c.Map(ctx)
	if err != nil {
		return nil, err
	}
	credential, err := c.certify(ctx, Call{Verb: VerbCreateKey}, KeyArgs{Name: name, Role: role, Rights: rights})
	if err != nil {
		return nil, err
	}
	return credential, credential.SetMonitors(addressesOf(current.Monitors))
}

// RevokeKey withdraws a credential and cuts its connections. It may be the caller's own.
func (c *Client) RevokeKey(ctx context.Context, name string) (osdmap.Epoch, error) {
	before, err := c.Map(ctx)
	if err != nil {
		return 0, err
	}
	_, epoch, err := invoke[struct{}](ctx, c, Call{Verb: VerbRevokeKey}, KeyArgs{Name: name})
	if key, _ := before.KeyNamed(name); errors.Is(err, auth.ErrRevoked) && key.ID == c.config.Credential.Grant().ID {
		return before.Epoch + 1, nil // It was cut off before the answer came.
	}
	return epoch, err
}

// RemoveMachine revokes a machine's credential and those of its daemons. It is refused while the machine
// has a monitor.
func (c *Client) RemoveMachine(ctx context.Context, name string) (osdmap.Epoch, error) {
	return c.RevokeKey(ctx, name)
}

// NameMachine gives the machine that founded the cluster, and calls, the name under which it is listed.
func (c *Client) NameMachine(ctx context.Context, name string) (osdmap.Epoch, error) {
	_, epoch, err := invoke[struct{}](ctx, c, Call{Verb: VerbNameMachine}, KeyArgs{Name: name})
	return epoch, err
}

// IssueOSD makes the credential of an OSD on the calling machine.
func (c *Client) IssueOSD(ctx context.Context, osd osdmap.OSDID) (*auth.Credential, error) {
	return c.certify(ctx, Call{Verb: VerbIssueOSD, OSD: osd}, KeyArgs{})
}

// Renew gives the client's credential a new key and certificate now. The client does so unasked when it is due.
func (c *Client) Renew(ctx context.Context) error {
	newer, err := c.certify(ctx, Call{Verb: VerbRenewKey}, KeyArgs{})
	if err != nil {
		return err
	}
	return c.config.Credential.Renew(newer)
}

// CreateToken makes a token with which one machine can join within a time. With the admin role the machine
// may run daemons; with the client role it has the given rights.
func (c *Client) CreateToken(ctx context.Context, life time.Duration, role auth.Role, rights auth.Rights) (*auth.Token, error) {
	current, err := c.Map(ctx)
	if err != nil {
		return nil, err
	}
	token := c.config.Credential.NewToken()
	token.Monitors = addressesOf(current.Monitors)
	args := KeyArgs{Role: role, Rights: rights, Digest: auth.Digest(token.Secret()), Life: life}
	if _, _, err := invoke[struct{}](ctx, c, Call{Verb: VerbCreateToken}, args); err != nil {
		return nil, err
	}
	return token, nil
}
