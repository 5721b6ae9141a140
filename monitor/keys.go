package monitor

import (
	"errors"
	"fmt"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

func init() {
	verbs[monclient.VerbCreateKey] = keyVerb(nil, createKey)
	verbs[monclient.VerbIssueOSD] = keyVerb(nil, issueOSD)
	verbs[monclient.VerbRenewKey] = keyVerb(anyone, renewKey)
	verbs[monclient.VerbRevokeKey] = keyVerb(nil, func(o *office, r request, args monclient.KeyArgs, answer *monclient.Answer) (any, error) {
		return nil, o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.RevokeKey(args.Name) })
	})
	verbs[monclient.VerbNameMachine] = keyVerb(nil, func(o *office, r request, args monclient.KeyArgs, answer *monclient.Answer) (any, error) {
		if r.grant.ID != auth.FirstMachine {
			return nil, errors.New("a machine that joined keeps the name that it was given")
		}
		return nil, o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.NameFirstMachine(args.Name) })
	})
}

func keyVerb(allows func(request) bool, serve func(*office, request, monclient.KeyArgs, *monclient.Answer) (any, error)) verb {
	return verb{allows, func(o *office, r request, answer *monclient.Answer) (any, error) {
		args, err := arguments[monclient.KeyArgs](r)
		if err != nil {
			return nil, err
		}
		return serve(o, r, args, answer)
	}}
}

// editAccess proposes a change that a credential must not make once it is revoked, even in the same epoch.
func (o *office) editAccess(r request, answer *monclient.Answer, edit func(*osdmap.Draft) error) error {
	return o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		if err := draft.Admit(r.grant); err != nil {
			return refuse(monclient.RefusalDenied, "%v", err)
		}
		err := edit(draft)
		if errors.Is(err, osdmap.ErrNameTaken) {
			return refuse(monclient.RefusalNameTaken, "%v", err)
		}
		return err
	})
}

func (o *office) checkMachine(r request) error {
	if key, _ := o.daemon.machine.History().Map.Key(r.grant.ID); !key.Machine {
		return refuse(monclient.RefusalDenied, "permission denied: only a machine may run daemons, and %s is not one: join with `shoal up --join`", r.peer)
	}
	return nil
}

func (d *daemon) checkAuthority() error {
	if d.authority == nil {
		return fmt.Errorf("mon.%s lacks the cluster's authority, and so issues nothing: restore keys/authority.key on its machine and restart it", d.initial.Name)
	}
	return nil
}

// checkCanSign comes before a change to the map, so that nothing is recorded for which no certificate follows.
func (d *daemon) checkCanSign(public []byte) error {
	return errors.Join(d.checkAuthority(), auth.CheckPublic(public))
}

// sign dates a grant and certifies a key with it.
func (d *daemon) sign(grant auth.Grant, public []byte) (monclient.Certified, error) {
	current := d.machine.History().Map
	if err := errors.Join(d.checkAuthority(), current.Admit(grant.Dated(current.Day(), current.Era()))); err != nil {
		return monclient.Certified{}, err
	}
	signed, err := d.authority.Sign(grant.Dated(current.Day(), current.Era()), public)
	return monclient.Certified{Signed: signed}, err
}

// signKey takes the terms from the map, not from the call, which may be a changed repeat of an earlier one.
func (d *daemon) signKey(id auth.KeyID, public []byte) (monclient.Certified, error) {
	key, found := d.machine.History().Map.Key(id)
	if !found {
		return monclient.Certified{}, errors.New("the credential was revoked before its certificate was signed")
	}
	return d.sign(auth.Grant{Identity: auth.Identity{Role: key.Role, Name: key.Name}, Rights: key.Rights, ID: id}, public)
}

func (o *office) nameOf(r request) string {
	key, _ := o.daemon.machine.History().Map.Key(r.grant.ID)
	return key.Name
}

func createKey(o *office, r request, args monclient.KeyArgs, answer *monclient.Answer) (any, error) {
	if err := o.daemon.checkCanSign(args.Public); err != nil {
		return nil, err
	}
	key := osdmap.Key{ID: auth.KeyIDOf(args.Public), Name: args.Name, Role: args.Role, Rights: args.Rights, Creator: o.nameOf(r)}
	if err := o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.AddKey(key) }); err != nil {
		return nil, err
	}
	return o.daemon.signKey(key.ID, args.Public)
}

func issueOSD(o *office, r request, args monclient.KeyArgs, _ *monclient.Answer) (any, error) {
	if err := o.confirm(); err != nil {
		return nil, err
	}
	if err := o.checkMachine(r); err != nil {
		return nil, err
	}
	if !o.daemon.machine.History().Map.OSD(r.call.OSD).Exists() {
		return nil, refuse(monclient.RefusalNotFound, "%s does not exist", r.call.OSD)
	}
	return o.daemon.sign(auth.Grant{Identity: auth.Identity{Role: auth.OSD, Name: r.call.OSD.String()}, ID: r.grant.ID}, args.Public)
}

func renewKey(o *office, r request, args monclient.KeyArgs, _ *monclient.Answer) (any, error) {
	if err := o.confirm(); err != nil {
		return nil, err
	}
	return o.daemon.sign(r.grant, args.Public)
}

// renewOwn does for this monitor what monclient does for everyone else.
func (d *daemon) renewOwn() error {
	request := auth.NewRequest()
	certified, err := d.sign(d.transport.Credential.Grant(), request.Public())
	if err != nil {
		return err
	}
	newer, err := request.Complete(certified.Signed)
	if err != nil {
		return err
	}
	return d.transport.Credential.Renew(newer)
}
