package main

import (
	"context"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) blocklistCommand() *cobra.Command {
	add := leaf("add SESSION|ADDRESS", "End a mount's session, or bar the clients at an IP address",
		"shoal osd blocklist add 7\nshoal osd blocklist add 192.0.2.17", a.editBlocklist("is blocklisted", (*monclient.Client).Block))
	add.Long = "A session that has ended can never write again, and its locks and leases are released; its mount opens a new one.\n" +
		"Barring an address ends its sessions and keeps its clients from data until `shoal osd blocklist rm`. Daemons there carry on."
	return group("blocklist", "Cut clients off", add,
		leaf("rm ADDRESS", "Let the clients at an address in again", "shoal osd blocklist rm 192.0.2.17", a.editBlocklist("is not blocklisted", (*monclient.Client).Unblock)),
		leaf("ls", "List the barred addresses, and the sessions", "shoal osd blocklist ls", a.listBlocklist))
}

// parseClient reads a session's number or an IP address, which may be written as Ceph does: 192.0.2.17:0/0.
func parseClient(text string) (string, error) {
	bare, _, _ := strings.Cut(text, "/")
	if address, err := netip.ParseAddr(text); err == nil {
		return osdmap.PlainAddr(address), nil
	}
	if address, err := netip.ParseAddrPort(bare); err == nil {
		return osdmap.PlainAddr(address.Addr()), nil
	}
	if _, err := strconv.ParseUint(text, 10, 64); err != nil {
		return "", usagef("%q is neither a session's number nor an IP address: `shoal osd blocklist ls` lists the sessions", text)
	}
	return text, nil
}

func (a *app) editBlocklist(outcome string, edit func(*monclient.Client, context.Context, string) (osdmap.Epoch, error)) action {
	return func(ctx context.Context, args []string) error {
		target, err := parseClient(args[0])
		if err != nil {
			return err
		}
		done := either(strings.ContainsAny(target, ".:"), "", "session ") + target + " " + outcome
		return a.change(ctx, done, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
			return edit(monitors, ctx, target)
		})
	}
}

// endedSessions returns the runs of ids that lie between the live sessions, as in "1-6" and "9".
func endedSessions(current *osdmap.Map) []string {
	runs, first := []string{}, osdmap.SessionID(1)
	upTo := func(live osdmap.SessionID) {
		if last := live - 1; first <= last {
			runs = append(runs, either(first == last, fmt.Sprint(first), fmt.Sprintf("%d-%d", first, last)))
		}
		first = live + 1
	}
	for _, session := range current.Sessions {
		upTo(session.ID)
	}
	upTo(current.LastSession + 1)
	return runs
}

func (a *app) listBlocklist(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	ended := endedSessions(current)
	return a.report(fields{"epoch": current.Epoch, "blocklist": orEmpty(current.Blocklist), "ended_sessions": ended, "sessions": orEmpty(current.Sessions)}, func() {
		a.line("barred addresses: %s", either(len(current.Blocklist) == 0, "none", strings.Join(current.Blocklist, " ")))
		a.line("ended sessions: %s", either(len(ended) == 0, "none", strings.Join(ended, " ")))
		if a.line("live sessions:%s", either(len(current.Sessions) == 0, " none", "")); len(current.Sessions) == 0 {
			return
		}
		table := display.NewTable(a.out, "  SESSION", "CREDENTIAL", "ADDRESS", "SINCE EPOCH", "CLIENT")
		for _, session := range current.Sessions {
			table.Row(fmt.Sprint("  ", session.ID), display.Name(session.Owner), session.Addr, session.Opened, display.Name(session.Label))
		}
		table.End()
	})
}
