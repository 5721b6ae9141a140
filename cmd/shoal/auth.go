package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

func (a *app) tokenCommand() *cobra.Command {
	return group("token", "Let another machine join", a.tokenCreateCommand())
}

func (a *app) authCommand() *cobra.Command {
	return group("auth", "Make, list and revoke credentials", a.authCreateCommand(),
		leaf("ls", "List the credentials and what each may do", "shoal auth ls", a.listKeys),
		a.destructive(leaf("rm NAME", "Revoke a credential and cut its connections", "shoal auth rm backup", a.removeKey)))
}

// rightsFlags are the flags that narrow a client's rights.
type rightsFlags struct {
	readOnly bool
	pools    []string
}

func (r *rightsFlags) addTo(command *cobra.Command) {
	command.Flags().BoolVar(&r.readOnly, "read-only", false, "it may read, and change nothing")
	command.Flags().StringArrayVar(&r.pools, "pool", nil, "it may use only `POOL`; repeat for more")
}

// resolve turns names into ids, so that a later pool of the same name is not covered.
func (r *rightsFlags) resolve(ctx context.Context, monitors *monclient.Client) (auth.Rights, *osdmap.Map, error) {
	current, err := monitors.Map(ctx)
	if err != nil {
		return auth.Rights{}, nil, err
	}
	rights := auth.Rights{ReadOnly: r.readOnly}
	for _, name := range r.pools {
		pool, err := findPool(current, name)
		if err != nil {
			return auth.Rights{}, nil, err
		}
		if !slices.Contains(rights.Pools, int64(pool.ID)) {
			rights.Pools = append(rights.Pools, int64(pool.ID))
		}
	}
	return rights, current, nil
}

func (a *app) tokenCreateCommand() *cobra.Command {
	var narrow rightsFlags
	var clientOnly bool
	ttl := units.Duration(time.Hour)
	command := leaf("create", "Print a token with which one machine can join",
		"shoal token create\nshoal token create --ttl 10m --read-only --pool data", func(ctx context.Context, _ []string) error {
			life := time.Duration(ttl)
			if life <= 0 || life > osdmap.MaxTokenLife {
				return usagef("--ttl must be more than 0 and at most %.0fh", osdmap.MaxTokenLife.Hours())
			}
			return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
				rights, _, err := narrow.resolve(ctx, monitors)
				if err != nil {
					return err
				}
				role := auth.Admin
				if clientOnly || rights.Limited() {
					role = auth.Client
				}
				token, err := monitors.CreateToken(ctx, life, role, rights)
				if err != nil {
					return err
				}
				return a.report(fields{"token": token.Text(), "ttl_seconds": life.Seconds(), "role": role.String()}, func() { a.line("%s", token.Text()) })
			})
		})
	command.Long = "Print a token for `shoal up --join`. It works once, and only with this cluster. The machine gets an admin's\n" +
		"rights, and may add disks and a monitor, unless --client, --read-only or --pool is given."
	command.Flags().Var(&ttl, "ttl", "the token expires after `DURATION`")
	command.Flags().BoolVar(&clientOnly, "client", false, "the machine may only read and write data")
	narrow.addTo(command)
	return command
}

func (a *app) authCreateCommand() *cobra.Command {
	var narrow rightsFlags
	var admin bool
	var path string
	command := leaf("create NAME", "Make a credential, in the file NAME.key",
		"shoal auth create backup --read-only --pool data\nshoal --key backup.key object ls data", func(ctx context.Context, args []string) error {
			if err := osdmap.CheckKeyName(args[0]); err != nil {
				return usageError{err}
			}
			role := auth.Client
			if admin {
				role = auth.Admin
			}
			return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
				rights, current, err := narrow.resolve(ctx, monitors)
				if err != nil {
					return err
				}
				return a.createKey(ctx, monitors, current, osdmap.Key{Name: args[0], Role: role, Rights: rights}, cmp.Or(path, args[0]+".key"))
			})
		})
	command.Long = "Make a credential that may read and write every pool, or what the flags say. Its file holds the private key\n" +
		"and the monitors' addresses: copy it to where it is needed, and use it with --key FILE or $SHOAL_KEY."
	command.Flags().BoolVar(&admin, "admin", false, "it may run the operator's commands too")
	command.Flags().StringVarP(&path, "out", "o", "", "write it to `FILE`, which must not exist")
	narrow.addTo(command)
	command.MarkFlagsMutuallyExclusive("admin", "read-only")
	command.MarkFlagsMutuallyExclusive("admin", "pool")
	return command
}

func (a *app) createKey(ctx context.Context, monitors *monclient.Client, current *osdmap.Map, key osdmap.Key, path string) error {
	// The file is claimed first, so that no credential is recorded that cannot be kept, and none is overwritten.
	claimed, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("cannot make the key file (%w): name another with --out", err)
	}
	_ = claimed.Close()
	credential, err := monitors.CreateKey(ctx, key.Name, key.Role, key.Rights)
	if err == nil {
		if err = credential.Save(path); err != nil {
			err = fmt.Errorf("%w; revoke the credential with `shoal auth rm %s`, and make it again", err, key.Name)
		}
	}
	if err != nil {
		return errors.Join(err, os.Remove(path))
	}
	key.ID = credential.Grant().ID
	described := describeKey(current, key)
	return a.report(withBytes(described, "file", path), func() {
		a.line("made %s (%s): use it with `shoal --key %s`", key.Name, described["rights"], display.Name(path))
	})
}

func describeKey(current *osdmap.Map, key osdmap.Key) fields {
	pools, rights := []string{}, "read-write"
	for _, id := range key.Rights.Pools {
		if pool := current.Pool(osdmap.PoolID(id)); pool != nil {
			pools = append(pools, pool.Name)
		} else {
			pools = append(pools, fmt.Sprintf("(removed pool %d)", id))
		}
	}
	if key.Rights.ReadOnly {
		rights = "read-only"
	}
	if key.Role == auth.Admin {
		rights = "admin"
	} else if len(pools) > 0 {
		rights += " in " + strings.Join(pools, ", ")
	}
	return fields{
		"name": key.Name, "id": key.ID.String(), "role": key.Role.String(), "machine": key.Machine, "rights": rights,
		"read_only": key.Rights.ReadOnly, "pools": pools, "pool_ids": orEmpty(key.Rights.Pools),
	}
}

func (a *app) listKeys(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	var keys []fields
	for _, key := range current.Keys() {
		described := describeKey(current, key)
		described["created_by"] = key.Creator
		keys = append(keys, described)
	}
	return a.report(keys, func() {
		table := display.NewTable(a.out, "NAME", "KIND", "RIGHTS", "MADE BY")
		for index, key := range current.Keys() {
			kind := "key"
			if key.Machine {
				kind = "machine"
			}
			table.Row(key.Name, kind, keys[index]["rights"], cmp.Or(key.Creator, "-"))
		}
		table.End()
	})
}

func (a *app) removeKey(ctx context.Context, args []string) error {
	name := args[0]
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	// The map's own refusals come first: they cover a wrong name and the last admin.
	if err := current.Draft().RevokeKey(name); err != nil {
		return err
	}
	if key, _ := current.KeyNamed(name); key.Machine && key.Role == auth.Admin {
		return fmt.Errorf("%q is a machine, whose disks would stop with it: use `shoal node remove %s`", name, name)
	}
	if err := a.confirmOnTerminal("whatever uses the credential %q will be cut off for good", name); err != nil {
		return err
	}
	return a.change(ctx, "revoked "+name, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.RevokeKey(ctx, name)
	})
}
