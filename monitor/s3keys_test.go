package monitor

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func TestS3SecretsAreForAdminsAlone(t *testing.T) {
	c := startCluster(t, 1, nil)
	kept, removed := must(c.admin.CreateS3Key(c.ctx, "kept", nil, true)), must(c.admin.CreateS3Key(c.ctx, "removed", nil, false))
	if len(kept.Secret) != 40 || kept.Secret == removed.Secret || strings.Contains(fmt.Sprintf("%v %+v %#v", kept, kept, kept), kept.Secret) {
		t.Errorf("the secrets are short, alike or printed")
	}
	if _, err := c.admin.CreateS3Key(c.ctx, "kept", nil, false); !errors.Is(err, monclient.ErrNameTaken) {
		t.Errorf("a second key of one name: %v", err)
	}
	_, err := c.admin.CreateS3Key(c.ctx, "lost", []osdmap.PoolID{99}, false)
	c.expectError(err, "no pool with id 99")

	client := c.connect(auth.Client, "client", monclient.Config{})
	_, readErr := client.S3Secrets(c.ctx)
	_, createErr := client.CreateS3Key(c.ctx, "mine", nil, false)
	_, removeErr := client.RemoveS3Key(c.ctx, "kept")
	for _, err := range []error{readErr, createErr, removeErr} {
		if !errors.Is(err, monclient.ErrDenied) {
			t.Errorf("a client's call gave %v", err)
		}
	}
	if public := must(client.Map(c.ctx)).Encode(); !bytes.Contains(public, []byte(kept.ID)) || bytes.Contains(public, []byte(kept.Secret)) {
		t.Error("the map lacks the access key, or has the secret")
	}

	must(c.admin.RemoveS3Key(c.ctx, "removed"))
	c.stopAll()
	c.startAll()
	if !slices.EqualFunc(must(c.admin.S3Secrets(c.ctx)), []monclient.S3Secret{kept}, func(a, b monclient.S3Secret) bool {
		return a.ID == b.ID && a.Secret == b.Secret && a.ReadOnly
	}) {
		t.Error("the keys changed with a restart")
	}
}
