package monitor

import (
	"errors"
	"slices"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func init() {
	verbs[monclient.VerbCreateS3Key] = verb{serve: createS3Key}
	verbs[monclient.VerbRemoveS3Key] = verb{serve: removeS3Key}
	verbs[monclient.VerbS3Secrets] = verb{serve: readS3Secrets}
}

func createS3Key(o *office, r request, answer *monclient.Answer) (any, error) {
	key, err := arguments[osdmap.S3Key](r)
	if err := errors.Join(err, o.daemon.checkAuthority(), o.upgraded("S3 keys")); err != nil {
		return nil, err
	}
	key.Creator = o.nameOf(r)
	if err := o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.AddS3Key(key) }); err != nil {
		return nil, err
	}
	// The record comes from the map, since the call may be a changed repeat of an earlier one.
	keys := o.daemon.machine.History().Map.S3Keys()
	index := slices.IndexFunc(keys, func(made osdmap.S3Key) bool { return made.ID == key.ID })
	if index < 0 {
		return nil, errors.New("the S3 key was removed as soon as it was made")
	}
	return o.daemon.withSecret(keys[index]), nil
}

func removeS3Key(o *office, r request, answer *monclient.Answer) (any, error) {
	key, err := arguments[osdmap.S3Key](r)
	if err != nil {
		return nil, err
	}
	return nil, o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.RemoveS3Key(key.Name) })
}

func readS3Secrets(o *office, _ request, _ *monclient.Answer) (any, error) {
	if err := o.confirm(); err != nil {
		return nil, err
	}
	secrets := []monclient.S3Secret{}
	for _, key := range o.daemon.machine.History().Map.S3Keys() {
		if err := o.daemon.checkAuthority(); err != nil {
			return nil, err
		}
		secrets = append(secrets, o.daemon.withSecret(key))
	}
	return secrets, nil
}

func (d *daemon) withSecret(key osdmap.S3Key) monclient.S3Secret {
	return monclient.S3Secret{S3Key: key, Secret: d.authority.S3Secret(key.ID)}
}
