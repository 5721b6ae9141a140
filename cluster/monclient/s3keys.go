package monclient

import (
	"context"
	"fmt"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
)

// Verbs of S3 keys, all for admins. The first two take an osdmap.S3Key.
const (
	VerbCreateS3Key Verb = "s3 key create"
	VerbRemoveS3Key Verb = "s3 key rm"
	VerbS3Secrets   Verb = "s3 secrets"
)

// S3KeyLease is how long a gateway may rely on S3Secrets, from the moment at which it asked.
const S3KeyLease = time.Second

// S3Secret is an S3 key with its secret, which formatting leaves out.
type S3Secret struct {
	osdmap.S3Key
	Secret string `json:"secret_key"`
}

// Format implements fmt.Formatter.
func (s S3Secret) Format(to fmt.State, _ rune) { _, _ = fmt.Fprintf(to, "S3 key %q", s.Name) }

// CreateS3Key makes a key for some pools or, given none, for all. The error is ErrNameTaken if a key has the name.
func (c *Client) CreateS3Key(ctx context.Context, name string, pools []osdmap.PoolID, readOnly bool) (S3Secret, error) {
	key := osdmap.S3Key{ID: auth.NewS3AccessKey(), Name: name, Pools: pools, ReadOnly: readOnly}
	made, _, err := invoke[S3Secret](ctx, c, Call{Verb: VerbCreateS3Key}, key)
	return made, err
}

// RemoveS3Key withdraws a key. It returns when no gateway that can reach the monitors accepts it any more.
func (c *Client) RemoveS3Key(ctx context.Context, name string) (osdmap.Epoch, error) {
	_, epoch, err := invoke[struct{}](ctx, c, Call{Verb: VerbRemoveS3Key}, osdmap.S3Key{Name: name})
	if err == nil {
		time.Sleep(S3KeyLease)
	}
	return epoch, err
}

// S3Secrets returns every S3 key, as of a moment after the call began.
func (c *Client) S3Secrets(ctx context.Context) ([]S3Secret, error) {
	return report[[]S3Secret](ctx, c, Call{Verb: VerbS3Secrets})
}
