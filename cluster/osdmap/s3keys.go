package osdmap

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"

	"shoal/cluster/auth"
)

// maxS3Keys limits the S3 keys of a cluster.
const maxS3Keys = 1024

var s3AccessKey = regexp.MustCompile(`^[A-Z0-9]{20}$`)

// S3Key is the public record of a key for the S3 gateways. Its secret is not stored: monitors derive it from ID.
type S3Key struct {
	// ID is the access key.
	ID   string `msgpack:"id" json:"access_key"`
	Name string `msgpack:"name" json:"name"`
	// Pools are the only pools that it may use. With none it may use all, and make and remove them.
	Pools    []PoolID `msgpack:"pools" json:"pool_ids"`
	ReadOnly bool     `msgpack:"read_only" json:"read_only"`
	// Creator names the credential that made it.
	Creator string `msgpack:"creator" json:"created_by"`
}

// Covers reports whether the key may use a pool.
func (k S3Key) Covers(pool PoolID) bool { return len(k.Pools) == 0 || slices.Contains(k.Pools, pool) }

// Rights returns the rights of a client credential that may do the same with files.
func (k S3Key) Rights() auth.Rights {
	rights := auth.Rights{ReadOnly: k.ReadOnly}
	for _, pool := range k.Pools {
		rights.Pools = append(rights.Pools, int64(pool))
	}
	return rights
}

// S3Keys returns the S3 keys, oldest first.
func (m *Map) S3Keys() []S3Key { return m.access().S3Keys }

// s3KeyNamed returns the S3 key with a name.
func (m *Map) s3KeyNamed(name string) (S3Key, bool) {
	return find(m.S3Keys(), func(key S3Key) bool { return key.Name == name })
}

// AddS3Key records an S3 key.
func (d *Draft) AddS3Key(key S3Key) error {
	if err := cmp.Or(CheckKeyName(key.Name), d.checkRights(Key{Role: auth.Client, Rights: key.Rights()})); err != nil {
		return err
	}
	if _, taken := d.next.s3KeyNamed(key.Name); taken {
		return fmt.Errorf("%w: there is an S3 key %q already; choose another name, or remove it with `shoal s3 key rm`", ErrNameTaken, key.Name)
	}
	keys := d.next.S3Keys()
	if !s3AccessKey.MatchString(key.ID) || slices.ContainsFunc(keys, func(other S3Key) bool { return other.ID == key.ID }) {
		return fmt.Errorf("the access key %.40q is malformed or in use", key.ID)
	}
	if len(keys) >= maxS3Keys {
		return fmt.Errorf("a cluster holds %d S3 keys: remove unused ones with `shoal s3 key rm`", maxS3Keys)
	}
	access := d.editAccess()
	access.S3Keys = append(access.S3Keys, key)
	d.note("S3 key %q made", key.Name)
	return nil
}

// RemoveS3Key forgets an S3 key.
func (d *Draft) RemoveS3Key(name string) error {
	if _, found := d.next.s3KeyNamed(name); !found {
		return fmt.Errorf("there is no S3 key %.80q: `shoal s3 key ls` lists them", name)
	}
	access := d.editAccess()
	access.S3Keys = slices.DeleteFunc(access.S3Keys, func(key S3Key) bool { return key.Name == name })
	d.note("S3 key %q removed", name)
	return nil
}
