package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
)

func (a *app) tlsFilesCommand() *cobra.Command {
	command := leaf("tls-files DIR", "Write a credential as the TLS files that NBD clients read", `shoal auth create vms --pool data
shoal --key vms.key volume tls-files ~/nbd-tls`, a.writeTLSFiles)
	command.Long = `An NBD server that is not on loopback admits only clients with a credential of the cluster, to the pools that it covers.
This writes the one given with --key, or else this machine's, to ca-cert.pem, client-cert.pem and client-key.pem in DIR.
The server's certificate names its machine's credential and no address: "shoal up" prints the name to expect.`
	return command
}

func (a *app) writeTLSFiles(_ context.Context, args []string) error {
	dir, err := absolutePath(args[0])
	if err != nil {
		return err
	}
	config, err := a.clientConfig()
	if err != nil {
		return err
	}
	authority, certificate, key, err := config.Credential.PEM()
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	for name, content := range map[string][]byte{"ca-cert.pem": authority, "client-cert.pem": certificate, "client-key.pem": key} {
		if err == nil {
			// A file that is there already may be open to others.
			_ = os.Remove(filepath.Join(dir, name))
			err = os.WriteFile(filepath.Join(dir, name), content, 0o600)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot write the TLS files: %w", err)
	}
	holder := config.Credential.Identity()
	return a.report(fields{"dir": dir, "name": holder.Name}, func() { a.line("wrote the credential of %s to %s", holder, display.Name(dir)) })
}
