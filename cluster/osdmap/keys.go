package osdmap

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"shoal/cluster/auth"
)

// Limits on credentials. The second counts revoked ones too, so revoking is never refused for lack of room.
const (
	maxKeys     = 4096
	maxKeysEver = 1 << 16
	maxKeyName  = 64
)

// ErrNameTaken means that a credential has the name already, or that a monitor has or had it.
var ErrNameTaken = errors.New("the name is taken")

var (
	keyName  = regexp.MustCompile(fmt.Sprintf(`^[A-Za-z0-9][A-Za-z0-9._-]{0,%d}$`, maxKeyName-1))
	noAccess = new(Access)
	// unnamedFounder stands for the first machine until it has given its name.
	unnamedFounder = Key{ID: auth.FirstMachine, Name: "admin", Role: auth.Admin, Machine: true}
)

func (m *Map) access() *Access { return cmp.Or(m.Access, noAccess) }

// editAccess returns a copy that the draft may change, lists included.
func (d *Draft) editAccess() *Access {
	if d.next.Access == d.base.Access {
		was := d.base.access()
		d.next.Access = &Access{
			Day: was.Day, Keys: slices.Clone(d.base.Keys()), Revoked: slices.Clone(was.Revoked), Tokens: slices.Clone(was.Tokens),
			Seats: slices.Clone(was.Seats), Retired: slices.Clone(was.Retired), Recoveries: slices.Clone(was.Recoveries), S3Keys: slices.Clone(was.S3Keys),
		}
	}
	return d.next.Access
}

// Day returns the number of days for which the cluster has run.
func (m *Map) Day() uint32 { return m.access().Day }

// Keys returns the credentials that have not been revoked, oldest first.
func (m *Map) Keys() []Key {
	if m.Access == nil {
		return []Key{unnamedFounder}
	}
	return m.Access.Keys
}

// Key returns the credential with an id.
func (m *Map) Key(id auth.KeyID) (Key, bool) {
	return find(m.Keys(), func(key Key) bool { return key.ID == id })
}

// KeyNamed returns the credential with a name.
func (m *Map) KeyNamed(name string) (Key, bool) {
	return find(m.Keys(), func(key Key) bool { return key.Name == name })
}

func find[T any](items []T, wanted func(T) bool) (item T, found bool) {
	if index := slices.IndexFunc(items, wanted); index >= 0 {
		return items[index], true
	}
	return item, false
}

// Admit says why a certificate of this cluster may no longer connect, or returns nil. A map that is out of
// date admits too much, never too little.
func (m *Map) Admit(peer auth.Grant) error {
	const rejoin = "join again with a token from `shoal token create`, or get a key from `shoal auth create`"
	if slices.Contains(m.access().Revoked, peer.ID) {
		return fmt.Errorf("%w: %s, or its machine, was removed from the cluster; %s", auth.ErrRevoked, peer.Identity, rejoin)
	}
	key, known := m.Key(peer.ID)
	if !known && peer.Era < m.Era() {
		return fmt.Errorf("%w: the record of %s was lost with the monitors; %s", auth.ErrRevoked, peer.Identity, rejoin)
	}
	switch peer.Role {
	case auth.Monitor:
		if m.displaced(strings.TrimPrefix(peer.Name, "mon."), peer.Era) {
			return fmt.Errorf("%w: %s is no longer one of the cluster's monitors", auth.ErrRevoked, peer.Name)
		}
	case auth.OSD:
		if id, err := ParseOSDID(peer.Name); err == nil && int(id) < len(m.OSDs) && !m.OSD(id).Exists() {
			return fmt.Errorf("%w: %s was removed from the cluster", auth.ErrRevoked, id)
		}
	}
	// A machine with daemons may return with the only copy of some data, or with the last monitor.
	if runsDaemons := key.Machine && key.Role == auth.Admin; !runsDaemons && peer.Expired(m.Day()) {
		return fmt.Errorf("%w: that of %s was not renewed while the cluster ran for %d days; revoke it with `shoal auth rm %s`, then %s",
			auth.ErrExpired, peer.Identity, auth.LifeDays, peer.Name, rejoin)
	}
	return nil
}

// Permits says why a credential may not read a pool, or write to it, or returns nil.
func (m *Map) Permits(peer auth.Grant, pool PoolID, writes bool) error {
	if len(peer.Pools) > 0 && !slices.Contains(peer.Pools, int64(pool)) {
		return fmt.Errorf("the credential %q is for %s, not for %s", peer.Name, m.describePools(peer.Pools...), m.describePools(int64(pool)))
	}
	if writes && peer.ReadOnly {
		return fmt.Errorf("the credential %q is read-only", peer.Name)
	}
	return nil
}

func (m *Map) describePools(ids ...int64) string {
	names := make([]string, len(ids))
	for index, id := range ids {
		if pool := m.Pool(PoolID(id)); pool != nil {
			names[index] = fmt.Sprintf("pool %q", pool.Name)
		} else {
			names[index] = fmt.Sprintf("a removed pool (id %d)", id)
		}
	}
	return strings.Join(names, " and ")
}

// Admit is Map.Admit with the draft's changes so far.
func (d *Draft) Admit(peer auth.Grant) error { return d.next.Admit(peer) }

// CheckKeyName says why a text cannot name a credential.
func CheckKeyName(name string) error {
	if !keyName.MatchString(name) {
		return fmt.Errorf("%.80q cannot name a credential or a machine: use up to %d letters, digits, dots, - and _", name, maxKeyName)
	}
	return nil
}

func (d *Draft) checkRights(key Key) error {
	switch {
	case key.Role != auth.Admin && key.Role != auth.Client:
		return fmt.Errorf("a credential is made for an admin or a client, not for %s", key.Role)
	case key.Role == auth.Admin && key.Rights.Limited():
		return errors.New("an admin's rights cannot be narrowed")
	case len(key.Rights.Pools) > auth.MaxPools:
		return fmt.Errorf("a credential names at most %d pools, not %d", auth.MaxPools, len(key.Rights.Pools))
	}
	for _, id := range key.Rights.Pools {
		if d.next.Pool(PoolID(id)) == nil {
			return fmt.Errorf("there is no pool with id %d", id)
		}
	}
	return nil
}

// AddKey records a credential.
func (d *Draft) AddKey(key Key) error {
	if err := cmp.Or(CheckKeyName(key.Name), d.checkRights(key)); err != nil {
		return err
	}
	keys, revoked := d.next.Keys(), d.next.access().Revoked
	if _, taken := d.next.KeyNamed(key.Name); taken {
		return fmt.Errorf("%w: there is a credential %q already; choose another name, or revoke it with `shoal auth rm`", ErrNameTaken, key.Name)
	}
	if key.Name == unnamedFounder.Name {
		return fmt.Errorf("%w: %q is the name in the first machine's certificate; choose another", ErrNameTaken, key.Name)
	}
	if _, used := d.next.Key(key.ID); used || key.ID <= auth.FirstMachine || slices.Contains(revoked, key.ID) {
		return fmt.Errorf("the id %s is not free", key.ID)
	}
	if len(keys) >= maxKeys || len(keys)+len(revoked) >= maxKeysEver {
		return fmt.Errorf("a cluster holds %d credentials, and issues %d in all: revoke unused ones with `shoal auth rm`", maxKeys, maxKeysEver)
	}
	access := d.editAccess()
	access.Keys = append(access.Keys, key)
	d.note("credential %q made by %q", key.Name, key.Creator)
	return nil
}

// NameFirstMachine changes the name under which the machine that founded the cluster is listed.
func (d *Draft) NameFirstMachine(name string) error {
	index := slices.IndexFunc(d.next.Keys(), func(key Key) bool { return key.ID == auth.FirstMachine })
	if index < 0 {
		return errors.New("the first machine has been removed")
	}
	if other, taken := d.next.KeyNamed(name); taken && other.ID == auth.FirstMachine {
		return nil
	} else if taken {
		return fmt.Errorf("%w: there is a credential %q already", ErrNameTaken, name)
	}
	if err := CheckKeyName(name); err != nil {
		return err
	}
	d.editAccess().Keys[index].Name = name
	d.next.Monitors = slices.Clone(d.next.Monitors)
	for index, monitor := range d.next.Monitors {
		if seat, _ := d.next.Seat(monitor.Name); seat.Machine == auth.FirstMachine {
			d.next.Monitors[index].Host = name
		}
	}
	d.note("the first machine is named %q", name)
	return nil
}

// RevokeKey withdraws a credential with all its renewals, its daemons' credentials and its unused tokens.
func (d *Draft) RevokeKey(name string) error {
	key, found := d.next.KeyNamed(name)
	if !found {
		return fmt.Errorf("there is no credential %.80q: `shoal auth ls` lists them", name)
	}
	if !slices.ContainsFunc(d.next.Keys(), func(other Key) bool { return other.Role == auth.Admin && other.ID != key.ID }) {
		return fmt.Errorf("%q is the last admin credential, and nobody could run the cluster without it", name)
	}
	// So a machine that can run the operator's commands is left for as long as the cluster has a monitor.
	if monitors := d.next.MonitorsOf(key.ID); len(monitors) > 0 {
		return fmt.Errorf("%q runs mon.%s: remove that first with `shoal mon remove %s`", name, monitors[0], monitors[0])
	}
	access := d.editAccess()
	access.Keys = slices.DeleteFunc(access.Keys, func(other Key) bool { return other.ID == key.ID })
	access.Revoked = append(access.Revoked, key.ID)
	access.Tokens = slices.DeleteFunc(access.Tokens, func(token Token) bool { return token.CreatorID == key.ID && token.Open() })
	d.note("credential %q revoked", name)
	if key.ID == auth.FirstMachine {
		name = unnamedFounder.Name
	}
	d.endSessionsOf(name, "its credential was revoked")
	return nil
}

// AddDay records that the cluster has run for another day.
func (d *Draft) AddDay() {
	d.editAccess().Day++
	d.note("the cluster has run for %d days", d.next.Day())
}
